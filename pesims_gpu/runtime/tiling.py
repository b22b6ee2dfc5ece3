"""Cutting tiles from the canvas, and stitching them back."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np

from ..arrays import Array, Shape
from ..backends import fourier
from ..backends.base import Cutout
from ..planning.tiles import Span, Tile, rise
from .context import Context


def cut(context: Context, image: Array, tile: Tile, samples: int) -> Array:
    """A tile of a canvas image that has `samples` to a camera pixel, faded out in its halo."""
    if all(span.whole for span in tile):
        return image
    part = fourier.take(context.backend, image, *(span.indices(samples) for span in tile))
    return part * fourier.outer(context.backend, *(span.fade(samples) for span in tile))


def cutout(context: Context, tile: Tile, mean: Array, weight: Array) -> Cutout:
    """`mean` is a camera image, and `weight` a canvas image on the camera's grid."""
    rows, columns = (axis.sources()[span.indices()] for axis, span in zip(context.plan.canvas.axes, tile, strict=True))
    return Cutout(rows, columns, fourier.take(context.backend, mean, rows, columns), cut(context, weight, tile, 1))


def depth_weight(context: Context, tile: Tile | None, shape: Shape, rim: float) -> Array:
    """On a grid over a tile, or the whole canvas: 0 outside the field, rising to 1 at `rim` PSF widths inside it."""
    canvas, along = context.plan.canvas, []
    for index, axis in enumerate(canvas.axes):
        start, length = (0, axis.length) if tile is None else (tile[index].start, tile[index].length)
        position = start + np.arange(shape[index]) * (length / shape[index])
        along.append(rise(axis.depth(position) / (rim * canvas.unit)))
    return fourier.outer(context.backend, *along)


def _runs(span: Span, samples: int) -> list[tuple[slice, slice]]:
    """The part of a tile that counts, as slices of the tile and of the canvas, split where it wraps round."""
    (counted,) = np.nonzero(span.share(samples))
    places = span.indices(samples)
    runs = np.split(counted, np.nonzero(np.diff(places[counted]) < 0)[0] + 1)
    return [(slice(int(r[0]), int(r[-1]) + 1), slice(int(places[r[0]]), int(places[r[-1]]) + 1)) for r in runs]


def add_tile(context: Context, canvas_images: Array, tile: Tile, images: Array, samples: int) -> None:
    """Add a tile's share of periodic images on any grid to canvas images with `samples` to a camera pixel."""
    images = fourier.resample(context.backend, images, (tile[0].length * samples, tile[1].length * samples))
    images = images * fourier.outer(context.backend, *(span.share(samples) for span in tile))
    for rows, canvas_rows in _runs(tile[0], samples):
        for columns, canvas_columns in _runs(tile[1], samples):
            canvas_images[..., canvas_rows, canvas_columns] += images[..., rows, columns]


def stitch(context: Context, images: Iterable[Array], shape: Shape) -> Array:
    """One image of the canvas with `shape` samples, from one image of each tile."""
    canvas, tiles = context.plan.canvas, context.plan.tiles
    if len(tiles) == 1:
        return fourier.resample(context.backend, next(iter(images)), shape)
    out = context.xp.zeros(canvas.output_shape, context.backend.real)  # the one grid that tiles and canvas share
    for tile, image in zip(tiles, images, strict=True):
        add_tile(context, out, tile, image, canvas.upsampling)
    return fourier.resample(context.backend, out, shape)
