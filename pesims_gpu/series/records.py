"""What is remembered of each plane once its images are written, and the warnings of all planes together."""

from __future__ import annotations

import dataclasses
import math
from dataclasses import dataclass, field
from typing import Any

from ..errors import NoSignalError, with_flags
from ..io.planes import Plane
from ..pipeline.next_plane import CarriedState
from ..result import DataWarning, Result, Volume
from . import learnt

#: Warnings that keep their own words, and planes that one warning names.
MOST_WORDINGS, MOST_NAMED = 20, 4


@dataclass(frozen=True)
class PlaneRecord:
    """Only warnings, if the plane was blank."""

    plane: Plane
    warnings: tuple[DataWarning, ...]
    carried: CarriedState | None = None
    timings: dict[str, float] = field(default_factory=dict)
    measurements: dict[str, float] = field(default_factory=dict)
    compute: dict[str, Any] = field(default_factory=dict)
    #: The method, and what it learnt. Like `carried`, only for the plane on which a channel's settings were chosen.
    learnt: dict[str, Any] = field(default_factory=dict)
    #: For the first plane of a movie, those of all its time points, which hold the warnings and the timings.
    time_points: tuple[PlaneRecord, ...] = ()
    residual: float | None = None

    @property
    def planes(self) -> tuple[PlaneRecord, ...]:
        return self.time_points or (self,)

    @staticmethod
    def of(plane: Plane, result: Result | NoSignalError, carried: CarriedState | None) -> PlaneRecord:
        """`carried` is given for the plane on which a channel's settings were chosen."""
        if isinstance(result, NoSignalError):
            cause, _, remedy = with_flags(result).partition("; ")
            return PlaneRecord(plane, (DataWarning("blank-plane", f"the plane was left at zero: {cause}", remedy),))
        settings = result.settings
        compute = {"backend": settings.backend, "threads": settings.threads, "processor": result.device}
        record = PlaneRecord(plane, result.warnings, None, dict(result.timings), dict(result.measurements), compute)
        if result.fit is not None and not isinstance(result, Volume):
            record = dataclasses.replace(record, residual=result.fit.residual)
        return (
            record if carried is None else dataclasses.replace(record, carried=carried, learnt=learnt.describe(result))
        )


def course(records: list[PlaneRecord]) -> dict[str, list[Any]]:
    """Each plane's figures, in order. What a plane has not measured is None."""
    planes = sorted((plane for each in records for plane in each.planes), key=lambda each: each.plane)
    figures: dict[str, list[Any]] = {
        "residual": [each.residual for each in planes],
        "brightness": [each.measurements.get("mean_counts", 0) for each in planes],
        "modulation": [each.measurements.get("frame_contrast") for each in planes],
    }
    rounded = {name: [each and float(f"{each:.4g}") for each in own] for name, own in figures.items()}
    return {"planes": [list(each.plane) for each in planes], **rounded}


def _where(planes: list[Plane], shape: tuple[int, ...]) -> str:
    """Empty if there is but one plane."""
    if len(planes) == (count := math.prod(shape)):
        return f"in all {count} planes" * (count > 1)
    axes = [(axis, name) for axis, name in enumerate(("position", "time", "channel", "z")) if shape[axis] > 1]
    names = [" ".join(f"{name} {plane[axis]}" for axis, name in axes) for plane in planes[:MOST_NAMED]]
    return f"at {', '.join(names)}" + f" and {len(planes) - MOST_NAMED} more planes" * (len(planes) > MOST_NAMED)


def gathered_warnings(records: list[PlaneRecord], shape: tuple[int, ...]) -> list[dict[str, Any]]:
    """Each kind once, in the words of the first plane that drew it, with all the planes that did.

    What was mended differs from plane to plane, so the first few of those keep their own words.
    """
    gathered: dict[tuple[str, str], dict[str, Any]] = {}
    for record in sorted((plane for each in records for plane in each.planes), key=lambda each: each.plane):
        for warning in record.warnings:
            key = warning.code, warning.message
            if key not in gathered and not (warning.code.startswith("bad-") and len(gathered) < MOST_WORDINGS):
                key = next((each for each in reversed(gathered) if each[0] == warning.code), key)
            gathered.setdefault(key, {**vars(warning), "planes": []})["planes"].append(list(record.plane))
    return [each | {"where": _where(each["planes"], shape)} for each in gathered.values()]
