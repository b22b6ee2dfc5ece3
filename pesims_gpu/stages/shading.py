"""Part 2d: image * a / (a^2 + epsilon), for the patterns' variance a. Then the scale in counts."""

from __future__ import annotations

from ..arrays import Array
from ..errors import NoSignalError
from ..runtime.blocks import block_size, interpolate_blocks, reduce_blocks, regional_peak, robust_peak
from ..runtime.context import Context

#: Below the smallest normal float32, so that it only keeps 0 / 0 from happening.
TINY = 1e-37
#: A region's level is this many times its own peak variance, and at least this share of the whole field's.
SLACK, LEAST_LEVEL = 1.1, 0.05


def shading_map(context: Context, pattern_variance: Array) -> tuple[Array, Array]:
    """The variance over its level in each region, and the factor that makes up for a low level.

    Under haze the specimen is taken for brighter than it is, so its patterns, and with them the covariance, come out
    weaker by the root of that level. Against one level for the whole field, such a region would be erased.
    """
    xp, canvas, size = context.xp, context.plan.canvas, block_size(context, context.plan.canvas.upsampling)
    maxima = reduce_blocks(context, pattern_variance[canvas.field()], size, "max")
    level = robust_peak(context, maxima, floor=maxima.max() / 2) + TINY
    regional = regional_peak(
        context, reduce_blocks(context, pattern_variance, size, "max") * (SLACK / level), LEAST_LEVEL
    )
    factor = interpolate_blocks(context, regional.clip(LEAST_LEVEL, 1) ** -0.5, pattern_variance.shape, size)
    return xp.maximum(pattern_variance, 0) * factor * factor / level, factor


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
