"""Part 1c: each pattern minimises |frame - h * (o p)|^2 within the illumination's band.

The soft edge S = T^2 / (T^2 + delta), for the illumination OTF T, makes the estimate linear
in the frame. So it is solved for frame - mean, which gives pattern - mean pattern directly.
"""

from __future__ import annotations

from typing import Any

from ..arrays import Array
from ..backends import fourier
from ..backends.base import PatternModel
from ..planning.tiles import Tile
from ..runtime.context import Context
from ..runtime.second_pass import PatternSource, cutouts, engine_of
from ..runtime.tiling import cut
from .survey import Survey
from .transfer import detection_otf, illumination_otf
from .widefield import Widefield, canvas_fade, on_canvas


def pattern_model(context: Context, delta: float) -> PatternModel:
    grids = context.plan.grids
    detection, illumination = (
        otf(context.backend, context.optics, grids.work, grids.camera, half=False)
        for otf in (detection_otf, illumination_otf)
    )
    return PatternModel(detection, illumination**2 / (illumination**2 + delta), context.settings.iterations)


def frame_weight(context: Context, survey: Survey, gain: Array | None = None) -> Array:
    """What multiplies frame - mean, on the canvas: the fade, the flat field and the levelling gain."""
    weight, step = canvas_fade(context), context.plan.canvas.upsampling
    if gain is not None:
        weight = weight * gain[::step, ::step]
    return weight if isinstance(survey.response, float) else weight * on_canvas(context, survey.response)


def levelled_specimen(context: Context, widefield: Widefield) -> Array:
    return context.xp.minimum(widefield.deconvolved * widefield.gain, 1)


def specimen_on_work_grid(context: Context, specimen: Array, tile: Tile) -> Array:
    """Band-limited again after its clipping, because the work grid would alias anything finer."""
    backend, grids = context.backend, context.plan.grids
    part = cut(context, specimen, tile, context.plan.canvas.upsampling)
    spectrum = fourier.regrid(backend, backend.rfft2(part), part.shape, grids.work)
    band = fourier.radial_frequency(backend, grids.work, grids.camera) < context.optics.detection_cutoff
    return backend.irfft2(spectrum * band, grids.work).clip(-1, 1)


def levelled_cutouts(context: Context, survey: Survey, widefield: Widefield) -> list[Any]:
    """Each tile of frame - mean, levelled like the specimen."""
    return cutouts(context, survey.moments.mean, frame_weight(context, survey, widefield.gain))


def estimated_patterns(context: Context, widefield: Widefield, delta: float) -> PatternSource:
    engine, specimen = engine_of(context), levelled_specimen(context, widefield)
    model = engine.prepare_model(pattern_model(context, delta))
    tiles = [engine.prepare_specimen(specimen_on_work_grid(context, specimen, tile)) for tile in context.plan.tiles]
    return PatternSource(lambda tile, frames, _: engine.estimate_patterns(model, tiles[tile], frames))
