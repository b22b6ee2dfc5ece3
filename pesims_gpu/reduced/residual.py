"""What the reduced model leaves in each block of the field, and how much of that is a drift.

A few sums of frames should hold only noise. If the specimen moved, they hold the mean image's gradient times its moves.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..arrays import Array
from ..backends import fourier
from ..backends.bands import BLOCK, block_starts
from ..joint.parameters import NoiseModel
from ..planning.tiles import Tile
from .tile import Reduced, ReducedTile

#: The camera's noise is known to within this factor.
NOISE_ERROR = 1.15


@dataclass(frozen=True)
class Residual:
    """On the host, for each block of the field. Powers are over that of one frame's noise.

    Attributes:
        misfit: the power that the model leaves. It is 1 for a perfect fit.
        detail: that of the mean image's departure from the block's own mean.
        drift: of the whole specimen, in PSF widths rms over the frames.
    """

    misfit: np.ndarray
    detail: np.ndarray
    drift: float

    @property
    def unexplained(self) -> float:
        """The misfit beyond the noise's, as a share of the detail."""
        return float(max(self.misfit.mean() - NOISE_ERROR, 0) / (self.detail.mean() + 1e-30))


def moments(tile: ReducedTile, reduced: Reduced, misfits: Array, slopes: Array | None) -> list[Array]:
    """One tile's sums, on the device.

    The drift is measured only if the filters are given that take the mean's `slopes`.
    """
    backend = tile.backend
    found = [backend.block_moments(each, reduced.mean) for each in (reduced.mean[None], misfits)]
    if slopes is not None:
        spectra = backend.pointwise(fourier.product, slopes, reduced.mean_spectrum)
        gradient = backend.irfft2(spectra, tile.binned_shape, tile.band)[(..., *tile.inside)]
        found += [
            backend.block_moments(*each)
            for each in ((gradient, gradient[0]), (misfits, gradient[0]), (misfits, gradient[1]))
        ]
    return found


def _of_a_tile(sums: list[np.ndarray], pixels: int, camera: NoiseModel) -> np.ndarray:
    """The maps of `Residual`. What is even, or follows the mean image, is a matter of haze and of each angle's beam."""
    mean, misfits = (each.astype(float) for each in sums[:2])
    level = mean[0, 0] / pixels
    variance, detail = camera.dark + camera.gain * level.clip(0), (mean[1, 0] - pixels * level**2).clip(1e-30)
    left = misfits[1] - misfits[0] ** 2 / pixels - (misfits[2] - misfits[0] * level) ** 2 / detail
    return np.array([left.mean(0).clip(0), detail]) / (pixels * variance)


def residual_of(
    tiles: list[Tile], fetched: list[np.ndarray], binning: int, frames: int, camera: NoiseModel
) -> Residual:
    """From the `moments` of all tiles, one after another."""
    shape, each = tuple(-(-span.canvas // BLOCK) for span in tiles[0]), len(fetched) // len(tiles)
    maps = np.zeros((2, *shape))
    for index, bounds in enumerate(tiles):
        pixels = min(bounds[0].length // binning, BLOCK) * min(bounds[1].length // binning, BLOCK)
        own, places, sources = _of_a_tile(fetched[index * each :][:each], pixels, camera), [], []
        for span, count in zip(bounds, shape, strict=True):
            centres = np.minimum(np.arange(count) * BLOCK + BLOCK / 2, span.canvas - 1) - span.start
            places.append(np.flatnonzero((centres >= span.core[0]) & (centres < span.core[1])))
            starts = block_starts(span.length // binning) * binning
            sources.append((np.searchsorted(starts, centres[places[-1]], "right") - 1).clip(0))
        maps[:, places[0][:, None], places[1]] = own[:, sources[0][:, None], sources[1]]
    drift = 0.0
    if each > 2:
        yy, xx = sum(own[1].sum((1, 2), dtype=float) for own in fetched[2::each]) + np.full(2, 1e-30)
        y, x = (sum(own[2].sum((1, 2), dtype=float) for own in fetched[first::each]) for first in (3, 4))
        drift = float(np.sqrt(np.sum((y / yy) ** 2 + (x / xx) ** 2) / frames))
    return Residual(maps[0], maps[1], drift)
