"""The phases of one stack's waves, from a patch of its frames. It runs on the host.

The mean image shows the specimen's detail, and so what each wave would add to a frame. Each frame is regressed on
that. The calibrated pattern is then moved to fit: each set as a whole, and each frame as far as the evidence allows.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..backends.base import Backend
from ..joint.parameters import NoiseModel
from ..planning.tiles import Tile
from ..preprocess.spectra import taper
from .unmixing import sets_of
from .waves import PlaneWaves

#: A set's move is first sought among this many places along each axis, within its longest period.
TRIED = 25
#: The frames' own moves are believed as far as their chi squared exceeds this many times what chance gives.
DOUBT = 2.0
#: In cycles. After a step on those moves as small as this, the next would not matter.
SETTLED = 0.02


@dataclass(frozen=True, eq=False)
class Patch:
    """
    Attributes:
        bounds: in the field.
        carriers: (2 waves, y, x): the real and the imaginary part of each wave there, on binned pixels.
        detail: the filter that takes the mean image to the specimen's detail.
        seen: the filter by which the camera sees what is believed of a band.
    """

    bounds: Tile
    carriers: np.ndarray
    detail: np.ndarray
    seen: np.ndarray

    @property
    def reach(self) -> float:
        """From its centre to the far side of the field, in binned pixels."""
        far = max(max(span.start, span.canvas - span.start - span.length) + span.length / 2 for span in self.bounds)
        return float(far * self.carriers.shape[1] / self.bounds[0].length)


@dataclass(frozen=True, eq=False)
class Tracked:
    """
    Attributes:
        shifts: of the pattern in each frame, in camera pixels.
        scatter: the part of them by which the frames of a set differ.
        significance: of the least certain set's waves, in standard errors. Their phase is known to its reciprocal.
        expected: what that would be if the waves were there as calibrated.
        slope: the largest sure slope of a wave's phase across the patch, in radians per binned pixel.
    """

    shifts: np.ndarray
    scatter: np.ndarray
    significance: float
    expected: float
    slope: float


def _moves(common: np.ndarray, waves: np.ndarray) -> np.ndarray:
    """The move of a pattern that best turns its waves by the angles of `common`, which also weigh them."""
    if len(waves) == 1:
        return np.asarray(-np.angle(common) * waves[0] / (2 * np.pi * waves[0] @ waves[0]))
    places = np.linspace(-0.65, 0.65, TRIED) / np.hypot(*waves.T).min()
    down, across = (np.exp(2j * np.pi * np.outer(places, k)) for k in waves.T)
    agreement = ((down * common) @ across.T).real
    move = places[np.array(np.unravel_index(agreement.argmax(), agreement.shape))]
    for _ in range(2):
        pull = waves.T @ (common * np.exp(2j * np.pi * waves @ move)).imag
        move = move - np.linalg.lstsq((waves.T * abs(common)) @ waves, pull, rcond=1e-3)[0] / (2 * np.pi)
    return np.asarray(move)


def _slope(columns: np.ndarray, band: np.ndarray, significance: float) -> float:
    """Of one wave's phase, beyond four standard errors. `columns` are its two, and `band` is complex."""
    product, energy, slopes = band * (columns[0] - 1j * columns[1]), (columns * columns).sum(0), []
    for axis in (0, 1):
        sums, weights = product.sum(axis), energy.sum(axis)
        places = np.arange(len(sums)) - weights @ np.arange(len(sums)) / weights.sum()
        spread = np.sqrt(weights @ places**2 / weights.sum()) + 1e-9
        slopes.append(abs((sums @ places / (sums.sum() + 1e-30)).imag) / spread**2 - 4 / (significance * spread + 1e-9))
    return float(max(*slopes, 0))


def track(
    host: Backend, patch: Patch, frames: np.ndarray, gains: np.ndarray, light: PlaneWaves, camera: NoiseModel
) -> Tracked:
    """`frames` are those of the patch, in counts above the offset."""
    frames = frames * (1 / (gains * camera.level)).astype(frames.dtype)[:, None, None]
    waves, amplitudes = light.waves, light.phasors * light.modulation
    shape, sets, mean = frames.shape[1:], sets_of(amplitudes), frames.mean(0)
    window = taper(shape, min(shape) / 8)
    detail = host.filtered(mean * window, patch.detail, shape, shape)
    columns = host.filtered(patch.carriers * detail, patch.seen, shape, shape) * window
    flat, centring = columns.reshape(len(columns), -1), np.eye(len(sets)) - sets @ (sets / sets.sum(0)).T
    normal, right = (flat @ flat.T).astype(float), centring @ (frames.reshape(len(frames), -1) @ flat.T)
    weights = (normal.diagonal()[::2] + normal.diagonal()[1::2]) / 2 + 1e-30
    found = np.linalg.solve(normal + np.diag(0.02 * weights.repeat(2) + 1e-4 * weights.mean()), right.T).T
    free = found[:, ::2] - 1j * found[:, 1::2]

    common, shifts = (free * amplitudes.conj()).sum(0), np.zeros((len(frames), 2))
    members = [(own > 0, (amplitudes[own > 0] != 0).any(0)) for own in sets.T if amplitudes[own > 0].any()]
    for own, held in members:
        shifts[own] = _moves((common * weights)[held] * abs(common[held]), waves[held])

    def fitted(shifts: np.ndarray) -> np.ndarray:
        """Each wave has a size of its own, because the mean's detail is only an estimate."""
        model = amplitudes * np.exp(-2j * np.pi * shifts @ waves.T)
        sizes = (free * model.conj()).real.sum(0) / ((abs(centring @ model) ** 2).sum(0) + 1e-30)
        return np.asarray(model * sizes.clip(0))

    scatter = np.zeros_like(shifts)
    for _ in range(3):
        model = fitted(shifts + scatter)
        curvature = np.einsum("lk,ki,kj->lij", abs(model) ** 2 * weights, waves, waves) * (2 * np.pi) ** 2
        pull = -2 * np.pi * (((free - centring @ model) * model.conj()).imag * weights) @ waves
        ridge = 1e-3 * np.trace(curvature, axis1=1, axis2=2)[:, None, None] * np.eye(2) + 1e-30 * np.eye(2)
        scatter += (step := np.linalg.solve(curvature + ridge, pull[..., None])[..., 0])
        if abs(step @ waves.T).max() < SETTLED:
            break
    model, unknowns = fitted(shifts + scatter), sum(own.sum() * (1 + (held.sum() > 1)) for own, held in members)
    spare = 2 * (len(frames) - len(members)) * len(waves) - unknowns - len(waves)
    energy = flat[0] ** 2
    of_the_camera = camera.dark + camera.gain * max(float(energy @ mean.ravel() / (energy.sum() + 1e-30)), 0)
    noise = max(of_the_camera, (abs(free - centring @ model) ** 2 @ weights).sum() / spare if spare > 0 else 0)
    shifts, scatter = shifts + scatter - centring @ scatter, centring @ scatter
    chi_squared = np.einsum("li,lij,lj->", scatter, curvature, scatter) / noise
    # The regression's own errors follow the phases too, but the frames' moves explain only a small share of those.
    scatter *= max(1 - max(DOUBT * (unknowns - len(members)), spare / 2) / (chi_squared + 1e-30), 0)

    powers = (abs(centring @ fitted(shifts + scatter)) ** 2).sum(0) * weights / noise
    leading = [int((powers * held).argmax()) for _, held in members]
    rows = (centring @ model[:, leading]).conj().T
    parts = (np.r_[rows.real, rows.imag].astype(frames.dtype) @ frames.reshape(len(frames), -1)).reshape(2, -1, *shape)
    slopes = (
        _slope(columns[2 * k : 2 * k + 2], a + 1j * b, powers[k] ** 0.5)
        for k, a, b in zip(leading, *parts, strict=True)
    )
    # Waves in other frames than the calibrated ones raise the misfit, which must not pass for dim light.
    due = (abs(centring @ amplitudes) ** 2).sum(0) * weights / of_the_camera
    found, expected = (min(float(each[held].sum()) for _, held in members) ** 0.5 for each in (powers, due))
    return Tracked(shifts + scatter, scatter, found, expected, max(slopes))
