"""Part 1b: the deconvolved widefield image, o = max(0, F^-1[ H F[mean] / (H^2 + beta) ]).

FISTA's step and the meaning of `delta` need the specimen to stay below 1. Dividing by its
maximum would let one bright object change the whole field, so it is divided by a robust
level, and whatever still exceeds 1 is dimmed by a smooth gain. The frames are dimmed
alike, and the gain is divided out of the result.
"""

from __future__ import annotations

from dataclasses import dataclass

from ..arrays import Array
from ..backends import fourier
from . import automatic
from .blocks import block_size, interpolate_blocks, reduce_blocks, robust_peak
from .job import Job
from .shading import TINY
from .survey import Survey
from .transfer import detection_otf, tikhonov

#: In a nearly empty field, the level is this many times the noise, or the maximum over this if that is less.
HEADROOM = 30
#: The most by which the brightest object is dimmed.
MOST_DIMMING = 1000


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


def on_canvas(job: Job, image: Array) -> Array:
    """A camera image, mirrored into the margin."""
    return fourier.take(job.backend, image, *(axis.sources() for axis in job.plan.canvas.axes))


def canvas_fade(job: Job) -> Array:
    return fourier.outer(job.backend, *(axis.fade() for axis in job.plan.canvas.axes))


def _levelling_gain(job: Job, specimen: Array, noise: Array) -> Array:
    xp, size = job.xp, block_size(job, job.plan.canvas.upsampling)
    maxima = reduce_blocks(job, specimen, size, "max")
    top = maxima.max()
    floor = xp.maximum(xp.minimum(top / HEADROOM, HEADROOM * noise), top / MOST_DIMMING) + TINY
    envelope = xp.maximum(maxima, robust_peak(job, maxima, floor))
    for axis in (0, 1):
        envelope = xp.maximum(envelope, xp.maximum(xp.roll(envelope, 1, axis), xp.roll(envelope, -1, axis)))
    return 1 / interpolate_blocks(job, envelope, specimen.shape, size)


def deconvolve_widefield(job: Job, survey: Survey, frames: int) -> Widefield:
    backend, canvas = job.backend, job.plan.canvas
    shape = canvas.output_shape
    image = fourier.resample(backend, on_canvas(job, survey.signal) * canvas_fade(job), shape)
    beta = job.settings.regularizers.beta or automatic.beta(job, survey, frames)
    deconvolution = tikhonov(detection_otf(backend, job.optics, shape, canvas.shape), beta)
    deconvolved = job.xp.maximum(fourier.filtered(backend, image, deconvolution), 0)
    noise = canvas.upsampling * job.xp.sqrt(survey.noise.level * (deconvolution * deconvolution).mean() / frames)
    return Widefield(image, deconvolved, _levelling_gain(job, deconvolved, noise), beta)
