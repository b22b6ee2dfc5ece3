"""Separating a stack of waves into its mean and its bands: frame_l = mean + sum_k Re(exp(i phase_lk) band_k)."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..calibration import Illumination
from ..preprocess.summary import Screened
from ..result import DataWarning, JointFit

#: The bands are separated only if that raises their noise by less than this factor over even phases.
MOST_NOISE = 4.0
#: A wave that lies within this share of another's frequency from twice that is its harmonic.
HARMONIC = 0.3


@dataclass(frozen=True)
class Separated:
    """One plane.

    Attributes:
        images: in counts above the offset: the mean, each band's real and imaginary part, and then each set's own
            mean, if there are several sets.
        noise: the variance of the mean and of each band, over that of one frame. It is infinite for a missing band.
        camera: a pixel's dark variance, and the gain on its counts.
        warnings: of the plane's screening.
    """

    images: np.ndarray
    noise: np.ndarray
    camera: tuple[float, float]
    warnings: tuple[DataWarning, ...]


def _sets(phases: np.ndarray) -> np.ndarray:
    """(frames, sets): the frames that hold the same waves, as those of one angle do. They are in the order of time."""
    held = ~np.isnan(phases)
    return (
        np.unique((held @ held.T) | np.eye(len(held), dtype=bool), axis=1)[:, ::-1]
        if held.any()
        else np.ones((len(held), 1), bool)
    )


def sets_of_waves(phases: np.ndarray) -> list[int]:
    return list((np.isfinite(phases).T * 1 @ _sets(phases)).argmax(1).tolist())


def unmixing(phases: np.ndarray) -> np.ndarray:
    """(1 + 2 waves, frames): the mean, and each band's two parts. Rows that these frames cannot give are 0."""
    held, amplitudes = ~np.isnan(phases), np.nan_to_num(np.exp(1j * phases))
    if not held.any():
        return np.r_[np.full((1, len(phases)), 1 / len(phases)), np.zeros((2 * phases.shape[1], len(phases)))]
    sets = _sets(phases) * 1.0
    design = np.c_[sets, np.stack([amplitudes.real, -amplitudes.imag], -1).reshape(len(phases), -1)]
    inverse = np.linalg.pinv(design, 1e-3)
    rows, whole = inverse[sets.shape[1] :], np.isclose((inverse @ design).diagonal(), 1, atol=1e-3)
    quiet = (rows**2).sum(1) * held.sum(0).repeat(2) < 2 * MOST_NOISE
    sound = (whole[sets.shape[1] :] & quiet).reshape(-1, 2).all(1).repeat(2)
    shares = sets.sum(0) * whole[: sets.shape[1]]
    mean = shares @ inverse[: sets.shape[1]] / shares.sum() if shares.any() else np.full(len(phases), 1 / len(phases))
    return np.r_[mean[None], rows * sound[:, None]]


def _centrals(phases: np.ndarray, kept: np.ndarray, mean: np.ndarray) -> np.ndarray:
    """(sets, kept frames): each set's own mean. For a set that has lost frames it is the `mean` of all."""
    sets = _sets(phases).T
    rows = np.tile(mean, (len(sets) * (len(sets) > 1), 1))
    for row, own in zip(rows, sets, strict=False):
        if own[kept].sum() == own.sum():
            row[:] = 0
            row[own[kept]] = unmixing(phases[own][:, np.isfinite(phases[own]).any(0)])[0]
    return rows


def has_bands(fit: JointFit | None) -> bool:
    return bool(fit is not None and len(fit.waves) and unmixing(fit.phases[fit.brightness > 0]).any(1).all())


def phases_of(fit: JointFit | None, light: Illumination | None, frames: int) -> tuple[np.ndarray, np.ndarray]:
    """The waves, and their phases as (frames, waves). Light that cannot be separated has no bands.

    A calibration's steps are better than those of one dim plane. What each band's frames share is found later.
    """
    if light is not None and light.kind == "waves" and fit is not None and len(fit.waves) == len(light.waves):
        phases = np.array(light.phases, float).reshape(-1, len(light.waves))
        if len(phases) and np.isfinite(phases).any(1).all() and unmixing(phases[fit.brightness > 0]).any(1).all():
            return with_harmonics(fit.waves, phases)
    if fit is not None and has_bands(fit):
        return with_harmonics(fit.waves, fit.phases)
    return np.empty((0, 2)), np.empty((frames, 0))


def with_harmonics(waves: np.ndarray, phases: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Three beams make a wave and its second harmonic. That one is weak, and is better told from the first."""
    sets, lengths = np.array(sets_of_waves(phases)), np.hypot(*waves.T)
    members = [np.flatnonzero(sets == each) for each in np.unique(sets)]
    firsts = [own[lengths[own].argmin()] for own in members]
    seconds = [(first, each) for first, own in zip(firsts, members, strict=True) for each in own if each != first]
    are_doubles = [
        min(np.hypot(*(waves[each] - sign * 2 * waves[first])) for sign in (1, -1)) < HARMONIC * lengths[first]
        for first, each in seconds
    ]
    if max(map(len, members), default=0) != 2 or 2 * sum(are_doubles) < len(are_doubles):
        return waves, phases
    whole = np.r_[waves[firsts], 2 * waves[firsts]], np.c_[phases[:, firsts], 2 * phases[:, firsts]]
    return whole if unmixing(whole[1]).any(1).all() else (waves, phases)


def separate(screened: Screened, phases: np.ndarray) -> Separated:
    context, stack, summary, backend = screened.context, screened.stack, screened.summary, screened.context.backend
    rows, total = unmixing(phases[context.damage.kept]), summary.signal.reshape(1, -1)
    variances = (rows**2).sum(1)
    if len(rows) > 1:
        rows, total = np.r_[rows, _centrals(phases, context.damage.kept, rows[0])], 0
        for first, batch in stack.batches(min(context.plan.summary_batch, 16)):
            counts = (backend.as_real(batch) - summary.offset) * summary.response
            total = total + backend.upload(rows[:, first : first + len(batch)]) @ counts.reshape(len(batch), -1)
    variances = np.r_[variances[0], variances[1:].reshape(-1, 2).sum(1)]
    return Separated(
        np.array(backend.download(total)).reshape(-1, *stack.shape),
        np.where(variances > 0, variances, np.inf),
        (summary.noise.dark, summary.noise.gain),
        context.damage.warnings,
    )
