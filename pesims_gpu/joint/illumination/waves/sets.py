"""Which frames hold which waves: a table of (frames, waves), chosen by the evidence.

A wave's measured power is taken as an exponential variate, with one mean in the frames that hold it and another in the
rest. Each possible table scores its log likelihood plus the log of its prior. In dim light a frame's strongest wave is
often chance, and then the prior rules: microscopes record in one of a few regular orders.
"""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np
import scipy.optimize

from ....preprocess.wave_search import SAME_PERIOD
from ... import tuning

#: The sine of the widest angle between waves of one direction.
PARALLEL = 0.06
#: Most microscopes record three angles, even if fewer show. No wave is separated by fewer than three phases.
USUAL_SETS, FEWEST_PHASES = 3, 3
#: In log odds. A lattice is favoured by this over fringes in a regular order, since chance alone can suggest one of
#: those. So is a direction that has the period of the clearest wave, over one that may be its moire.
ODDS = 4.0

Scored = tuple[float, np.ndarray]


def directions(waves: np.ndarray) -> np.ndarray:
    """For each two waves, whether they are parallel."""
    angles = np.arctan2(*waves.T)
    return np.asarray(abs(np.sin(angles[:, None] - angles)) < PARALLEL)


def same_set(held: np.ndarray) -> np.ndarray:
    """For each two frames, whether they share a wave. The frames without any are one set too."""
    without = ~held.any(1)
    return np.asarray((held @ held.T) | np.outer(without, without))


def _evidence(power: np.ndarray, held: np.ndarray) -> np.ndarray:
    """For each wave, the log of the likelihood ratio against its being in all frames. `held` may be several tables."""
    inside, outside = held.sum(-2), (~held).sum(-2)
    own, rest = (power * held).sum(-2) / inside.clip(1), (power * ~held).sum(-2) / outside.clip(1)
    mean = power.mean(0) + 1e-30
    ratio = -inside * np.log(own / mean + 1e-9) - outside * np.log(rest / mean + 1e-9)
    return np.asarray(ratio * (own > rest))


def _labels(count: int, most_sets: int) -> Iterator[np.ndarray]:
    """Each frame's set, for sets of one size that are interleaved, or follow each other from any start."""
    frames = np.arange(count)
    for sets in range(2, most_sets + 1):
        if count % sets == 0 and (size := count // sets) >= FEWEST_PHASES:
            yield frames % sets
            yield from ((frames + start) % count // size for start in range(size))


def _fringes(power: np.ndarray, waves: np.ndarray) -> Iterator[Scored]:
    """Tables in which a frame holds the waves of one direction, or none."""
    along, lengths = np.unique(directions(waves), axis=0), np.hypot(*waves.T)
    is_usual = along @ (abs(lengths / lengths[0] - 1) < SAME_PERIOD)
    for labels in _labels(len(power), max(len(along), USUAL_SETS)):
        members = labels == np.arange(labels.max() + 1)[:, None]
        evidence = _evidence(power, members[:, :, None]) @ along.T
        sets, own = scipy.optimize.linear_sum_assignment(evidence + ODDS * is_usual * (evidence > 0), maximize=True)
        yield evidence[sets, own].sum() - ODDS, members[sets].T @ along[own]
    strongest = along[(power @ along.T).argmax(1)]
    yield _evidence(power, strongest).sum() - len(power) * math.log(len(along) + 1), strongest


def find_sets(free: np.ndarray, waves: np.ndarray) -> np.ndarray:
    """`free` is each frame's measured amplitude of each wave. The clearest wave comes first."""
    power = abs(free) ** 2
    strong = power > tuning.HELD**2 * np.sort(power, 0)[-3:].mean(0)
    lattice: Scored = 0.0, np.ones(power.shape, bool)
    lattices: Scored = _evidence(power, strong).sum() - power.size * math.log(2), strong
    return max(lattice, *_fringes(power, waves), lattices, key=lambda each: each[0])[1]
