"""Filtering and resampling of periodic images, on any back end."""

from __future__ import annotations

import numpy as np

from ..arrays import Array, Shape
from .base import Backend


def frequencies(shape: Shape, extent: Shape, half: bool = True) -> tuple[np.ndarray, np.ndarray]:
    """Frequencies along y and x in cycles per camera pixel, for a grid over `extent` pixels."""
    y = np.fft.fftfreq(shape[0], extent[0] / shape[0])
    x = (np.fft.rfftfreq if half else np.fft.fftfreq)(shape[1], extent[1] / shape[1])
    return y, x


def radial_frequency(backend: Backend, shape: Shape, extent: Shape, half: bool = True) -> Array:
    y, x = frequencies(shape, extent, half)
    return backend.xp.sqrt(backend.upload(y[:, None] ** 2) + backend.upload(x**2))


def _shared(a: int, b: int) -> list[slice]:
    """The frequencies that two lengths have in common. An unpaired Nyquist frequency is not one."""
    reach = (min(a, b) - 1) // 2
    return [slice(0, reach + 1), slice(-reach, None)][: 2 if reach else 1]


def regrid(backend: Backend, spectra: Array, old: Shape, new: Shape, half: bool = True) -> Array:
    """Fourier coefficients cropped or zero-padded from one grid to another."""
    out = backend.xp.zeros((*spectra.shape[:-2], new[0], new[1] // 2 + 1 if half else new[1]), spectra.dtype)
    for y in _shared(old[0], new[0]):
        for x in _shared(old[1], new[1])[: 1 if half else 2]:
            out[..., y, x] = spectra[..., y, x]
    return out


def resample(backend: Backend, images: Array, shape: Shape) -> Array:
    """Band-limited interpolation onto another grid with the same first sample."""
    old = images.shape[-2:]
    return images if old == shape else backend.irfft2(regrid(backend, backend.rfft2(images), old, shape), shape)


def filtered(backend: Backend, images: Array, transfer: Array) -> Array:
    return backend.irfft2(backend.rfft2(images) * transfer, images.shape[-2:])


def take(backend: Backend, images: Array, rows: np.ndarray, columns: np.ndarray) -> Array:
    """images[..., rows, columns], for host arrays of indices."""
    for axis, indices in ((-2, rows), (-1, columns)):
        if (np.diff(indices) == 1).all():
            images = images[(..., slice(int(indices[0]), int(indices[-1]) + 1), slice(None))[: 1 - axis]]
        else:
            images = images.take(backend.upload(indices), axis)
    return images


def outer(backend: Backend, y: np.ndarray, x: np.ndarray) -> Array:
    return backend.upload(y[:, None]) * backend.upload(x[None, :])


def ring_means(backend: Backend, values: Array, rings: Array, count: int) -> Array:
    """The mean of `values` at each whole number 0 .. count - 1 nearest to `rings`. Empty rings give 0."""
    xp = backend.xp
    index = xp.minimum(rings + 0.5, count).astype(np.int32).ravel()
    sums, members = (xp.bincount(index, weights, count + 1)[:count] for weights in (values.ravel(), None))
    return sums / xp.maximum(members, 1)
