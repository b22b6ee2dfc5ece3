"""Coarse views of an image, one value to a block of about one and a half PSF widths. They are judged on the host."""

from __future__ import annotations

import functools
from typing import Literal

import numpy as np
import scipy.ndimage

from ..arrays import Array
from ..dataflow.context import Context

BLOCK = 1.5  # in units of wavelength / 2NA
#: A region reaches two blocks to each side, and is smoothed over this many.
SMOOTH = 1.5
_BELL = np.exp(-((np.arange(-4 * SMOOTH, 4 * SMOOTH + 1) / SMOOTH) ** 2) / 2)
#: The side of the blocks through which a whole image is summed or searched, in its own pixels.
SUMMARY = 32
#: Blocks further away than this add less than 1e-13 to an interpolated value.
_REACH = 6


def block_size(context: Context, samples: int) -> int:
    """In pixels of a grid with `samples` to a camera pixel."""
    return max(round(BLOCK * context.plan.canvas.unit * samples), 2)


def robust_peak(maxima: np.ndarray, floor: float) -> float:
    """A bright level that a few outliers do not move: 95% of the blocks stay below it.

    In a nearly empty field that would be the noise, so it is at least `floor`.
    """
    rank = round(0.95 * (maxima.size - 1))
    return max(float(np.partition(maxima.ravel(), rank)[rank]), floor)


@functools.lru_cache(maxsize=2)
def _bells(length: int, size: int, real: str) -> np.ndarray:
    blocks, pixels = -(-length // size), np.arange(length)[:, None]
    centres = (np.arange(blocks) * size + np.minimum(np.arange(1, blocks + 1) * size, length) - 1) / 2
    near = (pixels // size + np.arange(-_REACH, _REACH + 1)) % blocks if blocks > 2 * _REACH else np.arange(blocks)
    distance = ((pixels - centres[near] + length / 2) % length - length / 2) / (0.7 * size)
    bell, weights = np.exp(-np.minimum(distance**2, 60) / 2), np.zeros((length, blocks), real)
    weights[pixels, near] = bell / bell.sum(1, keepdims=True)
    return weights


def interpolate_blocks(context: Context, coarse: Array, shape: tuple[int, ...], size: int) -> Array:
    """A smooth periodic image on the device, from one value per block."""
    down, across = (_bells(length, size, np.dtype(context.backend.real).name) for length in shape)
    return context.backend.expand(down, coarse, across)


def widened(maxima: np.ndarray, border: Literal["clip", "wrap"] = "clip") -> np.ndarray:
    """The maximum of each block and its eight neighbours."""
    padded = maxima
    for axis, length in enumerate(maxima.shape):
        padded = padded.take(np.arange(-1, length + 1), axis, mode=border)
    rows = np.maximum(padded[1:-1], np.maximum(padded[:-2], padded[2:]))
    return np.asarray(np.maximum(rows[:, 1:-1], np.maximum(rows[:, :-2], rows[:, 2:])))


@functools.lru_cache(maxsize=2)
def _bell_inside(shape: tuple[int, ...]) -> np.ndarray:
    return np.outer(*(scipy.ndimage.correlate1d(np.ones(n, np.float32), _BELL, mode="constant") for n in shape))


def regional_peak(maxima: np.ndarray, floor: float) -> np.ndarray:
    """How high the blocks' maxima reach in the region around each. It follows a slope, but not the gaps in it."""
    near = widened(maxima)
    logs = np.log(np.maximum(widened(near), floor))
    for axis in (0, 1):
        logs = scipy.ndimage.correlate1d(logs, _BELL, axis, mode="constant")
    logs /= _bell_inside(logs.shape)
    # Flat across a lone object, which a slope would displace.
    return np.asarray(np.maximum(np.exp(logs), near))
