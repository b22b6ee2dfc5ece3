"""Separating a stack of waves into its mean and its bands: frame_l = mean + sum_k Re(exp(i phase_lk) band_k)."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..calibration import Illumination
from ..preprocess.summary import Screened
from ..result import DataWarning, JointFit

#: The bands are separated only if that raises their noise by less than this factor over even phases.
MOST_NOISE = 4.0


@dataclass(frozen=True)
class Separated:
    """One plane.

    Attributes:
        images: the mean, and then each band's real and imaginary part, in counts above the offset.
        noise: the variance of the mean and of each band, over that of one frame. It is infinite for a missing band.
        camera: a pixel's dark variance, and the gain on its counts.
        warnings: of the plane's screening.
    """

    images: np.ndarray
    noise: np.ndarray
    camera: tuple[float, float]
    warnings: tuple[DataWarning, ...]


def unmixing(phases: np.ndarray) -> np.ndarray:
    """(1 + 2 waves, frames): the mean, and each band's two parts. Rows that these frames cannot give are 0."""
    held, amplitudes = ~np.isnan(phases), np.nan_to_num(np.exp(1j * phases))
    if not held.any():
        return np.r_[np.full((1, len(phases)), 1 / len(phases)), np.zeros((2 * phases.shape[1], len(phases)))]
    sets = np.unique((held @ held.T) | np.eye(len(held), dtype=bool), axis=1) * 1.0
    design = np.c_[sets, np.stack([amplitudes.real, -amplitudes.imag], -1).reshape(len(phases), -1)]
    inverse = np.linalg.pinv(design, 1e-3)
    rows, whole = inverse[sets.shape[1] :], np.isclose((inverse @ design).diagonal(), 1, atol=1e-3)
    quiet = (rows**2).sum(1) * held.sum(0).repeat(2) < 2 * MOST_NOISE
    sound = (whole[sets.shape[1] :] & quiet).reshape(-1, 2).all(1).repeat(2)
    shares = sets.sum(0) * whole[: sets.shape[1]]
    mean = shares @ inverse[: sets.shape[1]] / shares.sum() if shares.any() else np.full(len(phases), 1 / len(phases))
    return np.r_[mean[None], rows * sound[:, None]]


def has_bands(fit: JointFit | None) -> bool:
    return bool(fit is not None and len(fit.waves) and unmixing(fit.phases[fit.brightness > 0]).any(1).all())


def phases_of(fit: JointFit | None, light: Illumination | None, frames: int) -> np.ndarray:
    """(frames, bands). Light that cannot be separated has no bands.

    A calibration's steps are better than those of one dim plane. What each band's frames share is found later.
    """
    if light is not None and light.kind == "waves" and fit is not None and len(fit.waves) == len(light.waves):
        phases = np.array(light.phases, float).reshape(-1, len(light.waves))
        if len(phases) and np.isfinite(phases).any(1).all() and unmixing(phases[fit.brightness > 0]).any(1).all():
            return phases
    return fit.phases if fit is not None and has_bands(fit) else np.empty((frames, 0))


def separate(screened: Screened, phases: np.ndarray) -> Separated:
    context, stack, summary, backend = screened.context, screened.stack, screened.summary, screened.context.backend
    rows, total = unmixing(phases[context.damage.kept]), summary.signal.reshape(1, -1)
    if len(rows) > 1:
        total = 0
        for first, batch in stack.batches(min(context.plan.summary_batch, 16)):
            counts = (backend.as_real(batch) - summary.offset) * summary.response
            total = total + backend.upload(rows[:, first : first + len(batch)]) @ counts.reshape(len(batch), -1)
    variances = (rows**2).sum(1)
    variances = np.r_[variances[0], variances[1:].reshape(-1, 2).sum(1)]
    return Separated(
        np.array(backend.download(total)).reshape(-1, *stack.shape),
        np.where(variances > 0, variances, np.inf),
        (summary.noise.dark, summary.noise.gain),
        context.damage.warnings,
    )
