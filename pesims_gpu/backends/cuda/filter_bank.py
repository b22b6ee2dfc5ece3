"""The refinement's filters on a GPU: eight launches to a step. The transforms' scales are folded into the tables."""

from __future__ import annotations

from typing import Any

from ...arrays import Array
from ...planning.grids import Grids
from .. import fourier
from ..base import LEAST_ROOT, FilterBank
from ..recurrence import momenta
from .images import CudaImages


def _banded(xp: Any, transfers: Array, frequency: Array, cutoff: float, factor: Array) -> Array:
    return transfers * (frequency < cutoff) * factor


def _slope(xp: Any, filtered: Array, energy: Array, weight: Array, pull: Array) -> Array:
    return filtered * (weight - pull / (xp.sqrt(energy) + LEAST_ROOT))


def _stepped(xp: Any, ahead: Array, gradient: Array) -> Array:
    return xp.maximum(ahead - gradient.real, 0)


def _ahead(xp: Any, image: Array, previous: Array, momentum: float) -> Array:
    return image + momentum * (image - previous)


class CudaFilterBank(FilterBank):
    def __init__(self, backend: CudaImages, grids: Grids, transfers: Array, preconditioner: Array) -> None:
        frequency = fourier.radial_frequency(backend, grids.fine, grids.camera, half=False)
        self._backend = backend
        self._there = backend.pointwise(_banded, transfers, frequency, grids.cutoff, 1 / frequency.size)
        self._back = backend.pointwise(fourier.product, self._there, preconditioner)

    def _filtered(self, image: Array) -> Array:
        backend = self._backend
        spectrum = backend.transform(backend.as_complex(image))
        return backend.transform(backend.pointwise(fourier.product, spectrum, self._there), inverse=True)

    def energy(self, image: Array) -> Array:
        return self._backend.power(self._filtered(image))

    def descend(self, image: Array, weight: Array, pull: Array, steps: int) -> Array:
        backend, ahead = self._backend, image
        for momentum in momenta(steps):
            batch = self._filtered(ahead)
            batch = backend.transform(backend.pointwise(_slope, batch, backend.power(batch), weight, pull))
            gradient = backend.transform(backend.total(backend.pointwise(fourier.product, batch, self._back)), True)
            image, previous = backend.pointwise(_stepped, ahead, gradient), image
            ahead = backend.pointwise(_ahead, image, previous, momentum)
        return image
