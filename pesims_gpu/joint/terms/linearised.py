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


def whitening(fit: Fit, expected: Array) -> Array:
    """1 over the noise's deviation in frames that are expected to be these, and 0 in the margin."""
    return fit.tile.backend.pointwise(_weight, expected, fit.tile.camera.gain, fit.data.dark, fit.tile.inside)


def weighed_miss(xp: Any, frames: Array, expected: Array, weight: Array) -> Array:
    return (frames - expected) * weight


class Linearised:
    """Some frames, whitened by the noise."""

    def __init__(self, fit: Fit, frames: np.ndarray) -> None:
        self.operator, self.model, self.frames, self.tile = fit.operator, fit.model, frames, fit.tile
        fit.tile.part.poll()
        self.expected, pointwise = self.operator.predict(self.model, frames), fit.tile.backend.pointwise
        self.weight = whitening(fit, self.expected)
        self.residual = pointwise(weighed_miss, self.operator.frames(frames), self.expected, self.weight)

    def answer(self, **parts: Array) -> Array:
        changed = self.operator.predict(dataclasses.replace(self.model, **parts), self.frames)
        return self.tile.backend.pointwise(weighed_miss, changed, self.expected, self.weight)

    def products(self, columns: list[Array]) -> np.ndarray:
        """For each frame, the inner products of the columns and the residual, which comes last."""
        flat = [each.reshape(len(self.frames), 1, -1) for each in (*columns, self.residual)]
        upper = np.triu_indices(len(flat))
        sums = self.tile.xp.stack([flat[i] @ flat[j].swapaxes(1, 2) for i, j in zip(*upper, strict=True)], 1)
        out = np.zeros((len(self.frames), len(flat), len(flat)))
        out[:, *upper] = out[:, *upper[::-1]] = self.tile.backend.download(sums)[:, :, 0, 0]
        return out
