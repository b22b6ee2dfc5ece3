"""An image that stays positive as it is fitted: accelerated, scaled gradient steps on its square root.

Dividing the gradient by the misfit's curvature along the image itself gives Richardson and Lucy's step. That is right
for smooth changes of brightness, and far too timid for fine detail. So the step's departure from its own local mean,
weighted by the image, is added `boost` times more. All of this is local, so pieces of a field agree where they overlap.
"""

from __future__ import annotations

from ..arrays import Array
from ..backends.base import Backend
from . import tuning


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
    """

    def __init__(self, backend: Backend, image: Array) -> None:
        self.backend, self.xp, self.image = backend, backend.xp, image
        self.root = self.ahead = self.xp.sqrt(image)
        self.floor = 1e-3 * self.root.mean()

    def boosted(self, descent: Array, curvature: Array, boost: Array) -> Array:
        """The relative change. `curvature` is the misfit's Hessian times `image`, and `boost` a number or an image."""
        width, flat = descent.shape[1], (descent / curvature).ravel()
        weight = (self.image * curvature).ravel()
        local = _smoothed(weight * flat, width)
        local /= _smoothed(weight, width)
        local = _smoothed(local, width)
        inner = slice(2 * (width + 1), -2 * (width + 1))
        local *= -1 / 16
        local += flat[inner]
        local *= boost if isinstance(boost, float) else boost.ravel()[inner]
        flat[inner] += local
        return flat.reshape(descent.shape)

    def step(
        self, change: Array, length: float, momentum: float, stiffness: Array = None, least: float = tuning.LEAST_FACTOR
    ) -> None:
        """`stiffness` pulls the root towards its neighbours, implicitly, and relative to the data's pull."""
        xp, factor = self.xp, change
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
        self.root, self.ahead = root, xp.maximum(ahead, tuning.LEAST_FACTOR * root, out=ahead)
        self.image = self.ahead * self.ahead

    def scale(self, factor: float) -> None:
        root = factor**0.5
        self.root, self.ahead, self.floor = self.root * root, self.ahead * root, self.floor * root
        self.image = self.ahead * self.ahead

    def settle(self) -> None:
        """Drop the momentum."""
        self.ahead, self.image = self.root, self.root * self.root
