"""Light in which no structure can be found. The fit is then a deconvolution of the mean image."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from ...arrays import Array
from ...result import DataWarning
from .. import tuning
from ..descent import Start
from ..field import Excerpt, Patch
from ..ground import Ground
from ..terms.lighting import Lighting
from .base import NotThisLightError
from .explicit import Explicit


class _Lighting(Lighting):
    shifts = "fixed"

    def __init__(self, ground: Ground) -> None:
        super().__init__(ground, 1.0)
        self._pattern, self._origin = ground.backend.zeros(tuple(n + 6 for n in ground.grids.fine)) + 1, np.full(2, 3.0)

    def parts(self) -> dict[str, Any]:
        return {"pattern": self._pattern, "origin": self._origin}

    def mean_over(self, shifts: np.ndarray, gains: np.ndarray, squared: bool = False) -> Array:
        return self._pattern[3:-3, 3:-3] * float(gains.mean())

    def suit(self, contrast: float) -> None:
        """The steps stay those of ordinary light."""


@dataclass(frozen=True)
class Even(Explicit):
    name, words = "even", "no structure was found, and even light explains"
    modelled = ("few-frames", "pattern-covariance", "low-modulation")
    sectioned = False

    @classmethod
    def precedence(cls, count: int) -> int:
        return -1

    @classmethod
    def guesses(cls, patch: Patch) -> Iterator[Self]:
        if patch.context.shared.light is None and patch.modulation > tuning.LEAST_MODULATION:
            raise NotThisLightError("the light is not even")
        yield cls(patch.microscope)

    def lighting(self, ground: Ground, excerpt: Excerpt) -> Lighting:
        return _Lighting(ground)

    def fits_optics(self, patch: Patch) -> bool:
        """In even light, the specimen could stand in for any blur."""
        return False

    def rivals(self, patch: Patch, start: Start) -> dict[str, Array]:
        """It is itself the simple answer."""
        return {}

    def warnings(self, misfit: float) -> Iterator[DataWarning]:
        yield DataWarning(
            "no-structure",
            "no structure was found in the light, so this is a deconvolved widefield image with no super-resolution",
            "check that the patterns change between frames and are in focus, or collect more light",
        )
