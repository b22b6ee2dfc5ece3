"""An image that stays positive as it is fitted: accelerated, scaled gradient steps on its square root.

Dividing the gradient by the misfit's curvature along the image itself gives Richardson and Lucy's step. That is right
for smooth changes of brightness, and far too timid for fine detail. So the step's departure from its own local mean,
weighted by the image, is taken `boost` times. All of this is local, so pieces of a field agree where they overlap.
"""

from __future__ import annotations

from ..arrays import Array
from ..backends import fourier
from ..backends.base import Backend

#: The most by which one step, and then the momentum, may lower the root. A step may raise it by the reciprocal.
LEAST_FACTOR = 0.7


def _smoothed(flat: Array, width: int) -> Array:
    """Sixteen times the 3 x 3 binomial mean of a flattened image. It loses a row and a sample at each end."""
    for step in (1, 1, width, width):
        flat = flat[step:] + flat[:-step]
    return flat


class Positive:
    """
    Attributes:
        root: the square root of the estimate.
        ahead: the root where the next gradient is taken, and `image` its square.
        curvature: the misfit's Hessian times `image`. Set it before the first step.
        boost: a number or a flattened image, less one.
    """

    def __init__(self, backend: Backend, image: Array) -> None:
        self.backend, self.xp, self.image = backend, backend.xp, image
        self.root = self.ahead = self.xp.sqrt(image)
        self.floor = 1e-3 * self.root.mean()
        self.curvature: Array = None
        self.boost: Array = 0.0

    def _boosted(self, change: Array) -> Array:
        width, flat = change.shape[1], change.ravel()
        weight = (self.image * self.curvature).ravel()
        local = _smoothed(weight * flat, width)
        local /= _smoothed(weight, width)
        local = _smoothed(local, width)
        inner = slice(2 * (width + 1), -2 * (width + 1))
        local *= -1 / 16
        local += flat[inner]
        local *= self.boost if isinstance(self.boost, float) else self.boost[inner]
        flat[inner] += local
        return flat.reshape(change.shape)

    def _neighbours(self) -> Array:
        """Halfway from the root to the mean of its four neighbours, over the root. Further would swing."""
        width, flat = self.ahead.shape[1], self.ahead.ravel()
        padded = self.xp.concatenate([flat[-width:], flat, flat[:width]])
        total = padded[: -2 * width] + padded[2 * width :]
        total += padded[width - 1 : -width - 1]
        total += padded[width + 1 : 1 - width]
        total /= flat
        total *= 0.125
        total += 0.5
        return total.clip(0, 2, out=total).reshape(self.ahead.shape)

    def step(
        self,
        descent: Array,
        length: float,
        momentum: float,
        stiffness: Array = None,
        passed: Array = None,
        least: float = LEAST_FACTOR,
    ) -> None:
        """`stiffness` pulls the root towards its neighbours, relative to the pull of the data. That step is implicit.

        `passed` is a filter for the change of the root.
        """
        xp = self.xp
        factor = self._boosted(descent / self.curvature)
        if passed is not None:
            factor = fourier.filtered(self.backend, factor * self.ahead, passed) / self.ahead
        factor *= length / 2
        factor += 1
        if stiffness is not None:
            factor += stiffness * self._neighbours()
            factor /= stiffness + 1
        root = factor.clip(least, 1 / least, out=factor)
        root *= self.ahead
        xp.maximum(root, self.floor, out=root)
        ahead = root - self.root
        ahead *= momentum
        ahead += root
        self.root, self.ahead = root, xp.maximum(ahead, LEAST_FACTOR * root, out=ahead)
        self.image = self.ahead * self.ahead

    def settle(self) -> None:
        """Drop the momentum."""
        self.ahead, self.image = self.root, self.root * self.root
