"""The sums that methods take from the second pass. Each is read once, and lets go of its memory then."""

from __future__ import annotations

from typing import Any

import numpy as np

from ..arrays import Array, Shape
from ..backends import fourier
from ..backends.base import Spectra
from ..dataflow.context import Context
from ..planning.grids import Reassignment
from ..planning.memory import half_of, halves_of
from ..tiling import cutting, stitching
from .second_pass import Accumulator, Part, engine_of


class TileSums:
    """A running sum for each tile."""

    def __init__(self) -> None:
        self.sums: dict[int, Array] = {}

    def add(self, tile: int, term: Array) -> None:
        if tile in self.sums:
            self.sums[tile] += term
        else:
            self.sums[tile] = term

    def take(self, tile: int, count: int = 1) -> Array:
        """The sum over `count`, once."""
        return self.sums.pop(tile) * (1 / count)


def unpack_pairs(context: Context, spectra: Array, count: int) -> Array:
    """Real images on the camera's grid, from packed spectra on the work grid."""
    backend, grids = context.backend, context.plan.grids
    packed = backend.fft2(fourier.regrid(backend, spectra, grids.work, grids.camera, half=False), inverse=True)
    return context.xp.stack([packed.real, packed.imag], 1).reshape(-1, *grids.camera)[:count]


class Power(Accumulator):
    """The power spectrum of the frames or of the patterns, on the work grid, averaged over the tiles."""

    def __init__(self, context: Context, of_patterns: bool = False) -> None:
        self._context, self._engine, self._of_patterns = context, engine_of(context), of_patterns
        self._total = TileSums()

    def measure(self, part: Part, frames: Spectra, patterns: Spectra) -> Array:
        return self._engine.power(patterns if self._of_patterns else frames)

    def add(self, part: Part, measured: Array) -> None:
        self._total.add(0, measured)

    def total(self) -> Array:
        """On the device, for `even_power`."""
        return self._engine.power_on_work_grid(self._total.sums.pop(0))


def even_power(context: Context, total: np.ndarray, count: int) -> np.ndarray:
    """The power of packed pairs is that of the frames once opposite frequencies are averaged."""
    return np.asarray((total + np.roll(total[::-1, ::-1], (1, 1), (0, 1))) / (2 * count * len(context.plan.tiles)))


class Products(Accumulator):
    """sum_s w(s) pattern(r - s) frame(r + s), over the whole stack."""

    def __init__(self, context: Context, reassignment: Reassignment) -> None:
        self._context, self._engine, self._reassignment = context, engine_of(context), reassignment
        self._total = TileSums()

    def measure(self, part: Part, frames: Spectra, patterns: Spectra) -> Array:
        return self._engine.shifted_covariance(frames, patterns, self._reassignment)[0]

    def add(self, part: Part, measured: Array) -> None:
        self._total.add(part.tile, measured)

    def total(self) -> Array:
        """On the canvas's fine grid."""
        return cutting.stitch(self._context, self._total.take, self._context.plan.canvas.fine_shape)


def _mix(xp: Any, a: Array, b: Array, share_of_a: float, share_of_b: float) -> Array:
    return a * share_of_a + b * share_of_b


def _power_about_the_mean(xp: Any, spectrum: Array, mean: Array, window: Array) -> Array:
    return xp.square(xp.abs(spectrum - mean * window))


class Covariance(Accumulator):
    """The same products and the patterns' variance, which one kernel gives. With `halves`, for each half apart."""

    def __init__(self, context: Context, count: int, reassignment: Reassignment, halves: bool) -> None:
        self._context, self._engine = context, engine_of(context)
        # A GPU's memory is planned for half a stack at a time.
        self._apart = halves or context.backend.host is not context.backend
        self._count, self._reassignment = count, reassignment
        self._halves, self._variance = (TileSums(), TileSums()), TileSums()

    def measure(self, part: Part, frames: Spectra, patterns: Spectra) -> list[tuple[int, Array, Array]]:
        if not self._apart:
            return [(0, *self._engine.shifted_covariance(frames, patterns, self._reassignment))]
        return [
            (half, *self._engine.shifted_covariance(frames[run], patterns[run], self._reassignment))
            for half, run in enumerate(halves_of(self._count, part.first, part.count))
            if run.start < run.stop
        ]

    def add(self, part: Part, measured: list[tuple[int, Array, Array]]) -> None:
        for half, covariance, variance in measured:
            self._halves[half].add(part.tile, covariance)
            self._variance.add(part.tile, variance)

    def error_power(self) -> list[Array]:
        """The power of the covariance image, and of its error as the halves show it. Ask before `covariance`."""
        context, backend, early_share = self._context, self._context.backend, half_of(self._count) / self._count
        balance, total = ((1 - early_share) / early_share) ** 0.5, TileSums()

        def powers(index: int) -> list[Array]:
            a, b = (half.sums[index] for half in self._halves)
            # Away from the borders, where the mirrored frames give both halves the same error.
            trust = cutting.depth_profiles(context, context.plan.tiles[index], a.shape, 3.0)
            window = backend.rfft2(fourier.outer(backend, *(each / each.mean() for each in trust)))
            mixes = (backend.pointwise(_mix, a, b, *shares) for shares in ((1.0, 1.0), (balance, -1 / balance)))
            spectra = (backend.rfft2(fourier.weighted(backend, each, *trust)) for each in mixes)
            return [backend.pointwise(_power_about_the_mean, each, each[:1, :1], window) for each in spectra]

        for pair in backend.map(powers, range(len(context.plan.tiles))):
            for which, power in enumerate(pair):
                total.add(which, power)
        return list(total.sums.values())

    def covariance(self) -> Array:
        """On the canvas's fine grid."""

        def mean(tile: int) -> Array:
            if not self._apart:
                return self._halves[0].take(tile, self._count)
            halves = (half.sums.pop(tile) for half in self._halves)
            return self._context.backend.pointwise(_mix, *halves, 1 / self._count, 1 / self._count)

        return cutting.stitch(self._context, mean, self._context.plan.canvas.fine_shape)

    def pattern_variance(self, shape: Shape) -> Array:
        return cutting.stitch(self._context, lambda tile: self._variance.take(tile, self._count), shape)


class FilteredVariance(Accumulator):
    """The variance of the frames after a filter, which is given on the work grid."""

    def __init__(self, context: Context, transfer: Array) -> None:
        self._context, self._engine, self._total = context, engine_of(context), TileSums()
        self._transfer = self._engine.prepare_filter(transfer)

    def measure(self, part: Part, frames: Spectra, patterns: Spectra) -> Array:
        return self._engine.filtered_variance(frames, self._transfer)

    def add(self, part: Part, measured: Array) -> None:
        self._total.add(part.tile, measured)

    def mean(self, count: int) -> Array:
        """On the canvas's fine grid."""
        return cutting.stitch(
            self._context, lambda tile: self._total.take(tile, count), self._context.plan.canvas.fine_shape
        )


class KeptPatterns(Accumulator):
    """Every pattern, on the camera's grid."""

    def __init__(self, context: Context, count: int) -> None:
        self._context, self._engine = context, engine_of(context)
        self._images = context.xp.zeros((count, *context.plan.canvas.shape), context.backend.real)

    def measure(self, part: Part, frames: Spectra, patterns: Spectra) -> Array:
        images = unpack_pairs(self._context, self._engine.on_work_grid(patterns), part.count)
        if len(self._context.plan.tiles) > 1:
            return images
        self._images[part.first : part.first + part.count] = images  # no other part writes here
        return None

    def add(self, part: Part, measured: Array) -> None:
        if measured is not None:
            images = self._images[part.first : part.first + part.count]
            stitching.add_tile(self._context.backend, images, self._context.plan.tiles[part.tile], measured, 1)

    def over_the_field(self) -> Array:
        return self._images[(slice(None), *self._context.plan.canvas.field(1))]
