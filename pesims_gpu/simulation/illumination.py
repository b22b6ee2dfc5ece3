"""Illumination patterns, drawn on a `Slide`."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import scipy.fft
import scipy.ndimage

from ..errors import SettingsError
from ..optics.pupil import pupil_otf
from .slide import Slide

#: The transfer at frequencies (y, x) in cycles per sample.
Otf = Callable[[np.ndarray, np.ndarray], np.ndarray]

#: The scan's step, in units of wavelength / 2NA, which the paper takes as the PSF's full width at half maximum.
STEP = 0.6
#: The finest wave of interfering beams, over the light's cutoff.
REACH = 0.85
#: The phases that part each kind's waves.
FEWEST_STEPS = {"fringes": 3, "three-beam": 5, "hexagonal": 7, "square": 13, "lines": 5}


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


def _phase(slide: Slide, reach: float, angle: float, rng: np.random.Generator) -> np.ndarray:
    """Of a wave at `reach` times the light's cutoff. Where the slide wraps round, it has whole periods."""
    wave = reach * slide.optics.illumination_cutoff / slide.samples * np.array([math.sin(angle), math.cos(angle)])
    y, x = np.rint(wave * slide.shape) / slide.shape if slide.margin == 0 else wave
    return np.asarray(2 * np.pi * (y * slide.positions()[0][:, None] + x * slide.positions()[1] + rng.random()))


def waves(
    slide: Slide, kind: str, frames: int, modulation: float, otf: Otf, rng: np.random.Generator, lag: Any = 0
) -> Iterator[np.ndarray]:
    """Fringes and lines at three angles, with the phase changing fastest, or a lattice that steps along one line.

    `lag` is the phase of a beam along the axis, where there is one.
    """
    angles, fewest = (1 if kind in ("hexagonal", "square") else 3), FEWEST_STEPS[kind]
    if frames % angles or frames < angles * fewest:
        raise SettingsError(
            f"{kind} light needs {angles * fewest} frames or more{', in threes' * (angles > 1)}, not {frames}"
        )
    steps, first = frames // angles, rng.uniform(0, np.pi)
    reach = {"three-beam": REACH / 2, "square": REACH / 2, "lines": 1 / (steps * STEP)}.get(kind, REACH)
    for angle in first + np.arange(angles) * np.pi / 3:
        one, other = (
            _phase(slide, reach, each, rng) for each in (angle, angle + np.pi * (2 / 3 if kind == "hexagonal" else 0.5))
        )
        for step in 2 * np.pi * np.arange(steps) / steps:
            if kind == "hexagonal":
                light = abs(1 + np.exp(1j * (one + step)) + np.exp(-1j * (other + 2 * step))) ** 2 / 3
            elif kind == "square":
                light = abs(np.exp(1j * lag) + 2 * np.cos(one + 2 * step) + 2 * np.cos(other + 3 * step)) ** 2 / 5
            elif kind == "lines":
                orders = np.arange(1, 1 / reach)
                strengths = otf(np.zeros(1), orders * reach * slide.optics.illumination_cutoff / slide.samples)
                light = 1 + sum(2 * each * np.cos(n * (one + step)) for n, each in zip(orders, strengths, strict=True))
            else:
                light = (
                    1 + np.cos(one + step)
                    if kind == "fringes"
                    else abs(np.exp(1j * lag) + 2 * np.cos(one + step)) ** 2 / 3
                )
            yield 1 + modulation * (light - 1)


def distortion(slide: Slide, rms_nm: float, rng: np.random.Generator) -> Callable[[np.ndarray], np.ndarray]:
    """A smooth displacement of the light, the same in every frame, as a specimen's own refraction gives."""
    if rms_nm == 0:
        return lambda pattern: pattern
    smooth = np.exp(-((np.hypot(*slide.frequencies()) * 25 * slide.unit) ** 2) / 2) + 1e-30
    moves = np.array([slide.filtered(rng.normal(size=slide.shape), smooth) for _ in range(2)])
    where = np.indices(slide.shape) + moves * (rms_nm / slide.pixel_nm / math.sqrt((moves**2).sum(0).mean()))
    return lambda pattern: scipy.ndimage.map_coordinates(pattern, where, mode="grid-wrap")
