"""The pattern's warp: light that passes fixed optics, or a specimen, moves by a different amount in each place.

A displacement that all frames share is part of the pattern. What remains grows with the scan, to first order
warp(r) shift_l, and is found by least squares on the frames around each node.
"""

from __future__ import annotations

import numpy as np

from ..arrays import Array
from .descent import Descent
from .instrument import NUDGE, RUN, Linearised, nudged, support
from .nodes import Nodes

#: Of the nodes, in PSF widths.
SPACING = 2.5
#: The displacement that is expected at a typical shift, in PSF widths: the prior where the specimen is dark.
EXPECTED = 0.1


def _normal_equations(descent: Descent, nodes: Nodes, pairs: np.ndarray) -> tuple[np.ndarray, np.ndarray, float]:
    """At each node, for the four entries of the warp in nudges. Also the misfit."""
    backend, sums = descent.backend, np.zeros(1)
    misfit: Array = 0
    for start in range(0, len(pairs), RUN):
        here = Linearised(descent, pairs[start : start + RUN])
        (down, across), (y, x) = (
            [here.answer(**each) for each in nudged(descent, with_drift=False)],
            descent.model.scan[here.frames].T,
        )
        moments = backend.upload(np.array([y * y, y * x, x * x, y, x]))
        products = (down * down, down * across, across * across, down * here.residual, across * here.residual)
        maps = descent.xp.stack([(moments @ each.reshape(len(y), -1)).reshape(5, *each.shape[1:]) for each in products])
        sums = sums + backend.download(nodes.gather(descent.operator.from_layout(maps)))
        misfit = misfit + (here.residual * here.residual).sum()
    axis, along = np.divmod(np.arange(4), 2)
    normal, right = sums[axis[:, None] + axis, along[:, None] + along], sums[3 + axis, 3 + along]
    return np.moveaxis(normal, (0, 1), (2, 3)), np.moveaxis(right, 0, 2), float(misfit)


class Warp:
    def __init__(self, descent: Descent) -> None:
        self.descent = descent
        self._on_data, self._on_fine = (
            Nodes(descent.backend, descent.grids, shape, SPACING) for shape in (descent.grids.data, descent.grids.fine)
        )
        self._values: np.ndarray | None = None

    def _solve(self, pairs: np.ndarray) -> tuple[np.ndarray, float]:
        normal, right, misfit = _normal_equations(self.descent, self._on_data, pairs)
        pixels = 2 * len(pairs) * np.prod(self.descent.grids.recorded)
        # Neighbouring bells overlap, so each node has the evidence of about five.
        prior = misfit / pixels * (NUDGE / EXPECTED) ** 2 / 5 + 1e-20
        if self._values is not None:
            right = right - prior * self._values
        change = np.linalg.solve(normal + prior * np.eye(4), right[..., None])[..., 0]
        by_chance = 4 * change[..., 0].size / 5 / pixels
        return change, float((change * right).sum() / (misfit + 1e-30) - by_chance)

    def is_supported(self) -> bool:
        some = np.random.default_rng(0).permutation(self.descent.pairs)[: RUN // 2]
        return self._solve(np.sort(some))[1] > 2 * support(self.descent)

    def step(self) -> None:
        descent, grids = self.descent, self.descent.grids
        change = 1.3 * self._solve(descent.microscope.subsets[1][0])[0]  # the bells blunt each step
        self._values = change if self._values is None else self._values + change
        # A shift of the pattern lowers the coordinate at which it is read.
        samples = -np.moveaxis(self._values, 2, 0) * (NUDGE * grids.unit / grids.pitch).repeat(2)[:, None, None]
        descent.change(warp=self._on_fine.spread(descent.backend.upload(samples)).reshape(2, 2, *grids.fine))
