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
from ... import tuning
from ...ground import Ground
from ...terms.base import Fit

#: To a cutoff, in which power is averaged.
RINGS = 25
#: In cutoffs: the mean image is believed up to here, and holds only noise beyond.
BELIEVED = 0.9


def _in_rings(ground: Ground, power: Array, shape: Shape) -> tuple[np.ndarray, np.ndarray]:
    """On the host: each coefficient's frequency, and the mean power of its ring."""
    frequency = fourier.radial_frequency(ground.backend.host, shape, ground.grids.extent) * ground.grids.unit
    rings = (frequency * RINGS).astype(int)
    means = np.bincount(rings.ravel(), ground.backend.download(power).ravel()) / np.bincount(rings.ravel()).clip(1)
    return frequency, means[rings]


def mixed(ground: Ground, matrix: np.ndarray, images: Array) -> Array:
    return (ground.backend.upload(matrix) @ images.reshape(len(images), -1)).reshape(-1, *images.shape[1:])


def residuals(fit: Fit) -> Array:
    frames = np.arange(fit.ground.count)
    return (fit.operator.frames(frames) - fit.operator.predict(fit.model, frames)) * fit.ground.inside


def detail_of_the_mean(fit: Fit) -> tuple[Array, float]:
    """Wiener's estimate of the specimen's detail, and the share of signal in one frame's power there.

    A fitted specimen is smoothed, and calls for too strong a wave to make up for that. This one does not.
    """
    ground, model, backend, grids = fit.ground, fit.model, fit.ground.backend, fit.ground.grids
    frames = fit.operator.frames(np.arange(ground.count))[(..., *grids.inside)]
    if model.drifts.any():
        frames = fourier.filtered(
            backend, ground.mirrored(frames), ground.moving_back(model.drifts, ground.binned_shape)
        )
    mean = frames.sum(0) / float(model.gains.sum())
    spectrum = backend.rfft2(mean if model.drifts.any() else ground.mirrored(mean), grids.fine)
    frequency, power = _in_rings(ground, abs(spectrum) ** 2, grids.fine)
    noise = (
        float((ground.variance() * ground.inside).sum()) / math.prod(grids.recorded) / math.prod(ground.binned_shape)
    )
    passed = (
        (1 - noise / ground.count / (power + 1e-30)).clip(0) * (frequency > tuning.OVERLAP) * (frequency < BELIEVED)
    )
    transfer = model.transfer[:, : spectrum.shape[1]]
    detail = backend.irfft2(
        spectrum * transfer.conj() * (backend.upload(passed) / (abs(transfer) ** 2 + 1e-4)), grids.fine
    )
    return detail, float((power / (power + noise))[(frequency > 0.5) & (frequency < 0.8)].mean())


def believed_part(fit: Fit) -> Array:
    ground = fit.ground
    return fourier.filtered(ground.backend, fit.model.specimen, ground.frequency(ground.grids.fine) < BELIEVED)


def weighed(fit: Fit, carriers: Model, images: Array, weight: Array) -> tuple[Array, Array]:
    """The frames of `carriers`, and some `images` of the recorded frames with the specimen at its mean place."""
    ground, drifts = fit.ground, fit.model.drifts
    columns, passed = fit.operator.predict(carriers, np.arange(len(carriers.gains))), ground.high_pass(tuning.OVERLAP)
    columns = fourier.filtered(ground.backend, columns * ground.inside, passed)
    if drifts.any():
        passed = passed * ground.moving_back(drifts, ground.grids.data)
    return columns * weight, fourier.filtered(ground.backend, images, passed) * weight


def even_out_the_sets(fit: Fit, set_means: np.ndarray) -> bool:
    """The sets' means differ by more than the model allows, which says nothing of the detail. That is taken out of the
    frames, at the frequencies where it exceeds the noise. Says whether it does so by more than chance.
    """
    ground, gains = fit.ground, fit.model.gains
    apart = mixed(ground, set_means - np.outer(gains, np.ones(len(gains))) / gains.sum(), residuals(fit))
    spectra = ground.backend.rfft2(apart)
    frequency, power = _in_rings(ground, (abs(spectra) ** 2).mean(0), ground.grids.data)
    excess = (1 - 2 * np.median(power[frequency > BELIEVED]) / (power + 1e-30)).clip(0)
    if (excess * power).sum() < tuning.SETS_DIFFER * power.sum():
        return False
    fit.operator.subtract(
        0, ground.backend.irfft2(spectra * ground.backend.upload(excess), ground.grids.data) * ground.inside
    )
    return True
