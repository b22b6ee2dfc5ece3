"""Illumination patterns, drawn on a `Stage`."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Iterator

import numpy as np
import scipy.fft
import scipy.ndimage

from ..errors import SettingsError
from ..stages.transfer import pupil_otf
from .stage import Stage

#: The transfer at frequencies (y, x) in cycles per sample.
Otf = Callable[[np.ndarray, np.ndarray], np.ndarray]

#: The scan's step, in units of wavelength / 2NA, which the paper takes as the PSF's full width at half maximum.
STEP = 0.6


def illumination_otf(stage: Stage, defocus_waves: float, astigmatism_waves: float) -> Otf:
    """Aberrations are the wavefront's departure at the edge of the pupil."""
    cutoff = stage.optics.illumination_cutoff / stage.samples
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


def _scan(stage: Stage, frames: int) -> Iterator[tuple[float, ...]]:
    return itertools.product(np.arange(scan_side(frames)) * STEP * stage.unit, repeat=2)


def dmd(stage: Stage, frames: int, otf: Otf, fill: float, rng: np.random.Generator) -> Iterator[np.ndarray]:
    """One random pattern of mirrors, projected incoherently and shifted over a square raster."""
    fy, fx = stage.frequencies()
    spectrum = scipy.fft.rfft2(rng.random(stage.shape) < fill) * otf(fy, fx) / fill
    for y, x in _scan(stage, frames):
        yield scipy.fft.irfft2(spectrum * np.exp(-2j * np.pi * fy * y) * np.exp(-2j * np.pi * fx * x), stage.shape)


def spots(stage: Stage, frames: int, otf: Otf) -> Iterator[np.ndarray]:
    """A square lattice of diffraction-limited spots, scanned over one cell. The first lies on the field's corner."""
    pitch = scan_side(frames) * STEP * stage.unit
    reach = math.ceil(pitch * stage.optics.illumination_cutoff / stage.samples)
    orders = np.arange(-reach, reach + 1) / pitch
    amplitudes = otf(orders[:, None], orders)
    for shift in _scan(stage, frames):
        down, across = (
            np.exp(2j * np.pi * np.outer(p - s, orders)) for p, s in zip(stage.positions(), shift, strict=True)
        )
        yield (down @ amplitudes @ across.T).real


def speckle(stage: Stage, frames: int, rng: np.random.Generator) -> Iterator[np.ndarray]:
    """Fully developed coherent speckle, new in each frame. Aberrations do not change its statistics."""
    pupil = np.hypot(*stage.frequencies(half=False)) <= stage.optics.illumination_cutoff / stage.samples / 2
    for _ in range(frames):
        field = np.zeros(stage.shape, complex)
        field[pupil] = rng.normal(size=(pupil.sum(), 2)) @ [1, 1j] / math.sqrt(2 * pupil.sum())
        yield abs(scipy.fft.fft2(field)) ** 2


def distortion(stage: Stage, rms_nm: float, rng: np.random.Generator) -> Callable[[np.ndarray], np.ndarray]:
    """A smooth displacement of the light, the same in every frame, as a specimen's own refraction gives."""
    if rms_nm == 0:
        return lambda pattern: pattern
    smooth = np.exp(-((np.hypot(*stage.frequencies()) * 25 * stage.unit) ** 2) / 2) + 1e-30
    moves = np.array([stage.filtered(rng.normal(size=stage.shape), smooth) for _ in range(2)])
    where = np.indices(stage.shape) + moves * (rms_nm / stage.pixel_nm / math.sqrt((moves**2).sum(0).mean()))
    return lambda pattern: scipy.ndimage.map_coordinates(pattern, where, mode="grid-wrap")
