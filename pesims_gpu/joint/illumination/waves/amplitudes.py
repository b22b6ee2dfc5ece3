"""From each frame's measured amplitudes to waves that a microscope could make. All are complex, (frames, waves).

A set is the frames that hold the same waves: one angle. Its mean image depends on its polarisation and its dust, so
only the changes within a set are believed.
"""

from __future__ import annotations

import numpy as np

from ... import tuning
from .sets import same_set

#: The light is checked for positivity at so many places, and may dip this far, since its faint waves are missing.
PLACES, LEAST_LIGHT = 256, -0.1
#: Steps of phase count as equal until their departure has this many times the power that noise would give it.
UNEVEN = 3.0


def set_means(held: np.ndarray, gains: np.ndarray) -> np.ndarray:
    """The matrix that gives each frame its share of its set's mean."""
    together = same_set(held)
    return np.asarray(together * gains[:, None] / (together @ gains + 1e-30)[:, None])


def centred(amplitudes: np.ndarray, held: np.ndarray) -> np.ndarray:
    return np.asarray((amplitudes - (amplitudes * held).sum(0) / held.sum(0).clip(1)) * held)


def _noise(free: np.ndarray, held: np.ndarray) -> float:
    """The variance of an amplitude, from the frames that lack its wave. It is 0 if all frames hold all waves."""
    means = set_means(held, np.ones(len(held)))
    spare = (1 - means.diagonal()) @ (~held).sum(1)
    return float((abs(free - means @ free)[~held] ** 2).sum() / max(spare, 1))


def _evened(points: np.ndarray, noise: float) -> np.ndarray:
    """Equal steps of phase, and as much of the departure from them as stands out of the noise (James and Stein)."""
    harmonics = np.fft.fft(points)
    best = int(abs(harmonics).argmax())
    even = np.fft.ifft(harmonics * (np.arange(len(points)) == best))
    departure = float((abs(points - even) ** 2).sum()) + 1e-30
    return np.asarray(even + (points - even) * max(1 - UNEVEN * (len(points) - 2) * noise / departure, 0))


def on_circles(free: np.ndarray, held: np.ndarray) -> np.ndarray:
    """What a wave's amplitudes share follows from their having one strength, with a leaning towards even phases."""
    out, noise = centred(free, held), _noise(free, held)
    for points, frames in zip(out.T, held.T, strict=True):
        if frames.any():
            points[frames] = _evened(points[frames], noise)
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
