"""Adding overlapping tiles into one image, cross-faded so that their weights sum to 1 everywhere."""

from __future__ import annotations

import functools

import numpy as np

from ..arrays import Array
from ..backends import fourier
from ..backends.base import Backend
from ..planning.tiles import Span, Tile


@functools.lru_cache(maxsize=256)
def _runs(span: Span, samples: int) -> list[tuple[slice, slice]]:
    """The part of a tile that counts, as slices of the tile and of the canvas, split where it wraps round."""
    (counted,) = np.nonzero(span.share(samples))
    places = span.indices(samples)
    runs = np.split(counted, np.nonzero(np.diff(places[counted]) < 0)[0] + 1)
    return [(slice(int(r[0]), int(r[-1]) + 1), slice(int(places[r[0]]), int(places[r[-1]]) + 1)) for r in runs]


def add_share(canvas_images: Array, tile: Tile, share: Array, samples: int) -> None:
    """`share` is a tile's image, already multiplied by its weight in the cross-fade."""
    for rows, canvas_rows in _runs(tile[0], samples):
        for columns, canvas_columns in _runs(tile[1], samples):
            canvas_images[..., canvas_rows, canvas_columns] += share[..., rows, columns]


def add_tile(backend: Backend, canvas_images: Array, tile: Tile, images: Array, samples: int) -> None:
    """Add a tile's share of periodic images on any grid to canvas images with `samples` to a camera pixel."""
    images = fourier.resample(backend, images, (tile[0].length * samples, tile[1].length * samples))
    share = fourier.weighted(backend, images, tile[0].share(samples), tile[1].share(samples))
    add_share(canvas_images, tile, share, samples)
