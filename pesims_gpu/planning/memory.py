"""Tiles and batches that fit in memory.

A job holds some images of the whole canvas, some maps for each tile, and the workspace of
the frames in flight. Nothing else grows with the stack. The counts below are checked
against measured peaks in the tests.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass

from ..errors import BackendError
from ..optics import Optics
from ..settings import Settings
from . import host
from .grids import Grids
from .tiles import LONGEST_TILE, SHORTEST_TILE, Canvas, Tile

#: The interpreter and its libraries, which a memory limit must also cover.
BASELINE = 200e6
#: The share of free memory that a job takes when it is given no limit.
FREE_SHARE = 0.85
#: The first pass reads about this many bytes at a time on the CPU.
SURVEY_BYTES = 16 << 20


@dataclass(frozen=True)
class Plan:
    """
    Attributes:
        grids: of every tile.
        batch, survey_batch: frames at a time in the second pass and in the first.
        resident: whether the whole stack stays on the GPU between the passes.
        bytes: the estimated peak on the device that does the work.
    """

    canvas: Canvas
    tiles: list[Tile]
    grids: Grids
    batch: int
    survey_batch: int
    resident: bool
    bytes: int


@dataclass(frozen=True)
class Workload:
    """A stack, and what will be done with it."""

    shape: tuple[int, ...]
    itemsize: int
    optics: Optics
    settings: Settings
    gpu: bool
    #: Whether the frames are on the GPU already.
    uploaded: bool = False
    least_upsampling: int = 1

    def _peak(self, canvas: Canvas, tiles: int, grids: Grids, batch: int, survey_batch: int, resident: bool) -> int:
        settings, frames, field = self.settings, self.shape[0], self.shape[1] * self.shape[2]
        camera, work, fine = (math.prod(each) for each in (grids.camera, grids.work, grids.fine))
        output, refined = math.prod(canvas.output_shape), settings.method == "refined"
        real = 8 if settings.precision == "float64" else 4
        sources = 1 if settings.known_patterns is None else 2
        frame = field * self.itemsize

        # In floats: what is held throughout, then what each phase adds.
        held = 6 * field + 3 * output + 36 * min(field, 128 * 128) // 2
        held += frames * math.prod(canvas.shape) * 2 * settings.keep_patterns
        per_tile = tiles * (2 * sources * camera + work + (2 + refined) * fine)
        finishing = 13 * output + refined * (4 * tiles * fine + 60 * fine)
        corrected = field * real if settings.equalize != "none" else frame
        if self.gpu:
            # Each transform's plan has a work area as large as its data, and the plans stay.
            even = batch + batch % 2
            plans = (even + (frames % batch + 1) // 2 * 2) * (camera + work + fine) + 6 * output + 4 * fine
            second = per_tile + even * max(camera + work, 5 * work, 2 * work + 2 * fine)
            second += even * 3 * camera * settings.keep_patterns
            raw = 0 if self.uploaded else (frames if resident else 2 * batch) * frame
            raw = sources * raw + batch * corrected * (settings.hot_pixels or settings.equalize != "none")
            return raw + real * (held + plans + max(second, finishing))
        threads = settings.threads or 1
        tasks = 2 * threads + 1
        compiled = settings.backend == "cpu"
        each_thread = 3 * camera + 8 * work + 6 * fine if compiled else batch * (5 * camera + 9 * work + 6 * fine)
        second = per_tile + 2 * output + threads * each_thread + tasks * (3 * fine + 2 * batch * work)
        second += tasks * batch * 3 * camera * settings.keep_patterns
        reading = sources * (math.ceil(tasks / tiles) + 2) * batch * max(frame, corrected)
        surveying = 2 * survey_batch * max(frame, corrected) + 8 * field * real
        return real * held + max(real * second + reading, real * finishing, surveying)

    def _batches(self) -> Iterator[tuple[int, bool]]:
        """Batch sizes, and whether the stack is resident, from the fastest to the most frugal."""
        frames = self.shape[0]
        if not self.gpu:
            # The same for any number of threads, so that the sums are too.
            yield from ((size, False) for size in ((8, 4, 2) if frames >= 128 else (4, 2)))
            return
        yield frames, True
        halved = [
            size + size % 2 for i in range(1, frames.bit_length()) if (size := math.ceil(frames / 2**i)) < frames - 1
        ]
        yield from ((size, True) for size in halved if size >= 16)
        yield from ((size, self.uploaded) for size in halved)

    def plans(self) -> Iterator[Plan]:
        """Every way to run the job, in order of preference."""
        field = self.shape[1], self.shape[2]
        canvas = Canvas.plan(field, self.optics, self.settings.borders == "periodic", self.least_upsampling)
        longest, previous = LONGEST_TILE, None
        while longest >= SHORTEST_TILE:
            tiles = canvas.tiles(longest)
            grids = Grids.plan((tiles[0][0].length, tiles[0][1].length), self.optics)
            for batch, resident in self._batches() if grids != previous else ():
                by_size = max(SURVEY_BYTES * batch // 8 // (math.prod(field) * self.itemsize), 1)
                survey_batch = batch if self.gpu else min(by_size, 16 * batch)
                peak = self._peak(canvas, len(tiles), grids, batch, survey_batch, resident)
                yield Plan(canvas, tiles, grids, batch, survey_batch, resident, peak)
            longest, previous = longest / 1.45, grids


def plans_that_fit(workload: Workload, free_device_memory: int | None) -> Iterator[Plan]:
    """The best plan within the memory limit and the free memory. Each later one has half the batch, or smaller tiles."""
    limit = workload.settings.memory_limit
    budget = FREE_SHARE * (host.free_memory() if free_device_memory is None else free_device_memory)
    source = "that is free" if free_device_memory is None else "that is free on the GPU"
    if isinstance(limit, int):
        allowed = limit - (0 if workload.gpu else min(BASELINE, limit / 4))
        if allowed < budget or not workload.gpu:
            budget, source = allowed, "that the memory limit leaves"
    least, last = math.inf, None
    for plan in workload.plans():
        least = min(least, plan.bytes)
        if plan.bytes <= budget and (last is None or (plan.bytes < last.bytes and plan.batch <= last.batch // 2 + 2)):
            yield (last := plan)
    if last is None:
        fewer = "do not keep the patterns, " if workload.settings.keep_patterns else ""
        raise BackendError(
            f"a field of {workload.shape[1]} x {workload.shape[2]} pixels needs {least / 1e6:,.0f} MB, more than the "
            f"{budget / 1e6:,.0f} MB {source}; {fewer}allow {1.1 * (least + min(BASELINE, least / 3)) / 1e6:,.0f} MB, "
            "or reconstruct a part of the field (--roi)"
        )
