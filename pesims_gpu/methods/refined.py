"""PE-SIMS-PR, then a fit of the specimen to the variance of the frames. `stages.refinement` has the model."""

from __future__ import annotations

import functools

from ..dataflow.context import Context
from ..dataflow.second_pass import PASS
from ..dataflow.stack import Stack
from ..settings import Regularizers
from ..stages import automatic, refinement, shading
from ..stages.accumulators import FilteredVariance
from . import pe_sims
from .common import Outcome


def finish(
    context: Context,
    found: pe_sims.Estimate,
    deviation: refinement.Deviation,
    fixed: Regularizers,
    rough: bool = False,
) -> Outcome:
    survey, widefield = found.start.survey, found.start.widefield
    image, used = pe_sims.sharpen(context, found, fixed)
    assert used.xi is not None
    with context.timed("refinement"):
        image = refinement.refine(context, image, survey, widefield, found.statistics, deviation, used.xi, rough)
    with context.timed("shading"):
        image = shading.finished(context, image, widefield.gain)
    again = functools.partial(finish, context, found, deviation)
    return Outcome(image, used, survey, widefield, found.statistics, found.shading, again)


def reconstruct(context: Context, stack: Stack, rough: bool = False) -> Outcome:
    context, start = pe_sims.begin(context, stack)
    with context.timed("automatic settings"):
        floor = automatic.sheet_floor(start.crowding)
        regularizer = refinement.filter_regularizer(context, start.survey) + 2 * floor
    squares = FilteredVariance(context, refinement.variance_filter(context, regularizer))
    found = pe_sims.correlate(context, stack, start, reassign=True, more=[squares], rough=rough)
    with context.timed(PASS):
        variance = squares.mean(stack.count)
    with context.timed("refinement"):
        deviation = refinement.measure_deviation(
            context, start.survey, start.widefield, found.statistics, variance, regularizer
        )
        del variance
    return finish(context, found, deviation, context.settings.regularizers, rough)
