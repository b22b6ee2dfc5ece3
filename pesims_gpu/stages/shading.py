"""Part 2d: image * a / (a^2 + epsilon), for the patterns' variance a. Then the scale in counts."""

from __future__ import annotations

from ..arrays import Array
from ..errors import NoSignalError
from ..runtime.blocks import block_size, reduce_blocks, robust_peak
from ..runtime.context import Context

#: Below the smallest normal float32, so that it only keeps 0 / 0 from happening.
TINY = 1e-37


def shading_map(context: Context, pattern_variance: Array) -> Array:
    """The variance over one robust level for the whole field."""
    canvas = context.plan.canvas
    maxima = reduce_blocks(context, pattern_variance[canvas.field()], block_size(context, canvas.upsampling), "max")
    return context.xp.maximum(pattern_variance, 0) / (robust_peak(context, maxima, floor=maxima.max() / 2) + TINY)


def correct_shading(image: Array, shading: Array, epsilon: Array) -> Array:
    return image * shading / (shading * shading + epsilon)


def field_of(context: Context, image: Array) -> Array:
    """The field of a finished canvas image, unless it is blank."""
    image = image[context.plan.canvas.field()]
    level = image.mean()
    if not bool(context.xp.isfinite(level) & (level > 0)):
        raise NoSignalError(
            "the frames give a blank image; check the offset, and that the illumination changed between them"
        )
    return image


def in_counts(context: Context, image: Array, signal: Array) -> Array:
    """A canvas image, scaled so that its field holds as much light as the widefield image `signal`.

    Estimated patterns fall short of the true ones by a factor that cannot be known, so the
    covariance alone does not fix the scale.
    """
    light = context.xp.maximum(reduce_blocks(context, signal, block_size(context, 1), "sum"), 0).sum() / signal.size
    return image * (light / (image[context.plan.canvas.field()].mean() + TINY))
