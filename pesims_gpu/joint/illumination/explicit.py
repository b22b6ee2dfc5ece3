"""The kinds of light that give each frame's own outright, and so share one solver."""

from __future__ import annotations

import dataclasses
from abc import abstractmethod
from dataclasses import dataclass
from typing import Any, ClassVar, Self

import numpy as np

from ...arrays import Array
from ...calibration import Illumination
from ...methods.common import Outcome
from ...optics import pupil
from .. import schedule, tuning
from ..field import Field, TileFrames
from ..parameters import Fitted, Parameters
from ..region import CalibrationRegion
from ..solver import Solver, Start
from ..terms.lighting import Lighting
from ..tile import FitTile
from .base import Light


@dataclass(frozen=True)
class Explicit(Light):
    """`first_contrast` is the light's as the first steps find it, which sets the length of all steps."""

    #: Whether its fit starts from an image that shows what is in focus. If not, haze is free to grow from nothing.
    sectioned: ClassVar[bool] = True

    first_contrast: float = 1.0

    @abstractmethod
    def lighting(self, tile: FitTile, recorded: TileFrames) -> Lighting: ...

    def learnt(self, lighting: Any) -> dict[str, Any]:
        """Its own fields, from the lighting of the calibration region."""
        return {}

    def shows_optics(self) -> bool:
        """Whether the pupil can be told from the specimen under this light."""
        return True

    def rivals(self, region: CalibrationRegion, start: Start) -> dict[str, Array]:
        """The images of simpler methods, on the fine grid. The fit must predict unseen pixels better than they do."""
        estimate = {"refined": start.image} if start.haze == "sectioned" else {}
        return {"widefield-deconvolved": region.field.deconvolved(region.tile), **estimate}

    def fit_region(self, region: CalibrationRegion, known: Illumination | None) -> tuple[Self, Fitted]:
        """Between sparse objects the initial estimate may keep the haze. A poor fit then competes with one in haze."""
        light, fitted = self._fit_region(region, known)
        least, most = tuning.MISFIT_OF_HAZE
        if not self.sectioned or light.parameters.hazy or not least < fitted.misfit < most:
            return light, fitted
        hazy = dataclasses.replace(self, parameters=dataclasses.replace(self.parameters, in_focus=tuning.IN_FOCUS / 2))
        other = hazy._fit_region(region, known)
        return other if other[1].misfit - 1 < (fitted.misfit - 1) / 2 else (light, fitted)

    def _fit_region(self, region: CalibrationRegion, known: Illumination | None) -> tuple[Self, Fitted]:
        region = region.holding(pupil.reach(self.parameters.pupil, region.context.optics), self.finest)
        context, lighting = region.context, self.lighting(region.tile, region.recorded)
        start = self._start(region.field, region.tile, region.estimate if self.sectioned else None)
        parameters = region.informed(self.parameters) if self.sectioned else self.parameters
        free = context.settings.calibrate and known is None and self.shows_optics(), context.settings.calibrate
        solver = Solver(region.recorded, lighting, parameters, start, region.field.prior, *free)
        steps, beaten_by = schedule.calibrate(solver, self.rivals(region, start), region.is_whole)
        contrast = known.contrast if known else lighting.measure_contrast(solver.model)
        parameters = dataclasses.replace(solver.parameters, contrast=contrast, steps=steps)
        light = dataclasses.replace(
            self, parameters=parameters, first_contrast=lighting.contrast, **self.learnt(lighting)
        )
        fitted = solver.fitted(context.plan.canvas.upsampling, parameters)
        return light, dataclasses.replace(fitted, beaten_by=beaten_by)

    def misled(self, region: CalibrationRegion) -> bool:
        travel = np.hypot(*np.ptp(self.parameters.drifts - region.parameters.drifts, axis=0)) / region.tile.grids.unit
        return self.sectioned and self.first_contrast < tuning.LOW_CONTRAST and bool(travel > tuning.MISLEADING_DRIFT)

    def _start(self, field: Field, tile: FitTile, estimate: Outcome | None) -> Start:
        if estimate is not None:
            return Start(tile.onto_fine_grid(estimate.image), "sectioned", self.parameters.drifts)
        return Start(field.deconvolved(tile), "clear" if self.sectioned else "unknown")

    def _fit_from(self, field: Field, recorded: TileFrames, parameters: Parameters, wary: bool) -> Fitted:
        tile = field.tile(recorded, pupil.reach(parameters.pupil, field.context.optics), self.finest)
        estimate = (
            field.estimate(recorded, tile, parameters, rough=parameters.hazy) if wary and self.sectioned else None
        )
        start = self._start(field, tile, estimate)
        del estimate
        solver = Solver(recorded, self.lighting(tile, recorded), parameters, start, field.prior)
        schedule.fit(solver, parameters.steps)
        return solver.fitted(field.context.plan.canvas.upsampling, parameters)

    def fit(self, field: Field, recorded: TileFrames, on_region: Fitted) -> Fitted:
        wary = self.parameters.hazy or (self.sectioned and self.first_contrast < tuning.LOW_CONTRAST)
        fitted = self._fit_from(field, recorded, self.parameters, wary)
        if wary or fitted.misfit < tuning.WORSE * max(on_region.misfit, 1):
            return fitted
        # It may have haze that the calibration region lacks.
        again = self._fit_from(field, recorded, dataclasses.replace(self.parameters, sectioning=None), True)
        return min(again, fitted, key=lambda each: each.misfit)
