"""Hot and dead pixels, alone, in clusters or in columns: found in the mean image, and interpolated in every frame.

Light has passed the microscope, so it can neither peak nor step from one pixel to the next by more than a point's
image does. A defect does, and is thin: along one axis or the other, the image comes back within a few pixels.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
import scipy.special

from ..arrays import Array
from ..runtime.context import Context
from ..runtime.stack import Correction
from .camera import like
from .noise import Noise

#: A defect is at most this many pixels across, along its narrower axis.
WIDEST = 4
#: Beyond this cutoff, in cycles per pixel, a point may really light one pixel alone.
COARSEST = 0.7
#: A dead pixel gives less than this share of its neighbours' light.
DEAD = 0.2
#: Each round finds the defects that brighter ones beside them hid.
ROUNDS = 8
_LAGS = np.arange(-WIDEST - 2, WIDEST + 3)


@dataclass(frozen=True)
class _Limits:
    """
    Attributes:
        peak: the most by which a pixel may exceed both its neighbours, as a factor.
        step: the most by which neighbours may differ, as a share of the brightest pixel near them.
        gain, dark: of the mean image's noise.
        floor: for a sensor's fixed pattern of a count or two, which averaging does not remove.
    """

    peak: float
    step: float
    gain: float
    dark: float
    floor: float

    def margin(self, level: np.ndarray, brightest: float) -> np.ndarray:
        return np.asarray(8 * np.sqrt(np.maximum(self.gain * level + self.dark, 0)) + self.floor + 0.02 * brightest)


def _suspects(context: Context, signal: Array, limits: _Limits) -> Array:
    """Flat indices of the pixels where the image bends more sharply than light could, and of a few more."""
    xp, height = context.xp, len(signal)
    bend = min(2 * (1 - 1 / limits.peak), limits.step)
    least = 8 * math.sqrt(max(limits.dark, 0)) + limits.floor

    def rows(first: int) -> Array:
        stop = min(first + run, height)
        part = xp.concatenate(
            [signal[max(first - 1, 0)][None], signal[first:stop], signal[min(stop, height - 1)][None]]
        )
        wide = xp.concatenate([part[1:-1, :1], part[1:-1], part[1:-1, -1:]], 1)
        middle = part[1:-1]
        sharp: Array = False
        for before, after in ((part[:-2], part[2:]), (wide[:, :-2], wide[:, 2:])):
            allowed = xp.maximum(xp.maximum(before, after), middle) * (bend / 2) + least / 2
            sharp = sharp | (abs((before + after) * 0.5 - middle) > allowed)
        return xp.nonzero(sharp.ravel())[0] + first * signal.shape[1]

    run = context.backend.rows_at_once(signal.shape)
    return xp.concatenate(list(context.backend.map(rows, range(0, height, run))))


def _lines(shape: tuple[int, ...], pixels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Flat indices (axis, pixel, lag) of the pixels in line with some, and which of those exist."""
    y, x = np.divmod(pixels[:, None], shape[1])
    down, across = y + _LAGS, x + _LAGS
    lines = np.stack([down.clip(0, shape[0] - 1) * shape[1] + x, y * shape[1] + across.clip(0, shape[1] - 1)])
    return lines, np.stack([(down >= 0) & (down < shape[0]), (across >= 0) & (across < shape[1])])


def _judge(image: np.ndarray, pixels: np.ndarray, limits: _Limits) -> tuple[np.ndarray, np.ndarray]:
    """The hot ones among some pixels, and the dead ones."""
    lines, exists = _lines(image.shape, pixels)
    values, centre, brightest = image.ravel()[lines], len(_LAGS) // 2, float(image.max())
    own = values[0, :, centre]
    sides = [slice(centre - 1, centre - 1 - WIDEST, -1), slice(centre + 1, centre + 1 + WIDEST)]
    outwards, there = (np.stack([each[..., side] for side in sides]) for each in (values, exists))  # side, axis, pixel
    nearest = outwards[..., 0]

    # At the border light may rise steeply towards the outside, so there both axes must agree.
    around = np.where(there[..., 0], nearest, nearest[::-1]).max(0)
    peaks = own > limits.peak * around + limits.margin(around, brightest)
    peaks = (peaks & there[..., 0].all(0)).any(0) | (
        own > limits.peak * limits.peak * around + limits.margin(around, brightest)
    ).all(0)

    top = np.maximum(outwards[..., :2].max((0, 1, 3)), own)
    below = own - limits.step * top - limits.margin(nearest.min((0, 1)), brightest)
    low = outwards < below[:, None]
    cliff = low[..., 0] & (low.any(-1) | ~there[..., -1])[::-1]
    lit = (DEAD * outwards > own[:, None]) & (outwards > (own + limits.margin(own, brightest))[:, None])
    steep = nearest - own > limits.step * outwards.max(-1)
    # Between two hot pixels a sound one looks dead, so the surroundings must be lit further out as well.
    pit = (lit[..., 0] & lit[..., 1] & steep) & (lit[..., -1] | ~there[..., -1]).all(0)
    return pixels[peaks | cliff.any((0, 1))], pixels[pit.any((0, 1))]


def _interpolation(shape: tuple[int, ...], pixels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Four sound pixels for each, and their weights: a cubic along whichever axis has them nearest."""
    lines, exists = _lines(shape, pixels)
    sound = exists & ~np.isin(lines, pixels)
    picks, found = [], []
    for side in (_LAGS < 0, _LAGS > 0):
        order = np.argsort(np.where(sound & side, abs(_LAGS), 99), -1, kind="stable")[..., :2]
        picks.append(order)
        found.append(np.take_along_axis(sound & side, order, -1))
    pick, usable = np.concatenate(picks, -1), np.concatenate(found, -1)
    axis, each = np.where(usable, abs(_LAGS[pick]), [50, 10, 50, 10]).sum(-1).argmin(0), np.arange(len(pixels))
    pick, usable = pick[axis, each], usable[axis, each]
    # A cubic swings across a wide gap or past a border. There a line, or the nearest pixel, is safer.
    usable[:, 1::2] &= (usable.all(1) & (abs(_LAGS[pick]).max(1) <= 3))[:, None]
    lags, others = _LAGS[pick].astype(float), usable[:, None, :] & ~np.eye(4, dtype=bool)
    gaps = np.where(others & usable[:, :, None], lags[:, None, :] - lags[:, :, None], 1)
    weights = np.where(others, lags[:, None, :] / gaps, 1).prod(-1) * usable
    sources = np.take_along_axis(lines[axis, each], pick, -1)
    lost = ~usable.any(1)  # the middle of a large cluster stays as it is
    sources[lost], weights[lost] = pixels[lost, None], 0.25
    return sources, weights


def find_defects(image: np.ndarray, suspects: np.ndarray, limits: _Limits) -> np.ndarray:
    """Flat indices. `image` is the mean above the offset."""
    found, original = np.zeros(0, int), image.copy()
    for _ in range(ROUNDS):
        hot, dead = _judge(image, suspects, limits)
        # Beside a dead pixel, a sound one can look hot.
        dead = np.setdiff1d(dead, found)
        new = np.setdiff1d(np.union1d(dead, np.setdiff1d(hot, _lines(image.shape, dead)[0])), found)
        if len(new) == 0:
            break
        found = np.union1d(found, new)
        image = original.copy()
        # Until all are known, the median of the pixels in line with a defect stands in for it.
        lines, exists = _lines(image.shape, found)
        near = np.where(
            (exists & ~np.isin(lines, found))[..., abs(_LAGS) <= WIDEST],
            original.ravel()[lines][..., abs(_LAGS) <= WIDEST],
            np.nan,
        )
        image.ravel()[found] = np.nanmedian(np.concatenate([*near, original.ravel()[found, None]], 1), 1)
        suspects = np.union1d(suspects, lines[..., abs(_LAGS) <= 1])
    return found


def defect_repair(context: Context, signal: Array, noise: Noise, frames: int) -> Correction | None:
    """The correction writes to its batch. It reads only sound pixels, so a second application changes nothing."""
    backend, cutoff = context.backend, context.optics.detection_cutoff
    context.measurements["hot_pixels"] = 0
    if cutoff > COARSEST:
        return None
    gain, dark = backend.download(context.xp.stack([noise.gain, noise.dark])).tolist()
    sharpest = (math.pi * cutoff / (2 * float(scipy.special.j1(math.pi * cutoff)))) ** 2
    # A point's image is at its steepest 1.6 cutoffs of its peak per pixel.
    limits = _Limits(1.3 * sharpest, 0.1 + 1.9 * cutoff, gain / frames, dark / frames, 1.5 * math.sqrt(max(dark, 0)))
    suspects = _suspects(context, signal, limits)
    if suspects.size == 0:
        return None
    pixels = find_defects(np.maximum(backend.download(signal), 0), backend.download(suspects), limits)
    if len(pixels) == 0:
        return None
    context.measurements["hot_pixels"] = len(pixels)
    sources, weights = map(backend.upload, _interpolation(signal.shape, pixels))
    y, x = map(backend.upload, np.divmod(pixels, signal.shape[1]))
    down, across = sources // signal.shape[1], sources % signal.shape[1]

    def repair(batch: Array, _: int) -> Array:
        batch[:, y, x] = like(context, (batch[:, down, across].astype(backend.real) * weights).sum(2), batch.dtype)
        return batch

    return repair
