"""Counts that were too large for 16 bits, and wrapped round when they were cast."""

from __future__ import annotations

import numpy as np

PERIOD = 65536
#: In a signed stack, no noise reaches this far below the frame's median.
DEEPEST = 4096


def may_wrap(dtype: np.dtype, highest: float) -> bool:
    """Light is smooth, so beside a pixel that has wrapped there is one near the top of the range."""
    return dtype.kind in "iu" and dtype.itemsize == 2 and highest > 0.6 * np.iinfo(dtype).max


def _roughness(frame: np.ndarray) -> float:
    return sum(float((np.diff(frame, 2, axis).astype(float) ** 2).sum()) for axis in (0, 1))


def wrapped(frame: np.ndarray) -> np.ndarray:
    """The flat indices of a real frame's pixels that lack a period, each as often as it does."""
    turns = (frame < min(float(np.median(frame[::4, ::4])) - DEEPEST, 0)).astype(int)
    frame = frame + PERIOD * turns
    # A false step spoils the rest of its line, so rows and columns must agree.
    along = []
    for axis in (0, 1):
        steps = np.diff(frame, 1, axis, np.take(frame, [0], axis))
        counted = np.cumsum((steps < -PERIOD / 2).astype(int) - (steps > PERIOD / 2), axis)
        along.append(counted - np.median(counted, axis, keepdims=True).astype(int))
    more = np.minimum(*along).clip(0)
    if more.any() and _roughness(frame + PERIOD * more) < 0.7 * _roughness(frame):
        turns += more
    return np.repeat(np.flatnonzero(turns), turns[turns > 0])
