"""Light in which no structure can be found. The fit is then a deconvolution of the mean image."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from ...arrays import Array
from ...calibration import Illumination
from ...result import DataWarning
from .. import tuning
from ..field import TileFrames
from ..region import CalibrationRegion
from ..solver import Start
from ..terms.lighting import Lighting
from ..tile import FitTile
from .base import Rejection
from .explicit import Explicit


class _Lighting(Lighting):
    shifts = "fixed"

    def __init__(self, tile: FitTile) -> None:
        super().__init__(tile, 1.0)
        self._pattern, self._origin = tile.backend.zeros(tuple(n + 6 for n in tile.grids.fine)) + 1, np.full(2, 3.0)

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
    def guesses(cls, region: CalibrationRegion) -> Iterator[Self | Rejection]:
        is_even = region.modulation() <= tuning.LEAST_MODULATION
        yield cls(region.parameters) if is_even else Rejection("the light is not even")

    @classmethod
    def resumed(cls, region: CalibrationRegion, known: Illumination) -> Iterator[Self]:
        yield cls(region.parameters)

    def lighting(self, tile: FitTile, recorded: TileFrames) -> Lighting:
        return _Lighting(tile)

    def shows_optics(self) -> bool:
        """In even light, the specimen could stand in for any blur."""
        return False

    def rivals(self, region: CalibrationRegion, start: Start) -> dict[str, Array]:
        """It is itself the simple answer."""
        return {}

    def warnings(self, misfit: float) -> Iterator[DataWarning]:
        yield DataWarning(
            "no-structure",
            "no structure was found in the light, so this is a deconvolved widefield image with no super-resolution",
            "check that the patterns change between frames and are in focus, or collect more light",
        )
