"""The second pass over the frames: Parts 1c, 2a and 2b, and the pixel reassignment of Appendix B.

    covariance(r) = mean over frames of sum_s w(s) pattern(r - s) frame(r + s)

with both taken less their means. Every statistic here is a sum over frames, so a batch's
patterns are dropped as soon as they have been added in.
"""

from __future__ import annotations

import collections
import itertools
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..arrays import Array
from ..backends import fourier
from ..backends.base import Tally
from ..planning.grids import Shifts
from . import known_patterns, tiling
from .job import Job
from .patterns import frame_weight, levelled_specimen, pattern_model, specimen_on_work_grid
from .scan_grid import find_lattice
from .stack import Stack
from .survey import Survey
from .widefield import Widefield

#: The name under which the whole pass is timed, and the parts that the time is shared among.
PASS, PARTS = "second pass", ("frame spectra", "pattern estimation", "covariance")


@dataclass(frozen=True)
class Statistics:
    """Means over the levelled frames and their patterns.

    Attributes:
        covariance, pattern_variance: on the canvas's output grid.
        frame_power, pattern_power: spectra on the work grid, averaged over the tiles.
        filtered_variances: each tile's variance of the filtered frames, on its fine grid, if a filter was given.
        patterns: on the camera's grid, if they were to be kept.
        lattice: the fundamental frequencies of the patterns, if they are a lattice of spots.
    """

    covariance: Array
    pattern_variance: Array
    frame_power: Array
    pattern_power: Array
    filtered_variances: list[Array]
    patterns: Array | None
    shifts: Shifts
    lattice: np.ndarray | None


def even_power(job: Job, power: Array) -> Array:
    """The power of packed pairs is that of the frames once opposite frequencies are averaged."""
    return (power + job.xp.roll(power[::-1, ::-1], (1, 1), (0, 1))) / 2


def unpack_pairs(job: Job, spectra: Array, count: int) -> Array:
    """Real images on the camera's grid, from packed spectra on the work grid."""
    backend, grids = job.backend, job.plan.grids
    packed = backend.fft2(fourier.regrid(backend, spectra, grids.work, grids.camera, half=False), inverse=True)
    return job.xp.stack([packed.real, packed.imag], 1).reshape(-1, *grids.camera)[:count]


def correlate(
    job: Job, stack: Stack, survey: Survey, widefield: Widefield, delta: float | None, variance_filter: Array | None
) -> Statistics:
    """`delta` is None when the patterns are known."""
    backend, plan, settings = job.backend, job.plan, job.settings
    engine = backend.cached_engine(plan.grids)
    shifts = Shifts.none() if settings.method == "pe-sims" else Shifts.plan(plan.grids, job.optics)
    transfer = None if variance_filter is None else engine.prepare_filter(variance_filter)

    weight = frame_weight(job, survey, widefield.gain)
    windows = [engine.prepare_window(tiling.window(job, tile, survey.moments.mean, weight)) for tile in plan.tiles]
    del weight
    if delta is None:
        known, known_windows = known_patterns.prepare(job, stack)
        priors = [engine.prepare_window(window) for window in known_windows]
        measured: Iterator[Any] = (batch for _, batch in known.batches(plan.batch))
    else:
        model, specimen = engine.prepare_model(pattern_model(job, delta)), levelled_specimen(job, widefield)
        priors = [engine.prepare_specimen(specimen_on_work_grid(job, specimen, tile)) for tile in plan.tiles]
        measured = itertools.repeat(None)
        del specimen

    def process(task: tuple[int, Array, Array, int]) -> tuple[int, int, int, list[Array], Array, list[Any]]:
        first, batch, given, tile = task
        marks = [backend.mark()]
        frames = engine.spectra(windows[tile], batch)
        marks.append(backend.mark())
        if given is None:
            patterns = engine.estimate_patterns(model, priors[tile], frames)
        else:
            patterns = engine.spectra(priors[tile], given)
        marks.append(backend.mark())
        parts = [engine.power(frames), engine.power(patterns), *engine.shifted_covariance(frames, patterns, shifts)]
        if transfer is not None:
            parts.append(engine.filtered_variance(frames, transfer))
        kept = unpack_pairs(job, engine.on_work_grid(patterns), len(batch)) if settings.keep_patterns else None
        return first, len(batch), tile, parts, kept, [*marks, backend.mark()]

    tiles = range(len(plan.tiles))
    batches = zip(stack.batches(plan.batch), measured, strict=False)
    tasks = ((first, batch, given, tile) for (first, batch), given in batches for tile in tiles)
    totals: dict[tuple[int, int], Array] = {}
    patterns = job.xp.zeros((stack.count, *plan.canvas.shape), backend.real) if settings.keep_patterns else None
    spent = Tally(backend, PARTS)
    for first, count, tile, parts, kept, marks in backend.map(process, tasks):
        for index, part in enumerate(parts):
            key = (index, tile if index >= 2 else 0)  # the two spectra are pooled over the tiles
            if key in totals:
                totals[key] += part
            else:
                totals[key] = part
        if patterns is not None:
            tiling.add_tile(job, patterns[first : first + count], plan.tiles[tile], kept, 1)
        spent.add(marks)
        job.progress((first + count * (tile + 1) / len(tiles)) / stack.count)
    job.timed.tallies[PASS] = spent
    del windows[:], priors[:]

    means = collections.defaultdict(list)
    while totals:
        (index, tile), total = totals.popitem()
        means[index].insert(0, total / stack.count)
    frame_power, pattern_power = (even_power(job, engine.power_on_work_grid(means[i][0])) / len(tiles) for i in (0, 1))
    covariance, variance = (tiling.stitch(job, means.pop(index)) for index in (2, 3))
    if patterns is not None:
        patterns = patterns[(slice(None), *plan.canvas.field(1))]
    return Statistics(
        covariance, variance, frame_power, pattern_power, means[4], patterns, shifts, find_lattice(job, frame_power)
    )
