"""The transfer functions of the stated optics on a back end. Each is real, even, and 1 at zero frequency."""

from __future__ import annotations

import functools

import numpy as np

from ..arrays import Array, Shape
from ..backends import fourier
from ..backends.base import Backend
from ..optics import MeasuredPsf, Optics
from ..optics.pupil import measured_otf, pupil_otf
from ..planning.grids import Grids, Reassignment
from ..planning.tiles import Canvas


def _ideal_otf(xp: Array, y_squared: Array, x_squared: Array, cutoff: float) -> Array:
    return pupil_otf(xp, xp.sqrt(y_squared + x_squared) / cutoff)


def _otf(
    backend: Backend, optics: Optics, psf: MeasuredPsf | None, cutoff: float, shape: Shape, extent: Shape, half: bool
) -> Array:
    if psf is None:
        return fourier.over_frequencies(backend, _ideal_otf, shape, extent, half, cutoff)
    return backend.upload(measured_otf(psf, optics, *fourier.frequencies(shape, extent, half), cutoff))


def detection_otf(backend: Backend, optics: Optics, shape: Shape, extent: Shape, half: bool = True) -> Array:
    """On a grid of `shape` samples that covers `extent` camera pixels."""
    return _otf(backend, optics, optics.psf, optics.detection_cutoff, shape, extent, half)


def illumination_otf(backend: Backend, optics: Optics, shape: Shape, extent: Shape, half: bool = True) -> Array:
    return _otf(backend, optics, optics.illumination_psf, optics.illumination_cutoff, shape, extent, half)


def covariance_psf(
    backend: Backend, optics: Optics, grids: Grids, reassignment: Reassignment, pattern_spectrum: Array
) -> Array:
    """sum_s w(s) G(r - s) h(r + s) on the fine grid: the PSF of this very window of shifts.

    `pattern_spectrum` is that of G, on the work grid.
    """
    engine, otf = backend.cached_engine(grids), detection_otf(backend, optics, grids.work, grids.camera, half=False)
    frame, pattern = map(engine.from_work_grid, (otf, pattern_spectrum))
    return engine.shifted_covariance(frame, pattern, reassignment)[0]


@functools.lru_cache(maxsize=1)
def _waves(canvas: Canvas, samples: Shape, tile: Shape, real: np.dtype) -> list[tuple[np.ndarray, np.ndarray]]:
    """Along each axis, the cosine and the sine of each frequency of the canvas at each sample of a tile."""
    waves = []
    for frequency, n, length in zip(fourier.frequencies(canvas.fine_shape, canvas.shape), samples, tile, strict=True):
        phase = np.outer(2 * np.pi * frequency, np.fft.fftfreq(n, 1 / length)).astype(real)
        inside = (abs(frequency) < n / (2 * length))[:, None]
        waves.append((np.cos(phase) * inside, np.sin(phase) * inside))
    return waves


def on_canvas(backend: Backend, psf: Array, tile: Shape, canvas: Canvas) -> Array:
    """The transfer function, on the canvas's fine grid, of a PSF that was sampled over one tile."""
    if tile == canvas.shape:
        transfer = backend.rfft2(psf, canvas.fine_shape).real
        return backend.pointwise(fourier.quotient, transfer, transfer[:1, :1])
    # Its Fourier sum. It is even, so each sample's cosine splits into those along the axes, less their sines.
    waves = _waves(canvas, psf.shape, tile, np.dtype(backend.real))
    cosines, sines = (backend.expand(y, psf, x) for y, x in zip(*waves, strict=True))
    return backend.pointwise(lambda _, even, odd, peak: (even - odd) / peak, cosines, sines, cosines[:1, :1])


def tikhonov(transfer: Array, regularizer: float) -> Array:
    """The deconvolution filter T / (T^2 + regularizer)."""
    return transfer / (transfer * transfer + regularizer)


def deconvolved(xp: Array, spectrum: Array, transfer: Array, regularizer: float) -> Array:
    return spectrum * tikhonov(transfer, regularizer)
