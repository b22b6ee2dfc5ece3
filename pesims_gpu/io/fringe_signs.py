"""What a few frames show of fringes, before the optics are known: their directions, and the phases to a set."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterable, Sequence

import numpy as np
import scipy.ndimage

from ..backends.portable import NumpyBackend
from ..preprocess.wave_search import find_waves

#: Fringes are sought under two usual cutoffs, in cycles per pixel.
CUTOFFS = 0.4, 0.28
#: The sine of the angle beyond which fringes run in another direction.
APART = 0.5
#: A set has a wave to itself if it holds this share of its power.
OWN = 0.8
#: A number of phases is believed if any other leaves this many times its misfit.
CLEARLY = 2.0
#: Steps of the same phases correlate by this much more than their neighbours do.
RECURRING = 0.02


def _waves(frames: np.ndarray, cutoff: float) -> np.ndarray:
    frames = frames - frames.min()
    if not np.ptp(frames, axis=0).any():
        return np.empty((0, 2))
    return find_waves(NumpyBackend(), frames, frames.mean(0), cutoff, most=6)


def _amplitudes(changes: np.ndarray, mean: np.ndarray, waves: np.ndarray) -> np.ndarray:
    """(..., waves): each frame's changes, times the mean's fine detail, at each wave."""
    down, across = (np.exp(-2j * np.pi * np.outer(np.arange(n), f)) for n, f in zip(mean.shape, waves.T, strict=True))
    return np.asarray((changes * (mean - scipy.ndimage.gaussian_filter(mean, 2)) @ across * down).sum(-2))


def _directions_of(waves: np.ndarray, sets: np.ndarray) -> np.ndarray:
    if not len(waves):
        return np.full(len(sets), np.nan)
    power = np.array([(abs(_amplitudes(each - each.mean(0), each.mean(0), waves)) ** 2).sum(0) for each in sets])
    shares = power / (power.sum(0) + 1e-30)
    return np.where(shares.max(1) > OWN, np.arctan2(*waves[shares.argmax(1)].T), np.nan)


def directions(sets: Sequence[np.ndarray]) -> np.ndarray:
    """Of the fringes that each set of phases has to itself, in radians, or NaN.

    All sets together show the faintest waves. The specimen may have moved between them, so each is tried alone too.
    """
    tried = []
    for searched, cutoff in itertools.product(([np.concatenate(sets)], sets), CUTOFFS):
        tried.append(_directions_of(np.concatenate([_waves(each, cutoff) for each in searched]), np.array(sets)))
        if not np.isnan(tried[-1]).any():
            break
    return min(tried, key=lambda found: np.isnan(found).sum())


def are_angles(found: np.ndarray) -> bool:
    return all(abs(math.sin(a - b)) > APART for a, b in itertools.combinations(found, 2))


def are_parallel(one: np.ndarray, other: np.ndarray) -> bool:
    """One direction may be unknown."""
    sines = abs(np.sin(one - other))
    return bool(np.isnan(sines).sum() <= 1 and not (sines >= APART).any())


def change(frames: np.ndarray) -> float:
    """The median power by which fine detail differs from one frame to the next. Haze and brightness hardly count."""
    return float(np.median((np.diff(np.diff(np.diff(frames, axis=0), axis=1), axis=2) ** 2).mean((1, 2))))


def recurs(frames: np.ndarray, lags: Sequence[int]) -> bool:
    """Whether the step from one frame to the next comes again after one of these numbers of frames."""
    steps = np.diff(frames, axis=0).reshape(len(frames) - 1, -1)
    steps -= steps.mean(1, keepdims=True)
    steps /= np.linalg.norm(steps, axis=1, keepdims=True) + 1e-30
    alike = steps @ steps.T
    found = np.array([[np.median(alike.diagonal(lag + each)) for each in (-1, 0, 1)] for lag in lags])
    return bool((found[:, 1] > np.maximum(found[:, ::2].max(1), 0) + RECURRING).any())


def phases_to_a_set(best: np.ndarray, runs: Iterable[np.ndarray], counts: Sequence[int]) -> int | None:
    """Within a true set, a wave's phase goes round in even steps. None if that does not tell.

    Args:
        best: the run that shows the fringes best.
        runs: of consecutive frames, as many as all `counts` divide.
    """
    waves = next((each for cutoff in CUTOFFS if len(each := _waves(best, cutoff))), np.empty((0, 2)))
    if not len(waves):
        return None
    found, misfits = np.concatenate([_amplitudes(run - run.mean(0), run.mean(0), waves) for run in runs]), {}
    for count in counts:
        power = abs(np.fft.fft(found.reshape(-1, count, len(waves)), axis=1)[:, 1:]) ** 2
        misfits[count] = float((power.sum(1) - power.max(1)).sum()) / (count - 2)
    least = min(misfits, key=misfits.__getitem__)
    return least if all(each > CLEARLY * misfits[least] for n, each in misfits.items() if n != least) else None
