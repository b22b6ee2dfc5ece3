"""A close look at pattern estimation: a few patterns of one tile, and FISTA's progress on them."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..backends.portable import PortableEngine
from ..dataflow import tiling
from ..dataflow.context import Context
from ..dataflow.stack import Stack
from ..methods.common import look
from ..stages import patterns
from ..stages.accumulators import unpack_pairs

FRAMES = 4


@dataclass(frozen=True)
class Convergence:
    """
    Attributes:
        patterns: of the first frames, on the camera's grid.
        residuals: after each step, |frames - model| / |frames|, within the band.
    """

    patterns: np.ndarray
    residuals: np.ndarray


def watch_fista(context: Context, stack: Stack) -> Convergence:
    """`context.settings` hold the regularizers that were used."""
    xp, backend, plan = context.xp, context.backend, context.plan
    survey, widefield = look(context, stack, context.settings.calibrate)
    context = context.under(survey.optics)
    engine, tile = PortableEngine(backend, plan.grids), plan.tiles[len(plan.tiles) // 2]
    (cutout,) = tiling.cutouts(
        context, [tile], survey.moments.mean, patterns.frame_weight(context, survey, widefield.gain)
    )
    specimen = patterns.specimen_on_work_grid(context, patterns.levelled_specimen(context, widefield), [tile])[0]
    model = patterns.pattern_model(context, context.settings.regularizers.delta or 1e-3)
    frames = xp.concatenate([engine.spectra(cutout, batch) for _, batch in stack.batches(FRAMES, 0, FRAMES)])
    residuals = []
    for estimate in engine.fista(model, specimen, frames):
        residuals.append(
            engine.power(frames - model.detection_otf * engine.times_specimen(specimen, estimate.copy())).sum()
        )
    images = backend.download(unpack_pairs(context, estimate, FRAMES))
    inside = [axis.depth(span.indices()) > 0 for axis, span in zip(plan.canvas.axes, tile, strict=True)]
    return Convergence(
        images[:, inside[0]][:, :, inside[1]],
        backend.download(xp.sqrt(xp.stack(residuals) / engine.power(frames).sum())),
    )
