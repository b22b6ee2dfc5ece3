"""The light on one tile as a term of its solver, for the kinds that give each frame's light outright."""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import Literal

import numpy as np

from ...arrays import Array
from ...backends.forward import Model, Sums
from .. import tuning
from ..tile import FitTile
from .base import Fit, Pace, Term, nudged

#: Samples of the fine grid by which the shifts may still move, the pattern's interpolation included.
ROOM = 5


class Lighting(Term, ABC):
    """Its `parts` are the model's pattern and origin.

    Attributes:
        contrast: the light's variance over its squared mean, as the first steps find it.
        shifts: what `Exposures` may do with them. What all frames share belongs to a pattern that is fitted, so there
            they are "relative".
        trials: the rounds after which the optics are tried.
        settled_terms: of the pupil, which those trials leave alone.
        warm_up: steps that it takes alone, before the specimen moves.
        learning: rounds that the calibration region spends on it, and that a tile can save.
        restless, haze_rounds: for each frame's own haze, the spacing of nodes that cannot follow the light, and the
            rounds before which it is taken out.
        further_terms: that belong to this kind of light.
    """

    shifts: Literal["free", "relative", "fixed"] = "free"
    trials: tuple[int, ...] = (1, 2)
    settled_terms: tuple[str, ...] = ()
    warm_up = learning = 0
    restless = tuning.RESTLESS_SPACING[0]
    haze_rounds: tuple[int, ...] = tuning.HAZE_ROUNDS
    further_terms: tuple[Term, ...] = ()

    def __init__(self, tile: FitTile, contrast: float) -> None:
        self.tile, self.contrast = tile, contrast

    @abstractmethod
    def mean_over(self, shifts: np.ndarray, gains: np.ndarray, squared: bool = False) -> Array:
        """The mean of the first few frames' light, or of its square, on the fine grid."""

    def changes(self, images: Array, frames: np.ndarray) -> Array:
        """Images of some frames, less the mean of those that differ only by the pattern."""
        return images - images.mean(0)

    def moments(self, model: Model) -> tuple[Array, Array]:
        """The light's mean and variance over the frames."""
        mean, square = (self.mean_over(model.shifts, np.ones(len(model.shifts)), squared) for squared in (False, True))
        return mean, self.tile.xp.maximum(square - mean * mean, 0)

    def measure_contrast(self, model: Model) -> float:
        """Where the specimen is."""
        (mean, variance), weight = self.moments(model), model.specimen * self.tile.seen
        return float((weight * variance).sum() / ((weight * mean * mean).sum() + 1e-30)) + 1e-6

    def suit(self, contrast: float) -> None:
        self.contrast = contrast

    def level(self, model: Model, contrast: float) -> Array:
        """The factor that turns the model's specimen into counts. `contrast` is that of the whole field."""
        return 1.0

    def wariness(self, misfit: float) -> float:
        """The factor on the specimen's smoothing."""
        return 1.0

    def doubtful(self, model: Model) -> Array | None:
        """Once fitted: a factor on the smoothing, at the prior's nodes, if it is not to be trusted in places."""
        return None

    def doubt(self) -> Array:
        """The variance that its own errors add to a pixel."""
        return 0.0

    def begin(self, fit: Fit) -> None:
        """The first look at the frames, once the rest of the model stands."""

    def nudged(self, shifts: np.ndarray) -> list[dict[str, Array]]:
        """The model with the light moved by `NUDGE` along y, and along x."""
        return [{"shifts": each} for each in nudged(shifts, self.tile)]

    def warm(self, sums: Sums, pace: Pace) -> None:
        """One step of the warm-up."""

    def trade_offs(self, model: Model) -> list[dict[str, Array]]:
        return [{"pattern": model.pattern + 0.1}]

    def absorb(self, amount: float) -> None:
        """The frames call for so much of the last trade-off."""
