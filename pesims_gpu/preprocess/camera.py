"""Corrections of the frames themselves: bleaching and flicker."""

from __future__ import annotations

import math

import numpy as np

from ..arrays import Array, largest_magnitude
from ..dataflow.context import Context
from ..dataflow.stack import Correction
from ..errors import InputError

#: Speckle changes the total of a frame by a variance of this many squared PSF widths over the lit area: the reciprocal
#: of the integral of the OTF, or of its square.
GRAIN = 1.35


def like(context: Context, values: Array, dtype: np.dtype) -> Array:
    """Real values as a camera's own type."""
    if dtype.kind != "f":
        limits = np.iinfo(dtype)
        values = context.xp.rint(values).clip(
            float(limits.min), float(np.nextafter(np.float32(limits.max + 1), np.float32(0)))
        )
    return values.astype(dtype)


def fade(levels: np.ndarray) -> np.ndarray:
    """The exponential that best fits the frames' positive levels, with a geometric mean of 1."""
    time = np.linspace(-1, 1, len(levels))
    return np.asarray(np.exp(time * (np.log(levels) * time).sum() / (time * time).sum()))


def grain(context: Context, thumbnail: np.ndarray) -> float:
    """The relative variance of a frame's total under random light of contrast 1."""
    light, canvas = (thumbnail / largest_magnitude(thumbnail)).clip(0), context.plan.canvas
    unevenness = float((light * light).mean()) / (float(light.mean()) ** 2 + 1e-30)
    return GRAIN * canvas.unit**2 * unevenness / math.prod(axis.field for axis in canvas.axes)


def equalizer(context: Context, levels: np.ndarray, offset: Array) -> Correction:
    """Scale each frame's signal to undo `settings.equalize`. `levels` are above the offset."""
    if not bool(levels.min() > 0):
        raise InputError(
            f"frame {int(levels.argmin())} (counting from 0) has no signal above the offset, so its brightness cannot "
            "be equalized; leave it out or correct the offset"
        )
    brightness = levels if context.settings.equalize == "flicker" else fade(levels)
    gains = context.backend.upload((brightness.mean() / brightness)[:, None, None])

    def equalize(batch: Array, first: int) -> Array:
        out = batch.astype(context.backend.real)
        out -= offset
        out *= gains[first : first + len(batch)]
        out += offset
        return out

    return equalize
