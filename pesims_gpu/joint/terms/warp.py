"""The pattern's warp: light that passes fixed optics, or a specimen, moves by a different amount in each place.

A displacement that all frames share is part of the pattern. What remains grows with the scan, to first order
warp(r) shift_l, and is found by least squares on the frames around each node.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from ...arrays import Array
from ...backends import fourier
from .. import tuning
from ..subsets import some_frames
from ..tile import FitTile
from .base import Fit, Term, nudged, support
from .linearised import RUN, Linearised

#: The four entries of the warp: the axis along which each displaces the light, and that of the scan which it follows.
AXIS, ALONG = np.divmod(np.arange(4), 2)


def _coefficients(scan: np.ndarray) -> np.ndarray:
    """(4, 5, frames, 5): what each frame's five products add to the normal matrix, and last to its right-hand side."""
    products = np.column_stack([AXIS[:, None] + AXIS, 3 + AXIS])
    factors = scan.T[ALONG, None] * np.vstack([scan.T[ALONG], np.ones(len(scan))])
    return np.asarray(factors[..., None] * np.eye(5)[products][:, :, None])


def _with_prior(xp: Any, system: Array, values: Array, identity: Array, last: Array, misfit: Array, rate: float) -> Any:
    return system + (misfit * rate + 1e-20) * (identity - last * values)


def _eliminated(xp: Any, system: Array, column: Array, row: Array, pivot: Array, own: Array) -> Array:
    """One step of Gauss and Jordan. `own` is 1 in the pivot's row."""
    return (system - column * (row / pivot)) * (1 - own) + own * (row / pivot)


class Warp(Term):
    name = "warp"

    def __init__(self, tile: FitTile, shifts: np.ndarray) -> None:
        centred = shifts - shifts.mean(0)
        self._tile, self._scan = tile, centred / (np.sqrt((centred**2).mean()) + 1e-9)
        self._nodes = tile.nodes(tile.grids.data, tuning.WARP_SPACING)
        self._values = tile.backend.zeros((4, math.prod(self._nodes.shape)))
        self._fields: Array = None

    def parts(self) -> dict[str, Any]:
        return {"warp": self._fields, "scan": self._scan}

    def _normal_equations(self, fit: Fit, frames: np.ndarray) -> tuple[Array, Array]:
        """(4, 5, nodes), for the warp in nudges. Also the misfit."""
        tile, moved = self._tile, nudged(fit.model.shifts, self._tile)
        system: Array = 0
        misfit: Array = 0
        for start in range(0, len(frames), run := tile.run(RUN)):
            here = Linearised(fit, frames[start : start + run])
            down, across = (here.answer(shifts=each) for each in moved)
            pairs = (down, down), (down, across), (across, across), (down, here.residual), (across, here.residual)
            at_nodes = tile.xp.stack([self._nodes.gather(a * b) for a, b in pairs], 1).reshape(5 * len(down), -1)
            system = system + tile.backend.constant(_coefficients(self._scan[here.frames]).reshape(20, -1)) @ at_nodes
            misfit = misfit + here.residual.ravel() @ here.residual.ravel()
        return system.reshape(4, 5, -1), misfit

    def _solve(self, fit: Fit, frames: np.ndarray) -> tuple[Array, Array]:
        """The change at each node, and the share of the misfit that it explains beyond chance."""
        backend, (system, misfit) = self._tile.backend, self._normal_equations(fit, frames)
        pixels, identity = len(frames) * math.prod(self._tile.grids.recorded), backend.constant(np.eye(5)[..., None])
        # Neighbouring bells overlap, so each node has the evidence of about five.
        rate = (tuning.NUDGE / tuning.EXPECTED_WARP) ** 2 / 5 / pixels
        system = backend.pointwise(_with_prior, system, self._values[:, None], identity[:4], identity[4], misfit, rate)
        right = system[:, 4]
        for i in range(4):
            parts = system[:, i, None], system[i], system[i, i], identity[:4, i, None]
            system = backend.pointwise(_eliminated, system, *parts)
        explained = backend.pointwise(fourier.product, system[:, 4], right).sum() / (misfit + 1e-30)
        return system[:, 4], explained - right.size / 5 / pixels

    def prepare(self, fit: Fit, done: int) -> None:
        tile, grids = self._tile, self._tile.grids
        if done == tuning.WARP_ROUNDS[0]:
            self.in_use = float(self._solve(fit, some_frames(tile.count, RUN // 2))[1]) > 2 * support(fit)
        if not (self.in_use and done in tuning.WARP_ROUNDS):
            return
        self._values = self._values + self._solve(fit, fit.late_subsets[0])[0]
        # A shift of the pattern lowers the coordinate at which it is read.
        samples = self._values * tile.backend.constant(-tuning.NUDGE * grids.unit / grids.pitch[AXIS, None])
        on_fine = tile.nodes(grids.fine, tuning.WARP_SPACING)
        self._fields = on_fine.spread(samples.reshape(4, *on_fine.shape)).reshape(2, 2, *grids.fine)
