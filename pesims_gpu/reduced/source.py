"""The frames as a reducer takes them: views of the stack where it needs no correction, and copies otherwise."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import TypeVar

import numpy as np

from ..arrays import Array
from ..backends.bands import BLOCK
from ..dataflow.context import Context
from ..dataflow.stack import Stack
from ..joint.field import load_tiles
from ..planning import fit_tiles
from ..planning.tiles import Tile

Outcome = TypeVar("Outcome")


@dataclass(frozen=True)
class Source:
    """`offset` and `response` are numbers, or images on the device."""

    context: Context
    stack: Stack
    offset: Array
    response: Array

    def tiles(self, group: Sequence[Tile]) -> list[tuple[Array, float]]:
        """Each one's binned frames, and the offset that they still have."""
        is_plain = isinstance(self.offset, float) and isinstance(self.response, float)
        if is_plain and fit_tiles.binning(self.context.optics) == 1 and (frames := self.stack.whole()) is not None:
            return [
                (frames[:, y.start : y.start + y.length, x.start : x.start + x.length], self.offset) for y, x in group
            ]
        return [(each, 0.0) for each in load_tiles(self.context, self.stack, group, self.offset, self.response)]

    def layout(self, linear: bool) -> list[Tile]:
        """The tiles of the field. One that is only filtered needs little memory, and may be larger."""
        is_roomy = linear and self.context.settings.memory_limit is None
        return fit_tiles.tiles(
            self.stack.shape, self.context.optics, self.context.plan.longest_tile * (2 if is_roomy else 1)
        )

    def each_tile(self, tiles: list[Tile], work: Callable[[Tile, Array, float], Outcome]) -> Iterator[Outcome]:
        """In order. As many as the plan allows are loaded together, and go to threads of their own."""
        plan, backend = self.context.plan, self.context.backend
        for first in range(0, len(tiles), plan.tiles_loaded):
            group = tiles[first : first + plan.tiles_loaded]
            share_out = backend.map if plan.tiles_apart and len(group) > 1 else map
            yield from share_out(lambda each: work(each[0], *each[1]), zip(group, self.tiles(group), strict=True))

    def block_statistics(self, patch: Tile | None = None) -> tuple[np.ndarray, np.ndarray, np.ndarray | None]:
        """On the host, for one wait: the frames' block means above the offset, their blocks' peaks, and a patch."""
        backend, offset, own = self.context.backend, self.offset, 0.0
        batches = self.stack.batches(
            self.stack.count if self.stack.whole() is not None else self.context.plan.summary_batch
        )
        wanted = [backend.block_moments(batch) for _, batch in batches]
        count = len(wanted)
        if not isinstance(offset, float):
            wanted.append(backend.block_moments(offset[None])[0])
        if patch is not None:
            ((frames, own),) = self.tiles([patch])
            wanted.append(backend.as_real(frames))
        found = backend.fetch(*wanted)
        moments, pixels = np.concatenate(found[:count], 1), np.prod(np.minimum(self.stack.shape, BLOCK))
        means = moments[0] / pixels - (offset if isinstance(offset, float) else found[count] / pixels)
        return means, moments[3], None if patch is None else found[-1] - own
