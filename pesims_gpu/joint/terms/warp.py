"""The pattern's warp: light that passes fixed optics, or a specimen, moves by a different amount in each place.

A displacement that all frames share is part of the pattern. What remains grows with the scan, to first order
warp(r) shift_l, and is found by least squares on the frames around each node.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from ...arrays import Array
from .. import tuning
from ..ground import Ground
from ..subsets import some_frames
from .base import Fit, Term, nudged, support
from .linearised import RUN, Linearised


def _solved(normal: np.ndarray, right: np.ndarray) -> np.ndarray:
    """Many small positive definite systems, eliminated together. LAPACK would take them one at a time."""
    rows = np.moveaxis(np.concatenate([normal, right[..., None]], -1), (-2, -1), (0, 1)).copy()
    for i, pivot in enumerate(rows):
        pivot[i:] /= pivot[i].copy()
        for other in (*rows[:i], *rows[i + 1 :]):
            other[i:] -= other[i] * pivot[i:]
    return np.moveaxis(rows[:, -1], 0, -1)


class Warp(Term):
    name = "warp"

    def __init__(self, ground: Ground, shifts: np.ndarray) -> None:
        centred = shifts - shifts.mean(0)
        self._ground, self._scan = ground, centred / (np.sqrt((centred**2).mean()) + 1e-9)
        self._nodes = ground.nodes(ground.grids.data, tuning.WARP_SPACING)
        self._values: Any = 0.0
        self._fields: Array = None

    def parts(self) -> dict[str, Any]:
        return {"warp": self._fields, "scan": self._scan}

    def _normal_equations(self, fit: Fit, frames: np.ndarray) -> tuple[np.ndarray, np.ndarray, float]:
        """At each node, for the four entries of the warp in nudges. Also the misfit."""
        ground, sums, moved = self._ground, np.zeros(1), nudged(fit.model.shifts, self._ground)
        misfit: Array = 0
        for start in range(0, len(frames), run := ground.run(RUN)):
            here = Linearised(fit, frames[start : start + run])
            (down, across), (y, x) = [here.answer(shifts=each) for each in moved], self._scan[here.frames].T
            products = (down, down), (down, across), (across, across), (down, here.residual), (across, here.residual)
            at_nodes = ground.xp.stack([self._nodes.gather(a * b) for a, b in products], 1)
            moments = ground.backend.upload(np.array([y * y, y * x, x * x, y, x])) @ at_nodes.reshape(len(y), -1)
            sums = sums + ground.backend.download(moments).reshape(5, *at_nodes.shape[1:]).swapaxes(0, 1)
            misfit = misfit + (here.residual * here.residual).sum()
        axis, along = np.divmod(np.arange(4), 2)
        normal, right = sums[axis[:, None] + axis, along[:, None] + along], sums[3 + axis, 3 + along]
        return np.moveaxis(normal, (0, 1), (2, 3)), np.moveaxis(right, 0, 2), float(misfit)

    def _solve(self, fit: Fit, frames: np.ndarray) -> tuple[np.ndarray, float]:
        """The change at each node, and the share of the misfit that it explains beyond chance."""
        normal, right, misfit = self._normal_equations(fit, frames)
        pixels = len(frames) * np.prod(self._ground.grids.recorded)
        # Neighbouring bells overlap, so each node has the evidence of about five.
        prior = misfit / pixels * (tuning.NUDGE / tuning.EXPECTED_WARP) ** 2 / 5 + 1e-20
        right = right - prior * self._values
        change = _solved(normal + prior * np.eye(4), right)
        by_chance = 4 * change[..., 0].size / 5 / pixels
        return change, float((change * right).sum() / (misfit + 1e-30) - by_chance)

    def prepare(self, fit: Fit, done: int) -> None:
        ground, grids = self._ground, self._ground.grids
        if done == tuning.WARP_ROUNDS[0]:
            self.in_use = self._solve(fit, some_frames(ground.count, RUN // 2))[1] > 2 * support(fit)
        if not (self.in_use and done in tuning.WARP_ROUNDS):
            return
        self._values = self._values + self._solve(fit, fit.late_subsets[0])[0]
        # A shift of the pattern lowers the coordinate at which it is read.
        samples = -np.moveaxis(self._values, 2, 0) * (tuning.NUDGE * grids.unit / grids.pitch).repeat(2)[:, None, None]
        on_fine = ground.nodes(grids.fine, tuning.WARP_SPACING)
        self._fields = on_fine.spread(ground.backend.upload(samples)).reshape(2, 2, *grids.fine)
