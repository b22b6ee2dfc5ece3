"""Corrections of the frames themselves: bleaching and flicker."""

from __future__ import annotations

import numpy as np

from ..arrays import Array
from ..errors import InputError
from ..runtime.context import Context
from ..runtime.stack import Correction


def like(context: Context, values: Array, dtype: np.dtype) -> Array:
    """Real values as a camera's own type."""
    if dtype.kind != "f":
        limits = np.iinfo(dtype)
        values = context.xp.rint(values).clip(
            float(limits.min), float(np.nextafter(np.float32(limits.max + 1), np.float32(0)))
        )
    return values.astype(dtype)


def fade(context: Context, levels: Array) -> Array:
    """The exponential that best fits the frames' positive levels, with a geometric mean of 1."""
    time = context.backend.upload(np.linspace(-1, 1, len(levels)))
    return context.xp.exp(time * (context.xp.log(levels) * time).sum() / (time * time).sum())


def equalizer(context: Context, levels: Array, offset: Array) -> Correction:
    """Scale each frame's signal to undo `settings.equalize`."""
    levels = levels - (offset if isinstance(offset, float) else offset.mean())
    if not bool(levels.min() > 0):
        raise InputError(
            f"frame {int(levels.argmin())} (counting from 0) has no signal above the offset, so its brightness cannot "
            "be equalized; leave it out or correct the offset"
        )
    brightness = levels if context.settings.equalize == "flicker" else fade(context, levels)
    gains = (brightness.mean() / brightness)[:, None, None]

    def equalize(batch: Array, first: int) -> Array:
        out = batch.astype(context.backend.real)
        out -= offset
        out *= gains[first : first + len(batch)]
        out += offset
        return out

    return equalize
