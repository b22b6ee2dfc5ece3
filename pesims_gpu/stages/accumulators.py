"""The sums that methods take from the second pass. Each is read once, and lets go of its memory then."""

from __future__ import annotations

from collections.abc import Iterator

from ..arrays import Array, Shape
from ..backends import fourier
from ..backends.base import Spectra
from ..planning.grids import Reassignment
from ..planning.memory import half_of, halves_of
from ..runtime import tiling
from ..runtime.context import Context
from ..runtime.second_pass import Accumulator, Part, engine_of


class TileSums:
    """A running sum for each tile."""

    def __init__(self) -> None:
        self.sums: dict[int, Array] = {}

    def add(self, tile: int, term: Array) -> None:
        if tile in self.sums:
            self.sums[tile] += term
        else:
            self.sums[tile] = term

    def means(self, count: int) -> Iterator[Array]:
        return (self.sums.pop(tile) / count for tile in sorted(self.sums))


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

    def mean(self, count: int) -> Array:
        power = self._engine.power_on_work_grid(next(self._total.means(count)))
        # The power of packed pairs is that of the frames once opposite frequencies are averaged.
        even = (power + self._context.xp.roll(power[::-1, ::-1], (1, 1), (0, 1))) / 2
        return even / len(self._context.plan.tiles)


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
        return tiling.stitch(self._context, self._total.means(1), self._context.plan.canvas.fine_shape)


class Covariance(Accumulator):
    """The same products for each half of the stack apart, and the patterns' variance, which one kernel gives."""

    def __init__(self, context: Context, count: int, reassignment: Reassignment) -> None:
        self._context, self._engine = context, engine_of(context)
        self._count, self._reassignment = count, reassignment
        self._halves, self._variance = (TileSums(), TileSums()), TileSums()

    def measure(self, part: Part, frames: Spectra, patterns: Spectra) -> list[tuple[int, Array, Array]]:
        return [
            (half, *self._engine.shifted_covariance(frames[run], patterns[run], self._reassignment))
            for half, run in enumerate(halves_of(self._count, part.first, part.count))
            if run.start < run.stop
        ]

    def add(self, part: Part, measured: list[tuple[int, Array, Array]]) -> None:
        for half, covariance, variance in measured:
            self._halves[half].add(part.tile, covariance)
            self._variance.add(part.tile, variance)

    def error_power(self) -> Array:
        """The power of the covariance image, and of its error as the halves show it. Ask before `covariance`."""
        context, early_share = self._context, half_of(self._count) / self._count
        total: Array = 0
        balance = ((1 - early_share) / early_share) ** 0.5
        for index, tile in enumerate(context.plan.tiles):
            a, b = (half.sums[index] for half in self._halves)
            images = context.xp.stack([a + b, a * balance - b / balance])
            # Away from the borders, where the mirrored frames give both halves the same error.
            trust = tiling.depth_weight(context, tile, a.shape, 3.0)
            images -= (images * trust).sum((1, 2), keepdims=True) / trust.sum()
            total = total + abs(context.backend.rfft2(images * trust)) ** 2
        return total

    def covariance(self) -> Array:
        """On the canvas's fine grid."""
        early, late = (half.means(self._count) for half in self._halves)
        tiles = (next(early) + next(late) for _ in self._context.plan.tiles)
        return tiling.stitch(self._context, tiles, self._context.plan.canvas.fine_shape)

    def pattern_variance(self, shape: Shape) -> Array:
        return tiling.stitch(self._context, self._variance.means(self._count), shape)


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
        return tiling.stitch(self._context, self._total.means(count), self._context.plan.canvas.fine_shape)


class KeptPatterns(Accumulator):
    """Every pattern, on the camera's grid."""

    def __init__(self, context: Context, count: int) -> None:
        self._context, self._engine = context, engine_of(context)
        self._images = context.xp.zeros((count, *context.plan.canvas.shape), context.backend.real)

    def measure(self, part: Part, frames: Spectra, patterns: Spectra) -> Array:
        return unpack_pairs(self._context, self._engine.on_work_grid(patterns), part.count)

    def add(self, part: Part, measured: Array) -> None:
        images = self._images[part.first : part.first + part.count]
        tiling.add_tile(self._context, images, self._context.plan.tiles[part.tile], measured, 1)

    def over_the_field(self) -> Array:
        return self._images[(slice(None), *self._context.plan.canvas.field(1))]
