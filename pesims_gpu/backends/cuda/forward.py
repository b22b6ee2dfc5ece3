"""The joint fit's operator on a GPU, through `kernels/fit.cu`. A projection is six launches and four transforms."""

from __future__ import annotations

import functools
import math

import numpy as np

from ...arrays import Array, Shape
from ...planning.fit_tiles import FitGrids
from ..forward import LABELS, MOST_WARP, Model, Weighing, by_pairs, reading_places, spline_taps
from ..portable_forward import PortableOperator
from .images import CudaImages


def exposures(model: Model, grids: FitGrids, pairs: np.ndarray) -> np.ndarray:
    """The table that fit.cu describes."""
    count, table = len(model.gains), np.zeros((2 * len(pairs), 16), np.float32)
    numbers = (2 * pairs[:, None] + np.arange(2)).ravel()
    frames = numbers.clip(0, count - 1)
    table[:, 0], table[:, 1] = model.gains[frames] * (numbers < count), np.where(numbers < count, numbers, -1)
    table[:, 2:4] = (by_pairs(model.drifts)[pairs].mean(1) / grids.extent).repeat(2, 0)
    if model.scan is not None:
        table[:, 4:6] = model.scan[frames]
    if model.origin is not None:
        first, weights = spline_taps(
            reading_places(model.origin, model.shifts[frames], model.pattern.shape[-2:], grids)
        )
        table[:, 6:] = np.concatenate([first[..., None], weights], 2).reshape(len(table), -1)
    return table


class _Batch:
    def __init__(self, backend: CudaImages, grids: FitGrids, model: Model, table: Array) -> None:
        self.backend, self.grids, self.model, self.pairs = backend, grids, model, len(table) // 2
        self.table, self.size = table, math.prod(grids.fine)
        self.specimen, self.launch = backend.contiguous(model.specimen), backend.kernels.for_each_pixel
        self.is_warped = model.origin is not None and model.warp is not None and model.scan is not None

    def _empty(self, shape: Shape) -> Array:
        return self.backend.xp.empty((self.pairs, *shape), np.complex64)

    def _warp(self, images: Array, spare: Array, sign: int, work: Array | None = None) -> None:
        """In place. `work` gets their product with the specimen."""
        assert self.model.warp is not None
        for axis, (source, target) in enumerate(((images, spare), (spare, images))):
            moves = self.backend.contiguous(self.model.warp[axis]), self.table, sign, MOST_WARP, axis
            lit = axis == 1 and work is not None, self.specimen, target if work is None else work
            self.launch(
                "warp_light",
                self.size,
                self.pairs,
                source,
                *moves,
                self.grids.fine[1],
                self.size,
                self.pairs,
                target,
                *lit,
            )

    def _detected(self, images: Array, shape: Shape, back: bool) -> Array:
        out, size, cutoffs = self._empty(shape), math.prod(shape), np.divide(self.grids.extent, self.grids.unit)
        spectra, transfer = self.backend.transform(images), self.backend.contiguous(self.model.transfer)
        factors = transfer, self.table, *cutoffs, 1 / images[0].size, back
        self.launch("detect", size, self.pairs, spectra, *images.shape[1:], *factors, shape[1], size, self.pairs, out)
        return self.backend.transform(out, inverse=True)

    def signal(self) -> Array:
        fine, size, pairs, pattern = self.grids.fine, self.size, self.pairs, self.backend.contiguous(self.model.pattern)
        self.light, work = self._empty(fine), self._empty(fine)
        read = pattern, pattern[0].size * (pattern.ndim == 3), pattern.shape[-1], self.model.origin is not None
        self.launch(
            "read_light",
            size,
            pairs,
            *read,
            self.table,
            self.specimen,
            fine[1],
            size,
            pairs,
            not self.is_warped,
            self.light,
            work,
        )
        if self.is_warped:
            self._warp(self.light, self._empty(fine), 1, work)
        return self._detected(work, self.grids.data, back=False)

    def back(self, sent: Array) -> tuple[Array, Array | None]:
        xp, fine, pattern = self.backend.xp, self.grids.fine, self.model.pattern
        seen, specimen = self._detected(sent, fine, back=True), xp.empty(fine, np.float32)
        self.launch("reach_specimen", self.size, 1, seen, self.light, self.specimen, self.size, self.pairs, specimen)
        if pattern.ndim == 3:
            return specimen, None
        if self.is_warped:
            self._warp(seen, self.light, -1)
        out, sizes = xp.empty(pattern.shape, np.float32), (pattern.shape[1], pattern.size, self.pairs)
        self.launch("reach_pattern", out.size, 1, seen.view(np.float32), *fine, self.table, *sizes, out)
        return specimen, out


class CudaOperator(PortableOperator):
    backend: CudaImages

    @functools.cached_property
    def _exposures(self) -> dict[tuple[bytes, ...], Array]:
        return {}

    def _batch(self, model: Model, pairs: np.ndarray) -> _Batch:
        """A tile's exposures hardly ever change, and take the host longer to work out than a launch does."""
        parts = pairs, model.gains, model.shifts, model.drifts, model.scan, model.origin, model.pattern.shape
        if (key := tuple(b"" if each is None else np.asarray(each).tobytes() for each in parts)) not in self._exposures:
            self._exposures[key] = self.backend.table(exposures(model, self.grids, pairs), np.float32)
        return _Batch(self.backend, self.grids, model, self._exposures[key])

    def _background(self, model: Model) -> tuple[Array, bool]:
        """A kernel needs an image even if it is not to use it."""
        return (
            (self.recording.dark, False)
            if model.background is None
            else (self.backend.contiguous(model.background), True)
        )

    def predict(self, model: Model, which: np.ndarray) -> Array:
        out = self.backend.xp.empty((len(which), *self.grids.data), np.float32)
        size = math.prod(self.grids.data)
        done = 0
        for pairs in self._runs(which):
            batch, part = self._batch(model, pairs), out[done : done + 2 * len(pairs)]
            arguments = batch.signal(), *self._background(model), batch.table, size, len(part), part
            batch.launch("unpack_frames", size, len(part), *arguments)
            done += len(part)
        return out

    def _projected(self, model: Model, pairs: np.ndarray, weighing: Weighing) -> list[Array]:
        batch, recording, size = self._batch(model, pairs), self.recording, math.prod(self.grids.data)
        signal, sums = batch.signal(), self.backend.xp.empty((3, *self.grids.data), np.float32)
        camera = recording.frames, recording.labels, LABELS, recording.dark, recording.gain
        rest = *self._background(model), batch.table, *vars(weighing).values(), size, len(pairs), sums
        batch.launch("compare_frames", size, 1, signal, *camera, *rest)
        return [*batch.back(signal), None if model.background is None else sums[2], sums[:2].reshape(2, -1).sum(1)]
