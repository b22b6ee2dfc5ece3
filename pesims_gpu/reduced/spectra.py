"""What the power spectra of one tile say of how to weigh the bands, and of how far to sharpen. On the host.

Powers are over the noise's, as means over the rings of `RADII`.
"""

from __future__ import annotations

import math

import numpy as np
import scipy.optimize

from ..backends import fourier
from ..joint import tuning
from .tile import RADII, ReducedTile

#: Flicker and the pattern's errors let about this share of the mean image into each frame's changes.
#: It was set on the real stacks.
LEAK = 0.005
#: The side bands tell haze from the specimen only if they pass this share of what the central band does at frequency 0.
LEAST_SECTIONING = 0.003
#: In cutoffs: the OTF passes a quarter of a wave of this frequency.
COARSE_WAVE = 0.6
#: In cutoffs: haze has no finer detail than this.
FINEST_HAZE = 0.6
#: No model of real optics is right to better than this share of the mean image's detail.
LEAST_ERROR = 0.005
#: A spike must exceed this many times the expected power. In cutoffs, it is about so wide. Set on the real lattice.
CHANCE, SPIKE_WIDTH = 8.0, 0.02
#: So many widths from a spike, its skirt is measured.
SKIRT = 3.0
#: The noise is taken as this much more. That costs simulations 0.003 of fidelity, and gains the real stacks 0.01.
CAUTION = 1.35
#: The specimen's power is fitted from this many cutoffs on, and is taken to fall at least as fast as this power.
COARSEST, LEAST_FALL = 0.5, 1.0


def ring_sums(radius: np.ndarray, values: np.ndarray) -> np.ndarray:
    rings = np.rint(radius / RADII[1]).astype(int).clip(0, len(RADII) - 1)
    return np.bincount(rings.ravel(), values.ravel(), len(RADII))


def noise_power(tile: ReducedTile, variance: float) -> float:
    """Of a coefficient of one frame, whose recorded pixels have this mean variance."""
    return variance * math.prod(float(each @ each) for each in tile.fades) / math.prod(tile.binned_shape) ** 2


def mean_power(tile: ReducedTile, spectrum: np.ndarray, noise: float) -> np.ndarray:
    """Of the mean image, over one frame's `noise`."""
    return np.asarray(
        ring_sums(tile.radius, abs(spectrum) ** 2) / ring_sums(tile.radius, 0 * tile.radius + noise).clip(1e-30)
    )


def side_weight(power: np.ndarray) -> np.ndarray:
    """`power` is the mean image's. The specimen's own mean lies at each wave, so no weight falls to nothing."""
    return np.asarray(1 / (1 + LEAK**2 * power).clip(1, 30))


def detail_filters(
    otf: np.ndarray, radius: np.ndarray, power: np.ndarray, frames: int, coarsest: float
) -> tuple[np.ndarray, np.ndarray]:
    """Those of `tracking.Patch`, for light whose `coarsest` wave has so many cutoffs.

    The mean's smooth part may be mostly haze. It counts in full only under coarse waves, which it shows best of all.
    """
    smooth = 1 - 0.97 * np.exp(-((RADII / tuning.OVERLAP) ** 4)) * (coarsest > COARSE_WAVE)
    believed = np.interp(radius, RADII, (1 - 1 / (frames * power + 1e-30)).clip(0) * smooth)
    seen = otf * np.interp(radius, RADII, smooth * side_weight(power))
    return (otf.conj() * believed / (abs(otf) ** 2 + 1e-3)).astype(np.complex64), seen.astype(np.complex64)


def haze(
    radius: np.ndarray, central: tuple[np.ndarray, np.ndarray], sides: tuple[np.ndarray, np.ndarray], noise: float
) -> tuple[float, np.ndarray]:
    """The share of the light that does not follow the pattern, and the central band's weight.

    `central` and `sides` are each b and G on the fine grid. The two give the specimen independently.
    """
    (first, own), (second, other) = central, sides
    plain = 0.0, np.ones(len(RADII))
    if other[0, 0] < LEAST_SECTIONING * own[0, 0] or not first[0, 0].real > 0:
        return plain
    in_focus = float((second[0, 0] / other[0, 0] / (first[0, 0] / own[0, 0])).real)
    error = math.sqrt(noise / other[0, 0]) * own[0, 0] / first[0, 0].real
    if in_focus + 3 * error > tuning.IN_FOCUS:
        return plain
    known = (own > 1e-4 * own[0, 0]) & (other > 1e-4 * own[0, 0])
    own, other, radius = own[known], other[known], radius[known]
    apart = abs(first[known] / own - second[known] / other) ** 2 / noise
    excess = ring_sums(radius, own * (apart - 1.5 * (1 / own + 1 / other))) / ring_sums(radius, 0 * own + 1).clip(1)
    excess = np.minimum.accumulate(np.where(RADII < FINEST_HAZE, excess, 0).clip(0))
    return 1 - min(max(in_focus, 0), 1), 1 / (1 + excess)


def spikes(tile: ReducedTile, waves: np.ndarray, power: np.ndarray, expected: np.ndarray) -> np.ndarray:
    """Those of `Weights`, from b's power over its noise's, and what the specimen should give.

    The specimen's mean leaks from one band into another, and lands at the difference of their waves as a grid.
    """
    waves, extent = np.concatenate([waves, -waves, [[0, 0]]]), np.array(tile.grids.extent)
    width = SPIKE_WIDTH * tile.optics.detection_cutoff
    reach = np.maximum(SKIRT * width * extent, 3)
    places = np.unique(np.rint((waves[:, None] - waves).reshape(-1, 2) * extent).astype(int), axis=0)
    places = places[(places[:, 1] >= 0) & (2 * (abs(places) + reach + 1) < tile.grids.fine).all(1)]

    def around(values: np.ndarray, offsets: np.ndarray) -> np.ndarray:
        at = places[:, None] + np.rint(offsets).astype(int)
        at = np.where(at[..., 1:] < 0, -at, at)
        return np.asarray(values[at[..., 0], at[..., 1]])

    core, turns = np.indices((3, 3)).reshape(2, -1).T - 1, np.linspace(0, 2 * np.pi, 24, endpoint=False)
    ring = reach * np.c_[np.sin(turns), np.cos(turns)]
    beside, usual = around(power, ring).mean(1), around(expected, core).max(1)
    excess = around(power, core).max(1) - CHANCE * np.maximum(usual, beside)
    # Under an even specimen the spike has no skirt, however high it is.
    by_skirt = (beside - around(expected, ring).mean(1)) * (1 + SKIRT**2) ** 1.5
    found: list[np.ndarray] = []
    for index in np.argsort(-excess)[: (excess > 0).sum()]:
        own = places[index] / extent
        if min(np.hypot(*(own - each[:2])) for each in (np.zeros(2), *found)) > 3 * width:
            found.append(np.append(own, min(excess[index], max(by_skirt[index], CHANCE * usual[index]))))
    return np.reshape(found, (-1, 3))


def notch(tile: ReducedTile, spikes: np.ndarray) -> np.ndarray:
    """The weight of each coefficient of the fine grid.

    A spike's skirt is the spectrum of the specimen's smooth part.
    """
    (y, x), width = fourier.frequencies(tile.grids.fine, tile.grids.extent), SPIKE_WIDTH * tile.optics.detection_cutoff
    noise = np.ones((len(y), len(x)), np.float32)
    for down, across, power in (*spikes, *(spikes[spikes[:, 1] > width] * (-1, -1, 1))):
        rows, columns = (np.flatnonzero(abs(each) < 15 * width) for each in (y - down, x - across))
        distance = 1 + ((y[rows, None] - down) ** 2 + (x[columns] - across) ** 2) / width**2
        noise[np.ix_(rows, columns)] += power * (distance**-1.5 - 226**-1.5).clip(0)
    return np.asarray(1 / noise)


def regularizer(radius: np.ndarray, spectrum: np.ndarray, gain: np.ndarray, noise: float, misfit: float) -> np.ndarray:
    """The noise over the specimen's power, which is fitted to the rings as a f^-b exp(-c f^2).

    The model's own errors, which the `misfit` shows, count as noise.
    """
    seen = (gain > 1e-4 * gain.max()) & (radius > COARSEST)
    radius, gain, power = radius[seen], gain[seen], abs(spectrum[seen]) ** 2 / gain[seen] / noise
    counts = ring_sums(radius, 0 * gain + 1)
    if (used := counts > 3).sum() < 3:
        return np.asarray(0.01 * gain.max(initial=1) * RADII**2)
    at, gain, power = (ring_sums(radius, each)[used] / counts[used] for each in (radius, gain, power))
    # No ring is weighed as if a real specimen followed the law to better than a fifth.
    sure = 1 / np.sqrt(1 / counts[used] + 0.04 * (1 - 1 / power.clip(1)) ** 2 + 0.002)

    def law(terms: np.ndarray, frequency: np.ndarray) -> np.ndarray:
        return np.asarray(np.exp(terms[0] - terms[1] * np.log(frequency) - terms[2] * frequency**2))

    start = np.log(max(np.median(((power - 1) / gain * at**2)[: max(len(at) // 4, 1)]), 1e-3 / gain[0]))
    terms = scipy.optimize.least_squares(
        lambda terms: sure * np.log((law(terms, at) * gain + 1) / (power + 1e-30)),
        [start, 2, 0.3],
        bounds=([-60, LEAST_FALL, 0], [60, 6, 8]),
        ftol=1e-3,
    ).x
    # No model is exact, so a stack without noise is not sharpened without end.
    noise = CAUTION * max(misfit, 1) + LEAST_ERROR**2 * float(np.interp(0.3, at, power))
    return np.asarray(noise / law(terms, RADII.clip(1e-3)).clip(1e-30))
