"""Finding the plane waves in a stack's light, with no hint of their number, order or phases. It runs on the host.

A wave copies the specimen's spectrum to its own frequency, so the frames' changes times the mean image peak there.
The strongest peak is taken, its course over the frames is projected out of them, and so on while a peak stands out.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable

import numpy as np
import scipy.fft
import scipy.ndimage
import scipy.optimize
import scipy.special

from ..backends import fourier
from ..backends.base import Backend
from ..planning.grids import fast_length
from ..planning.tiles import rise

# Frequencies in cutoffs of the detection.
#: Waves are sought between these. Slower ones pass for haze, and the copies of faster ones overlap too little.
LOWEST, HIGHEST = 0.1, 1.6
#: Haze lives below this, and ignores the waves.
HAZE = 0.2
#: Peaks this close are one wave that a distortion has spread. Each is held against what lies within the second.
SAME, SURROUNDINGS = 0.05, 0.2
#: The chance of a false wave: anywhere, and where those that were found lead one to expect another.
FALSE_ALARM, FALSE_WHERE_EXPECTED = 1e-4, 3e-3
#: The angles of one microscope have the same period, to this share.
SAME_PERIOD = 0.08
MOST_WAVES = 21
#: A scan of spots has at least this many frames. Shorter ones are a few waves.
FEWEST_SPOTS = 16


def _products(host: Backend, frames: np.ndarray, mean: np.ndarray, cutoff: float) -> tuple[np.ndarray, np.ndarray]:
    """Of the whitened changes and the whitened mean, on a grid that holds them. Also its extent in pixels."""
    size = frames.shape[1:]
    taper = np.outer(*(rise(np.minimum(np.arange(n) + 1, n - np.arange(n)) * cutoff / 2.5) for n in size))
    taper, unit = taper.astype(np.float32), abs(mean).max() + 1e-30
    extent = fast_length(size[0]), fast_length(size[1])
    grid = fast_length((2 + HIGHEST) * cutoff * extent[0]), fast_length((2 + HIGHEST) * cutoff * extent[1])
    images = np.zeros((len(frames) + 1, *extent), np.float32)
    images[:, : size[0], : size[1]] = np.concatenate([frames, mean[None]]) / unit
    own = images[:, : size[0], : size[1]]
    levels = (own * taper).sum((1, 2), keepdims=True) / taper.sum()
    own -= levels
    own[:-1] -= own[-1] * (levels[:-1] / (levels[-1] + 1e-30)).clip(0.2, 5)
    own[:-1] -= own[:-1].mean(0)
    own *= taper
    spectra = host.rfft2(images)
    frequency = fourier.radial_frequency(host, extent, extent) / cutoff
    rings = (frequency * min(30, min(extent) * cutoff / 1.5)).astype(int)
    of_changes, of_mean = (
        (np.bincount(rings.ravel(), power.ravel()) / np.bincount(rings.ravel()).clip(1))[rings] + 1e-30
        for power in ((abs(spectra[:-1]) ** 2).mean(0), abs(spectra[-1]) ** 2)
    )
    noise = of_changes[frequency > min(0.95, 0.9 * frequency.max())].mean() / len(frames)
    trusted = (1 - np.exp(-((frequency / HAZE) ** 2))) * (frequency < 1)
    spectra[:-1] *= (trusted / np.sqrt(of_changes)).astype(np.float32)
    spectra[-1] *= (trusted * np.sqrt((of_mean - noise).clip(0)) / of_mean).astype(np.float32)
    whitened = host.irfft2(spectra, grid, extent)
    products = whitened[:-1] * whitened[-1]
    # No bright object may rule.
    bell = np.exp(-2 * (2 * np.pi * fourier.radial_frequency(host, grid, extent) / cutoff) ** 2)
    strength = fourier.filtered(host, (products * products).mean(0), bell).clip(0)
    return products / (strength + 0.05 * strength.mean() + 1e-30) ** 0.25, np.array(extent)


class _Peaks:
    """The products' power over the frequencies, against its surroundings. Frequencies are in cycles over the extent."""

    def __init__(self, host: Backend, products: np.ndarray, per_cutoff: np.ndarray) -> None:
        self._products, self._per_cutoff = products.astype(np.float32, copy=False), per_cutoff
        self._spectra, (height, width) = host.rfft2(products), products.shape[1:]
        self._y, self._x = np.fft.fftfreq(height, 1 / height)[:, None], np.arange(width // 2 + 1)
        self.radius = np.hypot(self._y / per_cutoff[0], self._x / per_cutoff[1])
        self.allowed = (self.radius > max(LOWEST, 2.5 / per_cutoff.min())) & (self.radius < HIGHEST)
        #: Orthonormal courses over the frames that are left out.
        self.taken = np.full((1, len(products)), len(products) ** -0.5)
        self._power = (abs(self._spectra) ** 2).sum(0)
        self._measure()

    def _measure(self) -> None:
        logs = np.log(self._power.clip(0) + 1e-6 * self._power.mean() + 1e-30)
        reach = [max(round(SURROUNDINGS * n), 7) for n in self._per_cutoff]
        around = scipy.ndimage.uniform_filter(logs, reach, mode=("wrap", "mirror"))
        # Away from the waves, the power is a gamma variate. The scatter of its logarithm gives the shape.
        scatter = float((logs - around)[self.allowed].var())
        self._shape = scipy.optimize.brentq(
            lambda a: scipy.special.polygamma(1, a) - np.clip(scatter, 0.01, 4), 0.1, 200
        )
        self._scale = np.exp(around - scipy.special.digamma(self._shape))

    def without(self, wave: np.ndarray) -> None:
        """Forget its neighbourhood."""
        for y, x in (wave, -wave):
            apart = np.hypot((self._y - y) / self._per_cutoff[0], (self._x - x) / self._per_cutoff[1])
            self.allowed &= apart > max(SAME, 2.5 / self._per_cutoff.min())

    def project_out(self, course: np.ndarray) -> None:
        values, vectors = np.linalg.svd(np.stack([course.real, course.imag]), full_matrices=False)[1:]
        new = vectors[values > 0.2 * values[0]][: len(course) - len(self.taken)]
        self.taken = np.concatenate([self.taken, new])
        self._power = self._power - (abs(np.tensordot(new.astype(np.float32), self._spectra, 1)) ** 2).sum(0)
        if len(self.taken) < len(course):
            self._measure()

    def highest(self, where: np.ndarray) -> np.ndarray:
        row, column = np.unravel_index((self._power / self._scale * where).argmax(), where.shape)
        return np.array([self._y[row, 0], column])

    def refined(self, wave: np.ndarray, reach: float = 0.75) -> tuple[np.ndarray, np.ndarray, float]:
        """The vertex near a frequency, its complex course over the frames, and the chance of so high a power there."""
        count, height, width = self._products.shape
        for step in (reach / 2, reach / 8, reach / 32):
            near = wave[:, None] + step * np.arange(-2, 3)
            down, across = (
                np.exp(-2j * np.pi / n * np.outer(np.arange(n), f)).astype(np.complex64) / n
                for f, n in zip(near, (height, width), strict=True)
            )
            courses = (down.T @ (self._products @ across.view(np.float32)).view(np.complex64)).reshape(count, -1)
            courses = courses - self.taken.T @ (self.taken @ courses)
            power = (abs(courses) ** 2).sum(0)
            wave = near[(0, 1), np.divmod(power.argmax(), 5)]
        row, column = np.rint(wave if wave[1] >= 0 else -wave).astype(int)
        scale = self._scale[row % height, min(column, width // 2)]
        return wave, courses[:, power.argmax()], float(scipy.special.gammaincc(self._shape, power.max() / scale))


def _greedy(peaks: _Peaks, per_cutoff: np.ndarray, count: int, most: int) -> list[np.ndarray]:
    waves: list[np.ndarray] = []
    while len(peaks.taken) < count and len(waves) < most and peaks.allowed.any():
        periods = (abs(peaks.radius / np.hypot(*(each / per_cutoff)) - 1) < SAME_PERIOD for each in waves)
        expected = peaks.allowed & (sum(periods) > 0)
        for where, chance in ((peaks.allowed, FALSE_ALARM), (expected, FALSE_WHERE_EXPECTED)):
            if where.any() and (found := peaks.refined(peaks.highest(where)))[2] * where.sum() < chance:
                break
        else:
            break
        waves.append(found[0])
        peaks.without(found[0])
        peaks.project_out(found[1])
    return waves


def find_waves(
    host: Backend,
    frames: np.ndarray,
    mean: np.ndarray,
    cutoff: float,
    most: int = MOST_WAVES,
    suffice: Callable[[np.ndarray], bool] = lambda _: False,
) -> np.ndarray:
    """(count, 2) in cycles per pixel, the clearest first. `frames` and their `mean` are above the offset.

    Faint sums are sought only if the waves that stand out do not `suffice`.
    """
    if min(frames.shape[1:]) * cutoff < 6:
        return np.empty((0, 2))
    products, extent = _products(host, frames, mean, cutoff)
    per_cutoff = extent * cutoff
    waves = _greedy(_Peaks(host, products, per_cutoff), per_cutoff, len(frames), most)
    clear = np.reshape(waves, (-1, 2)) / extent
    if len(waves) in (0, most) or suffice(clear):
        return clear
    # A sum of two waves may take the same course as one that was projected out, or be too faint to have stood out.
    peaks = _Peaks(host, products, per_cutoff)
    for a, b in itertools.combinations_with_replacement(waves[:9], 2):
        for wanted in (a + b, a - b):
            known = np.concatenate([waves, np.negative(waves)])
            is_new = np.hypot(*((known - wanted) / per_cutoff).T).min() > max(SAME, 2.5 / per_cutoff.min())
            if is_new and len(waves) < most and LOWEST < math.hypot(*wanted / per_cutoff) < HIGHEST:
                wave, _, chance = peaks.refined(wanted, 0.3)
                waves += [wave] * (chance < FALSE_ALARM)
    return np.reshape(waves, (-1, 2)) / extent


def are_sums(waves: np.ndarray) -> np.ndarray:
    """For each wave, whether it is the sum or the difference of two."""
    signed = np.concatenate([waves, -waves])
    apart = np.linalg.norm((signed[:, None] + signed).reshape(-1, 1, 2) - waves, axis=2)
    return np.asarray(apart.min(0, initial=np.inf) < SAME * np.hypot(*waves.T))
