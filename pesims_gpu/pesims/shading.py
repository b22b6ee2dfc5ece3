"""Part 2d: image * a / (a^2 + epsilon), for the patterns' variance a. Then the scale in counts."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from ..arrays import Array
from ..dataflow.context import Context
from ..errors import NoSignalError
from ..preprocess.blocks import SUMMARY, block_size, interpolate_blocks, regional_peak, robust_peak

#: Below the smallest normal float32, so that it only keeps 0 / 0 from happening.
TINY = 1e-37
#: A region's level is this many times its own peak variance, and at least this share of the whole field's.
SLACK, LEAST_LEVEL = 1.1, 0.05


def block_peaks(context: Context, image: Array) -> list[Array]:
    """Of an image on the output grid: within the field, and on the whole canvas."""
    size = block_size(context, context.plan.canvas.upsampling)
    return [context.backend.reduce_blocks(size, "max", each) for each in (image[context.plan.canvas.field()], image)]


def shading_map(context: Context, pattern_variance: Array, peaks: tuple[np.ndarray, np.ndarray]) -> tuple[Array, Array]:
    """The variance over its level in each region, and the factor that makes up for a low level.

    Under haze the specimen is taken for brighter than it is, so its patterns, and with them the covariance, come out
    weaker by the root of that level. Against one level for the whole field, such a region would be erased.
    """
    backend, size, (of_field, maxima) = context.backend, block_size(context, context.plan.canvas.upsampling), peaks
    level = robust_peak(of_field, floor=float(of_field.max()) / 2) + TINY
    regional = regional_peak(maxima * (SLACK / level), LEAST_LEVEL)
    factor = interpolate_blocks(context, regional.clip(LEAST_LEVEL, 1) ** -0.5, pattern_variance.shape, size)
    return backend.pointwise(_levelled, pattern_variance, factor, level), factor


def _levelled(xp: Any, variance: Array, factor: Array, level: float) -> Array:
    return xp.maximum(variance, 0) * factor * factor / level


def correct_shading(xp: Any, image: Array, shading: Array, epsilon: float) -> Array:
    return image * shading / (shading * shading + epsilon)


def finished(context: Context, image: Array, gain: Array, signal: Array | None = None) -> Array:
    """The field of a levelled canvas image, without its `gain`, unless it is blank.

    Estimated patterns fall short of the true ones by a factor that cannot be known, so the covariance alone does
    not fix the scale. It is set so that the field holds as much light as the widefield image `signal`, if given.
    """
    backend, field = context.backend, context.plan.canvas.field()
    image, gain = image[field], gain[field]
    wanted = [backend.reduce_blocks(SUMMARY, "sum", image, gain, 1.0, of=unlevelled)]
    wanted += [] if signal is None else [backend.reduce_blocks(block_size(context, 1), "sum", signal)]
    sums, *light = backend.fetch(*wanted)
    level = float(sums.sum(dtype=float)) / image.size
    target = level if signal is None else float(light[0].clip(0).sum(dtype=float)) / signal.size
    if not (math.isfinite(level) and level > 0 and target > 0):
        raise NoSignalError(
            "the frames give a blank image; check the offset, and that the illumination changed between them"
        )
    return backend.pointwise(unlevelled, image, gain, target / level)


def unlevelled(xp: Any, image: Array, gain: Array, scale: float) -> Array:
    return image / gain * scale
