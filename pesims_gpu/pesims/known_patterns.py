"""Measured patterns, in place of Part 1c."""

from __future__ import annotations

from typing import Any

import numpy as np

from ..arrays import on_host
from ..backends.base import Frames
from ..dataflow.context import Context
from ..dataflow.damage import Derived
from ..dataflow.stack import Stack, checked
from ..errors import InputError
from ..preprocess.moments import measure_moments, require_finite
from .second_pass import PatternSource, patterns_from
from .widefield import canvas_fade


class _Decimated:
    """Patterns on a whole multiple of the camera's grid, at the camera's samples."""

    def __init__(self, patterns: Frames, step: int) -> None:
        self.patterns, self.step, self.dtype = patterns, step, patterns.dtype
        self.shape = (patterns.shape[0], patterns.shape[1] // step, patterns.shape[2] // step)

    def __getitem__(self, frames: slice) -> Any:
        return np.asarray(on_host(self.patterns[frames]))[:, :: self.step, :: self.step]


def on_camera_grid(context: Context, frames: Stack) -> Frames:
    """Those of the frames that are used."""
    patterns, damage = checked(context.settings.known_patterns, "the stack of known patterns"), context.damage
    step = max(patterns.shape[1] // frames.shape[0], 1)
    if tuple(patterns.shape) != (damage.count, frames.shape[0] * step, frames.shape[1] * step):
        raise InputError(
            f"the known patterns have shape {tuple(patterns.shape)} but the frames have "
            f"{(damage.count, *frames.shape)}; "
            "give one pattern per frame, over the same field"
        )
    patterns = patterns if step == 1 else _Decimated(patterns, step)
    return patterns if frames.count == damage.count else Derived(patterns, damage.kept)


def known_patterns(context: Context, frames: Stack) -> PatternSource:
    """Their offset and scale do not matter."""
    stack = Stack(context.backend, on_camera_grid(context, frames), context.plan.resident)
    moments = require_finite(measure_moments(context, stack))
    swing = (moments.peak - moments.mean).mean()
    if not bool(swing > 1e-5 * abs(moments.peak).max()):
        raise InputError("the known patterns do not vary; give one measured pattern per frame")
    weight = canvas_fade(context) / context.xp.maximum(moments.mean.mean(), 0.01 * swing)
    return patterns_from(context, stack, moments.mean, weight)
