"""Measured patterns, in place of Part 1c."""

from __future__ import annotations

from typing import Any

import numpy as np

from ..backends.base import Frames, Window
from ..errors import InputError
from . import tiling
from .job import Job
from .stack import Stack, checked
from .survey import measure_moments
from .widefield import canvas_fade


class _Decimated:
    """Patterns on a whole multiple of the camera's grid, at the camera's samples."""

    def __init__(self, patterns: Frames, step: int) -> None:
        self.patterns, self.step, self.dtype = patterns, step, patterns.dtype
        self.shape = (patterns.shape[0], patterns.shape[1] // step, patterns.shape[2] // step)

    def __getitem__(self, frames: slice) -> Any:
        return np.asarray(self.patterns[frames])[:, :: self.step, :: self.step]


def on_camera_grid(job: Job, frames: Stack) -> Frames:
    patterns = checked(job.settings.known_patterns, "the stack of known patterns")
    step = max(patterns.shape[1] // frames.shape[0], 1)
    if tuple(patterns.shape) != (frames.count, frames.shape[0] * step, frames.shape[1] * step):
        raise InputError(
            f"the known patterns have shape {tuple(patterns.shape)} but the frames have "
            f"{(frames.count, *frames.shape)}; "
            "give one pattern per frame, over the same field"
        )
    return patterns if step == 1 else _Decimated(patterns, step)


def prepare(job: Job, frames: Stack) -> tuple[Stack, list[Window]]:
    """The patterns, and each tile's window on them. Their offset and scale do not matter."""
    stack = Stack(job.backend, on_camera_grid(job, frames), job.plan.resident)
    moments = measure_moments(job, stack)
    swing = (moments.peak - moments.mean).mean()
    if not bool(swing > 1e-5 * abs(moments.peak).max()):
        raise InputError("the known patterns do not vary; give one measured pattern per frame")
    weight = canvas_fade(job) / job.xp.maximum(moments.mean.mean(), 0.01 * swing)
    return stack, [tiling.window(job, tile, moments.mean, weight) for tile in job.plan.tiles]
