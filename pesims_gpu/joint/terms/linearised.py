"""The model's answer to small changes, for Gauss-Newton steps.

Derivatives are differences of the model itself, so they hold for every term that it has. The normal equations are
formed on the device, and solved on the host.
"""

from __future__ import annotations

import dataclasses
from typing import Any

import numpy as np

from ...arrays import Array
from .base import Fit

#: Frames at a time, which bounds the memory.
RUN = 16


def _weight(xp: Any, expected: Array, gain: float, dark: Array, inside: Array) -> Array:
    return inside / xp.sqrt(xp.maximum(expected, 0) * gain + dark)


def weighed_miss(xp: Any, frames: Array, expected: Array, weight: Array) -> Array:
    return (frames - expected) * weight


class Linearised:
    """Some frames, whitened by the noise."""

    def __init__(self, fit: Fit, frames: np.ndarray) -> None:
        self.operator, self.model, self.frames, self.ground = fit.operator, fit.model, frames, fit.ground
        fit.ground.part.poll()
        self.expected, pointwise = self.operator.predict(self.model, frames), fit.ground.backend.pointwise
        self.weight = pointwise(_weight, self.expected, fit.ground.camera.gain, fit.dark, fit.ground.inside)
        self.residual = pointwise(weighed_miss, self.operator.frames(frames), self.expected, self.weight)

    def answer(self, **parts: Array) -> Array:
        changed = self.operator.predict(dataclasses.replace(self.model, **parts), self.frames)
        return self.ground.backend.pointwise(weighed_miss, changed, self.expected, self.weight)

    def products(self, columns: list[Array]) -> np.ndarray:
        """For each frame, the inner products of the columns and the residual, which comes last."""
        flat = [each.reshape(len(self.frames), 1, -1) for each in (*columns, self.residual)]
        upper = np.triu_indices(len(flat))
        sums = self.ground.xp.stack([flat[i] @ flat[j].swapaxes(1, 2) for i, j in zip(*upper, strict=True)], 1)
        out = np.zeros((len(self.frames), len(flat), len(flat)))
        out[:, *upper] = out[:, *upper[::-1]] = self.ground.backend.download(sums)[:, :, 0, 0]
        return out
