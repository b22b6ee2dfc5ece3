"""The OTF and each wave's modulation depth, measured where its band overlaps the central one. This runs on the host.

    central(q) = OTF(q) S(q),        band(q + k) = modulation / 2 OTF(q + k) S(q)

Both show the same specimen S, which total least squares eliminates. So no image is made, no prior on the specimen has a
say, and the estimates do not change with the amount of light. The stated optics are a prior, which rules where the
frames say little.
"""

from __future__ import annotations

import functools
from dataclasses import dataclass

import numpy as np
import scipy.optimize

from ....backends.base import Backend
from ....optics import Optics, pupil
from ....preprocess.wave_search import SAME_PERIOD
from ... import tuning
from . import amplitudes as tables
from .bands import CELL, Band, Spectra, compare, unbent
from .sets import find_sets

#: No model of real optics is right to better than this share, so no cell is weighed as if it were.
LEAST_ERROR = 0.1
#: Structures of some thickness fall off by a further exp(-c f^2). This c is that of 0.2 PSF widths rms.
THICKNESS = 0.8
#: The prior's standard deviation for each term of the pupil that is measured. It spans the real stacks.
SPREAD = {"aperture": 0.12, "blur": 0.03, "halo": 0.2, "damping": 0.6}
#: The depths of waves with one period differ by about this share. The prior has long tails, for a weak angle.
ALIKE = 0.12
#: A cell counts once its signal exceeds this many times what chance gives.
SURE = 4.0
#: In its log, the share of the smooth light that is in focus has about this standard deviation.
HAZE_ERROR = 1.0
#: Among more waves than this in one frame, errors of the phases mix the bands by enough to spoil their depths.
#: So do phases that cannot separate all the waves.
MOST_TOGETHER = 3
#: No wave of a positive light is deeper than 2. One that measures this much is noise, where the bands hardly overlap.
IMPOSSIBLE = 2.5


@dataclass(frozen=True)
class Overlap:
    """
    Attributes:
        pupil: the terms of `optics.pupil`.
        modulation: of each wave. It is NaN where that wave's band is incoherent, or cannot be separated well.
        coherence: each band's correlation with the central one, apart from the noise. Motion and bent fringes lower it.
        significance: for each wave, by how many standard errors its band follows the central one.
        held: (frames, waves): which frames hold which waves, if the bands bear that out.
    """

    pupil: np.ndarray
    modulation: np.ndarray
    coherence: np.ndarray
    significance: np.ndarray
    held: np.ndarray | None


def _levelled(frames: np.ndarray) -> np.ndarray:
    levels = frames.mean((1, 2), keepdims=True)
    return np.asarray(frames / levels.clip(0.1 * abs(levels).max() + 1e-30), np.float32)


def _separation(phases: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For (frames, waves) phasors: the rows that give the central band and each wave's, and which waves come whole."""
    design = np.c_[np.ones(len(phases)), phases, phases.conj()]
    inverse, count = np.linalg.pinv(design, 0.1), phases.shape[1]
    return inverse[: 1 + count], np.isclose((inverse @ design).diagonal()[1 : 1 + count], 1, atol=0.02)


def _fitted(bands: list[Band], optics: Optics, free: bool) -> tuple[np.ndarray, np.ndarray]:
    """The pupil and the modulation depths."""
    own, other, central, band, cross, counts = np.concatenate([each.cells for each in bands], 1)
    wave = np.repeat(np.arange(len(bands)), [each.cells.shape[1] for each in bands])
    shares = np.array([each.share for each in bands])
    at_wave, smooth, smooth_weight = np.transpose([each.smooth for each in bands])
    peers = abs(at_wave[:, None] / at_wave - 1) < SAME_PERIOD
    # Total least squares costs (largest - smallest eigenvalue) times the squared sine of the angle from the main axis.
    axis, gap = np.arctan2(2 * cross, central - band) / 2, np.hypot(central - band, 2 * cross)
    signal = (gap - SURE / np.sqrt(counts) - SURE**2 / 2 / counts).clip(0)  # by the tail of a gamma variate
    # What the bands do not have in common, beyond the noise, may turn that axis by as much as it amounts to.
    apart = ((central + band - gap) / 2 - 1).clip(0)
    variance = (1 + signal) / (counts * signal**2 + 1e-9) + (LEAST_ERROR**2 + apart / (signal + 1e-9)) / counts**0.5
    weight = variance**-0.5 * np.array([each.trust for each in bands])[wave] ** 2
    places = [pupil.TERMS.index(name) for name in SPREAD] * free
    spread, radii = np.array(list(SPREAD.values()))[: len(places)], np.linspace(0, pupil.MOST[0], 141)
    # Beyond the cutoff only leakage is left. It fades, so that the band that lies nearer has more of it.
    tail = 1e-4 * np.exp(-(radii - 1).clip(0) / CELL)

    def terms_of(values: np.ndarray) -> np.ndarray:
        terms = pupil.IDEAL.copy()
        terms[places] = values[: len(places)]
        return terms

    def misfits(values: np.ndarray) -> np.ndarray:
        """`values` are the pupil's terms, the depths, and the c of `THICKNESS`."""
        passed = pupil.profile(terms_of(values), optics, radii)
        otf = functools.partial(np.interp, xp=radii, fp=passed + tail)
        depths = values[len(places) : -1]
        halves, usual = depths * shares / 2, peers @ depths / peers.sum(1)
        excess = np.log(otf(at_wave) * halves + 1e-9) - smooth
        parts = [
            weight * np.sin(np.arctan2(otf(other) * halves[wave], otf(own)) - axis),
            smooth_weight * np.minimum(excess / HAZE_ERROR, excess / LEAST_ERROR),
            (values[: len(places)] - pupil.IDEAL[places]) / spread,
            np.arcsinh((depths / (usual + 1e-9) - 1) / ALIKE),
            values[-1:] / THICKNESS,
        ]
        for at, logs, sure in (each.rings for each in bands):
            left = logs - np.log(otf(at)) + values[-1] * at**2
            parts.append(sure * (left - left @ sure**2 / (sure @ sure + 1e-30)))
        return np.concatenate(parts)

    others = np.ones(len(bands) + 1)
    least, most = np.r_[pupil.LEAST[places], 0 * others], np.r_[pupil.MOST[places], 3 * others]
    if optics.psf is not None and free:  # a measured OTF is known only within the stated band
        most[0] = 1
    start = np.r_[pupil.IDEAL[places] + spread / 4, 0.7 * others].clip(0, most - 1e-6)
    found = scipy.optimize.least_squares(
        misfits, start, bounds=(least, most), x_scale=np.r_[spread, others], ftol=1e-4, max_nfev=20
    ).x
    return terms_of(found), found[len(places) : -1]


def measure(host: Backend, frames: np.ndarray, waves: np.ndarray, optics: Optics, fit_pupil: bool) -> Overlap:
    """`frames` are above the offset, and `optics` and `waves` are per pixel of these frames."""
    spectra = Spectra(frames.shape[1:], optics.detection_cutoff)
    images = spectra.tapered(_levelled(frames))
    of_frames, mean = np.array(list(host.map(spectra.of, images))), images.mean(0)
    changes = (of_frames - of_frames.mean(0)).reshape(len(frames), -1)

    def matched(wave: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        weight = spectra.matched(wave)
        return weight, changes @ (spectra.of(mean, wave).conj() * weight).ravel()

    weights, courses = zip(*host.map(matched, waves), strict=True)
    free = np.transpose(courses) / (abs(np.array(courses)).max() + 1e-30)
    held = find_sets(free, waves)
    phases = np.exp(1j * np.angle(tables.on_circles(free, held)))
    outer = (spectra.radius > min(pupil.MOST[0], 0.85 * spectra.radius.max())).ravel()
    noise = float((abs(changes[:, outer]) ** 2).sum(0).mean()) / (len(frames) - 1) + 1e-12

    def examined(k: int) -> tuple[bool, float, Band | None]:
        """Whether the waves of its frames can be separated, its significance, and its band if that is of use."""
        own = held[:, k]
        members = np.flatnonzero(held[own].any(0))
        if not (own.any() and weights[k].any()):
            return True, 0.0, None
        rows, whole = _separation(phases[own][:, members] * held[own][:, members])
        sizes, place = np.linalg.norm(rows, axis=1) * noise**0.5 + 1e-30, int(np.searchsorted(members, k))
        central = np.tensordot((rows[0].real / sizes[0]).astype(np.float32), images[own], 1)
        band = np.tensordot((rows[1 + place] / sizes[1 + place]).astype(np.complex64), of_frames[own], 1)
        moved = spectra.of(central, waves[k])
        band, sure = unbent(spectra, band, moved, weights[k])
        if not (whole[place] and sure > tuning.LEAST_SIGNIFICANCE):
            return bool(whole.all()), sure, None
        return bool(whole.all()), sure, compare(spectra, band, moved, waves[k], sizes[0] / sizes[1 + place])

    separable, sureness, found = zip(*host.map(examined, range(len(waves))), strict=True)
    modulation, coherence, significance = np.full(len(waves), np.nan), np.ones(len(waves)), np.array(sureness)
    bands = {k: band for k, band in enumerate(found) if band is not None}
    coherence[list(bands)] = [each.coherence for each in bands.values()]
    bands = {k: each for k, each in bands.items() if each.trust > 0}
    terms = pupil.IDEAL
    if bands:
        terms, modulation[list(bands)] = _fitted(list(bands.values()), optics, fit_pupil)
    significance[modulation > IMPOSSIBLE] = 0
    modulation[((held.T @ held).sum(1) > MOST_TOGETHER) | (not all(separable))] = np.nan
    return Overlap(terms, modulation, coherence, significance, held if all(separable) else None)
