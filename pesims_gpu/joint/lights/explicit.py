"""The kinds of light that give each frame's own outright, and so share one descent."""

from __future__ import annotations

import contextlib
import dataclasses
from abc import abstractmethod
from dataclasses import dataclass
from typing import Any, Self

from ...errors import InputError
from .. import schedule, tuning
from ..descent import Descent, Start
from ..field import Excerpt, Field, Patch
from ..ground import Ground
from ..microscope import Fitted
from ..terms.lighting import Lighting
from .base import Light


@dataclass(frozen=True)
class Explicit(Light):
    """`first_contrast` is the light's as the first steps find it, which sets the length of all steps."""

    first_contrast: float = 1.0

    @abstractmethod
    def lighting(self, ground: Ground, excerpt: Excerpt) -> Lighting: ...

    def learnt(self, lighting: Any) -> dict[str, Any]:
        """Its own fields, from the lighting of the patch."""
        return {}

    def fits_optics(self, patch: Patch) -> bool:
        return patch.fits_optics

    def calibrate(self, patch: Patch) -> tuple[Self, Fitted]:
        context, lighting = patch.context, self.lighting(patch.ground, patch.excerpt)
        start = Start(patch.ground.onto_fine_grid(patch.sketch.image), sectioned=True)
        free = self.fits_optics(patch), context.settings.calibrate
        descent = Descent(patch.excerpt.frames, lighting, self.microscope, start, *free)
        steps = schedule.calibrate(descent, patch.progress)
        contrast = context.shared.contrast or lighting.measure_contrast(descent.model)
        microscope = dataclasses.replace(descent.microscope, contrast=contrast, steps=steps)
        light = dataclasses.replace(
            self, microscope=microscope, first_contrast=lighting.contrast, **self.learnt(lighting)
        )
        return light, descent.harvest(context.plan.canvas.upsampling, microscope)

    def _fit_from(self, field: Field, excerpt: Excerpt, sectioned: bool) -> Fitted:
        ground, start = field.ground(excerpt), None
        # The quick method fails on an empty part of the field, or one that known patterns leave dark.
        with contextlib.suppress(InputError):
            start = Start(ground.onto_fine_grid(field.sketch(excerpt).image), True) if sectioned else None
        start = start or Start(field.deconvolved(excerpt.piece, ground), False)
        descent = Descent(excerpt.frames, self.lighting(ground, excerpt), self.microscope, start)
        schedule.fit(descent, self.microscope.steps)
        return descent.harvest(field.context.plan.canvas.upsampling, self.microscope)

    def fit(self, field: Field, excerpt: Excerpt, on_patch: Fitted) -> Fitted:
        sectioned = self.microscope.hazy or self.first_contrast < tuning.LOW_CONTRAST
        fitted = self._fit_from(field, excerpt, sectioned)
        if sectioned or fitted.misfit < tuning.WORSE * max(on_patch.misfit, 1):
            return fitted
        # It may have haze that the patch lacks.
        return min(self._fit_from(field, excerpt, True), fitted, key=lambda each: each.misfit)
