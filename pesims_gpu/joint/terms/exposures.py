"""What is each frame's own: the brightness of its light, and the shift of its pattern."""

from __future__ import annotations

from typing import Any

import numpy as np

from ...backends.forward import GROUP, in_groups
from .. import tuning
from .base import Fit, Term, support
from .drift import Drift
from .lighting import Lighting
from .linearised import RUN, Linearised


class Exposures(Term):
    def __init__(self, shifts: np.ndarray, gains: np.ndarray, lighting: Lighting, drift: Drift) -> None:
        self.shifts, self.gains, self._lighting, self._drift = shifts, gains, lighting, drift
        self._settled: set[int] = set()

    def parts(self) -> dict[str, Any]:
        return {"shifts": self.shifts, "gains": self.gains}

    learnt = parts

    def _products(self, fit: Fit, frames: np.ndarray, nudges: list[dict[str, Any]]) -> np.ndarray:
        def of_run(groups: np.ndarray) -> np.ndarray:
            here = Linearised(fit, in_groups(groups, fit.tile.count))
            return here.products([here.expected * here.weight, *(here.answer(**each) for each in nudges)])

        runs = np.array_split(frames[::GROUP] // GROUP, -(-len(frames) // fit.tile.run(RUN)))
        return np.concatenate(fit.tile.backend.each(of_run, runs))

    def calibrate(self, fit: Fit, done: int) -> bool:
        """On one subset of the frames, unless that has settled and there is no drift to follow."""
        subset, of_drift = done % len(fit.late_subsets), self._drift.nudges(fit.model, done)
        if subset in self._settled and not of_drift:
            return False
        frames = fit.late_subsets[subset]
        products, own = self._products(fit, frames, self._lighting.nudged(self.shifts) + of_drift), 3
        normal = products[:, :own, :own]
        # A frame that shows little stays near where it is, and so does a shift along stripes.
        usual = normal.mean(0).diagonal()
        damping = 1e-3 * np.array([2 * usual[0], *[usual[1:].sum() + 1e-6 * usual[0]] * 2]) + 1e-30
        solved = np.linalg.solve(normal + np.diag(damping), products[:, :own, own:])
        change, drifted = solved[:, :, -1], np.zeros(1)
        if of_drift:
            reduced = products[:, own:, own:] - products[:, own:, :own] @ solved
            drifted = self._drift.follow(reduced, frames, support(fit))
            change = change - (solved[:, :, :-1] @ drifted[frames, :, None])[:, :, 0]
        # The brightness that all frames share belongs to the specimen.
        change -= change.mean(0) * [1, *[self._lighting.shifts == "relative"] * 2]
        gains, moves, most = self.gains.copy(), np.zeros_like(self.shifts), tuning.LONGEST_STEP / tuning.NUDGE
        gains[frames] *= 1 + change[:, 0].clip(-0.7, 1)
        moves[frames] = change[:, 1:].clip(-most, most) * (tuning.NUDGE * fit.tile.grids.unit)
        self.gains, self.shifts = gains, self.shifts + moves * (self._lighting.shifts != "fixed")
        if done and abs(change * [1, tuning.NUDGE, tuning.NUDGE]).max() < tuning.SETTLED_FRAMES:
            self._settled.add(subset)
        return bool(abs(drifted).max() * tuning.NUDGE > tuning.MOVING_DRIFT)
