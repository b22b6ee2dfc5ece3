"""Resolution by ring correlation between two reconstructions whose noise is independent.

Each pixel's photons are dealt at random to two stacks, which works for any scan: both get every pattern. A filter
scales both spectra alike and so changes nothing. But clipping and priors turn coarse detail into fine detail, alike in
both images. So a result is credited with no more than two images share that no prior has touched: the linear ones under
waves or a scan, and otherwise the covariance images.
"""

from __future__ import annotations

import dataclasses
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.fft
import scipy.ndimage

from ..arrays import on_host
from ..errors import BackendError, InputError
from ..pipeline import one_stack
from ..pipeline.executor import Executor
from ..pipeline.planner import Role
from ..preprocess.spectra import Rings, taper
from ..result import Result
from ..settings import Settings
from ..vocabulary.method_table import DEFAULT_METHOD, METHODS
from .parts import busiest_part

#: After these warnings, two halves would agree on what is not there, so no resolution is claimed.
UNEXPLAINED = {"no-structure", "unexplained-light", "residual", "pattern-covariance", "phases", "mixed-specimens"}
#: The customary threshold (Nieuwenhuizen et al., Nature Methods 10, 557, 2013).
THRESHOLD = 1 / 7
#: The side of the part of the field that is measured, and the rim that is left out of it, in PSF widths.
SIDE, RIM = 70, 2.5
#: Rings to the widefield cutoff.
RINGS = 20
#: A result that is not finer than widefield by this factor gained nothing that the measure can show.
LEAST_GAIN = 1.08
#: Data whose noise is below this share of their peak have no photons to split.
NOISELESS = 1e-4


@dataclass(frozen=True)
class RingCorrelation:
    cycles_per_um: np.ndarray
    correlation: np.ndarray

    @property
    def resolution_nm(self) -> float | None:
        """The period at which it first falls below the threshold, or None if it starts there."""
        smooth = scipy.ndimage.convolve1d(self.correlation, [0.25, 0.5, 0.25], mode="nearest")
        places = self.cycles_per_um
        below = int(np.append(smooth < THRESHOLD, True).argmax())
        if below == 0:
            return None
        ends = [below, below - 1]
        return float(1000 / (places[-1] if below == len(places) else np.interp(THRESHOLD, smooth[ends], places[ends])))


@dataclass(frozen=True)
class Resolution:
    widefield: RingCorrelation
    result: RingCorrelation

    @property
    def gain(self) -> float | None:
        """How many times finer the result is, or None if it is no finer."""
        plain, ours = self.widefield.resolution_nm, self.result.resolution_nm
        return plain / ours if plain and ours and plain / ours >= LEAST_GAIN else None


def split_photons(
    signal: np.ndarray, gain: float, dark: float, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Two halves that sum to `signal`, whose variance is gain * signal + dark, each with noise of its own."""
    first = np.empty(signal.shape, np.float32)
    for half, frame in zip(first, signal, strict=True):
        photons = (
            np.rint(frame.clip(0) / gain).clip(0, 1e15).astype(np.int64)
            if gain > 0
            else np.zeros(frame.shape, np.int64)
        )
        dealt = gain * (rng.binomial(photons, 0.5) - photons / 2)
        half[...] = frame / 2 + dealt + rng.normal(0, max(dark, 0) ** 0.5 / 2, frame.shape)
    return first, (signal - first).astype(np.float32)


def ring_correlation(
    a: np.ndarray, b: np.ndarray, pixel_size_nm: float, width_nm: float, limit_nm: float
) -> RingCorrelation:
    """Up to the period `limit_nm`. Beyond what the optics pass, images agree only in what a method has made up."""
    window = taper(a.shape, 0.15 * min(a.shape), float)
    first, second = (scipy.fft.rfft2((each - np.average(each, weights=window)) * window).ravel() for each in (a, b))
    frequency = np.hypot(np.fft.fftfreq(a.shape[0], pixel_size_nm)[:, None], np.fft.rfftfreq(a.shape[1], pixel_size_nm))
    step = max(1 / (RINGS * width_nm), 2 / (min(a.shape) * pixel_size_nm))
    rings, count = Rings(frequency.ravel() / step + 0.5), int(min(1 / limit_nm, 0.5 / pixel_size_nm) / step) + 1
    # Phases alone: a few strong coefficients, such as a scan's grid, must not carry a ring.
    weight = 1 / np.sqrt(abs(first) ** 2 + abs(second) ** 2 + 1e-300)
    first, second = first * weight, second * weight
    both, own, other = (
        rings.means((x * y.conj()).real)[1:count] for x, y in ((first, second), (first, first), (second, second))
    )
    return RingCorrelation(1000 * step * np.arange(1, count), both / np.sqrt(own * other + 1e-300))


def why_unclaimed(result: Result) -> str | None:
    """Two halves would agree on a ghost of the light, so nothing is claimed for light that was not explained."""
    if doubts := [each.code for each in result.warnings if each.code in UNEXPLAINED]:
        return f"the light was not explained (see the warning {doubts[0]})"
    return None if METHODS[result.settings.method].structured else "this method does not use the patterns"


def _witness(result: Result, settings: Settings) -> tuple[Settings, str]:
    """How to make an image that no prior has touched, and its name in a result."""
    if result.covariance is not None:
        return settings, "covariance"
    if result.fit is not None and result.fit.light in ("waves", "scan"):
        return dataclasses.replace(settings, method="linear", method_origin="named", light="auto"), "image"
    known = None if settings.lattice else settings.known_patterns
    plain = {"method": DEFAULT_METHOD, "light": "auto", "calibration": None, "method_origin": "named"}
    return dataclasses.replace(settings, known_patterns=known, **plain), "covariance"  # type: ignore[arg-type]


def finest_period_nm(result: Result) -> float:
    """That the optics and the light can carry."""
    optics, waves = result.optics, () if result.fit is None else result.fit.waves
    light = float(np.hypot(*np.transpose(waves)).max()) if len(waves) else optics.illumination_cutoff
    return optics.pixel_size_nm / (optics.detection_cutoff + light)


def measure(executor: Executor, frames: Any, result: Result) -> Resolution | None:
    """On the busiest part of the field. None if nothing is claimed, or if the frames have no photons to split."""
    if why_unclaimed(result):
        return None
    part, optics = busiest_part(executor, frames, result, SIDE), result.optics
    if result.measurements["noise_counts"] < NOISELESS * part.signal.max():
        return None
    camera = result.measurements["camera_gain"], result.measurements["camera_dark_variance"]
    stacks = split_photons(part.signal, *camera, np.random.default_rng(0))
    settings, witness = _witness(result, part.settings)
    backend, role = executor.backend(settings), Role("lone", confirms=False)
    try:
        halves = [
            one_stack.reconstruct_on(backend, each, optics, settings, None, part.samples, None, role) for each in stacks
        ]
    except (InputError, BackendError):  # half of the light is too little, or the memory limit leaves no room
        return None
    rim = min(round(RIM * optics.resolution_nm / result.pixel_size_nm), min(halves[0].image.shape) // 4)

    def between(name: str, limit_nm: float) -> RingCorrelation:
        a, b = (on_host(getattr(each, name))[rim:-rim, rim:-rim].astype(float) for each in halves)
        return ring_correlation(a, b, result.pixel_size_nm, optics.resolution_nm, limit_nm)

    reach = finest_period_nm(result)
    ours = between(witness, reach)
    if result.covariance is not None:
        ours = RingCorrelation(ours.cycles_per_um, np.minimum(ours.correlation, between("image", reach).correlation))
    return Resolution(between("widefield", optics.resolution_nm), ours)


def described(result: Result, measured: Resolution | None) -> dict[str, Any]:
    """For the provenance."""
    found = None if measured is None else measured.result.resolution_nm
    if measured is None or found is None:
        reason = why_unclaimed(result) or "the frames have no noise, or too little light to share between two stacks"
        return {"result_nm": None, "widefield_nm": None, "gain": None, "reason": reason}
    plain, gain = measured.widefield.resolution_nm, measured.gain
    return {"result_nm": round(found, 1), "widefield_nm": plain and round(plain, 1), "gain": gain and round(gain, 2)}
