"""Counts that wrapped round in 16 bits: too large ones when they were cast, or negative ones in an unsigned type."""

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


def _underflowed(frame: np.ndarray) -> np.ndarray | None:
    """Where an offset was subtracted in an unsigned type, the noise about 0 goes on at the top of the range.

    It does so without a break, and below it lies a gap, which bright light would not leave. A stuck pixel has no
    counterpart at 0, and the brightest pixel of a stretched frame has no dark neighbours.
    """
    top = frame > PERIOD - DEEPEST
    if not top.any() or (frame > PERIOD - 2 * DEEPEST).sum() > top.sum():
        return None
    if np.median((np.roll(frame, 1, 1)[top].astype(int) + DEEPEST) % PERIOD) > 2 * DEEPEST:
        return None
    deepest, is_unbroken = PERIOD - np.median(frame[top]), frame.min() + PERIOD - frame.max() < DEEPEST / 64
    return top if is_unbroken and ((frame >= 0) & (frame <= deepest)).sum() >= top.sum() / 4 else None


def wrapped(frame: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Where a real frame's pixels are off by whole periods, and the counts that each lacks."""
    if (below := _underflowed(frame)) is not None:
        return below, np.full(1, -PERIOD, np.int32)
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
    return turns > 0, PERIOD * turns[turns > 0]
