"""Chains of filters and images, for engines whose spectra are arrays (pairs, y, x) on the work grid."""

from __future__ import annotations

from abc import ABC

from ..arrays import Array
from ..planning.grids import Grids
from . import fourier
from .base import Backend, Chain, Engine
from .recurrence import Recurrence


class ArrayEngine(Engine, ABC):
    def __init__(self, backend: Backend, grids: Grids, band: Array) -> None:
        super().__init__(grids)
        self.backend, self.xp, self.band = backend, backend.xp, band

    def prepare_chain(self, chain: Chain) -> Chain:
        return Chain(tuple(self.band if each is None else each * self.band for each in chain.filters), chain.images)

    def through(self, chain: Chain, spectra: Array, plus: Array | None = None) -> Array:
        backend, work = self.backend, self.grids.work

        def regridded(spectra: Array, old: Array, new: Array) -> Array:
            return spectra if old == new else fourier.regrid(backend, spectra, old, new, half=False)

        spectra = spectra * chain.filters[0]
        for image, passed in zip(chain.images, chain.filters[1:], strict=True):
            images = backend.fft2(regridded(spectra, work, image.shape), inverse=True)
            images *= image
            spectra = regridded(backend.fft2(images), image.shape, work)
            spectra *= passed
        return spectra if plus is None else spectra + plus

    def solve(self, chain: Chain, guide: Array, recurrence: Recurrence, spectra: Array) -> Array:
        guide = guide * self.band
        source = spectra * guide
        current, previous = source * recurrence.leading, 0.0
        for a, b, c in recurrence.steps:
            applied = self.through(chain, current, current) * guide
            current, previous = (a + b) * current - a * applied + c * source - previous, current
        return current

    def cross_power(self, first: Array, second: Array) -> Array:
        return (first.conj() * second).sum(0)
