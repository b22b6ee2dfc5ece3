"""Filtering and resampling of periodic images, on any back end."""

from __future__ import annotations

import functools
import math
from typing import Any

import numpy as np

from ..arrays import Array, Shape, read_only
from ..optics import frequencies as frequencies
from .base import Backend
from .images import Formula, shared_frequencies

#: Tables on the host of up to this many samples are kept for the next stack. Larger ones take little of its time.
LARGEST_REMEMBERED = 1 << 17


def squared_frequencies(backend: Backend, shape: Shape, extent: Shape, half: bool = True) -> tuple[Array, Array]:
    """A column and a row, for formulas."""
    y, x = frequencies(shape, extent, half)
    return backend.constant(y[:, None] ** 2), backend.constant(x[None] ** 2)


@functools.lru_cache(maxsize=24)
def _remembered(
    formula: Formula, shape: Shape, extent: Shape, half: bool, real: np.dtype, *numbers: float
) -> np.ndarray:
    y, x = ((each**2).astype(real) for each in frequencies(shape, extent, half))
    return read_only(formula(np, y[:, None], x[None], *numbers))


def over_frequencies(
    backend: Backend, formula: Formula, shape: Shape, extent: Shape, half: bool, *numbers: float
) -> Array:
    """A formula of the squared frequencies along y and x, and of some `numbers`. Do not write to it."""
    if backend.host is backend and math.prod(shape) <= LARGEST_REMEMBERED:
        return _remembered(formula, tuple(shape), tuple(extent), half, np.dtype(backend.real), *numbers)
    return backend.pointwise(formula, *squared_frequencies(backend, shape, extent, half), *numbers)


def _radius(xp: Any, y_squared: Array, x_squared: Array) -> Array:
    return xp.sqrt(y_squared + x_squared)


def radial_frequency(backend: Backend, shape: Shape, extent: Shape, half: bool = True) -> Array:
    return over_frequencies(backend, _radius, shape, extent, half)


def regrid(backend: Backend, spectra: Array, old: Shape, new: Shape, half: bool = True) -> Array:
    """Fourier coefficients cropped or zero-padded from one grid to another."""
    return backend.gather(spectra, shared_frequencies(old[0], new[0]), shared_frequencies(old[1], new[1], half))


def resample(backend: Backend, images: Array, shape: Shape) -> Array:
    """Band-limited interpolation onto another grid with the same first sample."""
    old = images.shape[-2:]
    if old == shape:
        return images
    if old[1] > shape[1]:
        return backend.irfft2(backend.rfft2(images, shape), shape)
    return backend.irfft2(backend.rfft2(images), shape, old)


def filtered(backend: Backend, images: Array, transfer: Array) -> Array:
    return backend.filtered(images, transfer, images.shape[-2:], images.shape[-2:])


def take(backend: Backend, images: Array, rows: np.ndarray, columns: np.ndarray) -> Array:
    """images[..., rows, columns], for host arrays of indices. A view, if they are consecutive."""
    if all(len(each) - 1 == each[-1] - each[0] and (each[1:] - each[:-1] == 1).all() for each in (rows, columns)):
        return images[..., int(rows[0]) : int(rows[-1]) + 1, int(columns[0]) : int(columns[-1]) + 1]
    return backend.gather(images, rows, columns)


def rolled(backend: Backend, image: Array, axis: int, step: int) -> Array:
    places = [np.arange(n) for n in image.shape]
    places[axis] = (places[axis] - step) % image.shape[axis]
    return backend.gather(image, places[0], places[1])


def weighted(backend: Backend, images: Array, y: np.ndarray, x: np.ndarray) -> Array:
    """images * outer(y, x)"""
    return backend.gather(images, np.arange(len(y)), np.arange(len(x)), (y, x))


def outer(backend: Backend, y: np.ndarray, x: np.ndarray) -> Array:
    return backend.pointwise(product, backend.constant(y[:, None]), backend.constant(x[None, :]))


@functools.lru_cache(maxsize=4)
def ring_edges(shape: Shape, extent: Shape, width: float, count: int) -> np.ndarray:
    """For `sum_segments` on a half spectrum: the rings around 0, `width`, 2 `width`, ... cycles per camera pixel."""
    y, x = frequencies(shape, extent)
    radii = (np.arange(count + 1) - 0.5).clip(0) * width
    return read_only(np.searchsorted(x, np.sqrt((radii**2 - y[:, None] ** 2).clip(0))))


# Formulas that several stages share, so that a GPU compiles each once.


def difference(xp: Any, a: Array, b: Array) -> Array:
    return a - b


def product(xp: Any, a: Array, b: Array) -> Array:
    return a * b


def quotient(xp: Any, a: Array, b: Array) -> Array:
    return a / b


def positive(xp: Any, image: Array) -> Array:
    return xp.maximum(image, 0)


def relative_power(xp: Any, spectrum: Array, mean: Array) -> Array:
    return xp.square(xp.abs(spectrum) / (xp.abs(mean) + 1e-30))
