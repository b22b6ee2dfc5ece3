"""A close look at pattern estimation: a few patterns of one tile, and FISTA's progress on them."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from .. import pipeline
from ..backends.portable import PortableEngine
from ..stages import patterns, tiling
from ..stages.covariance import unpack_pairs
from ..stages.job import Job
from ..stages.stack import Stack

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


def watch_fista(job: Job, stack: Stack) -> Convergence:
    """`job.settings` hold the regularizers that were used."""
    xp, backend, plan = job.xp, job.backend, job.plan
    survey, widefield = pipeline.look(job, stack)
    engine, tile = PortableEngine(backend, plan.grids), plan.tiles[len(plan.tiles) // 2]
    window = tiling.window(job, tile, survey.moments.mean, patterns.frame_weight(job, survey, widefield.gain))
    specimen = patterns.specimen_on_work_grid(job, patterns.levelled_specimen(job, widefield), tile)
    model = patterns.pattern_model(job, job.settings.regularizers.delta or 1e-3)
    frames = xp.concatenate([engine.spectra(window, batch) for _, batch in stack.batches(FRAMES, 0, FRAMES)])
    residuals = []
    for estimate in engine.fista(model, specimen, frames):
        residuals.append(
            engine.power(frames - model.detection_otf * engine.times_specimen(specimen, estimate.copy())).sum()
        )
    images = backend.download(unpack_pairs(job, estimate, FRAMES))
    inside = [axis.depth(span.indices()) > 0 for axis, span in zip(plan.canvas.axes, tile, strict=True)]
    return Convergence(
        images[:, inside[0]][:, :, inside[1]],
        backend.download(xp.sqrt(xp.stack(residuals) / engine.power(frames).sum())),
    )
