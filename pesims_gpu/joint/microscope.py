"""What all pieces of a field share, and what each of them gives."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..arrays import Array
from . import tuning
from .subsets import Subsets

#: For those frames of a piece that have any, which binned pixels carry no data, and which only a lower bound.
Gaps = dict[int, np.ndarray]
MISSING, CLIPPED = 1, 2


@dataclass(frozen=True)
class Camera:
    """A binned pixel's variance is dark + gain * signal, in a unit of `level` counts that keeps all sums near 1."""

    gain: float
    dark: float
    level: float


@dataclass(frozen=True)
class Microscope:
    """Lengths are in camera pixels, (y, x).

    Attributes:
        shifts: of the pattern against the specimen, in each frame.
        gains: of each frame's light.
        drifts: of the specimen, in each frame.
        pupil: the terms of `joint.pupil`.
        subsets: of the frames, for the early steps and the late ones.
        contrast: the light's variance over its squared mean.
        in_focus: the share of the light that follows the pattern.
        sectioning: whether the light shows what is in focus at each place, once `terms.sectioning` has judged that.
        restless: whether the frames differ by a smooth background.
        steps: that a piece needs.
        jump: the first frame after a jump of the stage.
    """

    shifts: np.ndarray
    gains: np.ndarray
    drifts: np.ndarray
    pupil: np.ndarray
    subsets: tuple[Subsets, Subsets]
    contrast: float = 1.0
    in_focus: float = 1.0
    sectioning: bool | None = None
    restless: bool = False
    steps: int = 0
    jump: int | None = None

    @property
    def is_calibrated(self) -> bool:
        return self.steps > 0

    @property
    def hazy(self) -> bool:
        return self.in_focus < tuning.IN_FOCUS


@dataclass(frozen=True)
class Fitted:
    """What a piece gives, over all of its extent.

    Attributes:
        image: the specimen in counts, on the output grid.
        pattern: the light of one frame, on the camera's grid.
        residual: its square over the variance that the model allows, on the camera's grid.
        misfit, power: the mean square of the residual, and of frame - mean, over that variance.
        terms: the names of those that the data supported.
        steps: that the piece took.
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
