"""A plane that follows others. It takes their calibration, unless it shows that the calibration was wrong."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..calibration import Calibration
from ..methods.common import Outcome
from ..preprocess.summary import Screened
from ..reduced.model import ReducedModel
from ..result import DataWarning, Result
from ..settings import Regularizers, Settings
from . import pattern_order
from .one_stack import Keep
from .quick import ReferenceStack

#: A plane with this many times the light of the one on which the regularizers were chosen would be smoothed too much.
BRIGHTER = 4.0
#: A plane that draws one of these warnings is a poor one to calibrate on.
FAULTS = frozenset({"bad-frames", "low-modulation", "no-structure", "residual", "mixed-specimens", "unexplained-light"})


def _faults(result: Result) -> frozenset[str]:
    return FAULTS & {each.code for each in result.warnings}


@dataclass(frozen=True)
class CarriedState:
    """What an earlier plane settled, so that later ones compare with it. It is small, and can be sent to a worker.

    Attributes:
        method, regularizers: as chosen on that plane.
        faults: those of its warnings that are among `FAULTS`.
        subsamples: (frames, pixels) of the latest plane, by which the patterns' order is followed.
        model: from the reduced solver, if that did the latest plane.
        reference: with which `linear` may pass over the screening, if the latest plane was sound.
        phase: the place in the patterns' cycle of the first frame that all this is of.
    """

    calibration: Calibration
    method: str
    regularizers: Regularizers
    faults: frozenset[str]
    subsamples: np.ndarray | None = None
    model: ReducedModel | None = None
    reference: ReferenceStack | None = None
    phase: int = 0

    @staticmethod
    def of(result: Result) -> CarriedState:
        assert result.calibration is not None
        return CarriedState(result.calibration, result.settings.method, result.settings.regularizers, _faults(result))

    def apply(self, settings: Settings) -> Settings:
        origin = "auto" if settings.method == "auto" else "named"
        return dataclasses.replace(
            settings,
            method=self.method,
            method_origin=origin,
            regularizers=self.regularizers,
            calibration=self.calibration,
        )

    def of_frames(self, kept: np.ndarray) -> CarriedState:
        """For only some frames of each stack."""
        if (light := self.calibration.light) is not None:
            light = light.of_frames(kept.tolist())
        calibration = dataclasses.replace(self.calibration, light=light)
        return dataclasses.replace(self, calibration=calibration, model=None, reference=None)

    def at_phase(self, phase: int) -> CarriedState:
        """For a stack that starts at another place in the patterns' cycle, as a sliding window does."""
        if (light := self.calibration.light) is None or not (frames := (phase - self.phase) % light.frames):
            return self
        calibration = dataclasses.replace(
            self.calibration, light=light.of_frames(np.roll(range(light.frames), -frames).tolist())
        )
        model = self.model
        return dataclasses.replace(self, calibration=calibration, model=model and model.rolled(frames), phase=phase)


def _objection(result: Result, settings: Settings, carried: CarriedState | None) -> str | None:
    """Why the calibration in `settings` should not have been used for this result, if it should not."""
    if settings.calibration is None:
        return None
    faults, earlier = _faults(result), carried.faults if carried else frozenset()
    if faults < earlier:
        return f"those were learnt on a plane with a fault ({', '.join(sorted(earlier))})"
    lost_the_light = (
        settings.method in ("auto", "linear") and settings.calibration.light is not None and result.fit is None
    )
    if lost_the_light or "residual" in faults - earlier:
        return "those do not fit it"
    if carried and result.measurements["mean_counts"] > BRIGHTER * settings.calibration.camera.mean_counts > 0:
        return "those were learnt on a much dimmer plane"
    return None


def _learnt_again(cause: str) -> DataWarning:
    message = f"the settings were learnt anew, because {cause}, so brightness may differ from earlier planes"
    return DataWarning("learnt-again", message, "compare brightness only on one side of this plane")


def _relearnt(
    one: Callable[[Settings], Result],
    settings: Settings,
    applied: Settings,
    result: Result,
    carried: CarriedState | None,
) -> Result | None:
    """The plane under a calibration of its own, if the carried one fails it and that does better."""
    if not (objection := _objection(result, applied, carried)):
        return None
    assert applied.calibration is not None
    offset = applied.calibration.camera.offset if settings.offset is None else settings.offset
    own = one(dataclasses.replace(settings, calibration=None, offset=offset))
    earlier = carried.faults if carried else frozenset()
    has_failed = result.fit is None and applied.calibration.light is not None and applied.method in ("auto", "linear")
    # A plane that no light explains is a poor one to calibrate on, and would have another brightness.
    if "unexplained-light" in _faults(own) or not (
        has_failed or (_faults(own) <= earlier and (own.fit or not result.fit))
    ):
        return None
    return dataclasses.replace(own, warnings=(*own.warnings, _learnt_again(objection)))


def reconstruct(
    one: Callable[[Settings, Keep, ReducedModel | None], Result],
    settings: Settings,
    carried: CarriedState | None,
    phase: int = 0,
    follows_order: bool = True,
) -> tuple[Result, CarriedState]:
    """The result, and what the next plane is to be given.

    Args:
        one: reconstructs this plane under any settings.
        carried: None for the first plane, whose `settings` may hold a calibration all the same.
        phase: the first frame's place in the patterns' cycle.
    """
    seen: list[dict[str, Any]] = []

    def keep(screened: Screened, outcome: Outcome, *_: Any) -> None:
        subsamples = None
        if follows_order and screened.context.damage.count <= pattern_order.MOST_FRAMES:
            subsamples = screened.summary.moments.subsamples - screened.summary.mean_offset
            subsamples = screened.context.damage.for_all_frames(subsamples.reshape(len(subsamples), -1), np.nan)
            subsamples = np.roll(subsamples, phase, 0)
        model = outcome.model if len(screened.context.damage.kept) == screened.context.damage.count else None
        seen.append({"subsamples": subsamples, "model": model, "reference": model and ReferenceStack.begun(screened)})

    before = carried.subsamples if carried else None
    was_unexplained = carried is not None and "unexplained-light" in carried.faults
    if was_unexplained:  # it has settled nothing
        carried = None
    applied = settings if carried is None else carried.apply(settings)
    if carried is not None and carried.method == "joint":
        # Where the carried light does not apply at all, `auto` says so by its result, and `joint` would raise.
        applied = dataclasses.replace(applied, method="auto")
    result = one(applied, keep, carried.model if carried else None)
    settled, left = carried or CarriedState.of(result), seen[-1]
    if own := _relearnt(lambda settings: one(settings, keep, None), settings, applied, result, carried):
        result, settled, left = own, CarriedState.of(own), seen[-1]
    elif was_unexplained and result.fit is not None and settings.calibration is None:
        result = dataclasses.replace(
            result, warnings=(*result.warnings, _learnt_again("no light explained the plane before"))
        )
    left["reference"] = left["reference"] and left["reference"].after(result)
    result = dataclasses.replace(
        result, warnings=(*result.warnings, *pattern_order.out_of_step(before, left["subsamples"]))
    )
    return result, dataclasses.replace(settled, phase=phase, **left)
