"""One step of an image that stays positive: an accelerated, scaled gradient step on its square root.

Dividing the gradient by the misfit's curvature along the image itself gives Richardson and Lucy's step. That is right
for smooth changes of brightness, and far too timid for fine detail. So the step's departure from its own local mean,
weighted by the image, is added `boost` times more. All of this is local, so tiles of a field agree where they overlap.
Images are taken as one ring of samples, row after row.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

from ..arrays import Array


@dataclass(frozen=True)
class PositiveStep:
    """
    Attributes:
        root, ahead: the square root of the estimate, and that at which the gradient was taken.
        descent, curvature: that gradient, downhill, and the misfit's Hessian times the image.
        boost: an image of the factor described above.
        least, least_ahead: the most by which the step, and then the momentum, may lower the root. The step may raise
            it by the reciprocal.
        floor: under the root.
    """

    root: Array
    ahead: Array
    descent: Array
    curvature: Array
    boost: Array
    length: float
    momentum: float
    least: float
    least_ahead: float
    floor: float


def _smoothed(flat: Array, width: int) -> Array:
    """Sixteen times the 3 x 3 binomial mean of a flattened image. It loses a row and a sample at each end."""
    for step in (1, 1, width, width):
        flat = flat[step:] + flat[:-step]
    return flat


def take_step(xp: Any, step: PositiveStep) -> tuple[Array, Array, Array]:
    """The new root, the new `ahead`, and its square."""
    shape, ahead, width = step.ahead.shape, step.ahead, step.ahead.shape[1]

    def ring(image: Array, reach: int) -> Array:
        flat = image.ravel()
        return xp.concatenate([flat[-reach:], flat, flat[:reach]])

    pull, weight = (_smoothed(ring(ahead * ahead * x, 2 * width + 2), width) for x in (step.descent, step.curvature))
    change = step.descent / step.curvature
    change += step.boost * (change - _smoothed(pull / weight, width).reshape(shape) * (1 / 16))
    factor = change * (step.length / 2) + 1
    root = xp.maximum(factor.clip(step.least, 1 / step.least) * ahead, step.floor)
    ahead = xp.maximum((root - step.root) * step.momentum + root, step.least_ahead * root)
    return root, ahead, ahead * ahead
