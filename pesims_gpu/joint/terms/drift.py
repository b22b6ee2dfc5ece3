"""The specimen's drift: a polynomial in time, about its mean position."""

from __future__ import annotations

from typing import Any

import numpy as np

from ...arrays import Array
from ...backends.forward import Model
from .. import tuning
from ..parameters import Parameters
from .base import Term, nudged
from .lighting import Lighting
from .specimen import Specimen, displaced


def drift_basis(parameters: Parameters) -> np.ndarray:
    """(frames, terms), each with a mean of 0. A jump has been undone only to whole pixels."""
    count = len(parameters.drifts)
    degree = min(tuning.DRIFT_DEGREE, max(count // 8, 1))
    basis = np.polynomial.legendre.legvander(np.linspace(-1, 1, count), degree)[:, 1:]
    if parameters.jump:
        basis = np.column_stack([basis, np.arange(count) >= parameters.jump])
    return np.asarray(basis - basis.mean(0))


class Drift(Term):
    """Its step is solved together with each frame's own terms, so `Exposures` calls for it.

    A raster lights each place at about one time. The specimen is then simply drawn where it was at that time, and most
    of a steady drift hides in that distortion. So the steady term moves the specimen back with it.
    """

    name = "drift"

    def __init__(self, parameters: Parameters, free: bool, specimen: Specimen, lighting: Lighting) -> None:
        self.drifts, self._free, self.in_use = parameters.drifts, free, bool(parameters.drifts.any())
        self._specimen, self._lighting, self._tile = specimen, lighting, lighting.tile
        self._basis = drift_basis(parameters)

    def parts(self) -> dict[str, Any]:
        return {"drifts": self.drifts}

    learnt = parts

    def _back(self, nudges: np.ndarray) -> Array:
        """How the specimen moves, in its own samples, for so many nudges of the steady term."""
        grids = self._tile.grids
        return self._lit_at * self._tile.backend.upload(
            (-tuning.NUDGE * grids.unit * nudges / grids.pitch)[:, None, None]
        )

    def nudges(self, model: Model, done: int) -> list[dict[str, Array]]:
        """Of the frames and of the specimen, along y and x. None if the first rounds have not supported it."""
        if not (self._free and (done in (1, 2) or self.in_use)):
            return []
        timed, light = (self._lighting.mean_over(model.shifts, model.gains * each) for each in (self._basis[:, 0], 1))
        self._lit_at = (timed / self._tile.xp.maximum(light, 0.05 * light.mean())).clip(-1, 1)
        moved = (displaced(self._tile, model.specimen, self._back(each)) for each in np.eye(2))
        return [
            *({"drifts": each} for each in nudged(self.drifts, self._tile)),
            *({"specimen": each} for each in moved),
        ]

    def follow(self, products: np.ndarray, frames: np.ndarray, support: float) -> np.ndarray:
        """Take a step, and return it for each frame of the stack, in units of `nudges`.

        `products` are of those and the residual in some `frames`, with each frame's own terms eliminated.
        """
        terms = np.zeros((len(self._basis), 2, self._basis.shape[1]))
        terms[:, 0], terms[:, 1, 0] = self._basis, 1
        design = np.kron(terms, np.eye(2))
        own = design[frames]
        normal = (own.swapaxes(1, 2) @ products[:, :4, :4] @ own).sum(0)
        right = np.einsum("lia,li->a", own, products[:, :4, 4])
        change = np.linalg.lstsq(normal, right, rcond=1e-4)[0]
        if not (self.in_use or change @ right > tuning.DRIFT_SUPPORT * support * products[:, 4, 4].sum()):
            return np.zeros((len(design), 4))
        step = design @ change
        step *= min(tuning.DRIFT_RELAXATION, 2 * tuning.LONGEST_STEP / tuning.NUDGE / (abs(step).max() + 1e-30))
        self.drifts, self.in_use = self.drifts + step[:, :2] * (tuning.NUDGE * self._tile.grids.unit), True
        self._specimen.displace(self._back(step[0, 2:]))
        return np.asarray(step)
