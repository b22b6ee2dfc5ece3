"""The second pass over the frames: Parts 1c, 2a and 2b, and the pixel reassignment of Appendix B.

    covariance(r) = mean over frames of sum_s w(s) pattern(r - s) frame(r + s)

with both taken less their means. Every statistic here is a sum over frames, so a batch's
patterns are dropped as soon as they have been added in.
"""

from __future__ import annotations

import itertools
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..arrays import Array
from ..backends import fourier
from ..backends.base import Tally
from ..planning.grids import Shifts
from ..planning.memory import half_of, halves_of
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
        covariance: on the canvas's fine grid.
        pattern_variance: on its output grid.
        frame_power, pattern_power: spectra on the work grid, averaged over the tiles.
        error_power: the power of the covariance image, and of its error as the two halves of the stack show it,
            on the fine grid. None unless `halves` is asked for, and for a scan of spots,
            whose halves do not light the field evenly.
        filtered_variance: of the filtered frames, on the canvas's fine grid, if a filter was given.
        patterns: on the camera's grid, if they were to be kept.
        lattice: the fundamental frequencies of the patterns, if they are a lattice of spots.
    """

    covariance: Array
    pattern_variance: Array
    frame_power: Array
    pattern_power: Array
    error_power: Array | None
    filtered_variance: Array | None
    patterns: Array | None
    shifts: Shifts
    lattice: np.ndarray | None


@dataclass(frozen=True)
class _Sums:
    """What one batch of one tile adds to the statistics, each under its name and its tile."""

    frames: slice
    tile: int
    sums: list[tuple[tuple[str, int], Array]]
    patterns: Array | None
    marks: list[Any]


def _error_power(job: Job, early: list[Array], late: list[Array], early_share: float) -> Array:
    total: Array = 0
    balance = ((1 - early_share) / early_share) ** 0.5
    for tile, a, b in zip(job.plan.tiles, early, late, strict=True):
        images = job.xp.stack([a + b, a * balance - b / balance])
        # Away from the borders, where the mirrored frames give both halves the same error.
        trust = tiling.depth_weight(job, tile, a.shape, 3.0)
        images -= (images * trust).sum((1, 2), keepdims=True) / trust.sum()
        total = total + abs(job.backend.rfft2(images * trust)) ** 2
    return total


def even_power(job: Job, power: Array) -> Array:
    """The power of packed pairs is that of the frames once opposite frequencies are averaged."""
    return (power + job.xp.roll(power[::-1, ::-1], (1, 1), (0, 1))) / 2


def unpack_pairs(job: Job, spectra: Array, count: int) -> Array:
    """Real images on the camera's grid, from packed spectra on the work grid."""
    backend, grids = job.backend, job.plan.grids
    packed = backend.fft2(fourier.regrid(backend, spectra, grids.work, grids.camera, half=False), inverse=True)
    return job.xp.stack([packed.real, packed.imag], 1).reshape(-1, *grids.camera)[:count]


def correlate(
    job: Job,
    stack: Stack,
    survey: Survey,
    widefield: Widefield,
    delta: float | None,
    variance_filter: Array | None,
    halves: bool,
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

    def process(task: tuple[int, Array, Array, int]) -> _Sums:
        first, batch, given, tile = task
        marks = [backend.mark()]
        frames = engine.spectra(windows[tile], batch)
        marks.append(backend.mark())
        if given is None:
            patterns = engine.estimate_patterns(model, priors[tile], frames)
        else:
            patterns = engine.spectra(priors[tile], given)
        marks.append(backend.mark())
        sums = [(("frame power", 0), engine.power(frames)), (("pattern power", 0), engine.power(patterns))]
        for name, run in zip(("early", "late"), halves_of(stack.count, first, len(batch)), strict=True):
            if run.start < run.stop:
                covariance, variance = engine.shifted_covariance(frames[run], patterns[run], shifts)
                sums += [((name, tile), covariance), (("variance", tile), variance)]
        if transfer is not None:
            sums.append((("filtered", tile), engine.filtered_variance(frames, transfer)))
        kept = unpack_pairs(job, engine.on_work_grid(patterns), len(batch)) if settings.keep_patterns else None
        return _Sums(slice(first, first + len(batch)), tile, sums, kept, [*marks, backend.mark()])

    tiles = range(len(plan.tiles))
    batches = zip(stack.batches(plan.batch), measured, strict=False)
    tasks = ((first, batch, given, tile) for (first, batch), given in batches for tile in tiles)
    totals: dict[tuple[str, int], Array] = {}
    patterns = job.xp.zeros((stack.count, *plan.canvas.shape), backend.real) if settings.keep_patterns else None
    job.timed.tallies[PASS] = Tally(backend, PARTS)
    for done in backend.map(process, tasks):
        for key, part in done.sums:
            if key in totals:
                totals[key] += part
            else:
                totals[key] = part
        if patterns is not None:
            tiling.add_tile(job, patterns[done.frames], plan.tiles[done.tile], done.patterns, 1)
        job.timed.tallies[PASS].add(done.marks)
        job.progress(
            (done.frames.start + (done.frames.stop - done.frames.start) * (done.tile + 1) / len(tiles)) / stack.count
        )
    del windows[:], priors[:], done

    def mean(name: str, tile: int = 0) -> Array:
        return totals.pop((name, tile)) / stack.count

    frame_power, pattern_power = (
        even_power(job, engine.power_on_work_grid(mean(name))) / len(tiles) for name in ("frame power", "pattern power")
    )
    lattice, error_power = find_lattice(job, frame_power), None
    if halves and lattice is None:
        error_power = _error_power(
            job,
            [totals["early", tile] for tile in tiles],
            [totals["late", tile] for tile in tiles],
            half_of(stack.count) / stack.count,
        )
    fine, output = plan.canvas.fine_shape, plan.canvas.output_shape
    return Statistics(
        covariance=tiling.stitch(job, (mean("early", tile) + mean("late", tile) for tile in tiles), fine),
        pattern_variance=tiling.stitch(job, (mean("variance", tile) for tile in tiles), output),
        frame_power=frame_power,
        pattern_power=pattern_power,
        error_power=error_power,
        filtered_variance=None
        if transfer is None
        else tiling.stitch(job, (mean("filtered", tile) for tile in tiles), fine),
        patterns=None if patterns is None else patterns[(slice(None), *plan.canvas.field(1))],
        shifts=shifts,
        lattice=lattice,
    )
