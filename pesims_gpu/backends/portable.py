"""The `numpy` back end: the definition of every hot operation, in plain array code.

Every operator here is real, so two frames travel as the two parts of one complex image.
Spectra are arrays (pairs, y, x) of Fourier coefficients on the work grid.
"""

from __future__ import annotations

import collections
import functools
from collections.abc import Callable, Iterable, Iterator, Sequence

import numpy as np

from ..arrays import Array
from ..planning.fit_tiles import FitGrids
from ..planning.grids import Grids, Reassignment
from . import fourier
from .array_engine import ArrayEngine
from .base import LEAST_ROOT, Backend, Cutout, Engine, FilterBank, Item, Outcome, PatternModel
from .forward import Operator, Recording
from .portable_forward import PortableOperator
from .portable_images import HostImages
from .recurrence import momenta
from .team import Team


def _power(values: Array) -> Array:
    return (values.real**2 + values.imag**2).sum(0)


class PortableEngine(ArrayEngine):
    def __init__(self, backend: Backend, grids: Grids) -> None:
        band = fourier.radial_frequency(backend, grids.work, grids.camera, half=False) < grids.cutoff
        super().__init__(backend, grids, band)

    def spectra(self, cutout: Cutout, frames: Array) -> Array:
        tiles = fourier.take(self.backend, frames, cutout.rows, cutout.columns).astype(self.backend.real)
        tiles = (tiles - cutout.mean) * cutout.weight
        packed = tiles[::2].astype(self.backend.complex)
        packed.imag[: len(tiles) // 2] = tiles[1::2]
        whole = self.backend.fft2(packed)
        return fourier.regrid(self.backend, whole, tiles.shape[1:], self.grids.work, half=False) * self.band

    def times_specimen(self, specimen: Array, spectra: Array) -> Array:
        """May overwrite `spectra`."""
        images = self.backend.fft2(spectra, inverse=True)
        images *= specimen
        return self.backend.fft2(images)

    def fista(self, model: PatternModel, specimen: Array, frames: Array) -> Iterator[Array]:
        """Subroutine 1 of the paper: the patterns after each step."""
        otf = model.detection_otf
        patterns = ahead = self.xp.zeros_like(frames)
        for momentum in momenta(model.iterations):
            residual = frames - otf * self.times_specimen(specimen, ahead.copy())
            previous, patterns = patterns, model.soft_edge * (ahead + self.times_specimen(specimen, otf * residual))
            ahead = patterns + momentum * (patterns - previous)
            yield patterns

    def estimate_patterns(self, model: PatternModel, specimen: Array, frames: Array) -> Array:
        return collections.deque(self.fista(model, specimen, frames), maxlen=1).pop()

    def from_work_grid(self, spectrum: Array) -> Array:
        return (spectrum * self.band).astype(self.backend.complex)[None]

    def images(self, spectra: Array) -> Array:
        """Packed images on the fine grid."""
        padded = fourier.regrid(self.backend, spectra, self.grids.work, self.grids.fine, half=False)
        return self.backend.fft2(padded, inverse=True)

    def shifted_covariance(self, frames: Array, patterns: Array, reassignment: Reassignment) -> tuple[Array, Array]:
        xp = self.xp
        frames, patterns = self.images(frames).conj(), self.images(patterns)
        covariance = xp.zeros(self.grids.fine, self.backend.real)
        for (y, x), weight in zip(reassignment.offsets.tolist(), reassignment.weights.tolist(), strict=True):
            products = xp.roll(patterns, (y, x), (1, 2)) * xp.roll(frames, (-y, -x), (1, 2))
            covariance += weight * products.real.sum(0)
        return covariance, self.power(patterns)

    def filtered_variance(self, frames: Array, transfer: Array) -> Array:
        return self.power(self.images(frames * transfer))

    def power(self, spectra: Array) -> Array:
        return _power(spectra)


class PortableFilterBank(FilterBank):
    def __init__(self, backend: Backend, grids: Grids, transfers: Array, preconditioner: Array) -> None:
        band = fourier.radial_frequency(backend, grids.fine, grids.camera, half=False) < grids.cutoff
        self.backend, self.transfers, self.preconditioner = backend, transfers * band, preconditioner

    def filtered(self, image: Array) -> Array:
        return self.backend.fft2(self.backend.fft2(image.astype(self.backend.complex)) * self.transfers, inverse=True)

    def energy(self, image: Array) -> Array:
        return _power(self.filtered(image))

    def gradient(self, image: Array, weight: Array, pull: Array) -> Array:
        """Of what `descend` minimises, under the preconditioner."""
        backend, filtered = self.backend, self.filtered(image)
        filtered *= weight - pull / (backend.xp.sqrt(_power(filtered)) + LEAST_ROOT)
        spectrum = (backend.fft2(filtered) * self.transfers).sum(0)
        return backend.fft2(spectrum * self.preconditioner, inverse=True).real

    def descend(self, image: Array, weight: Array, pull: Array, steps: int) -> Array:
        ahead = image
        for momentum in momenta(steps):
            image, previous = self.backend.xp.maximum(ahead - self.gradient(ahead, weight, pull), 0), image
            ahead = image + momentum * (image - previous)
        return image


class NumpyBackend(HostImages):
    name = "numpy"
    xp = np

    def __init__(self, threads: int = 1, real: type[np.floating] = np.float32) -> None:
        self.threads, self.real = threads, real

    @functools.cached_property
    def _team(self) -> Team:
        return Team(self.threads)

    @property
    def free_threads(self) -> int:
        return self._team.free

    def map(self, function: Callable[[Item], Outcome], items: Iterable[Item]) -> Iterator[Outcome]:
        return self._team.map(function, items)

    def each(self, function: Callable[[Item], Outcome], items: Sequence[Item]) -> list[Outcome]:
        return list(map(function, items) if len(items) < 2 else self._team.map(function, items, ahead=len(items)))

    def engine(self, grids: Grids) -> Engine:
        return PortableEngine(self, grids)

    def filter_bank(self, grids: Grids, transfers: Array, preconditioner: Array) -> FilterBank:
        return PortableFilterBank(self, grids, transfers, preconditioner)

    def operator(self, grids: FitGrids, recording: Recording) -> Operator:
        return PortableOperator(self, grids, recording)

    def close(self) -> None:
        super().close()
        if team := vars(self).pop("_team", None):
            team.close()
