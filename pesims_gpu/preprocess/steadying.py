"""Undoing a known drift of the specimen, as the frames are read."""

from __future__ import annotations

import numpy as np

from ..arrays import Array
from ..dataflow.context import Context
from ..dataflow.stack import Correction
from .camera import like
from .summary import StackSummary

#: Frames are moved with Lanczos's kernel of this reach.
REACH = 4


def _moved(context: Context, image: Array, shift: np.ndarray) -> Array:
    """image(r + shift), mirrored at the borders."""
    for move in shift[::-1].tolist():
        whole, length = int(np.floor(move)), image.shape[1]
        lags = np.arange(1 - REACH, REACH + 1)
        taps = np.sinc(lags - move + whole) * np.sinc((lags - move + whole) / REACH)
        margin = REACH + abs(whole)
        sources = np.pad(np.arange(length), margin, "symmetric")[margin + whole + lags[0] :][: length + len(lags) - 1]
        padded = image.T.take(context.backend.upload(sources), 0)
        image = sum(tap * padded[k : k + length] for k, tap in enumerate((taps / taps.sum()).tolist()))
    return image


def steadier(context: Context, summary: StackSummary, path: np.ndarray) -> Correction:
    """Moves each frame's signal back by `path`, in pixels. The camera's offset and flat field stay put."""

    def steady(batch: Array, first: int) -> Array:
        def one(index: int) -> None:
            signal = (batch[index].astype(context.backend.real) - summary.offset) * summary.response
            moved = _moved(context, signal, path[first + index])
            batch[index] = like(context, moved / summary.response + summary.offset, batch.dtype)

        context.backend.each(one, range(len(batch)))
        return batch

    return steady
