"""Where the specimen moved during a stack by more than its image can bear, and what is done about it.

Each frame shows a thing that moves at another place, under another phase, and the image shows it twice or more.
"""

from __future__ import annotations

import numpy as np
import scipy.ndimage

from ..arrays import Array
from ..backends import fourier
from ..joint.parameters import NoiseModel
from ..planning.grids import fast_length
from ..planning.tiles import Tile, rise
from ..result import DataWarning
from ..tiling import stitching
from . import mosaic
from .model import ReducedModel
from .source import Source
from .travel import SPACING, TileTravel
from .unmixing import sets_of
from .waves import Exposure

#: In PSF widths over a stack. A point splits from a travel of about 0.8 on, which reads as `BEARABLE`[1].
BEARABLE = (0.55, 0.75)
#: In PSF widths: the Gaussian that joins the parts of a point that was split.
BLUR = 0.45
#: Motion over less than this many squared PSF widths is taken for chance.
LEAST_AREA = 6.0


def drift(source: Source, model: ReducedModel, exposure: Exposure, camera: NoiseModel) -> float:
    """In PSF widths over the stack, on the patch, for light in whose residual a drift hardly shows. Otherwise 0."""
    if (bounds := model.patch_bounds) is None or sets_of(model.light.phasors).shape[1] > 1:
        return 0.0
    tables = mosaic.tables_on(source, model, [bounds])
    ((frames, offset),) = source.tiles([bounds])
    return TileTravel(
        tables.reducers[bounds], tables.filters, model.weights, camera, frames, offset, exposure
    ).of_the_whole()


def measure(
    source: Source, model: ReducedModel, exposure: Exposure, camera: NoiseModel, misfit: float, without_drift: bool
) -> np.ndarray:
    """On the camera's grid and on the host: 0 where the image holds, and up to 1 where it does not.

    `misfit` is the noise and the model's errors together, over the noise.
    """
    backend, tables = source.context.backend, mosaic.tables_of(source, model, False)
    out = np.zeros(source.stack.shape, np.float32)

    def one(bounds: Tile, frames: Array, offset: float) -> np.ndarray:
        tile = (reducer := tables.reducers[bounds]).tile
        travel = TileTravel(reducer, tables.filters, model.weights, camera, frames, offset, exposure)
        share = rise((travel.at_nodes(misfit, without_drift) - BEARABLE[0]) / (BEARABLE[1] - BEARABLE[0]))
        share = backend.upload(scipy.ndimage.maximum_filter(share, 3))
        return backend.download(tile.without_margin(tile.nodes(tile.grids.extent, SPACING).spread(share)))

    for bounds, share in zip(tables.tiles, source.each_tile(tables.tiles, one), strict=True):
        stitching.add_tile(backend.host, out, bounds, share, 1)
    return out


def warning(moving: np.ndarray, unit: float, remedy: str) -> DataWarning | None:
    """`moving` is on the camera's grid, which has `unit` pixels to a PSF width."""
    labels, count = scipy.ndimage.label(moving > 0.5)
    if (areas := np.bincount(labels.ravel())[1:]).sum() < LEAST_AREA * unit**2:
        return None
    y, x = scipy.ndimage.center_of_mass(labels == areas.argmax() + 1)
    places = f"at {count} places, the largest around" if count > 1 else "around"
    message = (
        f"things moved during the stack by more than the image can bear, {places} row {y:.0f} and column {x:.0f} "
        f"({areas.sum() / moving.size:.1%} of the field)"
    )
    return DataWarning("motion", message, remedy)


def blurred(source: Source, image: Array, moving: np.ndarray) -> Array:
    """Where it is `moving`. That part of the light is spread, so all of it is kept."""
    backend, samples = source.context.backend, len(image) // len(moving)
    sigma = BLUR * samples / source.context.optics.detection_cutoff
    # Steps in this share would draw the camera's pixels on whatever is bright.
    share = scipy.ndimage.affine_transform(
        moving.clip(0, 1), [1 / samples] * 2, 0, image.shape, order=1, mode="nearest"
    )
    part = image * backend.upload(share)
    rim = round(4 * sigma)
    rows, columns = (np.pad(np.arange(n), (rim, fast_length(n + 2 * rim) - n - rim), "symmetric") for n in image.shape)
    y, x = (
        np.exp(-2 * (np.pi * sigma * f) ** 2)
        for f in fourier.frequencies((len(rows), len(columns)), (len(rows), len(columns)))
    )
    spread = fourier.filtered(backend, backend.gather(part, rows, columns), fourier.outer(backend, y, x))
    return backend.xp.maximum(image - part + spread[rim : rim + len(image), rim : rim + image.shape[1]], 0)
