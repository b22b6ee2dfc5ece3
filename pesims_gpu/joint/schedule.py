"""When each part of the model takes its steps, and when the fit stops."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from ..arrays import Array
from . import tuning
from .descent import Descent
from .terms.specimen import loosened, smear


class _Rounds:
    def __init__(self, descent: Descent, held_out: bool) -> None:
        self.descent, self.held_out, self.done, self._subsets = descent, held_out, 0, descent.microscope.subsets[0]
        #: Each subset's last misfits, and the step at which they were taken.
        self._last: dict[int, tuple[int, np.ndarray]] = {}
        if descent.lighting.warm_up:
            descent.measure_curvature(self._subsets[:1])  # under even light, all say the same
            descent.steps(self._subsets, descent.lighting.warm_up, held_out, warming=True)
        descent.settle()

    def _prepare(self, renew: bool) -> None:
        descent = self.descent
        if self.done == tuning.FEWEST_ROUNDS:
            self._subsets, self._last = descent.late_subsets, {}
        for term in descent.terms:
            term.prepare(descent, self.done)
        if renew or self.done in tuning.CURVATURE_ROUNDS:
            descent.measure_curvature(self._subsets)
        descent.measure_smoothing()

    def take_one(self, renew: bool = False) -> float:
        """Returns the share by which a round lowers the held-out misfit. `renew` says that the model has changed."""
        self._prepare(renew)
        descent, count = self.descent, len(self._subsets)
        age, first, gains, swinging = descent.age, self.done * tuning.ROUND, [], False
        for step, misfits in enumerate(descent.steps(self._subsets, tuning.ROUND, self.held_out)):
            subset = (age + step) % count
            if subset in self._last:
                then, before = self._last[subset]
                gains.append((1 - misfits[1] / (before[1] + 1e-30)) * tuning.ROUND / (first + step - then))
                swinging |= (then >= first or (count > 1 and not renew)) and not misfits[0] < tuning.SWING * before[0]
            self._last[subset] = first + step, misfits
        if swinging:
            descent.retreat()
            descent.measure_curvature(self._subsets)
        self.done += 1
        return float(np.mean(gains)) if gains else 1.0


def _squared_change(xp: Any, root: Array, before: Array, level: Array, seen: Array) -> Array:
    return xp.square((root * root - before * before - level) * seen)


def _change(descent: Descent, before: Array) -> float:
    """Of the specimen since it had that root, over its own variation."""
    backend, seen, root = descent.ground.backend, descent.ground.seen, descent.specimen.root
    others = (before, 0.0), (0.0, (root * root * seen).mean())
    change, variation = backend.fetch(*(backend.pointwise(_squared_change, root, *each, seen).sum() for each in others))
    return math.sqrt(change / (variation + 1e-30))


def calibrate(descent: Descent, rivals: dict[str, Array], is_whole: bool) -> tuple[int, str | None]:
    """Fit a piece and the microscope. Its image is finished only if it `is_whole`, and so will be used.

    Returns:
        The steps that other pieces need, and the name of the rival image that is better than the fit, if one is.
    """
    rounds = _Rounds(descent, held_out=True)
    descent.lighting.suit(descent.lighting.measure_contrast(descent.model))
    moved, restarted, gain = 0, 0, 1.0
    while rounds.done < tuning.MOST_ROUNDS and math.isfinite(descent.misfit):
        adjusting = rounds.done < max(moved + 3, max(descent.lighting.trials) + 1, len(descent.late_subsets))
        if adjusting and sum(term.calibrate(descent, rounds.done) for term in descent.terms):
            moved = rounds.done
        wrong_by = smear(descent.microscope, descent.allowed, descent.ground.grids.unit)
        if rounds.done == moved + 1 and not restarted and wrong_by > tuning.WRONG_START:
            descent.specimen.restart(loosened(descent.ground, descent.specimen.image, wrong_by))
            descent.settle()
            restarted = rounds.done
        root, last = descent.specimen.root, gain
        gain = rounds.take_one(renew=rounds.done in (moved, restarted))
        if rounds.done >= restarted + tuning.FEWEST_ROUNDS and not adjusting:
            settled = gain < tuning.SETTLED_MISFIT and _change(descent, root) < tuning.SETTLED_IMAGE
            if settled or gain + last < tuning.STALLED:
                break
    needed = max(rounds.done - (restarted or moved // 2) - descent.lighting.learning, tuning.FEWEST_ROUNDS)
    own, *others = descent.held_out_misfits(list(rivals.values())).tolist()
    best, name = min(zip(others, rivals, strict=True), default=(math.inf, None))
    # The rivals have seen those pixels, and taken up so much of their noise.
    ground = descent.ground
    best *= 1 + 2 * min(math.pi * (ground.grids.binning / ground.grids.unit) ** 2, 1) / ground.count
    if is_whole:
        rounds.held_out = False
        rounds.take_one()
    descent.settle()
    return needed * tuning.ROUND, None if own <= best else name


def fit(descent: Descent, steps: int) -> None:
    """Fit a piece under a microscope that is known."""
    rounds = _Rounds(descent, held_out=False)
    for _ in range(steps // tuning.ROUND):
        rounds.take_one()
    descent.settle()
