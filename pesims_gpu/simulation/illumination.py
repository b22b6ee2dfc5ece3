"""Illumination patterns, drawn on a `Slide`."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Iterator

import numpy as np
import scipy.fft
import scipy.ndimage

from ..errors import SettingsError
from ..stages.transfer import pupil_otf
from .slide import Slide

#: The transfer at frequencies (y, x) in cycles per sample.
Otf = Callable[[np.ndarray, np.ndarray], np.ndarray]

#: The scan's step, in units of wavelength / 2NA, which the paper takes as the PSF's full width at half maximum.
STEP = 0.6


def illumination_otf(slide: Slide, defocus_waves: float, astigmatism_waves: float) -> Otf:
    """Aberrations are the wavefront's departure at the edge of the pupil."""
    cutoff = slide.optics.illumination_cutoff / slide.samples
    if defocus_waves == astigmatism_waves == 0:
        return lambda y, x: pupil_otf(np, np.hypot(y, x) / cutoff)
    radius = 60
    v, u = np.meshgrid(*[np.fft.fftfreq(256, 1 / 256) / radius] * 2, indexing="ij")
    phase = defocus_waves * (u * u + v * v) + astigmatism_waves * (u * u - v * v)
    field = scipy.fft.ifft2((np.hypot(u, v) <= 1) * np.exp(2j * np.pi * phase))
    table = scipy.fft.fft2(abs(field) ** 2).real

    def otf(y: np.ndarray, x: np.ndarray) -> np.ndarray:
        where = np.array(np.broadcast_arrays(y, x)) * (2 * radius / cutoff)
        values = scipy.ndimage.map_coordinates(table / table[0, 0], where, order=1, mode="grid-wrap")
        return np.asarray(values * (np.hypot(y, x) < cutoff))

    return otf


def scan_side(frames: int) -> int:
    side = math.isqrt(frames)
    if side * side != frames:
        raise SettingsError(f"a scan has a square number of frames, not {frames}; use {side**2} or {(side + 1) ** 2}")
    return side


def _scan(slide: Slide, frames: int) -> Iterator[tuple[float, ...]]:
    return itertools.product(np.arange(scan_side(frames)) * STEP * slide.unit, repeat=2)


def dmd(slide: Slide, frames: int, otf: Otf, fill: float, rng: np.random.Generator) -> Iterator[np.ndarray]:
    """One random pattern of mirrors, projected incoherently and shifted over a square raster."""
    fy, fx = slide.frequencies()
    spectrum = scipy.fft.rfft2(rng.random(slide.shape) < fill) * otf(fy, fx) / fill
    for y, x in _scan(slide, frames):
        yield scipy.fft.irfft2(spectrum * np.exp(-2j * np.pi * fy * y) * np.exp(-2j * np.pi * fx * x), slide.shape)


def spots(slide: Slide, frames: int, otf: Otf) -> Iterator[np.ndarray]:
    """A square lattice of diffraction-limited spots, scanned over one cell. The first lies on the field's corner."""
    pitch = scan_side(frames) * STEP * slide.unit
    reach = math.ceil(pitch * slide.optics.illumination_cutoff / slide.samples)
    orders = np.arange(-reach, reach + 1) / pitch
    amplitudes = otf(orders[:, None], orders)
    for shift in _scan(slide, frames):
        down, across = (
            np.exp(2j * np.pi * np.outer(p - s, orders)) for p, s in zip(slide.positions(), shift, strict=True)
        )
        yield (down @ amplitudes @ across.T).real


def speckle(slide: Slide, frames: int, rng: np.random.Generator) -> Iterator[np.ndarray]:
    """Fully developed coherent speckle, new in each frame. Aberrations do not change its statistics."""
    pupil = np.hypot(*slide.frequencies(half=False)) <= slide.optics.illumination_cutoff / slide.samples / 2
    for _ in range(frames):
        field = np.zeros(slide.shape, complex)
        field[pupil] = rng.normal(size=(pupil.sum(), 2)) @ [1, 1j] / math.sqrt(2 * pupil.sum())
        yield abs(scipy.fft.fft2(field)) ** 2


def diffuser(slide: Slide, frames: int, rng: np.random.Generator) -> Iterator[np.ndarray]:
    """One such speckle, moved at random over as large a square as a scan of that many frames covers."""
    pattern, (fy, fx) = next(speckle(slide, 1, rng)), slide.frequencies()
    for y, x in rng.random((frames, 2)) * STEP * math.sqrt(frames) * slide.unit:
        yield slide.filtered(pattern, np.exp(-2j * np.pi * fy * y) * np.exp(-2j * np.pi * fx * x))


def distortion(slide: Slide, rms_nm: float, rng: np.random.Generator) -> Callable[[np.ndarray], np.ndarray]:
    """A smooth displacement of the light, the same in every frame, as a specimen's own refraction gives."""
    if rms_nm == 0:
        return lambda pattern: pattern
    smooth = np.exp(-((np.hypot(*slide.frequencies()) * 25 * slide.unit) ** 2) / 2) + 1e-30
    moves = np.array([slide.filtered(rng.normal(size=slide.shape), smooth) for _ in range(2)])
    where = np.indices(slide.shape) + moves * (rms_nm / slide.pixel_nm / math.sqrt((moves**2).sum(0).mean()))
    return lambda pattern: scipy.ndimage.map_coordinates(pattern, where, mode="grid-wrap")
