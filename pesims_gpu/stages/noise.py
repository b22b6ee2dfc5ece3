"""The camera's noise, from the power that lies beyond the optical cutoff, where no light can be."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..arrays import Array, Shape
from ..backends import fourier
from ..runtime.blocks import reduce_blocks
from ..runtime.context import Context
from ..runtime.stack import Stack

SAMPLE_FRAMES = 6
SAMPLE_SIDE = 128
#: The aperture needs more of the spectrum than the noise does.
WIDE_SIDE = 192


@dataclass(frozen=True)
class Sample:
    """A bright patch of the first few frames.

    Attributes:
        signal: counts above the offset, (frames, y, x).
        widefield: the same for the mean of all frames.
        window: fades the patch out towards its edges.
        spectra: of window * (frame - mean), scaled so that white noise has its variance as its power.
        frequency: of each coefficient, in cycles per pixel.
        patch: where it lies.
        wide_power, wide_shape: the mean power of such spectra on a wider patch, on any scale, and its shape.
    """

    signal: Array
    widefield: Array
    window: Array
    spectra: Array
    frequency: Array
    patch: tuple[slice, ...]
    wide_power: Array
    wide_shape: Shape


@dataclass(frozen=True)
class Noise:
    """variance = gain * signal + dark. All are scalars on the device.

    Attributes:
        dark: negative if the offset was set too low.
        dark_error: its standard error.
        level: the mean variance over the sample.
    """

    gain: Array
    dark: Array
    dark_error: Array
    level: Array

    def variance(self, xp: Array, signal: Array) -> Array:
        return xp.maximum(self.gain * xp.maximum(signal, 0) + self.dark, 0)


def brightest_patch(context: Context, image: Array, side: int) -> tuple[slice, slice]:
    """A square of at most `side` pixels around the brightest part of the field."""
    # The square root keeps one outlier from deciding.
    return _around_the_most(context, context.xp.sqrt(context.xp.maximum(image[::4, ::4], 0)), side, image.shape)


def _around_the_most(context: Context, merit: Array, side: int, shape: Shape) -> tuple[slice, slice]:
    """`merit` is known at every fourth pixel."""
    if max(shape) <= side:
        return slice(0, side), slice(0, side)
    size = side // 2
    light = reduce_blocks(context, merit, size // 4, "sum")
    block = divmod(int(light.argmax()), light.shape[1])
    starts = [max(min(index * size - size // 2, n - side), 0) for index, n in zip(block, shape, strict=True)]
    return slice(starts[0], starts[0] + side), slice(starts[1], starts[1] + side)


def sharpest_patch(context: Context, image: Array, side: int) -> tuple[slice, slice]:
    """Likewise around the part with the most detail for its shot noise, which is the part in focus."""
    lag = max(round(context.plan.canvas.unit / 4), 1)
    root = context.xp.sqrt(context.xp.maximum(image[::4, ::4], 0))
    bends = sum(abs(context.xp.roll(root, lag, axis) + context.xp.roll(root, -lag, axis) - 2 * root) for axis in (0, 1))
    return _around_the_most(context, bends, side, image.shape)


def around(patch: tuple[slice, ...], side: int, shape: tuple[int, ...]) -> tuple[slice, ...]:
    """A larger square of the field about the same centre."""
    starts = (max(min((part.start + part.stop - side) // 2, n - side), 0) for part, n in zip(patch, shape, strict=True))
    return tuple(slice(start, start + side) for start in starts)


def hann(context: Context, shape: tuple[int, ...]) -> Array:
    return fourier.outer(context.backend, *(np.hanning(n + 2)[1:-1] for n in shape))


def take_sample(context: Context, stack: Stack, mean: Array, offset: Array) -> Sample:
    backend, signal = context.backend, mean - offset
    patch = brightest_patch(context, signal, SAMPLE_SIDE)
    wide = sharpest_patch(context, signal, WIDE_SIDE)
    parts = [
        [batch[(slice(None), *each)].astype(backend.real) - mean[each] for each in (patch, wide)]
        for _, batch in stack.batches(min(context.plan.survey_batch, SAMPLE_FRAMES), 0, SAMPLE_FRAMES)
    ]
    changes, widely = map(context.xp.concatenate, zip(*parts, strict=True))
    power = abs(backend.rfft2(widely * (hann(context, widely.shape[1:]) / (abs(widely).max() + 1e-30)))) ** 2
    shape = changes.shape[1:]
    window = hann(context, shape)
    scale = window.size / context.xp.sqrt((window * window).sum() * (1 - 1 / stack.count))
    spectra, frequency = backend.rfft2(changes * window) * scale, fourier.radial_frequency(backend, shape, shape)
    return Sample(
        changes + signal[patch],
        signal[patch].copy(),
        window,
        spectra,
        frequency,
        patch,
        power.mean(0),
        widely.shape[1:],
    )


def measure_noise(context: Context, sample: Sample) -> Noise:
    """Regress the square of the high-passed frames on their own brightness."""
    xp, backend, shape = context.xp, context.backend, sample.window.shape
    # Stay well clear of the cutoff in case it was understated. A coarse camera leaves only the corners.
    beyond = (sample.frequency > min(max(1.1 * context.optics.detection_cutoff, 0.4), 0.55)).astype(backend.real)
    # Units of the brightest count keep the products below within the range of float32.
    unit = abs(sample.signal).max() + 1e-30
    signal, weight = sample.signal / unit, sample.window**2 / (sample.window**2).mean()
    # The high-pass filter spreads each pixel's variance by the square of its kernel.
    spread = backend.rfft2(backend.irfft2(beyond, shape) ** 2).real
    share = spread[0, 0] / weight.size
    squares = backend.irfft2(sample.spectra * (beyond / unit), shape) ** 2 / spread[0, 0]
    brightness = fourier.filtered(backend, weight * signal, spread / spread[0, 0])

    # Dim pixels are the quiet ones and count most. The widefield image around them says which they
    # are, so that these frames' own noise does not bias the slope.
    around = sum(xp.roll(sample.widefield, shift, axis) for shift in (-1, 1) for axis in (0, 1)) / (4 * unit)
    around = around - around.min()
    trust = 1 / (around + around.mean() + 1e-6) ** 2
    trust = trust / (trust * weight).mean()
    contrast = trust * (around - (trust * weight * around).mean())
    leverage, level = (contrast * brightness).mean() + 1e-12, (trust * squares).mean()
    # Without contrast the slope cannot be told, and all of the noise counts as dark noise.
    gain = xp.maximum((contrast * squares).mean() / leverage, 0) * (leverage > level / 200)
    centre = (trust * brightness).mean()
    dark = level - gain * centre
    influence = (squares - gain * brightness - dark * weight) * (trust - contrast * (centre / leverage))
    error = xp.sqrt((influence * influence).mean() / (squares.size * share))
    return Noise(gain * unit, dark * unit**2, error * unit**2, squares.mean() * unit**2)
