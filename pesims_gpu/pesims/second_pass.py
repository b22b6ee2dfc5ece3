"""The second pass over the frames: a loop over batches and tiles that feeds accumulators.

Each statistic is a sum over frames, so a batch's patterns are dropped as soon as they have been added in.
A method that needs another statistic writes an `Accumulator`, and hands it to `second_pass`.
"""

from __future__ import annotations

import itertools
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

from ..arrays import Array
from ..backends.base import Engine, Spectra
from ..dataflow.context import Context
from ..dataflow.stack import Stack
from ..dataflow.stopwatch import Tally
from ..planning.tiles import Tile
from ..tiling import cutting

#: The name under which the whole pass is timed, and the parts that the time is shared among.
PASS, PARTS = "second pass", ("frame spectra", "pattern estimation", "covariance")
#: How each tile is cut from a frame, ready for the engine.
Cutouts = list[Any]


@dataclass(frozen=True)
class Part:
    """One tile of one batch: `count` frames of the stack, from `first` on."""

    first: int
    count: int
    tile: int


@dataclass(frozen=True)
class PatternSource:
    """Where a part's patterns come from.

    Attributes:
        spectra: takes the tile's index, the frames' spectra, and the matching batch of `stack`.
        stack: images to read alongside the frames, if any.
    """

    spectra: Callable[[int, Spectra, Array], Spectra]
    stack: Stack | None = None


class Accumulator(ABC):
    @abstractmethod
    def measure(self, part: Part, frames: Spectra, patterns: Spectra) -> Any:
        """What one part contributes. This runs on any thread, so it must change nothing that another part might."""

    @abstractmethod
    def add(self, part: Part, measured: Any) -> None:
        """Called in the order of the parts, so that sums do not depend on the threads."""


def engine_of(context: Context) -> Engine:
    return context.backend.cached_engine(context.plan.grids)


def cutouts(context: Context, mean: Array, weight: Array) -> Cutouts:
    engine = engine_of(context)

    def prepared(tiles: list[Tile]) -> list[Any]:
        return [engine.prepare_cutout(each) for each in cutting.cutouts(context, tiles, mean, weight)]

    return cutting.for_all_tiles(context, prepared)


def patterns_from(context: Context, stack: Stack, mean: Array, weight: Array) -> PatternSource:
    """Patterns that are images in a stack of their own: weight * (image - mean)."""
    engine, own = engine_of(context), cutouts(context, mean, weight)
    return PatternSource(lambda tile, _, batch: engine.spectra(own[tile], batch), stack)


def second_pass(
    context: Context,
    stack: Stack,
    cut: Cutouts,
    source: PatternSource,
    accumulators: Sequence[Accumulator],
    meanwhile: Callable[[], object] = lambda: None,
) -> None:
    """`meanwhile` is called once, when the other threads or the GPU have their work."""
    backend, size, tiles, engine = context.backend, context.plan.batch, len(context.plan.tiles), engine_of(context)

    def parts() -> Iterator[tuple[Part, Array, Array]]:
        given = itertools.repeat((0, None)) if source.stack is None else source.stack.batches(size)
        for (first, batch), (_, images) in zip(stack.batches(size), given, strict=False):
            # So that the threads end together, the last frames of a single tile go pair by pair.
            ending = tiles == 1 and backend.host is backend and first + 1.5 * size >= stack.count
            for run in (slice(start, start + 2) for start in range(0, len(batch), 2)) if ending else [slice(0, None)]:
                frames, patterns = batch[run], None if images is None else images[run]
                yield from ((Part(first + run.start, len(frames), tile), frames, patterns) for tile in range(tiles))

    def process(item: tuple[Part, Array, Array]) -> tuple[Part, list[Any], list[Any]]:
        part, batch, images = item
        marks = [backend.mark()]
        frames = engine.spectra(cut[part.tile], batch)
        marks.append(backend.mark())
        patterns = source.spectra(part.tile, frames, images)
        marks.append(backend.mark())
        return part, [each.measure(part, frames, patterns) for each in accumulators], [*marks, backend.mark()]

    tally = context.timed.tallies.setdefault(PASS, Tally(backend, PARTS))
    for part, measured, marks in backend.map(process, parts()):
        for accumulator, contribution in zip(accumulators, measured, strict=True):
            accumulator.add(part, contribution)
        if part.first == part.tile == 0:
            meanwhile()
        tally.add(marks)
        context.progress((part.first + part.count * (part.tile + 1) / tiles) / stack.count)
