"""Hot and dead pixels, alone, in clusters or in columns: found in the mean image, and interpolated in every frame.

Light has passed the microscope, so it can neither peak nor step from one pixel to the next by more than a point's
image does. A defect does, and is thin: along one axis or the other, the image comes back within a few pixels.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.special

from ..arrays import Array
from ..backends import fourier
from ..dataflow.context import Context
from ..dataflow.stack import Correction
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
BLOCK = 16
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


def _optical_limits(cutoff: float) -> tuple[float, float]:
    """`peak` and `step`. A point's image is at its steepest 1.6 cutoffs of its peak per pixel."""
    return 1.3 * (math.pi * cutoff / (2 * float(scipy.special.j1(math.pi * cutoff)))) ** 2, 0.1 + 1.9 * cutoff


def _excess(xp: Any, middle: Array, up: Array, down: Array, left: Array, right: Array, bend: float) -> Array:
    """By how much the image bends more sharply than light could."""
    along = [
        xp.abs((before + after) * 0.5 - middle) - xp.maximum(xp.maximum(before, after), middle) * bend
        for before, after in ((up, down), (left, right))
    ]
    return xp.maximum(*along)


def _with_neighbours(padded: Array, cutoff: float) -> tuple[Any, ...]:
    """The operands of `_excess`."""
    peak, step = _optical_limits(min(cutoff, COARSEST))
    inner, before, after = slice(1, -1), slice(None, -2), slice(2, None)
    places = (inner, inner), (before, inner), (after, inner), (inner, before), (inner, after)
    return *(padded[..., y, x] for y, x in places), min(2 * (1 - 1 / peak), step) / 2


def excess(image: np.ndarray, cutoff: float) -> np.ndarray:
    return np.asarray(_excess(np, *_with_neighbours(np.pad(image, 1, "edge"), cutoff)))


def _padded(context: Context, signal: Array) -> tuple[Any, ...]:
    rows, columns = (np.arange(-1, n + 1).clip(0, n - 1) for n in signal.shape)
    return _with_neighbours(context.backend.gather(signal, rows, columns), context.optics.detection_cutoff)


def sharpest_bends(context: Context, signal: Array) -> Array:
    """The largest excess in each block. It needs no noise level, so it is taken along with the mean."""
    return context.backend.reduce_blocks(BLOCK, "max", *_padded(context, signal), of=_excess)


def _unsteady_excess(
    xp: Any, mean: Array, peak: Array, up: Array, down: Array, left: Array, right: Array, bend: float
) -> Array:
    excess, change = _excess(xp, peak, up, down, left, right, bend), peak - mean
    drawn = (xp.maximum(change, xp.abs(peak - left)) < 1e-4 * peak).astype(np.float32)
    return xp.minimum(excess, change + drawn * peak)


def sharpest_spikes(context: Context, mean: Array, peak: Array) -> Array:
    """The same for the peaks above the offset, where they are not those of a hot pixel: rays, or text."""
    return context.backend.reduce_blocks(BLOCK, "max", mean, *_padded(context, peak), of=_unsteady_excess)


def suspects(signal: np.ndarray, blocks: np.ndarray, cutoff: float, least: float) -> np.ndarray:
    """Flat indices of the pixels in some blocks whose excess is above `least`."""
    y, x = (
        (starts[:, None] * BLOCK + np.arange(-1, BLOCK + 1)).clip(0, n - 1)
        for starts, n in zip(blocks.T, signal.shape, strict=True)
    )
    pixels = y[:, :, None] * signal.shape[1] + x[:, None]
    return np.unique(pixels[:, 1:-1, 1:-1][_excess(np, *_with_neighbours(signal.ravel()[pixels], cutoff)) > least])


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
    # The flank of a point beyond the border is steep too, but it goes on falling.
    sheer = nearest + np.maximum(nearest - outwards[..., 1], 0) < below
    cliff = (low[..., 0] & low.any(-1)[::-1]) | (sheer & ~there[..., -1][::-1])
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
    """Flat indices. `image` is the mean above the offset, and is overwritten."""
    found, original = np.zeros(0, int), np.zeros(0, image.dtype)
    for _ in range(ROUNDS):
        hot, dead = _judge(image, suspects, limits)
        # Beside a dead pixel, a sound one can look hot.
        dead = np.setdiff1d(dead, found)
        new = np.setdiff1d(np.union1d(dead, np.setdiff1d(hot, _lines(image.shape, dead)[0])), found)
        if len(new) == 0:
            break
        image.ravel()[found] = original
        found = np.union1d(found, new)
        original = image.ravel()[found]
        # Until all are known, the median of the pixels in line with a defect stands in for it.
        lines, exists = _lines(image.shape, found)
        near = np.where(
            (exists & ~np.isin(lines, found))[..., abs(_LAGS) <= WIDEST],
            image.ravel()[lines][..., abs(_LAGS) <= WIDEST],
            np.nan,
        )
        image.ravel()[found] = np.nanmedian(np.concatenate([*near, original[:, None]], 1), 1)
        suspects = np.union1d(suspects, lines[..., abs(_LAGS) <= 1])
    return found


def defects_of(
    context: Context, mean: Array, offset: Array, bends: np.ndarray, noise: Noise, frames: int
) -> np.ndarray | None:
    """The flat indices of the hot and dead pixels, if there are any."""
    backend, cutoff = context.backend, context.optics.detection_cutoff
    context.measurements["hot_pixels"] = 0
    if cutoff > COARSEST:
        return None
    floor = 1.5 * math.sqrt(max(noise.dark, 0))
    limits = _Limits(*_optical_limits(cutoff), noise.gain / frames, noise.dark / frames, floor)
    least = (8 * math.sqrt(max(limits.dark, 0)) + floor) / 2
    if len(blocks := np.argwhere(bends > least)) == 0:
        return None
    home = backend.host if isinstance(mean, np.ndarray) else backend
    (signal,) = home.fetch(home.pointwise(fourier.difference, mean, offset))
    places = suspects(signal, blocks, cutoff, least)
    pixels = find_defects(backend.host.pointwise(fourier.positive, signal, reuse=True), places, limits)
    if len(pixels) == 0:
        return None
    context.measurements["hot_pixels"] = len(pixels)
    return pixels


def repair_of(context: Context, shape: tuple[int, ...], pixels: np.ndarray) -> Correction:
    """The correction writes to its batch. It reads only sound pixels, so a second application changes nothing."""
    backend, (sources, weights) = context.backend, _interpolation(shape, pixels)
    y, x, down, across, weights = map(
        backend.upload, (*np.divmod(pixels, shape[1]), *np.divmod(sources, shape[1]), weights)
    )

    def repair(batch: Array, _: int) -> Array:
        batch[:, y, x] = like(context, (batch[:, down, across].astype(backend.real) * weights).sum(2), batch.dtype)
        return batch

    return repair
