"""Part 1c: each pattern minimises |frame - h * (o p)|^2 within the illumination's band.

The soft edge S = T^2 / (T^2 + delta), for the illumination OTF T, makes the estimate linear
in the frame. So it is solved for frame - mean, which gives pattern - mean pattern directly.
"""

from __future__ import annotations

from typing import Any

from ..arrays import Array
from ..backends import fourier
from ..backends.base import PatternModel
from ..dataflow.context import Context
from ..planning.tiles import Tile
from ..preprocess.summary import StackSummary
from ..preprocess.transfer import detection_otf, illumination_otf
from ..tiling import cutting
from .second_pass import Cutouts, PatternSource, cutouts, engine_of
from .widefield import Widefield, canvas_fade, on_canvas


def pattern_model(context: Context, delta: float) -> PatternModel:
    grids = context.plan.grids
    detection, illumination = (
        otf(context.backend, context.optics, grids.work, grids.camera, half=False)
        for otf in (detection_otf, illumination_otf)
    )
    soft_edge = context.backend.pointwise(lambda _, otf, delta: otf * otf / (otf * otf + delta), illumination, delta)
    return PatternModel(detection, soft_edge, context.settings.iterations)


def frame_weight(context: Context, summary: StackSummary, gain: Array | None = None) -> Array:
    """What multiplies frame - mean, on the canvas: the fade, the flat field and the levelling gain."""
    canvas, step = context.plan.canvas, context.plan.canvas.upsampling
    fades = (axis.fade() for axis in canvas.axes)
    weight = canvas_fade(context) if gain is None else fourier.weighted(context.backend, gain[::step, ::step], *fades)
    return weight if isinstance(summary.response, float) else weight * on_canvas(context, summary.response)


def levelled_specimen(context: Context, widefield: Widefield) -> Array:
    return context.backend.pointwise(lambda xp, a, b: xp.minimum(a * b, 1), widefield.deconvolved, widefield.gain)


def specimen_on_work_grid(context: Context, specimen: Array, tiles: list[Tile]) -> Array:
    """For tiles of a row. Band-limited again after its clipping, because the work grid would alias anything finer."""
    backend, grids = context.backend, context.plan.grids
    parts = cutting.cut_row(context, specimen, tiles, context.plan.canvas.upsampling)
    band = *fourier.squared_frequencies(backend, grids.work, grids.camera), context.optics.detection_cutoff**2
    spectra = backend.rfft2(parts, grids.work)
    spectra = spectra * backend.pointwise(lambda _, y, x, edge: (y + x < edge).astype(y.dtype), *band)
    images = backend.irfft2(spectra, grids.work).reshape(-1, grids.work[1])
    return backend.pointwise(lambda xp, o: xp.maximum(xp.minimum(o, 1), -1), images).reshape(-1, *grids.work)


def levelled_cutouts(context: Context, summary: StackSummary, widefield: Widefield) -> Cutouts:
    """Each tile of frame - mean, levelled like the specimen."""
    return cutouts(context, summary.moments.mean, frame_weight(context, summary, widefield.gain))


def estimated_patterns(context: Context, widefield: Widefield, delta: float) -> PatternSource:
    engine, specimen = engine_of(context), levelled_specimen(context, widefield)
    model = engine.prepare_model(pattern_model(context, delta))

    def prepared(tiles: list[Tile]) -> list[Any]:
        return [engine.prepare_specimen(image) for image in specimen_on_work_grid(context, specimen, tiles)]

    tiles = cutting.for_all_tiles(context, prepared)
    return PatternSource(lambda tile, frames, _: engine.estimate_patterns(model, tiles[tile], frames))
