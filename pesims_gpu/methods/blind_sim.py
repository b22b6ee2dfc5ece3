"""Blind SIM (Mudry et al., Nature Photonics 6, 312, 2012): the specimen and all patterns in one fit.

    minimise sum_l |frame_l - h * (o p_l)|^2   over o >= 0, p_l >= 0, with the p_l averaging to 1 everywhere

The authors used conjugate gradients on square roots of the unknowns. This uses accelerated
projected gradients under the same constraints, for `settings.iterations` steps, with the residual
weighted by 1 / (H^2 + xi) so that fine detail converges in tens of steps instead of thousands.
Unlike the other methods, it holds every pattern of a tile at once.
"""

from __future__ import annotations

from ..arrays import Array
from ..backends import fourier
from ..backends.recurrence import momenta
from ..dataflow.context import Context
from ..dataflow.stack import Stack
from ..pesims import automatic
from ..pesims.patterns import frame_weight
from ..pesims.refinement import filter_regularizer
from ..pesims.shading import TINY
from ..pesims.widefield import Widefield
from ..planning.tiles import Tile
from ..preprocess.summary import StackSummary
from ..preprocess.transfer import detection_otf
from ..tiling import cutting
from .common import Initialised, Outcome, comparison

#: The problem has many solutions. Short steps for the patterns lead to one that explains detail by the specimen.
#: Patterns of higher contrast have further to go, so their step is this times the frames' relative variance.
SPECIMEN_STEP, PATTERN_STEP = 0.9, 0.2


def _feasible(xp: Array, patterns: Array) -> Array:
    """Patterns that are not negative and average to 1. They are changed in place."""
    patterns -= patterns.mean(0) - 1
    xp.maximum(patterns, 0, out=patterns)
    patterns /= patterns.mean(0)
    return patterns


def _blurred_frames(
    context: Context, stack: Stack, summary: StackSummary, weight: Array, tile: Tile, transfer: Array
) -> Array:
    """The filtered frames on the fine grid."""
    backend, grids = context.backend, context.plan.grids
    (window,) = cutting.cutouts(context, [tile], context.xp.zeros_like(summary.signal) + summary.offset, weight)
    out = context.xp.empty((stack.count, *grids.fine), backend.real)
    for first, batch in stack.batches(context.plan.batch):
        cut = (
            fourier.take(backend, batch, window.rows, window.columns).astype(backend.real) - window.mean
        ) * window.weight
        spectra = fourier.regrid(backend, backend.rfft2(cut), grids.camera, grids.fine)
        out[first : first + len(batch)] = backend.irfft2(spectra * transfer, grids.fine)
    return out


def blind_sim(context: Context, stack: Stack, summary: StackSummary, widefield: Widefield) -> tuple[Array, float]:
    xp, backend, plan = context.xp, context.backend, context.plan
    otf = detection_otf(backend, context.optics, plan.grids.fine, plan.grids.camera)
    weight, steps = frame_weight(context, summary, widefield.gain), context.settings.iterations

    xi = context.settings.regularizers.xi or automatic.rounded(1e-3 + filter_regularizer(context, summary))
    whitened = (1 + xi) * otf / (otf * otf + xi)

    # Without this, the specimen breaks up into single pixels, whose detail no frame can bear out.
    frequency = fourier.radial_frequency(backend, plan.grids.fine, plan.grids.camera)
    measurable = xp.maximum(
        1 - (frequency / (context.optics.detection_cutoff + context.optics.illumination_cutoff)) ** 2, 0
    )

    def fit(index: int, tile: Tile) -> Array:
        data = _blurred_frames(context, stack, summary, weight, tile, whitened)
        specimen = specimen_ahead = xp.maximum(data.mean(0), 0)
        patterns = patterns_ahead = xp.ones_like(data)
        pattern_step = (PATTERN_STEP * ((data * data).mean() / (specimen * specimen + TINY).mean() - 1)).clip(
            0.025, 0.5
        )
        for step, momentum in enumerate(momenta(steps)):
            descent = data - fourier.filtered(backend, specimen_ahead * patterns_ahead, otf * whitened)
            move = SPECIMEN_STEP * (patterns_ahead * descent).sum(0) / (patterns_ahead * patterns_ahead).sum(0)
            descent *= specimen_ahead * (pattern_step / xp.maximum(specimen_ahead.max(), 1) ** 2)
            specimen, last_specimen = (
                xp.maximum(specimen_ahead + fourier.filtered(backend, move, measurable), 0),
                specimen,
            )
            patterns, last_patterns = _feasible(xp, patterns_ahead + descent), patterns
            specimen_ahead = specimen + momentum * (specimen - last_specimen)
            patterns_ahead = patterns + momentum * (patterns - last_patterns)
            context.progress((index + (step + 1) / steps) / len(plan.tiles))
        return specimen

    fits = [fit(index, tile) for index, tile in enumerate(plan.tiles)]
    return xp.maximum(cutting.stitch(context, fits.__getitem__, plan.canvas.output_shape), 0), xi


def solve(start: Initialised) -> Outcome:
    return comparison(start, blind_sim)
