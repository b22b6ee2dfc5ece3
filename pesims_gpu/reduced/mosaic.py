"""Solving every tile of the field under one model, and putting them together."""

from __future__ import annotations

import math
import operator
from collections.abc import Iterable
from dataclasses import dataclass

from ..arrays import Array, Shape
from ..backends import fourier
from ..backends.base import Backend
from ..dataflow.meter import Meter, Part
from ..joint.parameters import NoiseModel
from ..joint.prior import Prior
from ..planning.tiles import Tile
from ..tiling import stitching
from . import residual, solvers
from .model import ReducedModel
from .source import Source
from .tile import ReducedTile
from .waves import Exposure, PlaneWaves


class Tables:
    """Of each tile of a field. They serve every stack that has the same model."""

    def __init__(self, source: Source, model: ReducedModel, tiles: list[Tile]) -> None:
        backend, self.tiles = source.context.backend, tiles
        # The light's statistics are taken from the middle of the field.
        first = model.reducer(backend, self.tiles[len(self.tiles) // 2])
        self.reducers = {
            each: first if each == first.tile.bounds else model.reducer(backend, each, first) for each in self.tiles
        }
        self.filters = solvers.Filters.of(first, model.weights)


@dataclass(frozen=True)
class Mosaic:
    """
    Attributes:
        images: on the output grid, in counts: the reconstruction, and if they were asked for, both widefield images.
        moments: for each tile, those of `residual`, on the device.
    """

    images: list[Array]
    tiles: list[Tile]
    moments: list[Array]


def _in_counts(xp: Array, image: Array, level: float, least: float) -> Array:
    return xp.maximum(image * level, least)


def filtered(
    tile: ReducedTile, spectrum: Array, grid: Shape, level: float, upsampling: int, least: float = -math.inf
) -> Array:
    """An image of the output grid, in counts."""
    shape = tile.grids.extent[0] * upsampling, tile.grids.extent[1] * upsampling
    return tile.backend.pointwise(
        _in_counts, tile.without_margin(tile.backend.irfft2(spectrum, shape, grid)), level, least
    )


def tables_on(source: Source, model: ReducedModel, tiles: list[Tile]) -> Tables:
    kept: dict[object, Tables] = source.context.backend.kept(model.weights, dict)
    if (key := tuple(tiles)) not in kept:
        kept[key] = Tables(source, model, tiles)
    return kept[key]


def tables_of(source: Source, model: ReducedModel, linear: bool) -> Tables:
    """Of the whole field."""
    return tables_on(source, model, source.layout(linear and isinstance(model.light, PlaneWaves)))


def stitched(
    backend: Backend, tiles: list[Tile], solved: Iterable[tuple[list[Array], list[Array]]], upsampling: int
) -> Mosaic:
    """From each tile's images and moments."""
    wholes: list[Array] = []
    moments: list[Array] = []
    for bounds, (images, own) in zip(tiles, solved, strict=True):
        moments += own
        if len(tiles) == 1:
            wholes = images
            continue
        wholes = wholes or [backend.zeros(tuple(span.canvas * upsampling for span in bounds)) for _ in images]
        for whole, image in zip(wholes, images, strict=True):
            stitching.add_tile(backend, whole, bounds, image, upsampling)
    return Mosaic(wholes, tiles, moments)


def solve(
    source: Source,
    model: ReducedModel,
    exposure: Exposure,
    camera: NoiseModel,
    prior: Prior | None,
    meter: Meter,
    share: float = 1.0,
    live: bool = False,
) -> Mosaic:
    """The linear image if there is no `prior`. It takes that `share` of the `meter`.

    If it is `live`, it makes the widefield images too, and does not measure motion.
    """
    backend, upsampling = source.context.backend, source.context.plan.canvas.upsampling
    tables = tables_of(source, model, prior is None)
    filters, light = tables.filters, (model.light.contrast, 1 - model.haze)

    def one(bounds: Tile, frames: Array, offset: float) -> tuple[list[Array], list[Array]]:
        reducer, part = tables.reducers[bounds], Part(meter, share / len(tables.tiles), sum(solvers.rounds(light[0])))
        tile, reduced = reducer.tile, reducer.reduce(frames, offset, camera.level, exposure)
        linear = backend.pointwise(fourier.product, reduced.spectrum, filters.wiener)

        def image() -> Array:
            if prior is None:
                return filtered(tile, linear, tile.grids.fine, camera.level, upsampling)
            fit = solvers.PositiveFit(reducer, filters, reduced.spectrum, reduced.mean_spectrum, camera, light, prior)
            notched = backend.pointwise(fourier.product, reduced.spectrum, filters.notch)
            fit.aim_at(backend.irfft2(notched, tile.grids.fine), model.weights.misfit)
            for steps in solvers.rounds(light[0]):
                fit.take_round(steps, part)
            return tile.onto_output_grid(fit.specimen.root * camera.level**0.5, upsampling)

        def widefield(transfer: Array, least: float) -> Array:
            return filtered(tile, reduced.mean_spectrum * transfer, tile.band, camera.level, upsampling, least)

        def moments() -> list[Array]:
            return residual.moments(tile, reduced, reducer.misfits(reduced, linear), None if live else filters.slopes)

        tasks = [
            image,
            lambda: widefield(filters.centring, -math.inf),
            lambda: widefield(filters.deconvolving, 0.0),
            moments,
        ]
        *images, sums = backend.each(operator.call, tasks) if live else [image(), moments()]
        part.finish()
        return images, sums

    return stitched(backend, tables.tiles, source.each_tile(tables.tiles, one), upsampling)
