"""The harmonics of a scanned lattice, which describe it in a few numbers on any crop of the camera."""

from __future__ import annotations

import numpy as np
import scipy.fft
import scipy.ndimage

from ..planning.grids import fast_length
from ..preprocess.spectra import taper
from .unmixing import separable

#: The harmonics that the frames separate must explain this share of the pattern's variance. Real lattices reach 0.9.
EXPLAINED = 0.75
#: Harmonics of less modulation than this add nothing to an image, and nor do more than so many.
FAINTEST, MOST_HARMONICS = 0.015, 48
#: A pattern with more harmonics than this within its band has too long a period to be measured as a lattice.
MOST_TRIED = 150
#: The sine of the least angle between the lattice's two vectors.
LEAST_ANGLE = 0.4


def _two_peaks(weighted: np.ndarray, cutoff: float) -> np.ndarray:
    """The strongest frequency, and the strongest in another direction."""
    shape = [fast_length(3 * n) for n in weighted.shape]
    power, (y, x) = abs(scipy.fft.rfft2(weighted, shape)), np.ix_(np.fft.fftfreq(shape[0]), np.fft.rfftfreq(shape[1]))
    radius = np.hypot(y, x)
    power *= (radius > 2 / min(weighted.shape)) & (radius < cutoff)
    peaks = []
    for _ in range(2):
        row, column = np.unravel_index(power.argmax(), power.shape)
        peaks.append(peak := np.array([y[row, 0], x[0, column]]))
        power *= abs(y * peak[1] - x * peak[0]) > LEAST_ANGLE * radius * np.hypot(*peak)
    return np.array(peaks)


def _moments(image: np.ndarray, waves: np.ndarray, places: list[np.ndarray]) -> np.ndarray:
    """(3, waves): the image's Fourier sum at each wave, and its first moments along y and x."""
    down, across = (np.exp(-2j * np.pi * np.outer(k, r)) for k, r in zip(waves.T, places, strict=True))
    plain, moved = across @ image.T, (across * places[1]) @ image.T
    return np.array([(down * plain).sum(1), (down * places[0] * plain).sum(1), (down * moved).sum(1)])


def harmonics(
    pattern: np.ndarray, light: np.ndarray, shifts: np.ndarray, cutoff: float
) -> tuple[np.ndarray, np.ndarray] | None:
    """The waves and each frame's complex amplitudes at the pattern's first pixel, or None if they do not describe it.

    Args:
        light: the widefield image. The pattern is known only where the specimen is.
        cutoff: of the illumination, in cycles per pixel.
    """
    weight = taper(pattern.shape, min(pattern.shape) / 4) * np.sqrt(
        scipy.ndimage.uniform_filter(light, 5).clip(0) + 1e-30
    )
    weight = weight / weight.sum()
    varying = pattern - (weight * pattern).sum()
    basis, weighted = _two_peaks(weight * varying, cutoff), weight * varying
    if not np.pi * cutoff**2 < 2 * MOST_TRIED * abs(np.linalg.det(basis)):
        return None
    reach = int(cutoff / LEAST_ANGLE / np.hypot(*basis.T).min()) + 1
    orders = (np.indices((2 * reach + 1,) * 2).reshape(2, -1).T - reach)[2 * reach * (reach + 1) + 1 :]
    orders = orders[np.hypot(*(orders @ basis).T) < cutoff]
    centre = np.array([weight.sum(1 - axis) @ np.arange(n) for axis, n in enumerate(pattern.shape)])
    places = [np.arange(n) - each for n, each in zip(pattern.shape, centre, strict=True)]
    spread = np.array([weight.sum(1 - axis) @ each**2 for axis, each in enumerate(places)])
    for _ in range(3):  # each harmonic's phase slopes by its error of frequency
        sums, *slopes = _moments(weighted, orders @ basis, places)
        errors = (np.transpose(slopes) * sums.conj()[:, None]).imag / (2 * np.pi * spread)
        basis = basis + np.linalg.lstsq((orders.T * abs(sums) ** 2) @ orders, orders.T @ errors, rcond=None)[0]
    # The weight is uneven, so the harmonics are not quite orthogonal under it.
    waves = orders @ basis
    down, across = (np.exp(2j * np.pi * np.outer(k, r)) for k, r in zip(waves.T, places, strict=True))
    amplitudes, left = np.zeros(len(waves), complex), varying
    for _ in range(4):
        amplitudes += 1.6 * _moments(weight * left, waves, places)[0]
        left = varying - ((down.T * amplitudes) @ across).real
    stepped = amplitudes * np.exp(-2j * np.pi * (shifts + centre) @ waves.T)
    kept = (abs(amplitudes) > FAINTEST) & (np.argsort(np.argsort(-abs(amplitudes))) < MOST_HARMONICS)
    if not kept.any():
        return None
    amplitudes[kept] *= separable(stepped[:, kept])
    left = varying - ((down.T * (amplitudes * kept)) @ across).real
    is_enough = (weight * left**2).sum() < (1 - EXPLAINED) * (weighted * varying).sum()
    return (waves[kept], stepped[:, kept]) if is_enough else None


def basis_of(waves: np.ndarray) -> np.ndarray:
    """The shortest wave, and the shortest in another direction."""
    waves = waves[np.argsort(np.hypot(*waves.T))]
    across = abs(waves @ (waves[0, 1], -waves[0, 0])) > LEAST_ANGLE * np.hypot(*waves.T) * np.hypot(*waves[0])
    return np.asarray(waves[[0, across.argmax()]])
