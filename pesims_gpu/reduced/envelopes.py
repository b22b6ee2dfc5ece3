"""Each wave's phase across the whole field, from where its band overlaps the central one."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import scipy.fft
import scipy.ndimage

from ..arrays import Array
from ..planning.tiles import rise
from .separation import Separator

#: In cells: the widths of smoothing among which the data choose, beside none at all.
WIDTHS = (3.0, 1.5, 0.8)
#: A bend must predict the cells better by this share to be believed, and another frequency by a fifth of it.
BETTER = 0.005
#: Another frequency must also stand out by this many standard errors. Among some thousands, chance reaches 4.
SURE = 5.0


def cell_sums(
    separator: Separator, bands: Array, detail: Array, seen: Array, cell: int, shape: tuple[int, ...]
) -> np.ndarray:
    """(waves, y, x): one tile's share of each band's product with the specimen's detail, in each cell of the field.

    `detail` and `seen` are filters on the band's grid, as in `tracking.Patch`.
    """
    tile, backend, count = separator.tile, separator.tile.backend, len(separator.places)
    specimen, seen = backend.filtered(bands[0], detail, tile.band, tile.binned_shape), seen.conj()
    cells = []
    for axis, span in enumerate(tile.bounds):
        places = (np.arange(length := tile.binned_shape[axis]) - tile.grids.before) * tile.grids.binning
        own = np.pad(span.share()[:: tile.grids.binning], (tile.grids.before, length))[:length]
        own = own * rise(np.minimum(places, span.length - places) / (1.5 * span.unit))  # the margin is made up
        member = (((span.start + places) // cell).clip(0, shape[axis] - 1)[:, None] == np.arange(shape[axis])) * own[
            :, None
        ]
        used = member.any(0)
        turns = np.exp(-2j * np.pi * np.outer(separator.places[:, axis], np.arange(length) / length))
        cells.append((used, (turns[..., None] * member[:, used]).astype(np.complex64)))
    (rows, down), (columns, across) = cells
    across, parts = tile.table(np.ascontiguousarray(across).view(np.float32)), []
    for wave in range(count):
        products = backend.filtered(bands[2 + 2 * wave : 4 + 2 * wave], seen, tile.band, tile.binned_shape) * specimen
        parts.append(products.reshape(-1, products.shape[2]) @ across[wave])
    sums = np.array(backend.fetch(*parts), np.float32).view(np.complex64).reshape(count, 2, down.shape[1], -1)
    out = np.zeros((count, *shape), complex)
    out[np.ix_(range(count), rows, columns)] = down.transpose(0, 2, 1) @ (sums[:, 0] + 1j * sums[:, 1])
    return out


@dataclass(frozen=True)
class Envelope:
    """
    Attributes:
        phasors: of each cell, apart from the `slope`, which is in cycles per cell from the first one's centre.
        significance: by how many standard errors the band follows the central one.
    """

    phasors: np.ndarray
    slope: np.ndarray
    significance: float


def _judged(sums: np.ndarray, predicted: np.ndarray) -> tuple[float, float]:
    """How much of the sums lies in phase with a prediction, and that over its standard error."""
    turned = sums * np.exp(-1j * np.angle(predicted))
    return float(turned.real.sum()), float(
        turned.real.sum() / (np.linalg.norm(turned.imag) + 1e-3 * np.linalg.norm(turned) + 1e-30)
    )


def _slope(sums: np.ndarray) -> np.ndarray:
    """The peak of their spectrum, refined by Newton's method."""
    shape = [scipy.fft.next_fast_len(4 * n) for n in sums.shape]
    peak = np.unravel_index(abs(scipy.fft.fft2(sums, shape)).argmax(), shape)
    slope, weights = np.array([np.fft.fftfreq(n)[i] for n, i in zip(shape, peak, strict=True)]), abs(sums).ravel()
    places = np.indices(sums.shape).reshape(2, -1)
    places = places - (places @ weights / (weights.sum() + 1e-30))[:, None]
    for _ in range(2):
        turned = sums.ravel() * np.exp(-2j * np.pi * slope @ places)
        pull = places @ (turned * np.exp(-1j * np.angle(turned.sum()))).imag
        slope += np.linalg.lstsq((places * weights) @ places.T, pull, rcond=1e-3)[0] / (2 * np.pi)
    return slope


def envelope(sums: np.ndarray) -> Envelope:
    """Of one wave. Each cell is predicted from the others, and the model that predicts best is taken."""
    slope, (best, significance) = np.zeros(2), _judged(sums, sums.sum() - sums)
    level = sums * np.exp(-2j * np.pi * np.tensordot(found := _slope(sums), np.indices(sums.shape), 1))
    score, sure = _judged(level, level.sum() - level)
    # A few objects can be brought into phase by some slope, whatever the light.
    if (
        score > best + abs(best) * max(BETTER / 5, SURE / (sure**2 + 1e-9))
        and sure > SURE
        and abs(sums).sum() > SURE * 0.7 * np.linalg.norm(sums)
    ):
        sums, slope, best, significance = level, found, score, sure
    phasors = np.full(sums.shape, sums.sum())
    for width in WIDTHS:
        own = scipy.ndimage.gaussian_filter(np.ones((1, 1)), width, mode="constant")
        # Where the specimen is dark, the phase tends to that of the wider surroundings.
        smooth = (
            scipy.ndimage.gaussian_filter(sums, width, mode="constant")
            + 0.1 * phasors / (abs(phasors) + 1e-30) * abs(sums).mean()
        )
        score, sure = _judged(sums, smooth - own * sums)
        if score > best + BETTER * abs(best) and sure > SURE:
            phasors, best, significance = smooth, score, sure
    return Envelope(np.exp(1j * np.angle(phasors)), slope, significance)
