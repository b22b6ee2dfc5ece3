"""What a solver asks of each part of its model, and what a part may see of the solver."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from ...arrays import Array
from ...backends.forward import Model, Operator, Sums
from .. import tuning
from ..model import DataTerm
from ..subsets import Subsets
from ..tile import FitTile


class Fit(Protocol):
    """A solver, to be read and not written.

    Attributes:
        late_subsets: of the frames.
        misfit: of a pixel at the last count, over the noise's variance.
    """

    tile: FitTile
    operator: Operator
    data: DataTerm
    late_subsets: Subsets
    misfit: float

    @property
    def model(self) -> Model: ...

    def trade_offs(self) -> list[dict[str, Array]]: ...


@dataclass(frozen=True)
class Pace:
    """`scale` makes sums over a subset stand for all frames, and is less while the steps must be shortened."""

    scale: float
    momentum: float


class Term:
    """Every method has a default that does nothing."""

    #: As the result lists it while it is `in_use`.
    name = ""
    in_use = False

    def parts(self) -> dict[str, Any]:
        """The fields of the `Model` that it provides."""
        return {}

    def learnt(self) -> dict[str, Any]:
        """The fields of the `Parameters` that it provides."""
        return {}

    def trade_offs(self, model: Model) -> list[dict[str, Array]]:
        """Small changes of the model by which it would answer a change of the optics."""
        return []

    def calibrate(self, fit: Fit, done: int) -> bool:
        """One step on what all tiles share, after `done` rounds on the region. Says whether that still moves."""
        return False

    def prepare(self, fit: Fit, done: int) -> None:
        """For the next round on any tile."""

    def measure_curvature(self, subsets: list[tuple[Sums, float]], restraint: float) -> None:
        """Each subset's sums come with their scale. A step must be safe for whichever has the most to say."""

    def step(self, sums: Sums, pace: Pace) -> None:
        """Down the likelihood's gradient."""

    def way_back(self) -> Callable[[], None]:
        """What undoes the steps from now on."""
        return lambda: None

    def settle(self) -> None:
        """Drop the momentum."""


def support(fit: Fit) -> float:
    """The share of the misfit that a term must explain. Any takes up a little of a fit that is far off."""
    return tuning.SUPPORT * min(max(fit.misfit, 1), 6)


def nudged(values: np.ndarray, tile: FitTile) -> list[np.ndarray]:
    """Shifts or drifts, each changed by `NUDGE` along y, and then along x."""
    return [values + step for step in tuning.NUDGE * tile.grids.unit * np.eye(2)]
