"""Cutting the tiles of the paper's method from the canvas, and gathering their images."""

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
from ..dataflow.context import Context
from ..planning.tiles import Span, Tile, rise
from .stitching import add_share, add_tile

#: On the CPU, small tiles are resampled together up to this size, so that little of the time is Python's.
GROUP_SAMPLES = 3 << 18


@functools.lru_cache(maxsize=64)
def _side_by_side(spans: tuple[Span, ...], samples: int) -> list[np.ndarray]:
    """The indices, fades and shares of some spans, joined."""
    return [np.concatenate([part(span, samples) for span in spans]) for part in (Span.indices, Span.fade, Span.share)]


def _apart(joined: Array, count: int) -> Array:
    """A view as (tiles, y, x)."""
    return joined.reshape(len(joined), count, -1).swapaxes(0, 1) if count > 1 else joined[None]


def cut_row(context: Context, image: Array, tiles: list[Tile], samples: int) -> Array:
    """Tiles of one row of a canvas image that has `samples` to a camera pixel, each faded out in its halo."""
    y, x = tiles[0]
    if y.whole and x.whole:
        return image[None]
    columns, fade, _ = _side_by_side(tuple(x for _, x in tiles), samples)
    return _apart(context.backend.gather(image, y.indices(samples), columns, (y.fade(samples), fade)), len(tiles))


def cut(context: Context, image: Array, tile: Tile, samples: int) -> Array:
    return cut_row(context, image, [tile], samples)[0]


def cutouts(context: Context, tiles: list[Tile], mean: Array, weight: Array) -> list[Cutout]:
    """Of one row. `mean` is a camera image, and `weight` a canvas image on the camera's grid."""
    down, across = context.plan.canvas.axes
    rows = down.sources()[tiles[0][0].indices()]
    columns = across.sources()[_side_by_side(tuple(x for _, x in tiles), 1)[0]]
    means = _apart(fourier.take(context.backend, mean, rows, columns), len(tiles))
    maps = zip(columns.reshape(len(tiles), -1), means, cut_row(context, weight, tiles, 1), strict=True)
    return [Cutout(rows, *each) for each in maps]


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


def _groups(context: Context) -> list[range]:
    """Of the tiles' indices, each within one row."""
    tiles, samples = context.plan.tiles, math.prod(context.plan.grids.camera) * context.plan.canvas.upsampling**2
    size = max(GROUP_SAMPLES // samples, 1) if context.backend.host is context.backend else 1
    starts = [index for index, tile in enumerate(tiles) if index == 0 or tile[0] != tiles[index - 1][0]]
    rows = itertools.pairwise([*starts, len(tiles)])
    return [range(first, min(first + size, stop)) for start, stop in rows for first in range(start, stop, size)]


def for_all_tiles(context: Context, prepare: Callable[[list[Tile]], list[Any]]) -> list[Any]:
    """What `prepare` makes for each tile. It is given some of one row at a time."""
    groups = [context.plan.tiles[group.start : group.stop] for group in _groups(context)]
    return [each for made in context.backend.each(prepare, groups) for each in made]


def stitch(context: Context, image_of: Callable[[int], Array], shape: Shape) -> Array:
    """One image of the canvas with `shape` samples, from the image of each tile."""
    backend, canvas, tiles = context.backend, context.plan.canvas, context.plan.tiles
    if len(tiles) == 1:
        return fourier.resample(backend, image_of(0), shape)
    out = backend.zeros(canvas.output_shape)  # the one grid that tiles and canvas share
    samples = canvas.upsampling
    grid = tiles[0][0].length * samples, tiles[0][1].length * samples

    if backend.host is not backend:
        for index, tile in enumerate(tiles):
            add_tile(backend, out, tile, image_of(index), samples)
        return fourier.resample(backend, out, shape)

    def shares(group: range) -> list[tuple[Tile, Array]]:
        images = fourier.resample(backend, np.stack([image_of(index) for index in group]), grid)
        own = tiles[group.start : group.stop]
        images *= own[0][0].share(samples)[:, None].astype(images.dtype)
        images *= _side_by_side(tuple(x for _, x in own), samples)[2].reshape(len(own), 1, -1).astype(images.dtype)
        return list(zip(own, images, strict=True))

    def add(row: list[tuple[Tile, Array]]) -> None:
        while row:
            add_share(out, *row.pop(), samples)

    made = itertools.chain.from_iterable(backend.each(shares, _groups(context)))
    rows = [list(row) for _, row in itertools.groupby(made, lambda each: each[0][0])]
    # Rows that lie two apart do not overlap, though the last may wrap round to the first.
    for phase in (slice(0, -1, 2), slice(1, -1, 2), slice(-1, None)):
        backend.each(add, rows[phase])
    del made
    return fourier.resample(backend, out, shape)
