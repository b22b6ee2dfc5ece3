"""Light that is new in each frame: independent speckle, random masks, random spots.

The patterns are integrated out, and the fit climbs the likelihood of the specimen s alone:

    frame = H (s (1 + e)) + haze + noise,   e ~ N(0, C),   so that   cov(frame) = G = H S C S H' + noise

`changes` weighs the frames, `likelihood` gives the gradient, `statistics` fits C, the pupil and the noise, and `ascent`
fits the specimen.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Self

import numpy as np

from ....errors import InputError
from ....stages.camera import fade, grain
from ... import tuning
from ...field import Excerpt, Field, Patch
from ...microscope import Fitted
from ..base import Light
from .ascent import Ascent
from .statistics import Statistics


def _gains(field: Field) -> np.ndarray:
    """Each frame's brightness: a steady fade, and as much of the rest as the light's own grain cannot have caused."""
    levels = (field.survey.moments.levels - field.survey.mean_offset).astype(float)
    if levels.min() <= 0:
        return np.ones(len(levels))
    by_chance = grain(field.context, field.survey.moments.thumbnail)
    slow = np.log(fade(levels))
    fast = np.log(levels) - slow - np.log(levels).mean()
    shares = 1 - 4 * by_chance / (slow @ slow + 1e-30), 1 - by_chance / (fast.var() + 1e-30)
    gains = np.exp(max(shares[0], 0) * slow + max(shares[1], 0) * fast)
    return np.asarray(gains / gains.mean())


@dataclass(frozen=True)
class Speckle(Light):
    name, words = "speckle", "light that is new in each frame explains"
    modelled = ("pattern-covariance",)

    statistics: Statistics

    @classmethod
    def precedence(cls, count: int) -> int:
        """It assumes the least of the light, and gets the least from it."""
        return -2

    @classmethod
    def guesses(cls, patch: Patch) -> Iterator[Self]:
        if (drift := patch.field.survey.drift()) is not None and patch.context.settings.calibrate:
            patch.allow_for(drift.path)
        microscope = dataclasses.replace(patch.microscope, gains=_gains(patch.field))
        yield cls(microscope, Statistics(microscope.pupil))

    def explains(self, misfit: float, power: float) -> bool:
        return misfit < tuning.MOST_SCATTER

    def complaint(self, misfit: float) -> str:
        return (
            f"the light's spectrum scatters {misfit:.3g} times as much as that of independent random patterns would, "
            "so it has lines, or the frames repeat each other"
        )

    def calibrate(self, patch: Patch) -> tuple[Self, Fitted]:
        context, start = patch.context, patch.ground.onto_fine_grid(patch.sketch.image)
        ascent = Ascent(patch.ground, patch.excerpt.frames, self.microscope, self.statistics, start)
        ascent.calibrate(patch.fits_optics, context.settings.calibrate, context.shared.contrast)
        if patch.is_whole:
            ascent.finish()
        light = dataclasses.replace(self, microscope=ascent.microscope, statistics=ascent.statistics)
        return light, ascent.harvest(context.plan.canvas.upsampling)

    def fit(self, field: Field, excerpt: Excerpt, on_patch: Fitted) -> Fitted:
        ground = field.ground(excerpt)
        try:
            start = ground.onto_fine_grid(field.sketch(excerpt, ground, self.microscope.drifts).image)
        except InputError:  # an empty part of the field
            start = field.deconvolved(excerpt.piece, ground)
        ascent = Ascent(ground, excerpt.frames, self.microscope, self.statistics, start)
        ascent.approach()
        ascent.finish()
        return ascent.harvest(field.context.plan.canvas.upsampling)
