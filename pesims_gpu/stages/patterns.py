"""Part 1c: each pattern minimises |frame - h * (o p)|^2 within the illumination's band.

The soft edge S = T^2 / (T^2 + delta), for the illumination OTF T, makes the estimate linear
in the frame. So it is solved for frame - mean, which gives pattern - mean pattern directly.
"""

from __future__ import annotations

from ..arrays import Array
from ..backends import fourier
from ..backends.base import PatternModel
from ..planning.tiles import Tile
from .job import Job
from .survey import Survey
from .tiling import cut
from .transfer import detection_otf, illumination_otf
from .widefield import Widefield, canvas_fade, on_canvas


def pattern_model(job: Job, delta: float) -> PatternModel:
    grids = job.plan.grids
    detection, illumination = (
        otf(job.backend, job.optics, grids.work, grids.camera, half=False) for otf in (detection_otf, illumination_otf)
    )
    return PatternModel(detection, illumination**2 / (illumination**2 + delta), job.settings.iterations)


def frame_weight(job: Job, survey: Survey, gain: Array | None = None) -> Array:
    """What multiplies frame - mean, on the canvas: the fade, the flat field and the levelling gain."""
    weight, step = canvas_fade(job), job.plan.canvas.upsampling
    if gain is not None:
        weight = weight * gain[::step, ::step]
    return weight if isinstance(survey.response, float) else weight * on_canvas(job, survey.response)


def levelled_specimen(job: Job, widefield: Widefield) -> Array:
    return job.xp.minimum(widefield.deconvolved * widefield.gain, 1)


def specimen_on_work_grid(job: Job, specimen: Array, tile: Tile) -> Array:
    """Band-limited again after its clipping, because the work grid would alias anything finer."""
    backend, grids = job.backend, job.plan.grids
    part = cut(job, specimen, tile, job.plan.canvas.upsampling)
    spectrum = fourier.regrid(backend, backend.rfft2(part), part.shape, grids.work)
    band = fourier.radial_frequency(backend, grids.work, grids.camera) < job.optics.detection_cutoff
    return backend.irfft2(spectrum * band, grids.work).clip(-1, 1)
