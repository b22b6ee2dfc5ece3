"""Choosing the part of a field on which something is measured."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np


def window_sums(merit: np.ndarray, window: Sequence[int]) -> np.ndarray:
    """The sum under a window at each place where it fits, in any number of dimensions."""
    for axis, length in enumerate(window):
        totals = np.moveaxis(np.insert(merit.cumsum(axis, float), 0, 0, axis), axis, 0)
        length = min(max(length, 1), len(totals) - 1)
        merit = np.moveaxis(totals[length:] - totals[:-length], 0, axis)
    return merit


def best_region(
    merit: np.ndarray, cell: int | Sequence[int], size: Sequence[int], shape: Sequence[int], evenly: bool = False
) -> tuple[slice, ...]:
    """The region of `size` pixels, in a field of `shape`, that holds the most merit.

    Args:
        merit: one value for each `cell` pixels along each axis.
        evenly: among the regions that come near the most, prefer the one whose merit is spread most evenly. A hard
            edge, as of a field stop, has much merit along one line, and shows nothing of the microscope.
    """
    cells = np.broadcast_to(cell, len(shape)).tolist()
    window = [length // each for length, each in zip(size, cells, strict=True)]
    sums = window_sums(merit, window)
    if evenly:
        near_the_most = sums >= sums.max() - 0.3 * (sums.max() - np.median(sums))
        sums = window_sums(merit.clip(0, np.quantile(merit, 0.9)), window) * near_the_most
    corner = np.multiply(np.unravel_index(sums.argmax(), sums.shape), cells)
    starts = np.minimum(corner, np.subtract(shape, size)).clip(0).tolist()
    return tuple(slice(start, min(start + length, n)) for start, length, n in zip(starts, size, shape, strict=True))
