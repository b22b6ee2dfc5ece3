"""PE-SIMS (Yeh, Tian and Waller 2017), step by step as in the paper's two figures.

Part 1 estimates the patterns: (a) the widefield image, (b) its deconvolution, (c) each pattern.
Part 2 makes the image: (a, b) the covariance of patterns and frames, (c) its deconvolution, (d) shading correction.
"""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Sequence
from dataclasses import dataclass

from ..arrays import Array
from ..dataflow.context import Context
from ..dataflow.stack import Stack
from ..pesims import automatic, covariance, deconvolution, patterns, shading
from ..pesims.known_patterns import known_patterns
from ..pesims.second_pass import PASS, Accumulator, Cutouts, PatternSource
from ..pesims.widefield import Widefield
from ..planning.grids import Reassignment
from ..preprocess.summary import StackSummary
from ..settings import Regularizers
from .common import Initialised, Outcome


@dataclass(frozen=True)
class Start:
    """The widefield images, and what they say of how to go on. `delta` is None when the patterns are known."""

    summary: StackSummary
    widefield: Widefield
    crowding: float
    delta: float | None


@dataclass(frozen=True)
class Estimate:
    """All that is taken from the frames. `xi` and `epsilon` act after this, without reading them again."""

    start: Start
    statistics: covariance.Statistics
    blurred: deconvolution.Blurred
    shading: Array
    regional_gain: Array


def begin(initial: Initialised) -> Start:
    context = initial.context
    summary = initial.summary
    widefield = initial.widefield
    settings = initial.context.settings
    with context.timed("automatic settings"):
        crowding, noise = automatic.crowding_and_noise(context, summary.noise, widefield.image, widefield.gain)
        blind = settings.known_patterns is None
        delta = (settings.regularizers.delta or automatic.delta(crowding, noise)) if blind else None
    return Start(summary, widefield, crowding, delta)


def correlate(
    context: Context, stack: Stack, start: Start, reassign: bool, more: Sequence[Accumulator] = (), rough: bool = False
) -> Estimate:
    """Parts 1c, 2a and 2b, in one pass over the frames, which also feeds `more`. A `rough` one keeps a scan's grid."""

    def inputs() -> tuple[Cutouts, PatternSource]:
        frames = patterns.levelled_cutouts(context, start.summary, start.widefield)
        if start.delta is None:
            return frames, known_patterns(context, stack)
        return frames, patterns.estimated_patterns(context, start.widefield, start.delta)

    with context.timed(PASS):
        reassignment = Reassignment.of(context.plan.grids, context.optics) if reassign else Reassignment.none()
        halves = start.crowding > automatic.SHEET and not start.summary.followable
        meanwhile = functools.partial(context.meanwhile, context, start.summary)
        statistics = covariance.correlate(context, stack, inputs, reassignment, halves, more, meanwhile)
        statistics = dataclasses.replace(statistics, lattice=None) if rough else statistics
    with context.timed("deconvolution"):
        blurred = deconvolution.blurred_covariance(context, statistics)
    with context.timed("shading"):
        maps = shading.shading_map(context, statistics.pattern_variance, statistics.variance_peaks)
        return Estimate(start, statistics, blurred, *maps)


def sharpen(context: Context, found: Estimate, fixed: Regularizers) -> tuple[Array, Regularizers]:
    """Parts 2c and 2d. Returns the levelled image of the canvas, and the regularizers used."""
    widefield, blurred = found.start.widefield, found.blurred
    with context.timed("automatic settings"):
        xi = fixed.xi or automatic.xi(context, blurred.spectrum, blurred.transfer, found.statistics.error_power)
    with context.timed("deconvolution"):
        image = deconvolution.deconvolve(context, blurred, xi, found.regional_gain)

    with context.timed("automatic settings"):
        epsilon = fixed.epsilon or automatic.epsilon(
            context, image, found.shading, widefield.deconvolved, widefield.gain
        )
    with context.timed("shading"):
        image = context.backend.pointwise(shading.correct_shading, image, found.shading, epsilon, reuse=True)
    return image, Regularizers(widefield.beta, found.start.delta, xi, epsilon)


def finish(context: Context, found: Estimate, fixed: Regularizers) -> Outcome:
    summary, widefield = found.start.summary, found.start.widefield
    image, used = sharpen(context, found, fixed)
    with context.timed("shading"):
        image = shading.finished(context, image, widefield.gain, summary.signal)
    again = functools.partial(finish, context, found)
    return Outcome(image, used, summary, widefield, found.statistics, found.shading, again)


def solve(initial: Initialised, reassign: bool = False) -> Outcome:
    context = initial.context
    found = correlate(context, initial.stack, begin(initial), reassign)
    return finish(context, found, context.settings.regularizers)
