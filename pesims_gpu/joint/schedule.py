"""When each part of the model takes its steps, and when the fit stops."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from ..arrays import Array
from . import tuning
from .solver import Solver
from .terms.specimen import loosened, smear


class _Rounds:
    def __init__(self, solver: Solver, held_out: bool) -> None:
        solver.data.holds_out = held_out
        self.solver, self.done, self._subsets = solver, 0, solver.parameters.subsets[0]
        #: Each subset's last misfits, and the step at which they were taken.
        self._last: dict[int, tuple[int, np.ndarray]] = {}
        if solver.lighting.warm_up:
            solver.measure_curvature(self._subsets[:1])  # under even light, all say the same
            solver.steps(self._subsets, solver.lighting.warm_up, warming=True)
        solver.settle()

    def _prepare(self, renew: bool) -> None:
        solver = self.solver
        if self.done == tuning.FEWEST_ROUNDS:
            self._subsets, self._last = solver.late_subsets, {}
        solver.data.fill_gaps(solver.model)
        for term in solver.terms:
            term.prepare(solver, self.done)
        if renew or self.done in tuning.CURVATURE_ROUNDS:
            solver.measure_curvature(self._subsets)
        solver.measure_smoothing(is_near=self.done >= tuning.FIRST_WARY_ROUND)

    def take_one(self, renew: bool = False) -> float:
        """Returns the share by which a round lowers the held-out misfit. `renew` says that the model has changed."""
        self._prepare(renew)
        solver, count = self.solver, len(self._subsets)
        age, first, gains, swinging = solver.age, self.done * tuning.ROUND, [], False
        for step, misfits in enumerate(solver.steps(self._subsets, tuning.ROUND)):
            subset = (age + step) % count
            if subset in self._last:
                then, before = self._last[subset]
                gains.append((1 - misfits[1] / (before[1] + 1e-30)) * tuning.ROUND / (first + step - then))
                swinging |= (then >= first or (count > 1 and not renew)) and not misfits[0] < tuning.SWING * before[0]
            self._last[subset] = first + step, misfits
        if swinging:
            solver.retreat()
            solver.measure_curvature(self._subsets)
        self.done += 1
        return float(np.mean(gains)) if gains else 1.0

    def finish(self) -> None:
        """Light that proves to have holes takes further rounds."""
        if (caution := self.solver.lighting.doubtful(self.solver.model)) is not None:
            self.solver.caution = caution
            for _ in range(tuning.HOLE_ROUNDS):
                self.take_one()


def _squared_change(xp: Any, root: Array, before: Array, level: Array, seen: Array) -> Array:
    return xp.square((root * root - before * before - level) * seen)


def _change(solver: Solver, before: Array) -> float:
    """Of the specimen since it had that root, over its own variation."""
    backend, seen, root = solver.tile.backend, solver.tile.seen, solver.specimen.root
    others = (before, 0.0), (0.0, (root * root * seen).mean())
    change, variation = backend.fetch(*(backend.pointwise(_squared_change, root, *each, seen).sum() for each in others))
    return math.sqrt(change / (variation + 1e-30))


def calibrate(solver: Solver, rivals: dict[str, Array], is_whole: bool) -> tuple[int, str | None]:
    """Fit a tile and the microscope. Its image is finished only if it `is_whole`, and so will be used.

    Returns:
        The steps that other tiles need, and the name of the rival image that is better than the fit, if one is.
    """
    rounds = _Rounds(solver, held_out=True)
    solver.lighting.suit(solver.lighting.measure_contrast(solver.model))
    moved, restarted, gain = 0, 0, 1.0
    while rounds.done < tuning.MOST_ROUNDS and math.isfinite(solver.misfit):
        adjusting = rounds.done < max(moved + 3, max(solver.lighting.trials) + 1, len(solver.late_subsets))
        if adjusting and sum(term.calibrate(solver, rounds.done) for term in solver.terms):
            moved = rounds.done
        wrong_by = smear(solver.parameters, solver.allowed, solver.tile.grids.unit)
        if rounds.done == moved + 1 and not restarted and wrong_by > tuning.WRONG_START:
            solver.specimen.restart(loosened(solver.tile, solver.specimen.image, wrong_by))
            solver.settle()
            restarted = rounds.done
        root, last = solver.specimen.root, gain
        gain = rounds.take_one(renew=rounds.done in (moved, restarted))
        if rounds.done >= restarted + tuning.FEWEST_ROUNDS and not adjusting:
            settled = gain < tuning.SETTLED_MISFIT and _change(solver, root) < tuning.SETTLED_IMAGE
            if settled or gain + last < tuning.STALLED:
                break
    needed = max(rounds.done - (restarted or moved // 2) - solver.lighting.learning, tuning.FEWEST_ROUNDS)
    own, *others = solver.held_out_misfits(list(rivals.values())).tolist()
    best, name = min(zip(others, rivals, strict=True), default=(math.inf, None))
    # The rivals have seen those pixels, and taken up so much of their noise.
    tile = solver.tile
    best *= 1 + 2 * min(math.pi * (tile.grids.binning / tile.grids.unit) ** 2, 1) / tile.count
    if is_whole:
        solver.data.holds_out = False
        rounds.take_one()
        rounds.finish()
    solver.settle()
    return needed * tuning.ROUND, None if own <= best else name


def fit(solver: Solver, steps: int) -> None:
    """Fit a tile under a microscope that is known."""
    rounds = _Rounds(solver, held_out=False)
    for _ in range(steps // tuning.ROUND):
        rounds.take_one()
    rounds.finish()
    solver.settle()
