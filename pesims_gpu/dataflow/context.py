"""What every stage of one reconstruction shares."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from ..backends.base import Backend
from ..optics import Optics
from ..planning.memory import Plan
from ..result import Result
from ..settings import Regularizers, Settings
from .damage import Damage
from .stopwatch import Stopwatch

#: Called with the fraction of the work that is done.
Progress = Callable[[float], None]
_TROUBLES = frozenset({"bad-frames", "low-modulation", "no-structure", "residual", "mixed-specimens"})


def troubles_of(result: Result) -> frozenset[str]:
    return _TROUBLES & {each.code for each in result.warnings}


@dataclass(frozen=True)
class Shared:
    """What the planes of a series have in common, so that they compare. It is small, and can be sent to a worker.

    Attributes:
        least_upsampling: of the output grid, which all channels share.
        method, regularizers: as chosen on the plane that came first.
        light, pupil, shifts, contrast, waves, modulation: what the joint fit learnt there; the shifts in camera pixels.
        aperture: as the other methods measured it there.
        level, troubles: that plane's mean counts, and the warnings that make it a poor teacher.
        glimpses: (frames, pixels) of the latest plane, by which the patterns' order is followed.
    """

    least_upsampling: int = 1
    method: str | None = None
    regularizers: Regularizers | None = None
    pupil: np.ndarray | None = None
    shifts: np.ndarray | None = None
    contrast: float | None = None
    aperture: float | None = None
    light: str | None = None
    waves: np.ndarray | None = None
    modulation: np.ndarray | None = None
    level: float = 0.0
    troubles: frozenset[str] = frozenset()
    glimpses: np.ndarray | None = None

    def after(self, result: Result) -> Shared:
        """With what `result` has settled."""
        settled = replace(self, method=result.settings.method, regularizers=result.settings.regularizers)
        settled = replace(settled, level=result.measurements.get("mean_counts", 0.0), troubles=troubles_of(result))
        if (fit := result.fit) is None:
            return replace(settled, aperture=result.measurements.get("aperture"))
        shifts = (fit.shifts_nm - fit.drift_nm) / result.optics.pixel_size_nm
        shifts[fit.brightness == 0] = np.nan
        terms = np.array(list(fit.pupil.values()))
        if len(fit.waves):
            settled = replace(settled, waves=fit.waves, modulation=fit.modulation)
        return replace(settled, light=fit.light, pupil=terms, shifts=shifts, contrast=fit.contrast)

    def apply(self, settings: Settings) -> Settings:
        return replace(
            settings, method=self.method or settings.method, regularizers=self.regularizers or settings.regularizers
        )


@dataclass(frozen=True)
class Context:
    backend: Backend
    optics: Optics
    settings: Settings
    plan: Plan
    timed: Stopwatch
    damage: Damage
    progress: Progress = lambda _: None
    shared: Shared = Shared()
    #: Figures that the stages take from the data.
    measurements: dict[str, float] = field(default_factory=dict)
    #: Takes a context and the survey. It is work for the host that the second pass leaves time for.
    meanwhile: Callable[[Context, Any], object] = lambda *_: None

    @property
    def xp(self) -> Any:
        return self.backend.xp

    @property
    def on_host(self) -> Context:
        """For the analysis of small arrays that have been fetched."""
        return replace(self, backend=self.backend.host)

    def under(self, optics: Optics) -> Context:
        """With calibrated optics. Their band lies within the stated one, so the plan still serves."""
        return replace(self, optics=optics)
