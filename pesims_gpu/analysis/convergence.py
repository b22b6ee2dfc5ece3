"""A close look at pattern estimation: a few patterns of one tile, and FISTA's progress on them."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..backends.portable import PortableEngine
from ..methods.common import initialise
from ..pesims import aperture_and_drift, patterns
from ..pesims.accumulators import unpack_pairs
from ..preprocess.summary import Screened
from ..tiling import cutting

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


def watch_fista(_: object, screened: Screened) -> Convergence:
    """The settings hold the regularizers that were used."""
    start = initialise(aperture_and_drift.calibrate(screened) if screened.context.settings.calibrate else screened)
    context, stack, summary, widefield = start.context, start.stack, start.summary, start.widefield
    xp, backend, plan = context.xp, context.backend, context.plan
    engine, tile = PortableEngine(backend, plan.grids), plan.tiles[len(plan.tiles) // 2]
    (cutout,) = cutting.cutouts(
        context, [tile], summary.moments.mean, patterns.frame_weight(context, summary, widefield.gain)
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
