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

from ....arrays import Array
from ....calibration import Illumination
from ....methods.common import Outcome
from ....preprocess.camera import fade, grain
from ... import tuning
from ...field import Field, TileFrames
from ...parameters import Fitted
from ...region import CalibrationRegion
from ...tile import FitTile
from ..base import Light, Rejection
from .ascent import Ascent
from .conservation import conserves_light
from .statistics import Statistics


def _gains(field: Field) -> np.ndarray:
    """Each frame's brightness: a steady fade, and as much of the rest as the light's own grain cannot have caused."""
    levels = (field.summary.moments.levels - field.summary.mean_offset).astype(float)
    if levels.min() <= 0:
        return np.ones(len(levels))
    by_chance = grain(field.context, field.summary.moments.thumbnail)
    slow = np.log(fade(levels))
    fast = np.log(levels) - slow - np.log(levels).mean()
    shares = 1 - 4 * by_chance / (slow @ slow + 1e-30), 1 - by_chance / (fast.var() + 1e-30)
    gains = np.exp(max(shares[0], 0) * slow + max(shares[1], 0) * fast)
    return np.asarray(gains / gains.mean())


def _start(field: Field, tile: FitTile, estimate: Outcome | None) -> Array:
    return field.deconvolved(tile) if estimate is None else tile.onto_fine_grid(estimate.image)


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
    def guesses(cls, region: CalibrationRegion) -> Iterator[Self | Rejection]:
        if region.tile.count < tuning.FEWEST_SPECKLES:
            yield Rejection(f"speckle needs at least {tuning.FEWEST_SPECKLES} frames")
        elif region.context.settings.light == "auto" and conserves_light(region):
            yield Rejection("the frames change as under motion or defocus, and not as under light")
        else:
            yield from cls.resumed(region, None)

    @classmethod
    def resumed(cls, region: CalibrationRegion, known: Illumination | None) -> Iterator[Self]:
        parameters = dataclasses.replace(region.parameters, gains=_gains(region.field))
        if (drift := region.field.summary.drift()) is not None and region.context.settings.calibrate:
            parameters = dataclasses.replace(parameters, drifts=drift.path)
        yield cls(parameters, Statistics(parameters.pupil))

    def explains(self, misfit: float, power: float) -> bool:
        return misfit < tuning.MOST_SCATTER

    def complaint(self, misfit: float) -> str:
        return (
            f"the light's spectrum scatters {misfit:.3g} times as much as that of independent random patterns would, "
            "so it has lines, or the frames repeat each other"
        )

    def fit_region(self, region: CalibrationRegion, known: Illumination | None) -> tuple[Self, Fitted]:
        if self.parameters.drifts is not region.parameters.drifts:
            region = region.starting_from(drifts=self.parameters.drifts)
        context, field, tile = region.context, region.field, region.tile
        start, parameters = _start(field, tile, region.estimate), region.informed(self.parameters)
        ascent = Ascent(tile, region.recorded.frames, parameters, self.statistics, start, field.prior)
        free = context.settings.calibrate
        ascent.calibrate(free and known is None, free, known.contrast if known else None)
        if region.is_whole:
            ascent.finish()
        light = dataclasses.replace(self, parameters=ascent.parameters, statistics=ascent.statistics)
        return light, ascent.fitted(context.plan.canvas.upsampling)

    def fit(self, field: Field, recorded: TileFrames, on_region: Fitted) -> Fitted:
        tile = field.tile(recorded)
        start = _start(field, tile, field.estimate(recorded, tile, self.parameters))
        ascent = Ascent(tile, recorded.frames, self.parameters, self.statistics, start, field.prior)
        ascent.approach()
        ascent.finish()
        return ascent.fitted(field.context.plan.canvas.upsampling)
