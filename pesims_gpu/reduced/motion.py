"""Where the specimen moved during a stack by more than its image can bear.

Each frame shows a thing that moves at another place, under another phase, and the image shows it twice or more. The sum
of frames that rises steadily in time then holds the mean image's gradient, times the move.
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
from ..tiling.nodes import UNDER_A_BELL
from . import mosaic
from .model import ReducedModel
from .solvers import STEEPEST
from .source import Source
from .tile import ReducedTile
from .waves import Exposure

#: In PSF widths over a stack. A point splits from a travel of about 0.8 on, which reads as `BEARABLE`[1].
BEARABLE = (0.55, 0.75)
#: The spacing of the nodes at which it is measured, and the chi squared that it must have there.
SPACING, SURE = 1.0, 60.0
#: In PSF widths: the Gaussian that joins the parts of a point that was split.
BLUR = 0.45
#: Below this many cutoffs, the frames differ by their haze.
HAZE = 0.25
#: What the angles differ by otherwise counts against motion this many times. A band's misfit, which cannot be checked
#: so, is divided by it. Set on the real stacks.
OTHER = 2.0
#: Where the detail has this share of its mean power, a move counts half. There the model's errors would pass for one.
FAINT = 0.4
#: Motion over less than this many squared PSF widths is taken for chance.
LEAST_AREA = 6.0


def travel(
    tile: ReducedTile, images: Array, variance: Array, frames: int, steady: bool, without_drift: bool
) -> np.ndarray:
    """At the nodes, in PSF widths, or 0 where it is not sure.

    Args:
        images: on the padded tile: the mean's detail, its slopes along y and x, and one or two misfits. What follows
            the detail itself is a matter of each angle's beam.
        steady: whether the first misfit rises steadily in time. The second then shows what differs for other reasons.
        without_drift: whether to pass over a move of the whole tile.
    """
    nodes, weighted = tile.nodes(tile.binned_shape, SPACING), images[:3] / variance
    sums = np.moveaxis(
        np.array(tile.backend.fetch(*(nodes.gather(each * images) for each in weighted)), float), (0, 1), (2, 3)
    )
    sums = sums[..., 1:, 1:] - sums[..., 1:, :1] * sums[..., :1, 1:] / (sums[..., :1, :1] + 1e-30)
    normal, pulls = sums[..., :2], sums[..., 2:]
    if without_drift:
        pulls = pulls - normal @ np.linalg.lstsq(normal.sum((0, 1)), pulls.sum((0, 1)), rcond=1e-3)[0]
    sureness = np.trace(normal, axis1=2, axis2=3).clip(1e-20)
    explained = (pulls * np.linalg.solve(normal + 0.05 * sureness[..., None, None] * np.eye(2), pulls)).sum(2)
    moved = explained[..., 0] - OTHER * explained[..., 1:].sum(2) if steady else explained.sum(2) / OTHER
    return np.asarray(
        np.sqrt(24 * moved.clip(0) / (frames * (sureness + FAINT * sureness.mean()))) * (moved > SURE * UNDER_A_BELL)
    )


def measure(
    source: Source, model: ReducedModel, exposure: Exposure, camera: NoiseModel, without_drift: bool
) -> np.ndarray:
    """On the camera's grid and on the host: 0 where the image holds, and up to 1 where it does not."""
    backend, tables = source.context.backend, mosaic.tables_of(source, model, True)
    out, filters = np.zeros(source.stack.shape, np.float32), tables.filters

    def one(bounds: Tile, frames: Array, offset: float) -> np.ndarray:
        reducer = tables.reducers[bounds]
        tile, reduced = reducer.tile, reducer.reduce(frames, offset, camera.level, exposure)
        own = reducer.misfits(reduced, reduced.spectrum * filters.wiener)[:2]
        misfits = backend.rfft2(tile.padded(own), tile.band)
        mean = reduced.mean_spectrum[None]
        spectra = backend.xp.concatenate([mean, filters.slopes * mean, misfits]) * tile.table(
            rise(tile.radius / HAZE) * (tile.radius < STEEPEST)
        )
        images = backend.zeros((len(spectra), *tile.binned_shape))
        images[(..., *tile.inside)] = backend.irfft2(spectra, tile.binned_shape, tile.band)[(..., *tile.inside)]
        smooth = backend.irfft2(filters.smoothing * mean[0], tile.binned_shape, tile.band)
        variance = (camera.dark + camera.gain * backend.xp.maximum(smooth, 0)) * model.weights.misfit
        found = travel(tile, images, variance, len(frames), reducer.has_a_trend, without_drift)
        share = scipy.ndimage.maximum_filter(rise((found - BEARABLE[0]) / (BEARABLE[1] - BEARABLE[0])), 3)
        return backend.download(
            tile.without_margin(tile.nodes(tile.grids.extent, SPACING).spread(backend.upload(share)))
        )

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
