"""A plane that follows others. It takes their calibration, unless it shows that the calibration was wrong."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..calibration import Calibration
from ..preprocess.summary import Screened
from ..result import DataWarning, Result
from ..settings import Regularizers, Settings
from . import pattern_order
from .one_stack import Keep

#: A plane with this many times the light of the one on which the regularizers were chosen would be smoothed too much.
BRIGHTER = 4.0
#: A plane that draws one of these warnings is a poor one to calibrate on.
FAULTS = frozenset({"bad-frames", "low-modulation", "no-structure", "residual", "mixed-specimens", "unexplained-light"})


def _faults(result: Result) -> frozenset[str]:
    return FAULTS & {each.code for each in result.warnings}


@dataclass(frozen=True)
class Precedent:
    """What an earlier plane settled, so that later ones compare with it. It is small, and can be sent to a worker.

    Attributes:
        method, regularizers: as chosen on that plane.
        faults: those of its warnings that are among `FAULTS`.
        subsamples: (frames, pixels) of the latest plane, by which the patterns' order is followed.
    """

    calibration: Calibration
    method: str
    regularizers: Regularizers
    faults: frozenset[str]
    subsamples: np.ndarray | None = None

    @staticmethod
    def of(result: Result) -> Precedent:
        assert result.calibration is not None
        return Precedent(result.calibration, result.settings.method, result.settings.regularizers, _faults(result))

    def apply(self, settings: Settings) -> Settings:
        origin = "auto" if settings.method == "auto" else "named"
        return dataclasses.replace(
            settings,
            method=self.method,
            method_origin=origin,
            regularizers=self.regularizers,
            calibration=self.calibration,
        )

    def with_light(self, **changes: Any) -> Precedent:
        """For frames in another order, or fewer of them."""
        light = self.calibration.light and self.calibration.light._replace(**changes)
        return dataclasses.replace(self, calibration=dataclasses.replace(self.calibration, light=light))


def _objection(result: Result, settings: Settings, precedent: Precedent | None) -> str | None:
    """Why the calibration in `settings` should not have been used for this result, if it should not."""
    if settings.calibration is None:
        return None
    faults, earlier = _faults(result), precedent.faults if precedent else frozenset()
    if faults < earlier:
        return f"those were learnt on a plane with a fault ({', '.join(sorted(earlier))})"
    lost_the_light = settings.method == "auto" and settings.calibration.light is not None and result.fit is None
    if lost_the_light or "residual" in faults - earlier:
        return "those do not fit it"
    if precedent and result.measurements["mean_counts"] > BRIGHTER * settings.calibration.camera.mean_counts > 0:
        return "those were learnt on a much dimmer plane"
    return None


def _learnt_again(cause: str) -> DataWarning:
    message = f"the settings were learnt anew, because {cause}, so brightness may differ from earlier planes"
    return DataWarning("learnt-again", message, "compare brightness only on one side of this plane")


def reconstruct(
    one: Callable[[Settings, Keep], Result], settings: Settings, precedent: Precedent | None, phase: int | None = 0
) -> tuple[Result, Precedent]:
    """The result, and what the next plane is to be given.

    Args:
        one: reconstructs this plane under any settings.
        precedent: None for the first plane, whose `settings` may hold a calibration all the same.
        phase: the first frame's place in the patterns' cycle, or None if their order is not to be followed.
    """
    seen: list[np.ndarray] = []

    def keep(screened: Screened, *_: Any) -> None:
        if phase is not None and screened.context.damage.count <= pattern_order.MOST_FRAMES:
            subsamples = screened.summary.moments.subsamples - screened.summary.mean_offset
            subsamples = screened.context.damage.for_all_frames(subsamples.reshape(len(subsamples), -1), np.nan)
            seen[:] = [np.roll(subsamples, phase, 0)]

    before = precedent.subsamples if precedent else None
    was_unexplained = precedent is not None and "unexplained-light" in precedent.faults
    if was_unexplained:  # it has settled nothing
        precedent = None
    carried = settings if precedent is None else precedent.apply(settings)
    if precedent is not None and precedent.method == "joint":
        # Where the carried light does not apply at all, `auto` says so by its result, and `joint` would raise.
        carried = dataclasses.replace(carried, method="auto")
    result, more = one(carried, keep), []
    settled, earlier = precedent or Precedent.of(result), precedent.faults if precedent else frozenset()
    if objection := _objection(result, carried, precedent):
        assert carried.calibration is not None
        offset = carried.calibration.camera.offset if settings.offset is None else settings.offset
        own = one(dataclasses.replace(settings, calibration=None, offset=offset), keep)
        has_failed = result.fit is None and carried.calibration.light is not None and carried.method == "auto"
        # A plane that no light explains is a poor one to calibrate on, and would have another brightness.
        if has_failed or (_faults(own) <= earlier and (own.fit or not result.fit)):
            result, settled = own, Precedent.of(own)
            more.append(_learnt_again(objection))
    elif was_unexplained and result.fit is not None:
        more.append(_learnt_again("no light explained the plane before"))
    now = seen[0] if seen else None
    more += pattern_order.out_of_step(before, now)
    result = dataclasses.replace(result, warnings=(*result.warnings, *more))
    return result, dataclasses.replace(settled, subsamples=now)
