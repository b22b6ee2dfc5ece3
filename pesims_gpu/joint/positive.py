"""An image that stays positive as it is fitted. `backends.positive` has its step."""

from __future__ import annotations

from collections.abc import Callable

from ..arrays import Array
from ..backends.base import Backend
from ..backends.positive import PositiveStep
from . import tuning


class Positive:
    """
    Attributes:
        root: the square root of the estimate.
        ahead, image: the root at which the next gradient is taken, and its square.
    """

    def __init__(self, backend: Backend, image: Array, floor: float | None = None) -> None:
        """The root stays above the `floor`, which is by default a thousandth of its mean."""
        self._backend, self.image, self._none = backend, image, backend.xp.zeros_like(image)
        self.root = self.ahead = backend.xp.sqrt(image)
        self._floor = floor or 1e-3 * float(self.root.mean())

    def step(
        self,
        descent: Array,
        curvature: Array,
        length: float,
        momentum: float,
        boost: Array = None,
        least: float = tuning.LEAST_FACTOR,
    ) -> None:
        numbers = length, momentum, least, tuning.LEAST_FACTOR, self._floor
        step = PositiveStep(self.root, self.ahead, descent, curvature, self._none if boost is None else boost, *numbers)
        self.root, self.ahead, self.image = self._backend.positive_step(step)

    def scale(self, factor: Array) -> None:
        """By a number or an image."""
        root = factor**0.5
        self.root, self.ahead = self.root * root, self.ahead * root
        self._floor *= root if isinstance(root, float) else 1
        self.image = self.ahead * self.ahead

    def way_back(self) -> Callable[[], None]:
        """To the estimate as it is now. `settle` must follow."""
        root = self.root
        return lambda: setattr(self, "root", root)

    def settle(self) -> None:
        """Drop the momentum."""
        self.ahead, self.image = self.root, self.root * self.root
