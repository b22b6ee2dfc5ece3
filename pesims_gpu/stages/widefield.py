"""Part 1b: the deconvolved widefield image, o = max(0, F^-1[ H F[mean] / (H^2 + beta) ]).

FISTA's step and the meaning of `delta` need the specimen to stay below 1. Dividing by its
maximum would let one bright object change the whole field, so it is divided by a robust
level, and whatever still exceeds 1 is dimmed by a smooth gain. That gain also raises dim
regions, whose patterns would otherwise stay unseen. The frames are levelled
alike, and the gain is divided out of the result.
"""

from __future__ import annotations

from dataclasses import dataclass

from ..arrays import Array
from ..backends import fourier
from ..runtime.blocks import block_size, interpolate_blocks, reduce_blocks, regional_peak, robust_peak
from ..runtime.context import Context
from . import automatic
from .noise import Noise
from .shading import TINY
from .survey import Survey
from .transfer import detection_otf, tikhonov

#: In a nearly empty field, the level is this many times the noise, or the maximum over this if that is less.
HEADROOM = 30
#: The most by which the brightest object is dimmed.
MOST_DIMMING = 1000
#: A dim region is raised to 1 over the first figure, but by no more than the second, and only while its noise stays
#: below 1 over the third.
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


def canvas_fade(context: Context) -> Array:
    return fourier.outer(context.backend, *(axis.fade() for axis in context.plan.canvas.axes))


def _levelling_gain(context: Context, specimen: Array, noise: Noise, spread: Array) -> Array:
    """`spread` is the specimen's noise for each unit of a frame's."""
    xp, size = context.xp, block_size(context, context.plan.canvas.upsampling)
    maxima = reduce_blocks(context, specimen, size, "max")
    top = maxima.max()
    floor = xp.maximum(xp.minimum(top / HEADROOM, HEADROOM * spread * xp.sqrt(noise.level)), top / MOST_DIMMING) + TINY
    level = robust_peak(context, maxima, floor)
    regional = SLACK * regional_peak(context, maxima, level / (SLACK * MOST_RAISING))
    least = DIM_HEADROOM * spread * xp.sqrt(noise.variance(xp, regional / 4))
    envelope = xp.maximum(maxima, xp.minimum(xp.maximum(regional, least), level))
    for axis in (0, 1):
        envelope = xp.maximum(envelope, xp.maximum(xp.roll(envelope, 1, axis), xp.roll(envelope, -1, axis)))
    return 1 / interpolate_blocks(context, envelope, specimen.shape, size)


def deconvolve_widefield(context: Context, survey: Survey, frames: int) -> Widefield:
    backend, canvas = context.backend, context.plan.canvas
    shape = canvas.output_shape
    image = fourier.resample(backend, on_canvas(context, survey.signal) * canvas_fade(context), shape)
    beta = context.settings.regularizers.beta or automatic.beta(context, survey, frames)
    deconvolution = tikhonov(detection_otf(backend, context.optics, shape, canvas.shape), beta)
    deconvolved = context.xp.maximum(fourier.filtered(backend, image, deconvolution), 0)
    spread = canvas.upsampling * context.xp.sqrt((deconvolution * deconvolution).mean() / frames)
    return Widefield(image, deconvolved, _levelling_gain(context, deconvolved, survey.noise, spread), beta)
