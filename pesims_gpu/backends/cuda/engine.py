"""The hot operations on a GPU, each for a whole batch at once.

Spectra are complex64 arrays (pairs, y, x) on the work grid, as in `backends.portable`. Every
transform is complex, in place and unnormalised; the scale is folded into the tables.
"""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Callable

import numpy as np

from ...arrays import Array, Shape
from ...planning.grids import Grids, Reassignment
from .. import fourier
from ..array_engine import ArrayEngine
from ..base import Chain, Cutout, PatternModel
from ..recurrence import Recurrence, shortened
from . import small_chains
from .chunks import Chunks
from .images import CudaImages
from .kernels import Kernels

#: As in covariance.cu.
TILE_X, TILE_Y, HALO = 32, 8, 4
#: The covariance kernel splits the pairs into groups until it has about this many blocks, or this few pairs in each.
BLOCKS_TO_FILL, FEWEST_PAIRS = 1024, 2


def _sources(old: Shape, new: Shape) -> np.ndarray:
    """For each frequency of the new grid, its index in the old one, or -1."""
    y, x = (np.fft.fftfreq(n, 1 / n).round().astype(np.int32) for n in new)
    shared = (2 * abs(y[:, None]) < min(old[0], new[0])) & (2 * abs(x) < min(old[1], new[1]))
    return np.where(shared, y[:, None] % old[0] * old[1] + x % old[1], -1).astype(np.int32)


class CudaEngine(ArrayEngine):
    backend: CudaImages

    def __init__(
        self, backend: CudaImages, grids: Grids, kernels: Kernels, transform: Callable[..., Array], chunks: Chunks
    ) -> None:
        self.kernels, self.transform, self.chunks, upload = kernels, transform, chunks, backend.upload
        band = (fourier.radial_frequency(backend.host, grids.work, grids.camera, half=False) < grids.cutoff) * 1.0
        super().__init__(backend, grids, upload(band))
        self._band = band
        self._from_tiles: dict[Shape, tuple[Array, Array]] = {}
        self._between: dict[tuple[Shape, Shape], Array] = {}
        self._bands: dict[Shape, Array] = {}
        self.to_fine = upload(_sources(grids.work, grids.fine))
        self.unfiltered = self.prepare_filter(self.band)
        self._reassignment: tuple[Reassignment, Array, Array] | None = None

    def prepare_cutout(self, cutout: Cutout) -> Cutout:
        rows, columns = (self.backend.constant(each.astype(np.int32)) for each in (cutout.rows, cutout.columns))
        mean, weight = (each if each.flags.c_contiguous else each.copy() for each in (cutout.mean, cutout.weight))
        return Cutout(rows, columns, mean, weight)

    def prepare_model(self, model: PatternModel) -> tuple[PatternModel, Array]:
        otf, soft_edge = model.detection_otf * self.band, model.soft_edge * self.band
        return dataclasses.replace(model, detection_otf=otf, soft_edge=soft_edge), otf * otf

    def prepare_specimen(self, specimen: Array) -> Array:
        return specimen * (1 / specimen.size)

    def prepare_filter(self, transfer: Array) -> Array:
        return fourier.regrid(self.backend, transfer * self.band, self.grids.work, self.grids.fine, half=False)

    def from_work_grid(self, spectrum: Array) -> Array:
        return (spectrum * self.band).astype(np.complex64)[None]

    def _regrid(self, spectra: Array, sources: Array, factor: Array) -> Array:
        out = self.xp.empty((len(spectra), *sources.shape), np.complex64)
        size, pairs = sources.size, len(spectra)
        self.kernels.for_each_pixel(
            "regrid", size, pairs, spectra, spectra.size // pairs, sources, factor, size, pairs, out
        )
        return out

    def spectra(self, cutout: Cutout, frames: Array) -> Array:
        if frames.dtype not in (np.uint16, np.float32) or not frames.flags.c_contiguous:
            frames = self.backend.as_real(frames)
        pairs, shape, size = (len(frames) + 1) // 2, cutout.mean.shape, cutout.mean.size
        if shape not in self._from_tiles:
            self._from_tiles[shape] = (
                self.backend.upload(_sources(shape, self.grids.work)),
                self.backend.upload(self._band / size),
            )
        tiles = self.xp.empty((pairs, *shape), np.complex64)
        cut = cutout.rows, cutout.columns, cutout.mean, cutout.weight, shape[1], size, tiles
        self.kernels.for_each_pixel(f"cut_pairs_{frames.dtype.name}", size, pairs, frames, *frames.shape, *cut)
        return self._regrid(self.transform(tiles), *self._from_tiles[shape])

    def estimate_patterns(self, model: tuple[PatternModel, Array], specimen: Array, frames: Array) -> Array:
        def in_chunks(size: int, steps: int | None = None) -> Array:
            out = self.xp.empty_like(frames)
            for first in range(0, len(frames), size):
                self._fista(model, specimen, frames[first : first + size], out[first : first + size], steps)
            return out

        return in_chunks(self.chunks.size(self.grids.work, len(frames), in_chunks))

    def _fista(
        self, model: tuple[PatternModel, Array], specimen: Array, frames: Array, out: Array, most: int | None
    ) -> None:
        tables, otf_squared = model
        recurrence, transform = shortened(tables.iterations), self.transform
        extent = specimen.size, len(frames)
        work = frames.copy()
        steps, source = recurrence.steps[:most], self.xp.empty_like(work)
        current, previous = (out, self.xp.empty_like(work))[
            :: -1 if len(steps) % 2 else 1
        ]  # so that `out` ends current

        def launch(name: str, *arguments: object) -> None:
            self.kernels.for_each_pixel(name, *extent, work, *arguments, *extent)

        def times_specimen() -> None:
            transform(work, inverse=True)
            launch("multiply", specimen)
            transform(work)

        launch("multiply", tables.detection_otf)
        times_specimen()
        launch("fista_start", tables.soft_edge, recurrence.leading, source, current, previous)
        for coefficients in steps:
            times_specimen()
            launch("multiply", otf_squared)
            times_specimen()
            launch("fista_update", tables.soft_edge, *coefficients, source, current, previous)
            current, previous = previous, current

    def prepare_chain(self, chain: Chain) -> Chain:
        """A filter of None stays so, and stands for the band."""
        backend, small = self.backend, small_chains.is_small(chain, self.grids.work)

        def prepared(passed: Array) -> Array:
            return backend.contiguous(passed) if small else backend.pointwise(fourier.product, passed, self.band)

        filters = (None if each is None else prepared(each) for each in chain.filters)
        return Chain(tuple(filters), tuple(map(backend.contiguous, chain.images)))

    def _filtered(self, spectra: Array, shape: Shape, passed: Array, scale: float = 1, plus: Array = None) -> Array:
        """A new batch on another grid."""
        if (key := (spectra.shape[1:], shape)) not in self._between:
            self._between[key] = self.backend.upload(_sources(*key))
        out, size, pairs = self.xp.empty((len(spectra), *shape), np.complex64), math.prod(shape), len(spectra)
        filter = passed.view(np.float32), passed.itemsize // 4, scale
        rest = out if plus is None else plus, plus is not None, size, pairs, out
        self.kernels.for_each_pixel(
            "chain_filter", size, pairs, spectra, spectra[0].size, self._between[key], *filter, *rest
        )
        return out

    def _times(self, image: Array, spectra: Array) -> Array:
        """In place, and too large by the image's size."""
        extent = image.size, len(spectra)
        self.kernels.for_each_pixel("multiply", *extent, self.transform(spectra, inverse=True), image, *extent)
        return self.transform(spectra)

    def through(self, chain: Chain, spectra: Array, plus: Array | None = None) -> Array:
        work, scale = self.grids.work, 1.0
        if small_chains.is_small(chain, work):
            return small_chains.launch(self.backend, self.band, chain, spectra, plus)
        for passed, image in zip(chain.filters, (*chain.images, None), strict=True):
            shape = work if image is None else image.shape
            if passed is None:
                passed = self._band_on(shape)
            elif shape != work:
                passed = fourier.regrid(self.backend, passed, work, shape, half=False)
            spectra = self._filtered(spectra, shape, passed, scale, plus if image is None else None)
            if image is not None:
                spectra, scale = self._times(image, spectra), 1 / image.size
        return spectra

    def _band_on(self, shape: Shape) -> Array:
        if shape not in self._bands:
            self._bands[shape] = fourier.regrid(self.backend, self.band, self.grids.work, shape, half=False)
        return self._bands[shape]

    def solve(self, chain: Chain, guide: Array, recurrence: Recurrence, spectra: Array) -> Array:
        work, (first, *between, last) = self.grids.work, chain.filters
        if small_chains.is_small(chain, work):
            return small_chains.launch(self.backend, self.band, chain, spectra, solve=(guide, recurrence))
        if first is not None or last is not None or any(each.shape != work for each in chain.images):
            return super().solve(chain, guide, recurrence, spectra)
        guide, extent = guide * self.band, (guide.size, len(spectra))
        state, (source, current, previous) = spectra.copy(), (self.xp.empty_like(spectra) for _ in range(3))
        start = state, guide, recurrence.leading, source, current, previous
        self.kernels.for_each_pixel("fista_start", *extent, *start, *extent)
        for coefficients in recurrence.steps:
            for image, passed in zip(chain.images, between, strict=False):
                state = self._filtered(
                    self._times(image, state), work, self.band if passed is None else passed, 1 / guide.size
                )
            update = (
                self._times(chain.images[-1], state),
                1 / guide.size,
                guide,
                *coefficients,
                source,
                current,
                previous,
            )
            self.kernels.for_each_pixel("solve_update", *extent, *update, *extent)
            current, previous = previous, current
        return current

    def _images(self, spectra: Array, transfer: Array) -> Array:
        return self.transform(self._regrid(spectra, self.to_fine, transfer), inverse=True)

    def shifted_covariance(self, frames: Array, patterns: Array, reassignment: Reassignment) -> tuple[Array, Array]:
        if reassignment.reach > HALO:
            raise ValueError(f"shifts reach {reassignment.reach} pixels, beyond the halo of {HALO}")
        if self._reassignment is None or self._reassignment[0] is not reassignment:
            upload = self.backend.constant
            self._reassignment = (
                reassignment,
                upload(reassignment.offsets.astype(np.int32)),
                upload(reassignment.weights),
            )
        (height, width), pairs = self.grids.fine, len(frames)
        across, down = -(-width // TILE_X), -(-height // TILE_Y)
        groups = min(-(-pairs // FEWEST_PAIRS), -(-BLOCKS_TO_FILL // (across * down)))
        covariance, variance = (self.xp.empty((groups, height, width), np.float32) for _ in range(2))
        images = self._images(frames, self.unfiltered), self._images(patterns, self.unfiltered)
        window = *self._reassignment[1:], len(reassignment.weights), reassignment.reach
        launch = "shifted_covariance", (across, down, groups), (TILE_X, TILE_Y)
        self.kernels.launch(*launch, *images, *window, height, width, pairs, covariance, variance)
        del images
        if groups == 1:
            return covariance[0], variance[0]
        return self.backend.total(covariance), self.backend.total(variance)

    def filtered_variance(self, frames: Array, transfer: Array) -> Array:
        return self.power(self._images(frames, transfer))

    def power(self, spectra: Array) -> Array:
        return self.backend.power(spectra)

    def cross_power(self, first: Array, second: Array) -> Array:
        out = self.xp.empty(first.shape[1:], np.complex64)
        self.kernels.for_each_pixel("sum_cross", out.size, 1, first, second, out.size, len(first), out)
        return out
