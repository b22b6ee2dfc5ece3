"""What the frames say of the waves: images of the data grid to regress, and the spectra that weigh them.

A wave shows where the specimen's spectrum and its copy overlap. Below that, haze rules, and whatever else the model
lacks. Beyond it, a fitted specimen would only agree with whichever waves it was fitted under.
"""

from __future__ import annotations

import math

import numpy as np

from ....arrays import Array, Shape
from ....backends import fourier
from ....backends.forward import Model
from ....preprocess.spectra import Rings
from ....tiling.nodes import UNDER_A_BELL
from ... import tuning
from ...terms.base import Fit
from ...tile import FitTile

#: To a cutoff, in which power is averaged.
RINGS = 25
#: In cutoffs: the mean image is believed up to here, and holds only noise beyond.
BELIEVED = 0.9
#: The mean's smooth part is mostly haze, so only this share of it is kept. That rules where there is no detail.
SMOOTH_SHARE = 0.05


def _in_rings(tile: FitTile, power: Array, shape: Shape) -> tuple[np.ndarray, np.ndarray]:
    """On the host: each coefficient's frequency, and the mean power of its ring."""
    frequency = fourier.radial_frequency(tile.backend.host, shape, tile.grids.extent) * tile.grids.unit
    return frequency, Rings(frequency * RINGS).smoothed(tile.backend.download(power))


def mixed(tile: FitTile, matrix: np.ndarray, images: Array) -> Array:
    return (tile.backend.upload(matrix) @ images.reshape(len(images), -1)).reshape(-1, *images.shape[1:])


def residuals(fit: Fit) -> Array:
    frames = np.arange(fit.tile.count)
    return (fit.operator.frames(frames) - fit.operator.predict(fit.model, frames)) * fit.tile.inside


def detail_of_the_mean(fit: Fit) -> Array:
    """Wiener's estimate of the specimen's detail."""
    tile, model, backend, grids = fit.tile, fit.model, fit.tile.backend, fit.tile.grids
    frames = fit.operator.frames(np.arange(tile.count))[(..., *grids.inside)]
    if model.drifts.any():
        frames = fourier.filtered(backend, tile.mirrored(frames), tile.moving_back(model.drifts, tile.binned_shape))
    mean = frames.sum(0) / float(model.gains.sum())
    spectrum = backend.rfft2(mean if model.drifts.any() else tile.mirrored(mean), grids.fine)
    frequency, power = _in_rings(tile, abs(spectrum) ** 2, grids.fine)
    noise = float((tile.variance() * tile.inside).sum()) / math.prod(grids.recorded) / math.prod(tile.binned_shape)
    passed = (1 - noise / tile.count / (power + 1e-30)).clip(0) * (frequency < BELIEVED)
    passed *= np.where(frequency > tuning.OVERLAP, 1, SMOOTH_SHARE)
    transfer = model.transfer[:, : spectrum.shape[1]]
    detail = backend.irfft2(
        spectrum * transfer.conj() * (backend.upload(passed) / (abs(transfer) ** 2 + 1e-4)), grids.fine
    )
    return detail


def believed_part(fit: Fit) -> Array:
    tile = fit.tile
    return fourier.filtered(tile.backend, fit.model.specimen, tile.frequency(tile.grids.fine) < BELIEVED)


def weighed(fit: Fit, carriers: Model, images: Array, weight: Array) -> tuple[Array, Array]:
    """The frames of `carriers`, and some `images` of the recorded frames with the specimen at its mean place."""
    tile, drifts = fit.tile, fit.model.drifts
    columns, passed = fit.operator.predict(carriers, np.arange(len(carriers.gains))), tile.high_pass(tuning.OVERLAP)
    columns = fourier.filtered(tile.backend, columns * tile.inside, passed)
    if drifts.any():
        passed = passed * tile.moving_back(drifts, tile.grids.data)
    return columns * weight, fourier.filtered(tile.backend, images, passed) * weight


def beams(fit: Fit, set_means: np.ndarray) -> Array | None:
    """Each frame's beam on the fine grid, or None if noise explains how the sets' smooth parts differ.

    It is the set's mean over what the model expects of it, relative to the other sets' and to its own level.
    """
    tile, frames = fit.tile, np.arange(fit.tile.count)
    rows, sets = np.unique(set_means.round(9), axis=0, return_inverse=True)
    if len(rows) < 2:
        return None
    nodes = tile.nodes(tile.grids.data, tuning.BEAM_SPACING)
    images = fit.operator.frames(frames), fit.operator.predict(fit.model, frames) * tile.inside
    sums = (nodes.gather(mixed(tile, rows, each)) for each in images)
    seen, expected, variance = tile.backend.fetch(*sums, nodes.gather(tile.variance() * tile.inside))
    light = seen.mean(0).clip(0) + 1e-30
    ratios = seen.clip(0) / (expected.clip(0) + 1e-6 * light.mean()) + 1e-6
    ratios /= ratios.mean(0)
    sureness = light**2 / (UNDER_A_BELL * variance * (rows**2).sum(1).mean() + 1e-30) + 1e-30
    departures = ratios / ((ratios * light).sum((1, 2), keepdims=True) / light.sum()).clip(1e-3) - 1
    spread = np.average((departures**2).mean(0) - 2 / sureness, weights=light)
    if spread < tuning.EVEN_BEAMS**2:
        return None
    values = (1 + departures * spread / (spread + 1 / sureness)).clip(0.05)
    spread_out = tile.nodes(tile.grids.fine, tuning.BEAM_SPACING).spread(tile.backend.upload(values / values.mean(0)))
    return spread_out.take(tile.backend.upload(sets.ravel()), 0)


def background_of_sets(fit: Fit, set_means: np.ndarray) -> Array | None:
    """A step on the part of each frame's background that it shares with its set, or None if chance explains that.

    The sets' means may differ by more than the light accounts for, which says nothing of the detail. The step holds
    that difference, at the frequencies where it exceeds the noise.
    """
    tile, gains = fit.tile, fit.model.gains
    residual = fit.data.fitted_residual(fit.model, np.arange(tile.count)) * tile.inside
    spectra = tile.backend.rfft2(mixed(tile, set_means - np.outer(gains, np.ones(len(gains))) / gains.sum(), residual))
    frequency, power = _in_rings(tile, (abs(spectra) ** 2).mean(0), tile.grids.data)
    excess = (1 - 2 * np.median(power[frequency > BELIEVED]) / (power + 1e-30)).clip(0)
    if (excess * power).sum() < tuning.SETS_DIFFER * power.sum():
        return None
    return tile.backend.irfft2(spectra * tile.backend.upload(excess), tile.grids.data) * tile.inside
