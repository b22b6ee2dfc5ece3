"""The second pass of the methods that estimate no patterns."""

from __future__ import annotations

import itertools
from collections.abc import Iterator

import numpy as np

from ..arrays import Array
from ..planning.grids import Shifts
from ..stages import tiling
from ..stages.covariance import even_power
from ..stages.job import Job
from ..stages.scan_grid import find_lattice
from ..stages.stack import Stack
from ..stages.widefield import canvas_fade


def sum_products(
    job: Job, stack: Stack, mean: Array, weight: Array, pinholes: Stack | None = None
) -> tuple[Array, np.ndarray | None]:
    """The sum of (weight (frame - mean))^2, or of its reassigned product with `pinholes`, on the canvas.

    Also returns the lattice of the patterns, if they have one.
    """
    plan, engine = job.plan, job.backend.cached_engine(job.plan.grids)
    nothing = job.xp.zeros_like(mean)
    windows = [engine.prepare_window(tiling.window(job, tile, mean, weight)) for tile in plan.tiles]
    shifts, pinhole_windows = Shifts.none(), []
    masks: Iterator[Array] = itertools.repeat(None)
    if pinholes is not None:
        shifts, masks = Shifts.plan(plan.grids, job.optics), (batch for _, batch in pinholes.batches(plan.batch))
        pinhole_windows = [
            engine.prepare_window(tiling.window(job, tile, nothing, canvas_fade(job))) for tile in plan.tiles
        ]

    def process(task: tuple[int, Array, Array, int]) -> tuple[int, int, Array, Array]:
        first, batch, mask, tile = task
        frames = engine.spectra(windows[tile], batch)
        other = frames if mask is None else engine.spectra(pinhole_windows[tile], mask)
        return first + len(batch), tile, engine.shifted_covariance(frames, other, shifts)[0], engine.power(frames)

    batches = zip(stack.batches(plan.batch), masks, strict=False)
    tasks = ((first, batch, mask, tile) for (first, batch), mask in batches for tile in range(len(windows)))
    totals: list[Array] = [0] * len(windows)
    power: Array = 0
    for done, tile, product, part in job.backend.map(process, tasks):
        totals[tile], power = totals[tile] + product, power + part
        job.progress(done / stack.count)
    return tiling.stitch(job, totals, plan.canvas.fine_shape), find_lattice(
        job, even_power(job, engine.power_on_work_grid(power))
    )
