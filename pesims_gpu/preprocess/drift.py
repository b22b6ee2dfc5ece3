"""The specimen's drift, from the means of four runs of frames on one patch of the field. This runs on the host.

Under random light each run shows the specimen and a little of the patterns, so the runs can be registered. Under a
lattice of spots each run lights other stripes. Those are then fitted alongside the shift between the two halves, which
is good enough for a warning, but not for a correction.
"""

from __future__ import annotations

import functools
import itertools
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import scipy.fft

from ..arrays import Shape, largest_magnitude
from ..backends.base import Backend
from ..optics import Optics
from ..optics.pupil import pupil_otf
from ..planning.tiles import rise
from .spectra import taper

RUNS = 4
#: The band that is registered, in cutoffs: above the haze, and below where the patterns outweigh the specimen.
BAND = (0.12, 0.7)
#: A drift is believed if it exceeds this many standard errors, as the parts of the patch disagree on it.
SIGNIFICANCE, PARTS = 4.5, 5
#: Of those PARTS x PARTS, in effect this many must show the specimen.
FEWEST_PARTS = 4.5
#: There is a specimen to follow if the mean has this many times the structure that its patterns alone would leave.
STRUCTURE = 4.0
#: The furthest that one run is sought from the last, in PSF widths. Beyond, a specimen that repeats could mislead.
FURTHEST = 1.3
#: Once aligned, the runs may differ in the band `COARSE`, below the patterns', by at most `WORSE` times what they did,
#: and in `BAND` by the share `MOST_LEFT` of their mean's power. Real drifts give up to 1.01 and 0.13, and warped scans
#: 1.3 and 0.5.
COARSE, WORSE, MOST_LEFT = (0.05, 0.2), 1.15, 0.4
#: Under a scan of spots each place is lit at about one time, so the halves show only this share of the drift.
SEEN_UNDER_A_SCAN = 0.65
#: A longer move is believed by `FAR`: the least gain in the runs' coarse likeness, and the least likeness that results.
#: Still scans gain up to 0.06. It takes `FEWEST_COARSE` frequencies to tell.
FAR, FEWEST_COARSE = (0.13, 0.5), 25


@dataclass(frozen=True)
class Drift:
    """`path` is the specimen's place in each frame, (y, x) in camera pixels about its mean."""

    path: np.ndarray

    @property
    def travel(self) -> float:
        return float(np.hypot(*np.ptp(self.path, axis=0)))


#: Worked out when it is first asked for, which under a scan or waves the joint fit never does.
LazyDrift = Callable[[], Drift | None]


def no_drift() -> None:
    """The `LazyDrift` of a stack that has none to follow."""


def run_edges(count: int) -> list[int]:
    return [count * index // RUNS for index in range(RUNS + 1)]


def of_all_frames(runs: np.ndarray, count: int) -> np.ndarray:
    """The mean of the frames, from those of runs that may differ in length."""
    shares = [(stop - start) / count for start, stop in itertools.pairwise(run_edges(count))]
    return np.asarray(np.array(shares, np.float32) @ runs.reshape(RUNS, -1)).reshape(runs.shape[1:])


class _Patch:
    """A window over a patch, and a grid that just holds the microscope's band."""

    def __init__(self, extent: Shape, cutoff: float) -> None:
        height, width = (min(scipy.fft.next_fast_len(int(2.2 * cutoff * n), True), n) for n in extent)
        self.shape = height, width
        self.y = np.fft.fftfreq(self.shape[0], extent[0] / self.shape[0])[:, None].astype(np.float32)
        self.x = np.fft.rfftfreq(self.shape[1], extent[1] / self.shape[1]).astype(np.float32)
        self.places = np.ix_(*(np.arange(n) * (e / n) for n, e in zip(self.shape, extent, strict=True)))
        self.frequency = np.hypot(self.y, self.x) / cutoff
        self.band = rise(self.frequency / BAND[0] - 0.5) * rise((BAND[1] - self.frequency) / 0.2 + 0.5)
        self.window = taper(tuple(extent), 3 / cutoff)
        y, x = (np.minimum(each, each.flat[1] * each.size - each) for each in self.places)
        #: The lags at which one run is sought from the last.
        self.near = np.hypot(y, x) * cutoff < FURTHEST


_patch = functools.lru_cache(maxsize=4)(_Patch)


class _Runs:
    """The runs' spectra, windowed, on the grid of their patch."""

    def __init__(self, host: Backend, runs: np.ndarray, optics: Optics) -> None:
        self.host, self.cutoff, self.unit = host, optics.detection_cutoff, largest_magnitude(runs)
        self.patch = patch = _patch(runs.shape[1:], self.cutoff)
        #: Each run's own level. What is left has no edge where the window ends.
        self.levels = (runs.reshape(RUNS, -1) @ (patch.window / patch.window.sum()).ravel())[:, None, None]
        images = runs - self.levels
        images *= patch.window / self.unit
        self.spectra = host.rfft2(images, patch.shape)

    def images(self, spectra: np.ndarray) -> np.ndarray:
        return np.asarray(self.host.irfft2(spectra * self.patch.band, self.patch.shape))

    def moved_back(self, shifts: np.ndarray) -> np.ndarray:
        down, across = (
            np.exp(2j * np.pi * f * s[:, None, None].astype(np.float32))
            for f, s in zip((self.patch.y, self.patch.x), shifts.T, strict=True)
        )
        return np.asarray(self.spectra * down * across)

    def slopes(self, spectrum: np.ndarray) -> np.ndarray:
        """How an image changes as it moves along y and x."""
        return np.stack([spectrum * (-2j * np.pi * f) for f in (self.patch.y, self.patch.x)])

    def shift(self, change: np.ndarray, terms: np.ndarray) -> tuple[np.ndarray, np.ndarray, float]:
        """Least squares on images whose first two terms are slopes: the shift, its error, and the share explained."""
        flat = terms.reshape(len(terms), -1)
        inverse = np.linalg.pinv((flat @ flat.T).astype(float), 1e-6, hermitian=True)
        fitted = inverse @ (flat @ change.ravel())
        left = change - np.tensordot(fitted, terms, 1)
        parts = np.concatenate([np.tensordot(inverse[:2], terms, 1) * left, (terms[:2] ** 2).sum(0)[None]])
        for axis in (1, 2):
            parts = np.add.reduceat(parts, np.arange(PARTS) * parts.shape[axis] // PARTS, axis)
        # A few objects can agree by chance.
        witnesses = float(parts[2].sum() ** 2 / ((parts[2] ** 2).sum() + 1e-60))
        error = np.sqrt((parts[:2] ** 2).sum((1, 2))) if witnesses >= FEWEST_PARTS else np.full(2, np.inf)
        moved = fitted[:2] @ np.linalg.pinv(inverse[:2, :2]) @ fitted[:2]
        return fitted[:2], error, float(moved / (moved + (left * left).sum() + 1e-30))


def _first_places(seen: _Runs) -> np.ndarray:
    """From the peak of each run's correlation with the one before, to the nearest sample."""
    correlations = seen.images(seen.spectra[1:] * seen.spectra[:-1].conj() * seen.patch.band)
    correlations = np.where(seen.patch.near, correlations, -np.inf)
    peaks = np.transpose(np.unravel_index(correlations.reshape(RUNS - 1, -1).argmax(1), seen.patch.shape))
    shape = np.array(seen.patch.shape)
    steps = ((peaks + shape // 2) % shape - shape // 2) * [each.flat[1] for each in seen.patch.places]
    return np.asarray(np.cumsum([[0, 0], *steps], 0), float)


def _has_structure(seen: _Runs, count: int, modulation: float) -> bool:
    """Whether there is a specimen to follow. Without one, a pattern that is scanned would pass for a drift.

    `modulation` is the typical power of frame - mean within `BAND`, where white noise would have its variance.
    """
    mean = of_all_frames(seen.spectra, count)
    # Geometric means, in which the lines of a lattice count for little.
    power = float(
        np.exp((np.log(abs(mean) ** 2 + 1e-30) * seen.patch.band).sum() / seen.patch.band.sum() + np.euler_gamma)
    )
    power *= seen.unit**2 * seen.patch.window.size / float((seen.patch.window**2).mean())
    return power * count > STRUCTURE * modulation


def follow(host: Backend, runs: np.ndarray, count: int, modulation: float, optics: Optics) -> tuple[bool, LazyDrift]:
    """Whether the runs have the structure to show a drift, and what they show if the light is random."""
    if min(runs.shape[1:]) * min(optics.detection_cutoff, 0.45) < 9:
        return False, no_drift
    seen = _Runs(host, runs, optics)
    if not _has_structure(seen, count, modulation):
        return False, no_drift
    return True, functools.cache(lambda: _under_random_light(seen, count))


def _align_as_one_specimen(seen: _Runs, aligned: np.ndarray) -> bool:
    """A scan too warped to be known as one moves its stripes steadily too. Following those misaligns the specimen."""

    def power(spectra: np.ndarray, band: tuple[float, float]) -> float:
        return float(
            (abs(spectra[..., (seen.patch.frequency > band[0]) & (seen.patch.frequency < band[1])]) ** 2).mean()
        )

    before, after = (each - each.mean(0) for each in (seen.spectra, aligned))
    coarse_is_no_worse = power(after, COARSE) < WORSE * power(before, COARSE)
    return coarse_is_no_worse and power(after, BAND) < MOST_LEFT * power(aligned.mean(0), BAND)


def _under_random_light(seen: _Runs, count: int) -> Drift | None:
    places = _first_places(seen)
    for _ in range(12):
        aligned = seen.moved_back(places)
        slopes = (seen.slopes(aligned.mean(0)) * seen.patch.band).reshape(2, -1)
        changes = ((aligned - aligned.mean(0)) * seen.patch.band).reshape(RUNS, -1)
        steps = np.linalg.lstsq((slopes.conj() @ slopes.T).real, (slopes.conj() @ changes.T).real, rcond=1e-3)[0].T
        places += steps - places.mean(0)
        if abs(steps).max() * seen.cutoff < 0.005:
            break
    if np.hypot(*np.ptp(places, axis=0)) * seen.cutoff < 0.05:
        return None
    error = seen.shift(seen.images(aligned[-1] - aligned[0]), seen.images(seen.slopes(aligned.mean(0))))[1]
    # A stage creeps one way. Runs that jump to and fro show the light, not the specimen.
    net, length = places[-1] - places[0], np.hypot(*np.diff(places, axis=0).T).sum()
    if not (abs(net) > SIGNIFICANCE * error).any() or np.hypot(*net) < 0.6 * length:
        return None
    if not _align_as_one_specimen(seen, aligned):
        return None

    # A steady drift, and as much of the runs' departure from it as stands out from their errors.
    edges, frames = np.array(run_edges(count)), np.arange(count)
    times = (edges[:-1] + edges[1:] - 1) / 2
    line = np.polyfit(times, places, 1)
    bends = places - np.vander(times, 2) @ line
    bends *= (1 - 2 * error**2 / ((bends**2).sum(0) + 1e-30)).clip(0)
    path = np.vander(frames, 2) @ line + np.vander(frames, 4) @ np.polyfit(times, bends, 3)
    return Drift(path - path.mean(0))


def _far_under_a_scan(seen: _Runs, lattice: np.ndarray) -> float:
    """A move too long for slopes to follow shows in the frequencies below the lattice's."""
    frequency, finest = seen.patch.frequency, 0.7 * np.hypot(*lattice.T).min() / seen.cutoff
    band = (frequency > finest / 3) & (frequency < finest)
    if band.sum() < FEWEST_COARSE:
        return 0.0
    products = np.stack([seen.spectra[cut:].sum(0) * seen.spectra[:cut].sum(0).conj() for cut in range(1, RUNS)])
    likeness = seen.host.irfft2(band * products / (abs(products) + 1e-30), seen.patch.shape) / (2 * band.sum())
    cut = int((gains := likeness.max((1, 2)) - likeness[:, 0, 0]).argmax())
    shape, peak = np.array(seen.patch.shape), np.unravel_index(likeness[cut].argmax(), seen.patch.shape)
    step = ((peak + shape // 2) % shape - shape // 2) * [each.flat[1] for each in seen.patch.places]
    return float(np.hypot(*step)) if gains[cut] > FAR[0] and likeness[cut].max() > FAR[1] else 0.0


def under_a_scan(host: Backend, runs: np.ndarray, count: int, lattice: np.ndarray, optics: Optics) -> float:
    """How far the specimen travels, in camera pixels, or 0 if it cannot be shown to."""
    seen = _Runs(host, runs, optics)
    if far := _far_under_a_scan(seen, lattice):
        return far
    mean, otf = of_all_frames(seen.spectra, count), pupil_otf(np, seen.patch.frequency)
    flat = host.rfft2(seen.patch.window, seen.patch.shape)
    specimen = host.irfft2(
        (mean + flat * (of_all_frames(seen.levels, count).item() / seen.unit)) * otf / (otf * otf + 2e-3),
        seen.patch.shape,
    )
    orders = np.array([(1, 0), (0, 1), (1, 1), (1, -1), (2, 0), (0, 2), (3, 0), (0, 3)]) @ lattice
    waves = [
        np.exp(2j * np.pi * y * seen.patch.places[0]) * np.exp(2j * np.pi * x * seen.patch.places[1])
        for y, x in orders
        if np.hypot(y, x) < optics.illumination_cutoff
    ]
    lit = np.array([specimen * part for wave in waves for part in (wave.real, wave.imag)], np.float32)
    terms = np.concatenate([seen.slopes(mean), mean[None], host.rfft2(lit) * otf])
    change = seen.images(seen.spectra[2:].mean(0) - seen.spectra[:2].mean(0))
    shift, error, share = seen.shift(change, seen.images(terms))
    believed = (abs(shift) > SIGNIFICANCE * error).any() and share > 0.02
    return 2 * float(np.hypot(*shift)) / SEEN_UNDER_A_SCAN * believed
