"""The camera's noise, from the power that lies beyond the optical cutoff, where no light can be."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import scipy.ndimage

from ..arrays import Array, Shape, largest_magnitude
from ..backends import fourier
from ..dataflow.context import Context
from ..planning.tiles import rise
from ..tiling.regions import best_region
from .spectra import mean_power, taper

#: The thumbnail of the mean image has every so many pixels.
THUMBNAIL_STEP = 4
SAMPLE_FRAMES = 6
SAMPLE_SIDE = 128
#: The aperture needs more of the spectrum than the noise does.
WIDE_SIDE = 192


@dataclass(frozen=True)
class Sample:
    """A bright patch of the first few frames, on the host.

    Attributes:
        signal: counts above the offset, (frames, y, x).
        widefield: the same for the mean of all frames.
        window: fades the patch out towards its edges.
        spectra: of window * (frame - mean), scaled so that white noise has its variance as its power.
        frequency: of each coefficient, in cycles per pixel.
    """

    signal: Array
    widefield: Array
    window: Array
    spectra: Array
    frequency: Array


@dataclass(frozen=True)
class Noise:
    """variance = gain * signal + dark.

    Attributes:
        dark: negative if the offset was set too low.
        dark_error: its standard error.
        level: the mean variance over the sample.
    """

    gain: float
    dark: float
    dark_error: float
    level: float

    def variance(self, xp: Array, signal: Array) -> Array:
        return xp.maximum(self.gain * xp.maximum(signal, 0) + self.dark, 0)


def brightest_patch(merit: np.ndarray, side: int, shape: Shape) -> tuple[slice, ...]:
    """A square of at most `side` pixels, centred on the most `merit`, which is known at every `THUMBNAIL_STEP`th pixel.

    Its middle counts, because a taper fades out the rest.
    """
    return around(best_region(merit, THUMBNAIL_STEP, (side // 2,) * 2, shape), side, shape)


def sharpest_patch(context: Context, root: np.ndarray, shape: Shape) -> tuple[slice, ...]:
    """A square around the part with the most detail for its shot noise, which is the part in focus."""
    lag = max(round(context.plan.canvas.unit / THUMBNAIL_STEP), 1)
    bends = [abs(np.roll(root, lag, axis) + np.roll(root, -lag, axis) - 2 * root) for axis in (0, 1)]
    return brightest_patch(bends[0] + bends[1], WIDE_SIDE, shape)


def around(patch: tuple[slice, ...], side: int, shape: tuple[int, ...]) -> tuple[slice, ...]:
    """A larger square of the field about the same centre."""
    starts = (max(min((part.start + part.stop - side) // 2, n - side), 0) for part, n in zip(patch, shape, strict=True))
    return tuple(slice(start, start + side) for start in starts)


def _clear_of_holes(context: Context, patch: tuple[slice, ...]) -> Array:
    """1, falling to 0 towards the patch's wide holes. What was filled in there has no noise."""
    damage = context.damage
    holes = [damage.holes[number][patch] for number in damage.kept[:SAMPLE_FRAMES].tolist() if number in damage.holes]
    if not holes or not (wide := scipy.ndimage.binary_erosion(np.any(holes, 0), iterations=2)).any():
        return 1.0
    clear = rise((scipy.ndimage.distance_transform_edt(~wide) - 2).clip(0) * context.optics.detection_cutoff / 2)
    return clear.astype(context.backend.real) if clear.mean() > 0.1 else 1.0


def sample_of(context: Context, patch: tuple[slice, ...], changes: Array, widefield: Array, count: int) -> Sample:
    """`changes` are frame - mean on that `patch`, and `count` frames made that mean."""
    backend, shape = context.backend, changes.shape[1:]
    window = taper(shape, dtype=np.dtype(backend.real)) * _clear_of_holes(context, patch)
    scale = window.size / np.sqrt((window * window).sum() * (1 - 1 / count))
    spectra, frequency = backend.rfft2(changes * (window * scale)), fourier.radial_frequency(backend, shape, shape)
    return Sample(changes + widefield, widefield, window, spectra, frequency)


def wide_power(context: Context, changes: Array) -> Array:
    """The mean power of frame - mean on a wider patch, on any scale."""
    window = taper(changes.shape[1:], dtype=np.dtype(context.backend.real)) / largest_magnitude(changes)
    return mean_power(context.backend.rfft2(changes * window))


def measure_noise(context: Context, sample: Sample) -> Noise:
    """Regress the square of the high-passed frames on their own brightness."""
    xp, backend, shape = context.xp, context.backend, sample.window.shape
    # Stay well clear of the cutoff in case it was understated. A coarse camera leaves only the corners.
    beyond = (sample.frequency > min(max(1.1 * context.optics.detection_cutoff, 0.4), 0.55)).astype(backend.real)
    # Units of the brightest count keep the products below within the range of float32.
    unit, weight = largest_magnitude(sample.signal), sample.window**2
    weight /= weight.mean()
    # The high-pass filter spreads each pixel's variance by the square of its kernel.
    spread = backend.rfft2(backend.irfft2(beyond, shape) ** 2).real
    share = spread[0, 0] / weight.size
    squares = backend.irfft2(sample.spectra * (beyond / (unit * xp.sqrt(spread[0, 0]))), shape)
    squares *= squares
    brightness = sample.signal * (weight / unit)
    mean_square, unspread = squares.mean(0), brightness.mean(0)
    mean_brightness = fourier.filtered(backend, unspread, spread / spread[0, 0])

    # Dim pixels are the quiet ones and count most. The widefield image around them says which they
    # are, so that these frames' own noise does not bias the slope.
    around: Array = sum(xp.roll(sample.widefield, shift, axis) for shift in (-1, 1) for axis in (0, 1)) / (4 * unit)
    around = around - around.min()
    trust = 1 / (around + around.mean() + 1e-6) ** 2
    trust = trust / (trust * weight).mean()
    contrast = trust * (around - (trust * weight * around).mean())
    leverage, level = (contrast * mean_brightness).mean() + 1e-12, (trust * mean_square).mean()
    # Without contrast the slope cannot be told, and all of the noise counts as dark noise.
    gain = xp.maximum((contrast * mean_square).mean() / leverage, 0) * (leverage > level / 200)
    centre = (trust * mean_brightness).mean()
    dark = level - gain * centre
    brightness *= gain
    squares -= brightness
    squares -= gain * (mean_brightness - unspread) + dark * weight
    influence = xp.einsum("ijk,ijk->jk", squares, squares) * (trust - contrast * (centre / leverage)) ** 2
    error = xp.sqrt(influence.sum() / share) / squares.size
    return Noise(float(gain) * unit, *(float(each) * unit**2 for each in (dark, error, mean_square.mean())))


def darkest_level(signal: np.ndarray) -> float:
    """The counts below which one pixel in two hundred lies."""
    pixels = signal[:, ::2, ::2].ravel()
    rank = round(0.005 * (len(pixels) - 1))
    return float(np.partition(pixels, rank)[rank])


def missing_offset(sample: Sample, noise: Noise) -> float:
    """By how many counts the offset is clearly too low, or 0. Shot noise vanishes where there is no light.

    Read noise makes the estimate a little low. It is never above the darkest part of the mean image.
    """
    if noise.gain <= 0 or noise.dark >= -5 * noise.dark_error or noise.level <= (1e-4 * sample.signal.max()) ** 2:
        return 0.0
    shortfall = -noise.dark / noise.gain
    if shortfall <= 0.1 * sample.widefield.mean() or darkest_level(sample.signal) <= 0.5 * shortfall:
        return 0.0
    return min(shortfall, darkest_level(sample.widefield[None]))
