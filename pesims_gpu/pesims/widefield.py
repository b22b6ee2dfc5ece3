"""Part 1b: the deconvolved widefield image, o = max(0, F^-1[ H F[mean] / (H^2 + beta) ]).

FISTA's step and the meaning of `delta` need the specimen to stay below 1. Dividing by its
maximum would let one bright object change the whole field, so it is divided by a robust
level, and whatever still exceeds 1 is dimmed by a smooth gain. That gain also raises dim
regions, whose patterns would otherwise stay unseen. The frames are levelled
alike, and the gain is divided out of the result.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from ..arrays import Array
from ..backends import fourier
from ..dataflow.context import Context
from ..preprocess.blocks import SUMMARY, block_size, interpolate_blocks, regional_peak, robust_peak, widened
from ..preprocess.noise import Noise
from ..preprocess.summary import StackSummary
from ..preprocess.transfer import deconvolved, detection_otf, tikhonov
from . import automatic
from .shading import TINY

#: In a nearly empty field, the level is this many times the noise, or the maximum over this if that is less.
HEADROOM = 30
#: The most by which the brightest object is dimmed.
MOST_DIMMING = 1000
#: A dim region is raised to 1 / `SLACK` of the level, by a factor of at most `MOST_RAISING`, and only while its noise
#: stays below 1 / `DIM_HEADROOM` of the level.
SLACK, MOST_RAISING, DIM_HEADROOM = 1.1, 100, 20


@dataclass(frozen=True)
class Widefield:
    """Images of the canvas, on the output grid.

    Attributes:
        image, deconvolved: in counts.
        gain: brings `deconvolved` to 1 or less.
    """

    image: Array
    deconvolved: Array
    gain: Array
    beta: float


def on_canvas(context: Context, image: Array) -> Array:
    """A camera image, mirrored into the margin."""
    return fourier.take(context.backend, image, *(axis.sources() for axis in context.plan.canvas.axes))


def canvas_fade(context: Context, scale: float = 1) -> Array:
    y, x = (axis.fade() for axis in context.plan.canvas.axes)
    return fourier.outer(context.backend, y * scale, x)


def _envelope(maxima: np.ndarray, noise: Noise, spread: float) -> np.ndarray:
    """Of the blocks of the specimen. `spread` is its noise for each unit of a frame's."""
    top = float(maxima.max())
    floor = max(min(top / HEADROOM, HEADROOM * spread * math.sqrt(noise.level)), top / MOST_DIMMING) + TINY
    level = robust_peak(maxima, floor)
    regional = SLACK * regional_peak(maxima, level / (SLACK * MOST_RAISING))
    least = DIM_HEADROOM * spread * np.sqrt(noise.variance(np, regional / 4))
    return widened(np.maximum(maxima, np.minimum(np.maximum(regional, least), level)), "wrap")


def _filter_power(xp: Array, otf: Array, beta: float) -> Array:
    return xp.square(tikhonov(otf, beta))


def deconvolve_widefield(context: Context, summary: StackSummary, frames: int, levelled: bool = True) -> Widefield:
    """Only the paper's method needs it `levelled`, which costs a GPU a wait. Otherwise the gain is 1."""
    backend, canvas = context.backend, context.plan.canvas
    shape, size, (y, x) = canvas.output_shape, block_size(context, canvas.upsampling), canvas.axes
    faded = backend.gather(summary.signal, y.sources(), x.sources(), (y.fade(), x.fade()))
    spectrum, grid = backend.rfft2(faded), None if shape == canvas.shape else canvas.shape
    image = faded if grid is None else backend.irfft2(spectrum, shape, grid)
    beta = context.settings.regularizers.beta or automatic.beta(context, summary, frames)
    otf = detection_otf(backend, context.optics, canvas.shape, canvas.shape)
    specimen = backend.irfft2(backend.pointwise(deconvolved, spectrum, otf, beta), shape, grid)
    specimen = backend.pointwise(fourier.positive, specimen, reuse=True)
    if not levelled:
        return Widefield(image, specimen, 1.0, beta)
    maxima, passed = backend.fetch(
        backend.reduce_blocks(size, "max", specimen), backend.reduce_blocks(SUMMARY, "sum", otf, beta, of=_filter_power)
    )
    envelope = _envelope(maxima, summary.noise, math.sqrt(passed.sum() / otf.size / frames))
    gain = backend.pointwise(lambda _, level: 1 / level, interpolate_blocks(context, envelope, shape, size), reuse=True)
    return Widefield(image, specimen, gain, beta)
