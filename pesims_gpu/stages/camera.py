"""Corrections of the frames themselves: hot pixels, bleaching and flicker."""

from __future__ import annotations

import math

import numpy as np
import scipy.special

from ..arrays import Array
from ..errors import InputError
from ..runtime.context import Context
from ..runtime.stack import Correction, Stack
from .noise import Noise


def _middle(xp: Array, a: Array, b: Array, c: Array, d: Array) -> Array:
    """The median of four, which a second hot pixel among them does not move."""
    return (xp.minimum(xp.maximum(a, b), xp.maximum(c, d)) + xp.maximum(xp.minimum(a, b), xp.minimum(c, d))) / 2


def hot_pixel_repair(context: Context, signal: Array, noise: Noise, stack: Stack) -> Correction | None:
    """Find pixels that stand further above their neighbours than the image of a point could."""
    xp, real, cutoff = context.xp, context.backend.real, context.optics.detection_cutoff
    context.measurements["hot_pixels"] = 0
    if cutoff > 0.7:  # a point may then really light one pixel alone
        return None
    sharpest = (math.pi * cutoff / (2 * float(scipy.special.j1(math.pi * cutoff)))) ** 2
    height, width = signal.shape
    # At the border a pixel stands in for its missing neighbour, since light may rise steeply towards the outside.
    padded = xp.concatenate([signal[:1], signal, signal[-1:]])
    beside = xp.concatenate([signal[:, :1], signal, signal[:, -1:]], 1)
    around = _middle(xp, padded[:-2], padded[2:], beside[:, :-2], beside[:, 2:])
    for y, x, dy, dx in ((0, 0, 1, 1), (0, -1, 1, -1), (-1, 0, -1, 1), (-1, -1, -1, -1)):
        around[y, x] = sharpest * xp.maximum(signal[y + dy, x], signal[y, x + dx])
    around = xp.maximum(around, 0)
    # The last term is for a sensor's fixed pattern of a count or two, which averaging does not remove.
    spread = 8 * xp.sqrt(noise.variance(xp, around) / stack.count) + (
        0.05 * around.max() + 3 * xp.sqrt(xp.maximum(noise.dark, 0))
    )
    (hot,) = xp.nonzero((signal > 1.3 * sharpest * around + spread).ravel())
    if hot.size == 0:
        return None
    context.measurements["hot_pixels"] = hot.size
    y, x = hot // width, hot % width

    def mirrored(index: Array, length: int) -> Array:
        return length - 1 - abs(length - 1 - abs(index))

    neighbours = [
        mirrored(y + dy, height) * width + mirrored(x + dx, width) for dy, dx in ((-1, 0), (1, 0), (0, -1), (0, 1))
    ]

    def repair(batch: Array, _: int) -> Array:
        pixels = (batch if stack.owns_batches else batch.copy()).reshape(len(batch), -1)
        middle = _middle(xp, *(pixels.take(each, 1).astype(real) for each in neighbours))
        pixels[:, hot] = (middle if batch.dtype.kind == "f" else xp.rint(middle)).astype(batch.dtype)
        return pixels.reshape(batch.shape)

    return repair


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
