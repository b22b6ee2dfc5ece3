"""When each part of the model takes its steps, and when the fit stops."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Callable

import numpy as np

from . import instrument, pupil
from .descent import Descent, Microscope
from .light import FittedLight
from .warp import Warp

#: Steps that fit the pattern alone, from even light.
WARM_UP = 4
#: The fit is judged, and the microscope adjusted, after each round of this many steps.
ROUND = 4
FEWEST_ROUNDS, MOST_ROUNDS = 5, 30
#: The fit stops when a round changes the image by less than the first of these and lowers the misfit of the held-out
#: pixels by less than the second, or when two rounds together lower it by less than the third.
SETTLED_IMAGE, SETTLED_MISFIT, STALLED = 0.035, 0.02, 0.002
#: A rise of the misfit by this factor, on the same frames and model, means that the steps are too long.
SWING = 1.15
#: Rounds that take the early subsets.
EARLY_ROUNDS = 5
# The rounds before which these are done. Each changes ever more slowly.
CURVATURE_ROUNDS = (0, 2, 6, 12, 20)
WARP_ROUNDS = (2, 3, 4, 6)
HAZE_ROUNDS = (1, 2, 3, 5, 7, 10, 14, 20)
#: The microscope is still moving while its drift changes by this many PSF widths, or its pupil by this many strides.
MOVING_DRIFT, MOVING_PUPIL = 0.01, 0.25
#: A start that was wrong at this scale, in PSF widths, is smoothed once the microscope is known.
WRONG_START = 0.1


class _Rounds:
    def __init__(self, descent: Descent, held_out: bool) -> None:
        self.descent, self.held_out, self.done = descent, held_out, 0
        self._warp = Warp(descent) if isinstance(descent.light, FittedLight) else None
        #: Each subset's last misfits, and the step at which they were taken.
        self._last: dict[int, tuple[int, np.ndarray]] = {}
        if isinstance(descent.light, FittedLight):
            descent.measure_curvature()
            self._steps(WARM_UP, pattern_only=True)
        descent.settle()

    def _steps(self, count: int, pattern_only: bool = False) -> np.ndarray:
        """Each step's misfits, fitted and held out, for a pixel of a frame."""
        descent = self.descent
        frames = [2 * len(descent.subsets[(descent.age + step) % len(descent.subsets)]) for step in range(count)]
        sums = descent.xp.stack([descent.step(self.held_out, pattern_only) for _ in range(count)])
        misfits = descent.backend.download(sums) / np.array(frames)[:, None] / math.prod(descent.grids.recorded)
        descent.misfit = float(misfits[-1].sum())
        return np.asarray(misfits)

    def _prepare(self, renew: bool) -> None:
        descent = self.descent
        if self.done == EARLY_ROUNDS and descent.subsets is not descent.microscope.subsets[1]:
            descent.subsets, self._last = descent.microscope.subsets[1], {}
        if self._warp is not None and self.done == WARP_ROUNDS[0] and not self._warp.is_supported():
            self._warp = None
        if self._warp is not None and self.done in WARP_ROUNDS:
            self._warp.step()
        if descent.haze is not None and self.done in HAZE_ROUNDS:
            descent.follow_haze()
        if renew or self.done in CURVATURE_ROUNDS:
            descent.measure_curvature()
        descent.measure_smoothing()

    def take_one(self, renew: bool = False) -> float:
        """Returns the share by which a round lowers the held-out misfit. `renew` says that the model has changed."""
        self._prepare(renew)
        descent, count = self.descent, len(self.descent.subsets)
        age, first, gains, swinging = descent.age, self.done * ROUND, [], False
        for step, misfits in enumerate(self._steps(ROUND)):
            subset = (age + step) % count
            if subset in self._last:
                then, before = self._last[subset]
                gains.append((1 - misfits[1] / (before[1] + 1e-30)) * ROUND / (first + step - then))
                swinging |= (then >= first or (count > 1 and not renew)) and not misfits[0] < SWING * before[0]
            self._last[subset] = first + step, misfits
        if swinging:
            descent.restraint /= 2
            descent.settle()
            descent.measure_curvature()
        self.done += 1
        return float(np.mean(gains)) if gains else 1.0


def _adjust(descent: Descent, done: int, fit_optics: bool, fit_drift: bool) -> bool:
    """One step on the microscope. A term that the first rounds do not support is dropped. Says if it still moves."""
    before: Microscope = descent.microscope
    subsets = before.subsets[1]
    drift = fit_drift and (done in (1, 2) or bool(before.drifts.any()))
    descent.adopt(instrument.step_frames(descent, subsets[done % len(subsets)], drift))
    if fit_optics and (done in (1, 2) or before.pupil is not pupil.IDEAL):
        descent.adopt(instrument.step_optics(descent, done))
    now = descent.microscope
    drifted, bent = abs(now.drifts - before.drifts).max(), abs((now.pupil - before.pupil) / pupil.STRIDE).max()
    return bool(drifted > MOVING_DRIFT * descent.grids.unit or bent > MOVING_PUPIL)


def _change(descent: Descent, root: np.ndarray) -> float:
    """Of the specimen since it had that root, over its own variation."""
    now, before = (each * each * descent.seen for each in (descent.specimen.root, root))
    return float((((now - before) ** 2).sum() / (((now - now.mean() * descent.seen) ** 2).sum() + 1e-30)) ** 0.5)


def calibrate(descent: Descent, fit_optics: bool, fit_drift: bool, progress: Callable[[float], None]) -> int:
    """Fit a piece and the microscope. Returns the rounds that a piece needs once the microscope is known."""
    rounds = _Rounds(descent, held_out=True)
    descent.adopt(dataclasses.replace(descent.microscope, contrast=descent.contrast()))
    moved, restarted, gain = 0, 0, 1.0
    while rounds.done < MOST_ROUNDS and math.isfinite(descent.misfit):
        adjusting = rounds.done < max(moved + 3, len(descent.microscope.subsets[1]))
        if adjusting and _adjust(descent, rounds.done, fit_optics, fit_drift):
            moved = rounds.done
        if rounds.done == moved + 1 and not restarted and descent.smear() > WRONG_START * descent.grids.unit:
            descent.forget_detail()
            restarted = rounds.done
        root, last = descent.specimen.root, gain
        gain = rounds.take_one(renew=rounds.done in (moved, restarted))
        progress(rounds.done / MOST_ROUNDS)
        may_stop = rounds.done >= restarted + FEWEST_ROUNDS and not adjusting
        if may_stop and (gain + last < STALLED or (gain < SETTLED_MISFIT and _change(descent, root) < SETTLED_IMAGE)):
            break
    needed = max(rounds.done - (restarted or moved // 2), FEWEST_ROUNDS)
    rounds.held_out = False
    rounds.take_one()
    descent.settle()
    return needed


def fit(descent: Descent, count: int) -> None:
    """Fit a piece under a microscope that is known."""
    rounds = _Rounds(descent, held_out=False)
    for _ in range(count):
        rounds.take_one()
    descent.settle()
