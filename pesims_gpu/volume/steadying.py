"""How the specimen moved during a focal series, and moving the gathered images back.

The sets of frames, which are the angles of fringes, may be recorded one whole series after the other. Each shows the
same widefield volume, so they are registered in three dimensions. A steady drift shears that volume. Its spectrum then
leaves the band that the optics pass in depth, whatever the specimen.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.fft
import scipy.linalg

from ..backends import fourier
from ..backends.base import Backend
from ..dataflow.scratch import Scratch
from ..optics.focus import FREQUENCIES, Focus
from ..planning.grids import fast_length
from ..preprocess.spectra import taper
from ..result import DataWarning
from .gathering import Gathered

#: In cutoffs: the detail that is compared, and the width of a ring in which its statistics are taken as even.
DETAIL, RING = (0.15, 0.75), 0.05
#: The sets are sought up to so many planes apart, and must then agree to this share of what their noise allows.
MOST_PLANES, MATCH = 3, 0.8
#: A smaller move is left alone: across, in PSF widths, and in depth, in axial widths.
LEAST_MOVE, LEAST_DEPTH = 0.04, 0.06
#: A drift over the whole series is believed from this many PSF widths on, if it raises the log-likelihood by so much.
LEAST_DRIFT, DRIFT_SUPPORT = 0.1, 8.0
#: A specimen may be this many times stronger at one axial frequency than on average.
SLACK = 10.0
#: From so many PSF widths on, a move is reported.
NOTABLE = 0.25


class Moves(NamedTuple):
    """
    Attributes:
        sets: (sets, 3): where each shows the specimen, from their mean. In planes along z, and in pixels along y and x.
        drift: (y, x), in pixels to a plane.
        are_matched: whether the sets agree once they are moved.
    """

    sets: np.ndarray
    drift: np.ndarray
    are_matched: bool


class Detail:
    """The lateral spectra of a region's planes, as (planes, coefficients), in units of the mean's noise.

    Attributes:
        frequencies: (coefficients, 2), in cycles per pixel. `radii` has their lengths in cutoffs.
    """

    def __init__(self, gathered: Gathered, focus: Focus, region: tuple[slice, ...]) -> None:
        self._region, cutoff = region, focus.optics.detection_cutoff
        self.lit = np.isfinite(gathered.noise[0][region[0]])
        self._scale, mean = (self.lit / gathered.gains[region[0]])[:, None], gathered.mean[region]
        self.shape, self._window = mean.shape[1:], taper(mean.shape[1:], 2.5 / cutoff)
        y, x = np.meshgrid(np.fft.fftfreq(self.shape[0]), np.fft.rfftfreq(self.shape[1]), indexing="ij")
        self.kept = (np.hypot(y, x) > DETAIL[0] * cutoff) & (np.hypot(y, x) < min(DETAIL[1] * cutoff, 0.5))
        self.frequencies, self.radii = np.c_[y[self.kept], x[self.kept]], np.hypot(y, x)[self.kept] / cutoff
        level = float(mean[self.lit].mean()) if self.lit.any() else 0.0
        variance = (gathered.camera[0] + gathered.camera[1] * level) * gathered.noise[0].min() + 1e-8 * level**2
        self._unit = math.sqrt(variance * float((self._window**2).sum()) * float(self._scale.max()) ** 2) + 1e-30

    def of(self, images: np.ndarray) -> np.ndarray:
        own = images[self._region]
        spectra = scipy.fft.rfft2((own - own.mean((1, 2), keepdims=True)) * self._window)
        return np.asarray(spectra[:, self.kept] * self._scale / self._unit)

    def turned(self, spectra: np.ndarray, moves: np.ndarray) -> np.ndarray:
        """Of images that are moved back by `moves`, which is (y, x), or one such for each plane."""
        return np.asarray(spectra * np.exp(2j * np.pi * moves @ self.frequencies.T))

    def peak(self, cross: np.ndarray) -> tuple[np.ndarray, float]:
        """The move that makes a cross spectrum real, and its sum then."""
        whole = np.zeros(self.kept.shape, complex)
        whole[self.kept] = cross
        at = np.array(np.unravel_index(scipy.fft.irfft2(whole, self.shape).argmax(), self.shape))
        move, angles = (at + np.array(self.shape) // 2) % self.shape - np.array(self.shape) // 2, self.frequencies
        for _ in range(5):
            turned = self.turned(cross, move)
            normal = (angles.T * abs(turned)) @ angles + 1e-30 * np.eye(2)
            move = move - np.linalg.solve(normal, angles.T @ turned.imag) / (2 * np.pi)
        return move, float(self.turned(cross, move).real.sum())


def _registered(detail: Detail, first: np.ndarray, other: np.ndarray, sets: int) -> tuple[np.ndarray, bool]:
    """Where the `other` set shows what the `first` one does, and whether they then agree."""
    count, found, weights = len(first), {}, detail.radii**2
    most = min(MOST_PLANES + 1, count // 3)
    for lag in range(-most, most + 1):
        z = np.arange(max(-lag, 0), count - max(lag, 0))
        z = z[detail.lit[z] & detail.lit[z + lag]]
        one, two = first[z], other[z + lag]
        move, both = detail.peak((one.conj() * two).sum(0) * weights)
        power = math.sqrt(math.prod(float((abs(each) ** 2 @ weights).sum()) for each in (one, two))) + 1e-30
        found[lag] = both / power, move, 1 - sets * len(z) * weights.sum() / power
    best = max(found, key=lambda lag: found[lag][0])
    (likeness, move, allowed), depth = found[best], float(best)
    if allowed < 0.1:  # too dim to tell
        return np.zeros(3), True
    if abs(best) < most:
        below, above = found[best - 1][0], found[best + 1][0]
        depth += (below - above) / (2 * (below - 2 * likeness + above) - 1e-30)
    is_matched = likeness > MATCH * allowed - 0.1 and (abs(best) < most or most <= MOST_PLANES)
    return np.r_[depth, move] * is_matched, is_matched


def _drift(detail: Detail, spectra: np.ndarray, focus: Focus, carried_on: np.ndarray) -> np.ndarray:
    """By maximum likelihood, for a specimen whose spectrum in depth is white and rather stronger than it seems.

    `carried_on` is the drift that would also explain the moves between the sets. It is the more precise, if it holds.
    """
    z, count = np.flatnonzero(detail.lit), len(spectra)
    if len(z) < 4:
        return np.zeros(2)
    table, rings = focus.transfer(np.arange(-2 * focus.reach, 2 * focus.reach + 1)), (detail.radii / RING).astype(int)
    # What each coefficient adds to the misfit, by the distance between two planes.
    terms, apart, expected = np.zeros((count, len(rings)), complex), np.subtract.outer(z, z), 0.0
    for ring in np.unique(rings):
        own, kernel = spectra[z][:, rings == ring], table[:, round((ring + 0.5) * RING * (len(FREQUENCIES) - 1))]
        along = np.r_[np.correlate(kernel, kernel, "full")[len(kernel) - 1 :], np.zeros(count)][:count]
        power = SLACK * max(float((abs(own) ** 2).mean()) - 1, 0) / (along[0] + 1e-30)
        inverse = np.linalg.inv(scipy.linalg.toeplitz(along)[np.ix_(z, z)] * power + np.eye(len(z)))
        expected += inverse.trace() * own.shape[1]
        for lag in range(count):
            a, b = np.nonzero(apart == lag)
            terms[lag, rings == ring] = (2 - (lag == 0)) * inverse[a, b] @ (own[a] * own[b].conj())
    drift, lags = np.zeros(2), np.arange(count)[:, None]
    for _ in range(6):
        turned, angles = detail.turned(terms, lags * drift), 2 * np.pi * detail.frequencies
        curvature = -(angles.T * (lags**2 * turned.real).sum(0)) @ angles
        if np.linalg.eigvalsh(curvature)[0] <= 0:
            return np.zeros(2)
        drift = drift + np.linalg.solve(curvature, angles.T @ (lags * turned.imag).sum(0))
    trials = np.zeros(2), carried_on, drift
    misfits = np.array([detail.turned(terms, lags * each).real.sum() for each in trials])
    doubt = DRIFT_SUPPORT * max(misfits[0] / expected, 1)  # the model's own errors are no evidence
    return trials[int(np.argmin(misfits + doubt * np.array([0, 0.25, 1])))]


def measure(gathered: Gathered, focus: Focus, detail: Detail) -> Moves:
    sets, is_matched, cutoff = np.zeros((1, 3)), True, focus.optics.detection_cutoff
    spectra = [detail.of(each) for each in gathered.centrals or [gathered.mean]]
    if len(spectra) > 1:
        spectra = [each / share for each, share in zip(spectra, len(spectra) * gathered.shares, strict=True)]
        middle = spectra[len(spectra) // 2]
        found = [
            (np.zeros(3), True) if each is middle else _registered(detail, middle, each, len(spectra))
            for each in spectra
        ]
        sets, is_matched = np.array([move for move, _ in found]), all(own for _, own in found)
        sets -= sets.mean(0)
        sets[:, 0] *= np.ptp(sets[:, 0]) * focus.z_step_nm > LEAST_DEPTH * focus.axial_width_nm
        sets[:, 1:] *= np.hypot(*np.ptp(sets[:, 1:], axis=0)) * cutoff > LEAST_MOVE
    steadied = np.mean([detail.turned(*each) for each in zip(spectra, sets[:, 1:], strict=True)], 0)
    drift = _drift(detail, steadied, focus, (sets[-1, 1:] - sets[0, 1:]) / max(len(sets) - 1, 1) / len(gathered.mean))
    return Moves(sets, drift * (np.hypot(*drift) * (len(gathered.mean) - 1) * cutoff > LEAST_DRIFT), is_matched)


def _moved_back(backend: Backend, images: Sequence[np.ndarray], move: np.ndarray) -> None:
    """In place. What comes in from beyond the border is its mirror image."""
    rim, shape = math.ceil(abs(move).max()) + 8, images[0].shape
    rows, columns = (np.pad(np.arange(n), (rim, fast_length(n + 2 * rim) - n - rim), "symmetric") for n in shape)
    extent = len(rows), len(columns)
    y, x = (np.exp(2j * np.pi * f * by) for f, by in zip(fourier.frequencies(extent, extent, True), move, strict=True))
    turn = backend.upload(np.outer(y, x).astype(backend.complex))
    for image in images:
        moved = backend.irfft2(backend.rfft2(backend.gather(backend.upload(image), rows, columns)) * turn, extent)
        image[...] = backend.download(moved)[rim : rim + shape[0], rim : rim + shape[1]]


def undo(backend: Backend, gathered: Gathered, moves: Moves, scratch: Scratch) -> None:
    """The moves in depth are left to the views, whose model holds them."""
    gathered.depths = moves.sets[:, 0]
    if not moves.sets[:, 1:].any() and not moves.drift.any():
        return
    centrals, count = gathered.centrals or [gathered.mean], len(gathered.mean)
    for z in np.flatnonzero(np.isfinite(gathered.noise[0])).tolist():
        drifted = moves.drift * (z - (count - 1) / 2)
        for index, central in enumerate(centrals):
            bands = (
                each for pair, own in zip(gathered.bands, gathered.sets, strict=True) if own == index for each in pair
            )
            _moved_back(backend, [each[z] for each in (central, *bands)], moves.sets[index, 1:] + drifted)
        if gathered.centrals:
            gathered.mean[z] = np.mean([each[z] for each in centrals], 0)
        if gathered.sections is not None:
            _moved_back(backend, [gathered.sections[z]], drifted * gathered.sections.shape[1] / gathered.mean.shape[1])
        scratch.evict()


def described(moves: Moves, focus: Focus, planes: int) -> tuple[dict[str, float], list[DataWarning]]:
    """As measurements, and as warnings."""
    pixel = focus.optics.pixel_size_nm
    between = float(np.linalg.norm(np.ptp(moves.sets, axis=0) * (focus.z_step_nm, pixel, pixel)))
    drift, remedy = float(np.hypot(*moves.drift)) * pixel * (planes - 1), "let the stage settle, and record faster"
    measured = {"moved_between_angles_nm": round(between, 1), "drift_through_series_nm": round(drift, 1)}
    if not moves.are_matched:
        message = "the angles show different volumes, even once they are moved, so lines may be doubled"
        return measured, [DataWarning("uneven-angles", message, remedy)]
    parts = zip((between, drift), ("between the angles", "from the first plane to the last"), strict=True)
    said = [f"by {length:.0f} nm {words}" for length, words in parts if length > NOTABLE * focus.optics.resolution_nm]
    message = f"the specimen moved {' and '.join(said)}, which was corrected"
    return measured, [DataWarning("drift", message, remedy)] if said else []
