"""PE-SIMS-PR, then a fit of the specimen to the variance of the frames. `pesims.refinement` has the model."""

from __future__ import annotations

import functools

from ..dataflow.context import Context
from ..pesims import automatic, refinement, shading
from ..pesims.accumulators import FilteredVariance
from ..pesims.second_pass import PASS
from ..settings import Regularizers
from . import pe_sims
from .common import Initialised, Outcome


def finish(
    context: Context,
    found: pe_sims.Estimate,
    deviation: refinement.Deviation,
    fixed: Regularizers,
    rough: bool = False,
) -> Outcome:
    summary, widefield = found.start.summary, found.start.widefield
    image, used = pe_sims.sharpen(context, found, fixed)
    assert used.xi is not None
    with context.timed("refinement"):
        image = refinement.refine(context, image, summary, widefield, found.statistics, deviation, used.xi, rough)
    with context.timed("shading"):
        image = shading.finished(context, image, widefield.gain)
    again = functools.partial(finish, context, found, deviation)
    return Outcome(image, used, summary, widefield, found.statistics, found.shading, again)


def solve(initial: Initialised, rough: bool = False) -> Outcome:
    context, stack, start = initial.context, initial.stack, pe_sims.begin(initial)
    with context.timed("automatic settings"):
        floor = automatic.sheet_floor(start.crowding)
        regularizer = refinement.filter_regularizer(context, start.summary) + 2 * floor
    squares = FilteredVariance(context, refinement.variance_filter(context, regularizer))
    found = pe_sims.correlate(context, stack, start, reassign=True, more=[squares], rough=rough)
    with context.timed(PASS):
        variance = squares.mean(stack.count)
    with context.timed("refinement"):
        deviation = refinement.measure_deviation(
            context, start.summary, start.widefield, found.statistics, variance, regularizer
        )
        del variance
    return finish(context, found, deviation, context.settings.regularizers, rough)
