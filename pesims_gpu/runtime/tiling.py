"""Cutting tiles from the canvas, and stitching them back."""

from __future__ import annotations

import functools
import itertools
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from ..arrays import Array, Shape
from ..backends import fourier
from ..backends.base import Cutout
from ..planning.tiles import Span, Tile, rise
from .context import Context

#: On the CPU, small tiles are resampled together up to this size, so that little of the time is Python's.
GROUP_SAMPLES = 1 << 19


def cut(context: Context, image: Array, tile: Tile, samples: int) -> Array:
    """A tile of a canvas image that has `samples` to a camera pixel, faded out in its halo."""
    if all(span.whole for span in tile):
        return image
    (y, x), fades = tile, (tile[0].fade(samples), tile[1].fade(samples))
    return context.backend.gather(image, y.indices(samples), x.indices(samples), fades)


def cutout(context: Context, tile: Tile, mean: Array, weight: Array) -> Cutout:
    """`mean` is a camera image, and `weight` a canvas image on the camera's grid."""
    rows, columns = (axis.sources()[span.indices()] for axis, span in zip(context.plan.canvas.axes, tile, strict=True))
    return Cutout(rows, columns, fourier.take(context.backend, mean, rows, columns), cut(context, weight, tile, 1))


def depth_profiles(context: Context, tile: Tile | None, shape: Shape, rim: float) -> list[np.ndarray]:
    """Along each axis of a grid over a tile, or the whole canvas: 0 outside the field, 1 from `rim` widths in."""
    canvas, along = context.plan.canvas, []
    for index, axis in enumerate(canvas.axes):
        start, length = (0, axis.length) if tile is None else (tile[index].start, tile[index].length)
        position = start + np.arange(shape[index]) * (length / shape[index])
        along.append(rise(axis.depth(position) / (rim * canvas.unit)))
    return along


def depth_weight(context: Context, tile: Tile | None, shape: Shape, rim: float) -> Array:
    return fourier.outer(context.backend, *depth_profiles(context, tile, shape, rim))


@functools.lru_cache(maxsize=256)
def _runs(span: Span, samples: int) -> list[tuple[slice, slice]]:
    """The part of a tile that counts, as slices of the tile and of the canvas, split where it wraps round."""
    (counted,) = np.nonzero(span.share(samples))
    places = span.indices(samples)
    runs = np.split(counted, np.nonzero(np.diff(places[counted]) < 0)[0] + 1)
    return [(slice(int(r[0]), int(r[-1]) + 1), slice(int(places[r[0]]), int(places[r[-1]]) + 1)) for r in runs]


def _share(context: Context, tile: Tile, images: Array, samples: int) -> Array:
    return fourier.weighted(context.backend, images, tile[0].share(samples), tile[1].share(samples))


def _add_share(canvas_images: Array, tile: Tile, share: Array, samples: int) -> None:
    for rows, canvas_rows in _runs(tile[0], samples):
        for columns, canvas_columns in _runs(tile[1], samples):
            canvas_images[..., canvas_rows, canvas_columns] += share[..., rows, columns]


def add_tile(context: Context, canvas_images: Array, tile: Tile, images: Array, samples: int) -> None:
    """Add a tile's share of periodic images on any grid to canvas images with `samples` to a camera pixel."""
    images = fourier.resample(context.backend, images, (tile[0].length * samples, tile[1].length * samples))
    _add_share(canvas_images, tile, _share(context, tile, images, samples), samples)


def _groups(context: Context) -> list[range]:
    """Of the tiles' indices."""
    samples, count = math.prod(context.plan.grids.camera) * context.plan.canvas.upsampling**2, len(context.plan.tiles)
    size = max(GROUP_SAMPLES // samples, 1) if context.backend.host is context.backend else 1
    return [range(first, min(first + size, count)) for first in range(0, count, size)]


def for_all_tiles(context: Context, prepare: Callable[[list[Tile]], list[Any]]) -> list[Any]:
    """What `prepare` makes for each tile. It is given a group at a time."""
    groups = [context.plan.tiles[group.start : group.stop] for group in _groups(context)]
    return [each for made in context.backend.each(prepare, groups) for each in made]


def stacked(context: Context, images: list[Array]) -> Array:
    return images[0][None] if len(images) == 1 else context.xp.stack(images)


def stitch(context: Context, image_of: Callable[[int], Array], shape: Shape) -> Array:
    """One image of the canvas with `shape` samples, from the image of each tile."""
    backend, canvas, tiles = context.backend, context.plan.canvas, context.plan.tiles
    if len(tiles) == 1:
        return fourier.resample(backend, image_of(0), shape)
    out = backend.zeros(canvas.output_shape)  # the one grid that tiles and canvas share
    samples = canvas.upsampling
    grid = tiles[0][0].length * samples, tiles[0][1].length * samples

    def shares(group: range) -> list[tuple[Tile, Array]]:
        images = fourier.resample(backend, stacked(context, [image_of(index) for index in group]), grid)
        own = tiles[group.start : group.stop]
        return [(tile, _share(context, tile, image, samples)) for tile, image in zip(own, images, strict=True)]

    for tile, share in itertools.chain.from_iterable(backend.map(shares, _groups(context))):
        _add_share(out, tile, share, samples)
    return fourier.resample(backend, out, shape)
