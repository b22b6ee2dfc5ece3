"""The specimen: a positive image, and its step down the objective."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from ...arrays import Array
from ...backends import fourier
from ...backends.forward import Model, Sums
from ...backends.images import often
from ...optics import pupil
from .. import tuning
from ..parameters import Parameters
from ..positive import Positive
from ..prior import Prior
from ..tile import ImageTile
from .base import Pace, Term
from .optics import sharpenings


def smear(parameters: Parameters, allowed: Array, unit: float) -> float:
    """In PSF widths: below this scale, a fit under the stated optics and an `allowed` drift is wrong."""
    travel = float(np.hypot(*np.ptp(parameters.drifts - allowed, axis=0))) / unit
    return math.hypot(tuning.DRIFT_SMEAR * travel, tuning.OPTICS_SMEAR * pupil.softening(parameters.pupil))


def loosened(tile: ImageTile, image: Array, sigma: float) -> Array:
    """Without its detail below `sigma` PSF widths, and free to grow everywhere."""
    image = tile.xp.maximum(tile.smoothed(image, sigma) if sigma else image, 0)
    return image + tuning.FLOOR * tile.local.mean(image, tile.seen)


def starting_image(tile: ImageTile, image: Array, parameters: Parameters, allowed: Array) -> Array:
    """From an estimate that `smear` describes, on any scale. Its mean is 1."""
    image = loosened(tile, image, smear(parameters, allowed, tile.grids.unit))
    image += 2e-3 * image.mean() + 1e-20
    return image / image.mean()


def _on_a_parabola(xp: Any, image: Array, before: Array, after: Array, move: Array, steps: int) -> Array:
    part = move / steps
    return image + part / 2 * (before - after + part * (before + after - 2 * image))


def displaced(tile: ImageTile, image: Array, move: Array) -> Array:
    """image(r - move), by parabolas through three samples, in steps of at most one."""
    backend, steps = tile.backend, math.ceil(float(abs(move).max()) + 1e-9)
    for axis in (0, 1) * steps:
        before, after = (fourier.rolled(backend, image, axis, step) for step in (1, -1))
        image = backend.pointwise(_on_a_parabola, image, before, after, move[axis], steps)
    return image


@often
def _damped(xp: Any, curvature: Array, boost: Array, stiffness: Array, factor: float) -> Array:
    """With the penalty's own, so that a boosted step along the finest detail does not oscillate."""
    return curvature + (boost + 1) * factor * stiffness


class Specimen(Term):
    def __init__(self, tile: ImageTile, image: Array, prior: Prior, floor: float | None = None) -> None:
        self._tile, self._positive, self._prior = tile, Positive(tile.backend, image, floor), prior
        #: The operator's sums over the frames, times this, are the data term's gradient.
        self._samples = math.prod(tile.grids.data) / math.prod(tile.grids.fine)

    @property
    def root(self) -> Array:
        return self._positive.root

    @property
    def image(self) -> Array:
        return self._positive.image

    def parts(self) -> dict[str, Any]:
        return {"specimen": self.image}

    def trade_offs(self, model: Model) -> list[dict[str, Array]]:
        sharper = sharpenings(self._tile, self.image, self._tile.grids.extent)
        return [{"specimen": each} for each in (1.1 * self.image, *sharper)]

    def restart(self, image: Array) -> None:
        self._positive = Positive(self._tile.backend, image)

    def replace(self, image: Array) -> None:
        """It keeps its momentum."""
        self._positive.scale(image / self.image)

    def displace(self, move: Array) -> None:
        """By (2, y, x) samples. It loses its momentum."""
        self.restart(displaced(self._tile, self.root, move) ** 2 + 1e-12)

    def measure_curvature(self, subsets: list[tuple[Sums, float]], restraint: float) -> None:
        most = functools.reduce(self._tile.xp.maximum, (sums.specimen * scale for sums, scale in subsets))
        most = self._tile.xp.maximum(most, 0)
        self.take_curvature(most + (0.02 * most.mean() + 1e-20))

    def take_curvature(self, curvature: Array) -> None:
        """The data term's Hessian times the image, which must be positive."""
        self._curvature = curvature

    def measure_smoothing(self, contrast: float, misfit: float, restraint: float, wariness: Array) -> None:
        tile = self._tile
        # Light of low contrast needs more boost. But while the model's own errors show, it would only amplify them.
        more = min(tuning.BOOST / (contrast + 1e-6), tuning.MOST_BOOST - tuning.BOOST)
        boost = tuning.BOOST + min(more, 2) + max(more - 2, 0) / max(misfit, 1) ** 2
        self._boost = max(restraint * boost - 1, 0) * tile.seen

        modulated = 2 * self._samples * contrast / (1 + contrast)
        self._penalty = self._prior(tile, self.root, self._curvature, modulated, tuning.EVIDENCE * wariness)
        factor = 2 * tuning.SPECIMEN_STEP / self._samples
        self._damped = tile.backend.pointwise(_damped, self._curvature, self._boost, self._penalty.stiffness, factor)

    def step(self, sums: Sums, pace: Pace) -> None:
        descent = self._penalty.descend(sums.specimen, self._positive.ahead, 1 / (self._samples * pace.scale))
        self._positive.step(descent, self._damped, tuning.SPECIMEN_STEP * pace.scale, pace.momentum, self._boost)

    def way_back(self) -> Callable[[], None]:
        return self._positive.way_back()

    def settle(self) -> None:
        self._positive.settle()
