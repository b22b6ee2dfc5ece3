"""The kinds of light that give each frame's own outright, and so share one descent."""

from __future__ import annotations

import contextlib
import dataclasses
import functools
from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar, Self

import numpy as np

from ...arrays import Array
from ...errors import InputError
from .. import schedule, tuning
from ..descent import Descent, Start
from ..field import Excerpt, Field, Patch, Sketch
from ..ground import Ground
from ..microscope import Fitted, Microscope
from ..terms.lighting import Lighting
from .base import Light


@dataclass(frozen=True)
class Explicit(Light):
    """`first_contrast` is the light's as the first steps find it, which sets the length of all steps."""

    #: Whether its fit starts from an image that shows what is in focus. If not, haze is free to grow from nothing.
    sectioned: ClassVar[bool] = True

    first_contrast: float = 1.0

    @abstractmethod
    def lighting(self, ground: Ground, excerpt: Excerpt) -> Lighting: ...

    def learnt(self, lighting: Any) -> dict[str, Any]:
        """Its own fields, from the lighting of the patch."""
        return {}

    def fits_optics(self, patch: Patch) -> bool:
        return patch.fits_optics

    def rivals(self, patch: Patch, start: Start) -> dict[str, Array]:
        """The images of simpler methods, on the fine grid. The fit must predict unseen pixels better than they do."""
        sketch = {"refined": start.image} if start.haze == "sectioned" else {}
        return {"widefield-deconvolved": patch.field.deconvolved(patch.piece, patch.ground), **sketch}

    def calibrate(self, patch: Patch) -> tuple[Self, Fitted]:
        context, lighting = patch.context, self.lighting(patch.ground, patch.excerpt)
        start = self._start(patch.field, patch.excerpt, patch.ground, lambda: patch.sketch)
        free = self.fits_optics(patch), context.settings.calibrate
        descent = Descent(patch.excerpt, lighting, self.microscope, start, *free)
        steps, beaten_by = schedule.calibrate(descent, self.rivals(patch, start), patch.is_whole)
        contrast = context.shared.contrast or lighting.measure_contrast(descent.model)
        microscope = dataclasses.replace(descent.microscope, contrast=contrast, steps=steps)
        light = dataclasses.replace(
            self, microscope=microscope, first_contrast=lighting.contrast, **self.learnt(lighting)
        )
        fitted = descent.harvest(context.plan.canvas.upsampling, microscope)
        return light, dataclasses.replace(fitted, beaten_by=beaten_by)

    def misled(self, patch: Patch) -> bool:
        travel = np.hypot(*np.ptp(self.microscope.drifts - patch.microscope.drifts, axis=0)) / patch.ground.grids.unit
        return self.sectioned and self.first_contrast < tuning.LOW_CONTRAST and bool(travel > tuning.MISLEADING_DRIFT)

    def _start(self, field: Field, excerpt: Excerpt, ground: Ground, sketch: Callable[[], Sketch] | None) -> Start:
        if self.sectioned and sketch is not None:
            # The quick method fails on an empty part of the field, or one that known patterns leave dark.
            with contextlib.suppress(InputError):
                return Start(ground.onto_fine_grid(sketch().image), "sectioned", self.microscope.drifts)
        return Start(field.deconvolved(excerpt.piece, ground), "clear" if self.sectioned else "unknown")

    def _fit_from(self, field: Field, excerpt: Excerpt, microscope: Microscope, wary: bool) -> Fitted:
        ground = field.ground(excerpt, microscope.pupil)
        sketch = functools.partial(field.sketch, excerpt, ground, microscope.drifts, rough=microscope.hazy)
        start = self._start(field, excerpt, ground, sketch if wary else None)
        descent = Descent(excerpt, self.lighting(ground, excerpt), microscope, start)
        schedule.fit(descent, microscope.steps)
        return descent.harvest(field.context.plan.canvas.upsampling, microscope)

    def fit(self, field: Field, excerpt: Excerpt, on_patch: Fitted) -> Fitted:
        wary = self.microscope.hazy or (self.sectioned and self.first_contrast < tuning.LOW_CONTRAST)
        fitted = self._fit_from(field, excerpt, self.microscope, wary)
        if wary or fitted.misfit < tuning.WORSE * max(on_patch.misfit, 1):
            return fitted
        # It may have haze that the patch lacks.
        again = self._fit_from(field, excerpt, dataclasses.replace(self.microscope, sectioning=None), True)
        return min(again, fitted, key=lambda each: each.misfit)
