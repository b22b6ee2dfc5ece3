"""The specimen's drift: a polynomial in time, about its mean position."""

from __future__ import annotations

from typing import Any

import numpy as np

from .. import tuning
from .base import Term


def drift_basis(count: int) -> np.ndarray:
    """(frames, terms), each with a mean of 0."""
    degree = min(tuning.DRIFT_DEGREE, max(count // 8, 1))
    basis = np.polynomial.legendre.legvander(np.linspace(-1, 1, count), degree)[:, 1:]
    return np.asarray(basis - basis.mean(0))


class Drift(Term):
    """Its step is solved together with each frame's own terms, so `Exposures` calls for it."""

    name = "drift"

    def __init__(self, drifts: np.ndarray, unit: float, free: bool) -> None:
        self.drifts, self._unit, self._free, self.in_use = drifts, unit, free, bool(drifts.any())

    def parts(self) -> dict[str, Any]:
        return {"drifts": self.drifts}

    learnt = parts

    def is_tried(self, done: int) -> bool:
        """It is dropped if the first rounds do not support it."""
        return self._free and (done in (1, 2) or self.in_use)

    def follow(self, products: np.ndarray, frames: np.ndarray, support: float) -> np.ndarray:
        """Take a step, and return it in nudges for each frame of the stack.

        `products` are of its two columns and the residual in some `frames`, with each frame's own terms eliminated.
        """
        basis = drift_basis(len(self.drifts))
        own = basis[frames]
        normal = np.einsum("la,lb,lij->aibj", own, own, products[:, :2, :2]).reshape(2 * own.shape[1], -1)
        right = np.einsum("la,li->ai", own, products[:, :2, 2]).ravel()
        change = np.linalg.lstsq(normal, right, rcond=1e-4)[0]
        if not (self.in_use or change @ right > support * products[:, 2, 2].sum()):
            return np.zeros_like(self.drifts)
        step = basis @ change.reshape(-1, 2)
        step *= min(tuning.DRIFT_RELAXATION, 2 * tuning.LONGEST_STEP / tuning.NUDGE / (abs(step).max() + 1e-30))
        self.drifts, self.in_use = self.drifts + step * (tuning.NUDGE * self._unit), True
        return np.asarray(step)
