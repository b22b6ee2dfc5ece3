"""A jump of the stage: the frames before it and those after it show one specimen in two places."""

from __future__ import annotations

import dataclasses
import itertools

import numpy as np
import scipy.fft
import scipy.ndimage

from ...arrays import Array, on_host
from ...backends.base import Frames
from ...dataflow.context import Context
from ...dataflow.damage import Derived, Mended
from ...planning.tiles import rise
from ...result import DataWarning
from .. import drift, noise
from ..moments import Moments
from ..spectra import taper

#: The two sides of a cut are registered if they differ by this many times what independent light would give,
SUSPECT = 2.5
#: while neighbouring frames on one side correlate by less than this. Those of a raster do by 0.3 or more, and there the
#: two sides light different stripes.
MOST_KINSHIP = 0.15
#: Once registered, the two sides must correlate by `ALIKE`, and differ by at most `BETTER` times what they did.
ALIKE, BETTER = 0.5, 0.6
#: No other lag may reach this share of that.
RIVAL = 0.4
#: In cutoffs: the band that a raster's stripes leave alone.
BELOW_A_RASTER = (0.08, 0.2)
#: In PSF widths. A smaller jump is left to the correction of drift.
SHORTEST = 0.25
#: The side of the patch, the pixels of all its frames, and the longest stack: the search takes its length squared.
SIDE, MOST_PIXELS, MOST_FRAMES = 384, 1 << 22, 2000


def is_suspect(changes: np.ndarray) -> bool:
    """`changes` are (frames, pixels): frame - mean, over its usual size."""
    count = len(changes)
    if not 8 <= count <= MOST_FRAMES:
        return False
    changes, cuts, time = changes - changes.mean(0), np.arange(1, count), np.linspace(-1, 1, count, dtype=changes.dtype)
    power, neighbours = np.vdot(changes, changes), np.vdot(changes[1:], changes[:-1])
    steady = np.square(time @ changes).sum() / (time @ time)
    for before, row in itertools.pairwise(changes):  # far quicker than cumsum along this axis
        row += before
    between = np.einsum("lp,lp->l", changes, changes)[:-1] * count / (cuts * (count - cuts))
    cut = int(between[1:-1].argmax()) + 2
    within = (power - between[cut - 1]) / (count - 2)
    kinship = (neighbours - between[cut - 1] * (count - 3) / count) / (count - 1)
    return bool(between[cut - 1] > max(SUSPECT * within, steady) and kinship < MOST_KINSHIP * within)


class _Patch:
    """The frames' spectra on a bright patch, in a band of cutoffs."""

    def __init__(self, context: Context, frames: Frames, moments: Moments, band: tuple[float, float]) -> None:
        cutoff, count, field = context.optics.detection_cutoff, frames.shape[0], (frames.shape[1], frames.shape[2])
        side = min(SIDE, max(int((MOST_PIXELS / count) ** 0.5) // 8 * 8, 64))
        place = noise.brightest_patch(np.sqrt(moments.thumbnail.clip(0)), side, field)
        self.shape = shape = min(side, field[0]), min(side, field[1])
        window = taper(shape, 3 / cutoff)
        self._axes = np.fft.fftfreq(shape[0])[:, None], np.fft.rfftfreq(shape[1])
        frequency = np.hypot(*self._axes) / cutoff
        passed = rise(frequency / band[0] - 0.5) * (frequency < band[1]) / abs(moments.brightest)
        self.spectra = np.empty((count, *passed.shape), np.complex64)
        for index in range(count):
            image = np.asarray(on_host(frames[index : index + 1]))[0][place].astype(float)
            self.spectra[index] = scipy.fft.rfft2((image - np.average(image, weights=window)) * window) * passed

    def likeness(self, cut: int) -> np.ndarray:
        """The correlation of the two sides, at each lag."""
        sides = self.spectra[:cut].sum(0), self.spectra[cut:].sum(0)
        before, after = (each / (np.linalg.norm(scipy.fft.irfft2(each, self.shape)) + 1e-30) for each in sides)
        return np.asarray(scipy.fft.irfft2(after * before.conj(), self.shape))

    def step(self, cut: int) -> np.ndarray:
        half = np.floor_divide(self.shape, 2)
        return np.asarray((np.unravel_index(self.likeness(cut).argmax(), self.shape) + half) % self.shape - half)

    def is_the_only_match(self, cut: int, step: np.ndarray, width: float) -> bool:
        """With all frequencies weighed alike. Stripes of light, and a specimen that repeats, match at many lags."""
        product = self.spectra[cut:].sum(0) * self.spectra[:cut].sum(0).conj()
        likeness = scipy.fft.irfft2(product / (abs(product) + 1e-30), self.shape)
        y, x = ((np.arange(n) - at + n // 2) % n - n // 2 for n, at in zip(self.shape, step, strict=True))
        return bool(likeness[np.hypot(y[:, None], x) > width].max(initial=0) < RIVAL * likeness[tuple(step)])

    def cut(self, cut: int, step: np.ndarray) -> int:
        """From where on the frames agree better with all others once they are moved back."""
        back = np.exp(2j * np.pi * (self._axes[0] * step[0] + self._axes[1] * step[1])).astype(np.complex64)
        total, gains = self.spectra[:cut].sum(0) + self.spectra[cut:].sum(0) * back, []
        for index, own in enumerate(self.spectra):
            gains.append(np.vdot(total - own * (back if index >= cut else 1), own * (back - 1)).real)
        return int(np.cumsum(gains[::-1])[::-1].argmax())


def examine(context: Context, frames: Frames, moments: Moments, offset: Array, sure: bool) -> Mended | None:
    """The frames to use instead, if they show a jump. Unless it must be `sure`, a raster's stripes may pass for one.

    They are moved by whole pixels, so that the noise and the hot pixels stay what they were.
    """
    count, damage, optics = frames.shape[0], context.damage, context.optics
    if not context.settings.calibrate or context.settings.known_patterns is not None:
        return None
    if damage.jump is not None or not 8 <= count <= MOST_FRAMES:
        return None
    patch, offset = _Patch(context, frames, moments, drift.BAND if sure else BELOW_A_RASTER), on_host(offset)
    cuts = np.unique(np.linspace(2, count - 2, 16).round().astype(int))
    cut = int(max(cuts, key=lambda each: (seen := patch.likeness(each)).max() - seen[0, 0]))
    for _ in range(3):
        if not 0 < (cut := patch.cut(cut, patch.step(cut))) < count:
            return None
    step, likeness = patch.step(cut), patch.likeness(cut)
    believed = likeness.max() > ALIKE and 1 - likeness.max() < BETTER * (1 - likeness[0, 0])
    believed = believed and patch.is_the_only_match(cut, step, 1 / optics.detection_cutoff)
    if (sure and not believed) or np.hypot(*step) * optics.detection_cutoff < SHORTEST:
        return None
    places = np.outer(np.arange(count) >= cut, step)
    places -= np.rint(places.mean(0)).astype(int)

    def move_back(frame: np.ndarray, index: int) -> None:
        frame[...] = scipy.ndimage.shift(frame - offset, -places[index], order=0, mode="reflect") + offset

    length = np.hypot(*step) * optics.pixel_size_nm
    message = f"moved back: the image jumps by {length:.0f} nm at frame {damage.kept[cut]}, so its rim lacks data"
    warnings = *damage.warnings, DataWarning("bad-frames", message, "keep the stage and the table still during a stack")
    damage = dataclasses.replace(damage, jump=int(damage.kept[cut]), warnings=warnings)
    return Mended(Derived(frames, np.arange(count), move_back), damage)
