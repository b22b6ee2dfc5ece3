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
from ..optics import frequencies
from ..optics.pupil import pupil_otf
from ..planning.grids import fast_length
from .spectra import Rings, mean_power, taper

# Frequencies in cutoffs of the detection.
#: Waves are sought between these. Slower ones pass for haze, and the copies of faster ones overlap too little.
LOWEST, HIGHEST = 0.1, 1.75
#: Haze lives below this, and ignores the waves.
HAZE = 0.2
#: Peaks within `SAME` are one wave that a distortion has spread. Each is held against its `SURROUNDINGS`.
SAME, SURROUNDINGS = 0.05, 0.2
#: Fringes show in the frames themselves up to here. Beyond, dividing by the OTF would magnify any error of it.
VISIBLE = 0.92
#: A line has this many times the usual power around it. A specimen's own spectrum reaches about 40.
SHARP = 70.0
#: Two courses over the frames are the same if they correlate by this much.
SAME_COURSE = 0.8
#: The chance of a false wave: anywhere, and where those that were found lead one to expect another.
FALSE_ALARM, FALSE_WHERE_EXPECTED = 1e-4, 3e-3
#: The angles of one microscope have the same period, to this share.
SAME_PERIOD = 0.08
#: The light reaches this far beyond its stated cutoff if the excitation's wavelength was left out.
ECHO = 1.15
MOST_WAVES = 21
#: A scan of spots has at least this many frames. Shorter ones are a few waves.
FEWEST_SPOTS = 16


def _products(
    host: Backend, frames: np.ndarray, mean: np.ndarray, cutoff: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Of the whitened changes and the whitened mean, on a grid that holds them.

    Also the changes' own half spectra, and the extent of both in pixels.
    """
    size = frames.shape[1:]
    window, unit = taper(size, 2.5 / cutoff), abs(mean).max() + 1e-30
    extent = fast_length(size[0]), fast_length(size[1])
    grid = fast_length((2 + HIGHEST) * cutoff * extent[0]), fast_length((2 + HIGHEST) * cutoff * extent[1])
    images = np.zeros((len(frames) + 1, *extent), np.float32)
    images[:, : size[0], : size[1]] = np.concatenate([frames, mean[None]]) / unit
    own = images[:, : size[0], : size[1]]
    levels = (own * window).sum((1, 2), keepdims=True) / window.sum()
    own -= levels
    own[:-1] -= own[-1] * (levels[:-1] / (levels[-1] + 1e-30)).clip(0.2, 5)
    own[:-1] -= own[:-1].mean(0)
    own *= window
    spectra = host.rfft2(images)
    changes = spectra[:-1].copy()
    frequency = fourier.radial_frequency(host, extent, extent) / cutoff
    rings = Rings(frequency * min(30, min(extent) * cutoff / 1.5))
    of_changes, of_mean = (
        rings.smoothed(power) + 1e-30 for power in ((abs(spectra[:-1]) ** 2).mean(0), abs(spectra[-1]) ** 2)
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
    return products / (strength + 0.05 * strength.mean() + 1e-30) ** 0.25, changes, np.array(extent)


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
        logs = np.log(self._power.clip(0) + 1e-6 * abs(self._power).mean() + 1e-30)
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


class _Lines:
    """The sharp lines in the changes' own spectrum: fringes that the camera sees, or their moire with a specimen.

    A period of the specimen does not step in phase, so it makes no line. But it beats with the fringes, and that line
    steps just as theirs does. No coefficient of a positive specimen exceeds its mean, so of all the lines that take
    one course over the frames, the fringes' is the strongest once the OTF is divided out.
    """

    def __init__(self, changes: np.ndarray, extent: np.ndarray, cutoff: float) -> None:
        y, x = frequencies(tuple(extent), tuple(extent))
        power, radius = mean_power(changes), np.hypot(y[:, None], x) / cutoff
        reach = [max(round(SURROUNDINGS * n * cutoff), 7) for n in extent]
        around = np.exp(
            scipy.ndimage.uniform_filter(np.log(power + 1e-9 * power.max() + 1e-30), reach, mode=("wrap", "mirror"))
        )
        highest = scipy.ndimage.maximum_filter(power, [n // 2 | 1 for n in reach], mode=("wrap", "mirror"))
        # A line that falls between coefficients shares its power among them.
        whole = 9 * scipy.ndimage.uniform_filter(power, 3, mode=("wrap", "mirror"))
        is_sharp = (power == highest) & (np.minimum(whole, 2.5 * power) > SHARP * around)
        rows, columns = np.nonzero(is_sharp & (radius > HAZE) & (radius < VISIBLE))
        strengths = np.sqrt(whole[rows, columns]) / pupil_otf(np, radius[rows, columns])
        rows, columns = (each[np.argsort(-strengths)[: 4 * MOST_WAVES]] for each in (rows, columns))
        #: In cycles over the extent, the strongest first.
        self.places = np.c_[y[rows], x[columns]] * extent
        for axis, (down, across) in enumerate(np.eye(2, dtype=int)):
            # Beside a line of the taper's nearly square window, the amplitudes give its place between coefficients.
            before, at, after = (
                np.sqrt(power[(rows + k * down) % len(y), abs(columns + k * across).clip(0, len(x) - 1)])
                for k in (-1, 0, 1)
            )
            self.places[:, axis] += np.where(after > before, after / (after + at), -before / (before + at))
        self.courses = changes[:, rows, columns].T / (
            np.linalg.norm(changes[:, rows, columns], axis=0)[:, None] + 1e-30
        )
        self._per_cutoff = extent * cutoff

    def unexplained(self, taken: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
        """The place and the course of the strongest whose course is not among the `taken` ones."""
        left = self.courses - self.courses @ taken.T @ taken
        new = np.flatnonzero(np.linalg.norm(left, axis=1) > SAME_COURSE)
        return (self.places[new[0]], left[new[0]]) if len(new) else None

    def _alike(self, course: np.ndarray) -> np.ndarray:
        likeness = np.maximum(abs(self.courses @ course), abs(self.courses @ course.conj())) / np.linalg.norm(course)
        return np.flatnonzero(likeness > SAME_COURSE)

    def _has_peers(self, line: int) -> bool:
        """Whether the strongest line of some other course has the same period, as the angles of a microscope do."""
        others = list({int(self._alike(course)[0]) for course in self.courses} - {line})
        lengths = np.hypot(*(self.places / self._per_cutoff).T)
        return bool((abs(lengths[others] / lengths[line] - 1) < SAME_PERIOD / 2).any())

    def fringes(self, wave: np.ndarray, course: np.ndarray, is_certain: bool) -> np.ndarray:
        """The wave itself, or the line of which it is a moire or an echo. A wave too fine to be seen has no line."""
        if not len(lines := self._alike(course)):
            return wave
        if is_certain and np.hypot(*wave / self._per_cutoff) > VISIBLE and not self._has_peers(lines[0]):
            return wave
        line = self.places[lines[0]]
        apart = min(np.hypot(*(line + sign * wave) / self._per_cutoff) for sign in (1, -1))
        return line if apart > max(SAME, 2.5 / self._per_cutoff.min()) else wave


def _greedy(peaks: _Peaks, lines: _Lines, per_cutoff: np.ndarray, count: int, most: int) -> list[np.ndarray]:
    waves: list[np.ndarray] = []
    while len(peaks.taken) < count and len(waves) < most and peaks.allowed.any():
        periods = (abs(peaks.radius / np.hypot(*(each / per_cutoff)) - 1) < SAME_PERIOD for each in waves)
        expected = peaks.allowed & (sum(periods) > 0)
        for where, chance in ((peaks.allowed, FALSE_ALARM), (expected, FALSE_WHERE_EXPECTED)):
            if where.any() and (found := peaks.refined(peaks.highest(where)))[2] * where.sum() < chance:
                wave, course, is_certain = *found[:2], found[2] * where.sum() < FALSE_ALARM**3
                break
        else:
            # A specimen without detail gives no peak in the products, but shows the fringes themselves.
            if (line := lines.unexplained(peaks.taken)) is None:
                break
            wave, course, is_certain = *line, True
        waves.append(lines.fringes(wave, course, is_certain))
        peaks.without(wave)
        peaks.without(waves[-1])
        peaks.project_out(course)
    return waves


def find_waves(
    host: Backend,
    frames: np.ndarray,
    mean: np.ndarray,
    cutoff: float,
    light: float | None = None,
    most: int = MOST_WAVES,
    suffice: Callable[[np.ndarray], bool] = lambda _: False,
) -> np.ndarray:
    """(count, 2) in cycles per pixel, the clearest first. `frames` and their `mean` are above the offset.

    `cutoff` is the detection's, and `light` the illumination's if that differs. Faint sums are sought only if the
    waves that stand out do not `suffice`.
    """
    if min(frames.shape[1:]) * cutoff < 6:
        return np.empty((0, 2))
    products, changes, extent = _products(host, frames, mean, cutoff)
    per_cutoff = extent * cutoff
    waves = _greedy(_Peaks(host, products, per_cutoff), _Lines(changes, extent, cutoff), per_cutoff, len(frames), most)
    clear = np.reshape(waves, (-1, 2)) / extent
    if len(waves) in (0, most) or suffice(clear):
        return clear
    # A sum of two waves may take the same course as one that was projected out, or be too faint to have stood out.
    # But a wave that is left in the mean image echoes the others there too, so no sum counts where no light can be.
    peaks, reach = _Peaks(host, products, per_cutoff), min(ECHO * (light or cutoff) / cutoff, HIGHEST)
    for a, b in itertools.combinations_with_replacement(waves[:9], 2):
        for wanted in (a + b, a - b):
            known = np.concatenate([waves, np.negative(waves)])
            is_new = np.hypot(*((known - wanted) / per_cutoff).T).min() > max(SAME, 2.5 / per_cutoff.min())
            if is_new and len(waves) < most and LOWEST < math.hypot(*wanted / per_cutoff) < reach:
                wave, _, chance = peaks.refined(wanted, 0.3)
                waves += [wave] * (chance < FALSE_ALARM)
    return np.reshape(waves, (-1, 2)) / extent


def third_angle(waves: np.ndarray) -> np.ndarray:
    """(count, 2): the waves that would complete two directions at 60 degrees to a microscope's usual three."""
    missing = []
    for a, b in itertools.combinations(waves, 2):
        third = a - np.sign(a @ b) * b
        lengths = np.hypot(*np.array([a, b, third]).T)
        is_new = np.hypot(*(np.r_[waves, -waves] - third).T).min() > SAME_PERIOD * lengths[2]
        if is_new and np.ptp(lengths) < SAME_PERIOD * lengths.mean():
            missing.append(third)
    return np.reshape(missing, (-1, 2))


def are_sums(waves: np.ndarray) -> np.ndarray:
    """For each wave, whether it is the sum or the difference of two."""
    signed = np.concatenate([waves, -waves])
    apart = np.linalg.norm((signed[:, None] + signed).reshape(-1, 1, 2) - waves, axis=2)
    return np.asarray(apart.min(0, initial=np.inf) < SAME * np.hypot(*waves.T))
