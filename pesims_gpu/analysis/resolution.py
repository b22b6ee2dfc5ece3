"""Resolution by ring correlation between two reconstructions whose noise is independent.

Each pixel's photons are dealt at random to two stacks, which works for any scan: both get every pattern. A filter
scales both spectra alike and so changes nothing. But clipping and priors turn coarse detail into fine detail, alike in
both images. So a result is credited with no more than the two stacks' covariance images share, which no regularizer of
the last steps touches.
"""

from __future__ import annotations

import dataclasses
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.fft
import scipy.ndimage

from ..arrays import on_host
from ..errors import InputError
from ..pipeline import one_stack
from ..pipeline.executor import Executor
from ..pipeline.next_plane import Precedent
from ..preprocess.spectra import Rings, taper
from ..preprocess.summary import Screened
from ..result import Result
from ..vocabulary.method_table import DEFAULT_METHOD, METHODS
from .figures import busiest

#: After these warnings, two halves would agree on what is not there, so no gain is claimed.
UNEXPLAINED = {"no-structure", "residual", "pattern-covariance"}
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
        smooth, places = (
            scipy.ndimage.convolve1d(self.correlation, [0.25, 0.5, 0.25], mode="nearest"),
            self.cycles_per_um,
        )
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


def _part(image: Any, place: tuple[slice, ...], field: tuple[int, ...]) -> Any:
    """Of a map or a stack that covers the field on the camera's grid or a multiple of it. A number stays as it is."""
    if image is None or len(np.shape(image)) < 2:
        return image
    step = image.shape[-1] // field[1] if hasattr(image, "shape") else 1
    scaled: Any = (..., *(slice(each.start * step, each.stop * step) for each in place))
    if len(np.shape(image)) == 2 or not hasattr(image, "shape"):
        return np.asarray(on_host(image))[scaled]
    return np.concatenate([np.asarray(on_host(image[i : i + 1]))[scaled] for i in range(image.shape[0])])


def _mended(_: object, screened: Screened) -> tuple[Any, np.ndarray]:
    return screened.stack.source, screened.context.damage.kept


def measure(executor: Executor, frames: Any, result: Result) -> Resolution | None:
    """On the busiest part of the field, with the result's own settings. None if the frames show no noise."""
    optics, settings, field = result.optics, result.settings, tuple(frames.shape[1:])
    samples, kept = len(result.image) // field[0], np.arange(frames.shape[0])
    if settings.skip_frames or any(each.code.startswith("bad-") for each in result.warnings):
        frames, kept = one_stack.run(executor.backend(settings), _mended, frames, optics, settings)
    place = busiest(on_host(result.widefield)[::samples, ::samples], round(SIDE / optics.detection_cutoff))
    offset = np.asarray(_part(0 if settings.offset is None else settings.offset, place, field), np.float32)
    signal = _part(frames, place, field).astype(np.float32) - (offset.mean(0) if offset.ndim == 3 else offset)
    if result.measurements["noise_counts"] < NOISELESS * signal.max():
        return None
    maps = {
        name: _part(getattr(settings, name), place, field) for name in ("flat_field", "read_noise", "known_patterns")
    }
    if maps["known_patterns"] is not None:
        maps["known_patterns"] = maps["known_patterns"][kept]
    maps |= {"repair": False, "skip_frames": (), "uncertainty": False}
    lattice = settings.lattice and dataclasses.replace(
        settings.lattice, origin_px=tuple(np.subtract(settings.lattice.origin_px, [each.start for each in place]))
    )
    borders = settings.borders if signal.shape[1:] == field else "open"
    settings = dataclasses.replace(settings, offset=0, keep_patterns=False, lattice=lattice, borders=borders, **maps)
    camera = result.measurements["camera_gain"], result.measurements["camera_dark_variance"]
    stacks, precedent = split_photons(signal, *camera, np.random.default_rng(0)), Precedent.of(result)
    settings = precedent.of_frames(kept).apply(settings)
    plain = dataclasses.replace(
        settings,
        method=DEFAULT_METHOD,
        light="auto",
        calibration=None,
        method_origin="named",
        known_patterns=None if settings.lattice else settings.known_patterns,
    )
    backend = executor.backend(settings)
    claimed = METHODS[settings.method].structured and not UNEXPLAINED & {each.code for each in result.warnings}
    try:
        halves = [one_stack.reconstruct_on(backend, each, optics, settings, None, samples) for each in stacks]
        witnesses = halves
        if result.covariance is None and claimed:
            witnesses = [one_stack.reconstruct_on(backend, each, optics, plain, None, samples) for each in stacks]
    except InputError:  # half of the light is too little
        return None
    rim = min(round(RIM * optics.resolution_nm / result.pixel_size_nm), min(halves[0].image.shape) // 4)

    def between(results: list[Result], name: str, limit_nm: float) -> RingCorrelation:
        a, b = (on_host(getattr(each, name))[rim:-rim, rim:-rim].astype(float) for each in results)
        return ring_correlation(a, b, result.pixel_size_nm, optics.resolution_nm, limit_nm)

    widefield = between(halves, "widefield", optics.resolution_nm)
    if not claimed:
        return Resolution(widefield, widefield)
    reach = optics.pixel_size_nm / (optics.detection_cutoff + optics.illumination_cutoff)
    ours, measured = between(halves, "image", reach), between(witnesses, "covariance", reach)
    return Resolution(
        widefield, RingCorrelation(ours.cycles_per_um, np.minimum(ours.correlation, measured.correlation))
    )
