"""The camera's noise, from the power that lies beyond the optical cutoff, where no light can be."""

from __future__ import annotations

import functools
from dataclasses import dataclass

import numpy as np

from ..arrays import Array, Shape, largest_magnitude, read_only
from ..backends import fourier
from ..dataflow.context import Context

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


def brightest_patch(context: Context, merit: np.ndarray, side: int, shape: Shape) -> tuple[slice, slice]:
    """A square of at most `side` pixels of the field, around the most `merit`, which is known at every fourth pixel."""
    if max(shape) <= side:
        return slice(0, side), slice(0, side)
    size = side // 2
    light = context.backend.reduce_blocks(size // 4, "sum", merit)
    block = divmod(int(light.argmax()), light.shape[1])
    starts = [max(min(index * size - size // 2, n - side), 0) for index, n in zip(block, shape, strict=True)]
    return slice(starts[0], starts[0] + side), slice(starts[1], starts[1] + side)


def sharpest_patch(context: Context, root: np.ndarray, shape: Shape) -> tuple[slice, slice]:
    """Likewise around the part with the most detail for its shot noise, which is the part in focus."""
    lag = max(round(context.plan.canvas.unit / 4), 1)
    bends = [abs(np.roll(root, lag, axis) + np.roll(root, -lag, axis) - 2 * root) for axis in (0, 1)]
    return brightest_patch(context, bends[0] + bends[1], WIDE_SIDE, shape)


def around(patch: tuple[slice, ...], side: int, shape: tuple[int, ...]) -> tuple[slice, ...]:
    """A larger square of the field about the same centre."""
    starts = (max(min((part.start + part.stop - side) // 2, n - side), 0) for part, n in zip(patch, shape, strict=True))
    return tuple(slice(start, start + side) for start in starts)


@functools.lru_cache(maxsize=6)
def hann(shape: tuple[int, ...], real: np.dtype) -> Array:
    return read_only(np.outer(*(np.hanning(n + 2)[1:-1].astype(real) for n in shape)))


def mean_power(spectra: np.ndarray) -> np.ndarray:
    """Over the first axis, without the temporaries that would take most of the time."""
    parts = np.ascontiguousarray(spectra).view(spectra.real.dtype)
    squares = np.einsum("i...,i...->...", parts, parts)
    return np.asarray((squares[..., ::2] + squares[..., 1::2]) / len(spectra))


def sample_of(context: Context, changes: Array, widefield: Array, count: int) -> Sample:
    """`changes` are frame - mean, and `count` frames made that mean."""
    backend, shape = context.backend, changes.shape[1:]
    window = hann(shape, np.dtype(backend.real))
    scale = window.size / np.sqrt((window * window).sum() * (1 - 1 / count))
    spectra, frequency = backend.rfft2(changes * (window * scale)), fourier.radial_frequency(backend, shape, shape)
    return Sample(changes + widefield, widefield, window, spectra, frequency)


def wide_power(context: Context, changes: Array) -> Array:
    """The mean power of frame - mean on a wider patch, on any scale."""
    window = hann(changes.shape[1:], np.dtype(context.backend.real)) / largest_magnitude(changes)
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
