"""The numbers of one stack's model that all its tiles share, and what each tile's fit gives."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..arrays import Array
from ..settings import Regularizers
from . import tuning
from .subsets import Subsets

#: For those frames of a tile that have any, which binned pixels carry no data, and which only a lower bound.
Gaps = dict[int, np.ndarray]
MISSING, CLIPPED = 1, 2


@dataclass(frozen=True)
class NoiseModel:
    """A binned pixel's variance is dark + gain * signal, in a unit of `level` counts that keeps all sums near 1."""

    gain: float
    dark: float
    level: float


@dataclass(frozen=True)
class Parameters:
    """Lengths are in camera pixels, (y, x).

    Attributes:
        shifts: of the pattern against the specimen, in each frame.
        gains: of each frame's light.
        drifts: of the specimen, in each frame.
        pupil: the terms of `optics.pupil`.
        subsets: of the frames, for the early steps and the late ones.
        contrast: the light's variance over its squared mean.
        in_focus: the share of the light that follows the pattern.
        sectioning: whether the light shows what is in focus at each place, once `terms.sectioning` has judged that.
        restless: whether the frames differ by a smooth background.
        steps: that a tile needs.
        regularizers: of the initial estimates. Those that are chosen on the calibration region serve all tiles.
        lattice: of the patterns, per camera pixel, if the region's initial estimate shows one.
        jump: the first frame after a jump of the stage.
    """

    shifts: np.ndarray
    gains: np.ndarray
    drifts: np.ndarray
    pupil: np.ndarray
    subsets: tuple[Subsets, Subsets]
    regularizers: Regularizers
    contrast: float = 1.0
    in_focus: float = 1.0
    sectioning: bool | None = None
    restless: bool = False
    steps: int = 0
    lattice: np.ndarray | None = None
    jump: int | None = None

    @property
    def is_settled(self) -> bool:
        """Whether the calibration region has been fitted."""
        return self.steps > 0

    @property
    def on_the_camera(self) -> np.ndarray:
        """The pattern's shifts as the camera saw them. The model's drift carries the light along."""
        return np.asarray(self.shifts + self.drifts)

    @property
    def hazy(self) -> bool:
        return self.in_focus < tuning.IN_FOCUS


@dataclass(frozen=True)
class Fitted:
    """What a tile gives, without its margin.

    Attributes:
        image: the specimen in counts, on the output grid.
        pattern: the light of one frame, on the camera's grid.
        residual: its square over the variance that the model allows, on the camera's grid.
        misfit, power: the mean square of the residual, and of frame - mean, over that variance.
        terms: the names of those that the data supported.
        steps: that the tile took.
        beaten_by: the simpler method whose image predicts the held-out pixels better, if one does.
    """

    image: Array
    pattern: Array
    residual: Array
    misfit: float
    power: float
    terms: frozenset[str]
    steps: int
    beaten_by: str | None = None
