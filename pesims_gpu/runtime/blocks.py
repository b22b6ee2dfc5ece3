"""Coarse views of an image, one value to a block of about one and a half PSF widths."""

from __future__ import annotations

import numpy as np

from ..arrays import Array
from .context import Context

BLOCK = 1.5  # in units of wavelength / 2NA
#: A region reaches two blocks to each side, and is smoothed over this many.
SMOOTH = 1.5


def block_size(context: Context, samples: int) -> int:
    """In pixels of a grid with `samples` to a camera pixel."""
    return max(round(BLOCK * context.plan.canvas.unit * samples), 2)


def reduce_blocks(context: Context, image: Array, size: int, reduction: str) -> Array:
    """The "max" or "sum" of each block. The last row and column of blocks may be smaller."""
    for _ in range(2):  # down the rows, where reductions are quick, and then again transposed
        whole = len(image) // size * size
        runs = [image[:whole].reshape(whole // size, size, image.shape[1]), image[whole:][None]]
        image = context.xp.concatenate([getattr(run, reduction)(1) for run in runs if run.size]).T
    return image


def robust_peak(context: Context, maxima: Array, floor: Array) -> Array:
    """A bright level that a few outliers do not move: 95% of the blocks stay below it.

    In a nearly empty field that would be the noise, so it is at least `floor`.
    """
    ordered = context.xp.sort(maxima.ravel())
    return context.xp.maximum(ordered[round(0.95 * (ordered.size - 1))], floor)


def interpolate_blocks(context: Context, coarse: Array, shape: tuple[int, ...], size: int) -> Array:
    """A smooth periodic image from one value per block."""
    weights = []
    for blocks, length in zip(coarse.shape, shape, strict=True):
        centres = (np.arange(blocks) * size + np.minimum(np.arange(1, blocks + 1) * size, length) - 1) / 2
        distance = ((np.arange(length)[:, None] - centres + length / 2) % length - length / 2) / (0.7 * size)
        bell = np.exp(-np.minimum(distance**2, 60) / 2)
        weights.append(context.backend.upload(bell / bell.sum(1, keepdims=True)))
    return weights[0] @ coarse @ weights[1].T


def _widened(context: Context, maxima: Array) -> Array:
    """The maximum of each block and its eight neighbours."""
    for _ in range(2):  # down the rows, and then again transposed
        padded = context.xp.concatenate([maxima[:1], maxima, maxima[-1:]])
        maxima = context.xp.maximum(maxima, context.xp.maximum(padded[:-2], padded[2:])).T
    return maxima


def regional_peak(context: Context, maxima: Array, floor: Array) -> Array:
    """How high the blocks' maxima reach in the region around each. It follows a slope, but not the gaps in it."""
    near = _widened(context, maxima)
    bells = [np.exp(-(((np.arange(n)[:, None] - np.arange(n)) / SMOOTH).clip(-7, 7) ** 2) / 2) for n in maxima.shape]
    down, across = (context.backend.upload(each / each.sum(1, keepdims=True)) for each in bells)
    logs = context.xp.log(context.xp.maximum(_widened(context, near), floor))
    # Flat across a lone object, which a slope would displace.
    return context.xp.maximum(context.xp.exp(down @ logs @ across.T), near)
