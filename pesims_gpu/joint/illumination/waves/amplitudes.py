"""From each frame's measured amplitudes to waves that a microscope could make. All are complex, (frames, waves).

A set is the frames that hold the same waves: one angle. Its mean image depends on its polarisation and its dust, so
only the changes within a set are believed.
"""

from __future__ import annotations

import numpy as np

from ... import tuning

#: The sine of the widest angle between waves of one direction.
PARALLEL = 0.06
#: The light is checked for positivity at so many places, and may dip this far, since its faint waves are missing.
PLACES, LEAST_LIGHT = 256, -0.1


def directions(waves: np.ndarray) -> np.ndarray:
    """For each two waves, whether they are parallel."""
    angles = np.arctan2(*waves.T)
    return np.asarray(abs(np.sin(angles[:, None] - angles)) < PARALLEL)


def find_sets(free: np.ndarray, waves: np.ndarray) -> np.ndarray:
    """Which frames hold which waves. Under fringes and lines each frame holds one direction, and little of others."""
    power, parallel = abs(free) ** 2, directions(waves)
    along = power @ parallel
    if np.median(along.max(1) / (power.sum(1) + 1e-30)) > tuning.ONE_DIRECTION:
        return np.asarray(parallel[along.argmax(1)])
    held = power > tuning.HELD**2 * np.sort(power, 0)[-3:].mean(0)
    # With two sets or more, half of the table would be empty. A few gaps are errors of the amplitudes.
    return np.asarray(held | (held.mean() > 0.75))


def set_means(held: np.ndarray, gains: np.ndarray) -> np.ndarray:
    """The matrix that gives each frame its share of its set's mean."""
    together = (held @ held.T) | ~held.any()
    return np.asarray(together * gains[:, None] / (together @ gains + 1e-30)[:, None])


def centred(amplitudes: np.ndarray, held: np.ndarray) -> np.ndarray:
    return np.asarray((amplitudes - (amplitudes * held).sum(0) / held.sum(0).clip(1)) * held)


def on_circles(free: np.ndarray, held: np.ndarray) -> np.ndarray:
    """What a wave's amplitudes share follows from their having one strength, with a leaning towards even phases."""
    out = centred(free, held)
    for points, frames in zip(out.T, held.T, strict=True):
        if frames.any():
            terms, squares = 2 * np.c_[points.real, points.imag][frames], abs(points[frames]) ** 2
            normal = terms.T @ terms + np.eye(2) * (tuning.EVEN_PHASES * squares.sum() + 1e-30)
            points[frames] -= np.linalg.solve(normal, terms.T @ (squares - squares.mean())) @ (1, 1j)
    return out


def strengths_of(amplitudes: np.ndarray, held: np.ndarray) -> np.ndarray:
    return np.asarray(abs(amplitudes).sum(0) / held.sum(0).clip(1))


def positive(amplitudes: np.ndarray, waves: np.ndarray, centre: np.ndarray, held: np.ndarray) -> np.ndarray:
    """Weakened, set by set, as far as the light around a place would otherwise be negative."""
    reach = 1 / np.hypot(*waves.T).min()
    places = centre + np.random.default_rng(0).uniform(-reach, reach, (PLACES, 2))
    lowest = -(amplitudes @ np.exp(2j * np.pi * waves @ places.T)).real.min(1)
    lowest = set_means(held, np.ones(len(held))) @ lowest
    return np.asarray(amplitudes * ((1 - LEAST_LIGHT) / lowest.clip(1 - LEAST_LIGHT))[:, None])
