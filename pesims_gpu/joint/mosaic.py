"""Fitting every tile of the field under a calibrated light, and putting them together."""

from __future__ import annotations

import dataclasses

from ..dataflow.meter import Part
from ..optics import pupil
from ..planning import fit_tiles
from ..planning.fit_tiles import FitGrids, Tile
from ..tiling import stitching
from .field import TILE_STEPS, Field, TileFrames
from .parameters import Fitted
from .recognition import RegionFit


class Mosaic:
    """The images of `Fitted`, over the whole field."""

    def __init__(self, field: Field) -> None:
        self._context, (height, width) = field.context, field.stack.shape
        backend, upsampling = field.context.backend, field.context.plan.canvas.upsampling
        self.image = backend.xp.zeros((height * upsampling, width * upsampling), backend.real)
        self.pattern, self.residual = (backend.xp.zeros((height, width), backend.real) for _ in range(2))
        self.terms: frozenset[str] = frozenset()
        self.steps = 0

    def add(self, bounds: Tile, fitted: Fitted) -> None:
        wholes, parts = (self.image, self.pattern, self.residual), (fitted.image, fitted.pattern, fitted.residual)
        for whole, part in zip(wholes, parts, strict=True):
            stitching.add_tile(self._context.backend, whole, bounds, part, len(whole) // bounds[0].canvas)
        self.terms, self.steps = self.terms | fitted.terms, max(self.steps, fitted.steps)


def fit_field(field: Field, region: RegionFit) -> Mosaic:
    context, plan, mosaic = field.context, field.context.plan, Mosaic(field)
    region.part.finish()
    if region.share == 1:
        mosaic.add(region.bounds, region.fitted)
        return mosaic
    longest = plan.longest_tile
    if context.settings.memory_limit is not None:  # the plan knew only the stated optics, and finer grids need more
        reach = pupil.reach(region.light.parameters.pupil, context.optics)
        stated, own = (FitGrids.of(region.bounds, context.optics, *each) for each in ((), (reach, region.light.finest)))
        longest *= min(stated.fine[0] / own.fine[0], 1)
    everything = fit_tiles.tiles(field.stack.shape, context.optics, longest)

    def fit(recorded: TileFrames) -> Fitted:
        part = Part(field.meter, (1 - region.share) / len(everything), TILE_STEPS)
        fitted = region.light.fit(field, dataclasses.replace(recorded, part=part), region.fitted)
        part.finish()
        return fitted

    for first in range(0, len(everything), plan.tiles_loaded):
        group = everything[first : first + plan.tiles_loaded]
        share_out = context.backend.map if plan.tiles_apart and len(group) > 1 else map
        for index, fitted in enumerate(share_out(fit, field.load(group))):
            mosaic.add(group[index], fitted)
    return mosaic
