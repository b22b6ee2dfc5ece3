"""Subsets of the frames that each light the field evenly, so that a step need look at only one of them."""

from __future__ import annotations

import numpy as np

from ..arrays import Array
from ..backends.base import Backend
from ..backends.forward import GROUP, group_count, in_groups
from . import tuning

MOST = 16
#: About this many pixels of each frame are compared.
PIXELS = 4096

#: Each holds indices of frames, in order.
Subsets = tuple[np.ndarray, ...]


def _balanced(likeness: np.ndarray, count: int) -> np.ndarray:
    """Deal the groups out, and then swap whichever two most reduce the likeness within subsets."""
    member, likeness = np.arange(len(likeness)) % count, likeness.astype(np.float32)
    distance = likeness.diagonal()[:, None] + likeness.diagonal() - 2 * likeness
    least_gain = -1e-3 * distance.mean()
    for _ in range(min(len(likeness) // 2, 40)):
        within = np.eye(count, dtype=np.float32)[member]
        towards = likeness @ within
        # What moving one group to the other's subset adds. Within a subset that leaves the distance, which is no gain.
        moving = (towards - (towards * within).sum(1, keepdims=True)) @ within.T
        change = moving + moving.T
        change += distance
        a, b = np.unravel_index(change.argmin(), change.shape)
        if change[a, b] >= least_gain:
            break
        member[[a, b]] = member[[b, a]]
    return member


def _as_many_as_are_even(likeness: np.ndarray, frames: int, fewest: int, unevenness: float, halved: bool) -> Subsets:
    for count in range(min(max(len(likeness) * GROUP // fewest, 2 * halved), MOST), 1, -1):
        member = _balanced(likeness, count)
        subsets = tuple(np.nonzero(member == index)[0] for index in range(count))
        if max(likeness[np.ix_(each, each)].mean() for each in subsets) < (GROUP * unevenness) ** 2:
            return tuple(in_groups(each, frames) for each in subsets)
    return (np.arange(frames),)


def some_frames(count: int, most: int, seed: int = 0) -> np.ndarray:
    """Drawn at random from a stack of `count`."""
    return in_groups(np.random.default_rng(seed).permutation(group_count(count))[: group_count(most)], count)


def even_subsets(backend: Backend, frames: Array) -> tuple[Subsets, Subsets]:
    """For the early steps, and for the late ones."""
    step = max(round((frames[0].size / PIXELS) ** 0.5), 1)
    some = backend.download(frames[:, ::step, ::step].copy()).reshape(len(frames), -1).astype(np.float32)
    some /= abs(some).max() + 1e-30
    mean = some.mean(0)
    changes = np.add.reduceat(some - mean, np.arange(0, len(some), GROUP))
    likeness = (changes @ changes.T).astype(float) / (mean @ mean + 1e-30)
    early = _as_many_as_are_even(likeness, len(frames), *tuning.EARLY, halved=len(frames) >= tuning.HALVED)
    return early, _as_many_as_are_even(likeness, len(frames), *tuning.LATE, halved=False)
