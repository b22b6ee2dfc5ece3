"""One unknown pattern at many shifts: a scan of spots, a DMD mask or a moving diffuser."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import scipy.spatial

from ...arrays import Array
from ...backends import fourier
from ...backends.forward import Model, Sums, reading_places, reading_response
from ...calibration import Illumination
from ...dataflow.damage import Damage
from ...planning.grids import fast_length
from ...preprocess.aperture import scaled
from ...preprocess.transfer import illumination_otf
from ...preprocess.wave_search import FEWEST_SPOTS
from .. import tuning
from ..field import TileFrames
from ..parameters import Parameters
from ..positive import Positive
from ..region import CalibrationRegion
from ..terms.base import Pace
from ..terms.lighting import ROOM, Lighting
from ..terms.optics import sharpenings
from ..terms.warp import Warp
from ..tile import FitTile
from .base import Rejection
from .explicit import Explicit
from .registration import from_phases, kinship, register

#: The pattern's source has this many samples to the light's finest period: 2, and room for its positivity.
RATE = 2.6


def _believed_band(parameters: Parameters, cutoff: float) -> float:
    """The share of the light's stated `cutoff` up to which the pattern is fitted.

    Nothing pins down light that is both too fine for the detection's aperture and too fine for the scan's step. In a
    thick specimen, whose depths see different patterns, the fit would use it to draw a grid around bright objects.
    """
    if not parameters.hazy:
        return 1.0
    step = np.median(scipy.spatial.KDTree(parameters.shifts).query(parameters.shifts, [3])[0])
    return float(min(max(parameters.pupil[0], 0.5 / (step * cutoff + 1e-9)), 1))


class _Lighting(Lighting):
    """The pattern is a positive source, blurred so that it is band-limited."""

    name, in_use, shifts = "pattern", True, "relative"

    def __init__(self, tile: FitTile, contrast: float, parameters: Parameters, sparse: bool) -> None:
        super().__init__(tile, contrast)
        backend, grids, optics, shifts = tile.backend, tile.grids, tile.optics, parameters.shifts
        self._backend, self._sparse, self.warm_up = backend, sparse, tuning.WARM_UP
        self.further_terms = (Warp(tile, shifts),)
        # A lattice's period is about the extent of its scan.
        self.restless = float(np.clip(np.ptp(shifts, axis=0).max() / 3 / grids.unit, *tuning.RESTLESS_SPACING))
        if parameters.is_settled:
            self.haze_rounds = tuning.LATE_HAZE_ROUNDS
        self._origin = np.ceil(shifts.max(0) / grids.pitch) + ROOM
        self._shape: Any = tuple(map(fast_length, self._origin - shifts.min(0) / grids.pitch + grids.fine + ROOM))
        self._extent: Any = tuple(self._shape * grids.pitch)
        self._coarse: Any = tuple(fast_length(RATE * optics.illumination_cutoff * n) for n in self._extent)
        band = _believed_band(parameters, optics.illumination_cutoff)
        believed = scaled(optics, band) if band < 1 else optics
        self._otf = backend.xp.maximum(illumination_otf(backend, believed, self._shape, self._extent), 0)
        self._response = fourier.outer(backend, *map(reading_response, fourier.frequencies(self._shape, self._shape)))
        self._source = Positive(backend, backend.xp.ones(self._coarse, backend.real))
        self.suit(contrast)

    def parts(self) -> dict[str, Any]:
        return {"pattern": self._pattern, "origin": self._origin}

    def suit(self, contrast: float) -> None:
        blur = self._otf ** float(np.interp(contrast, tuning.CONTRASTS, tuning.SOFTNESS)) / self._response
        self.contrast, self._blur = contrast, fourier.regrid(self._backend, blur, self._shape, self._coarse)
        self._renew()

    def _renew(self) -> None:
        self._pattern = self._backend.filtered(self._source.image, self._blur, self._coarse, self._shape)

    def _to_source(self, sums: Sums) -> Array:
        return self._backend.filtered(sums.pattern, self._blur, self._coarse, self._coarse)

    def measure_curvature(self, subsets: list[tuple[Sums, float]], restraint: float) -> None:
        backend, xp = self._backend, self.tile.xp
        most = functools.reduce(xp.maximum, (self._to_source(sums) * scale for sums, scale in subsets))
        most = xp.maximum(most, 0)
        # The blur rings, so beside a bright object the sums cancel. The source would run away there.
        around = fourier.filtered(backend, most, fourier.regrid(backend, self._otf, self._shape, self._coarse))
        self._curvature = xp.maximum(most, around) + (tuning.LEAST_CURVATURE * most.mean() + 1e-20)
        self._boost = xp.full_like(most, max(restraint * tuning.PATTERN_BOOST - 1, 0.0))

    def _step(self, sums: Sums, length: float, momentum: float, least: float) -> None:
        self._source.step(self._to_source(sums), self._curvature, length, momentum, self._boost, least=least)
        self._renew()

    def warm(self, sums: Sums, pace: Pace) -> None:
        self._step(sums, pace.scale, pace.momentum, tuning.BOLD)

    def step(self, sums: Sums, pace: Pace) -> None:
        self._step(sums, tuning.PATTERN_STEP * pace.scale, pace.momentum, tuning.LEAST_FACTOR)

    def way_back(self) -> Callable[[], None]:
        return self._source.way_back()

    def settle(self) -> None:
        self._source.settle()
        self._renew()

    def trade_offs(self, model: Model) -> list[dict[str, Array]]:
        sharper = sharpenings(self.tile, self._pattern, self._extent)
        return [*({"pattern": each} for each in sharper), *super().trade_offs(model)]

    def mean_over(self, shifts: np.ndarray, gains: np.ndarray, squared: bool = False) -> Array:
        backend, grids, axes = self._backend, self.tile.grids, fourier.frequencies(self._shape, self._shape)
        places = reading_places(self._origin, shifts, self._shape, grids)
        turns = (np.outer(f, c) for f, c in zip(axes, places.T, strict=True))
        angles = ((2 * np.pi * (each - np.rint(each))).astype(backend.real) for each in turns)
        down, across = (np.stack([np.cos(a), np.sin(a)], -1).view(backend.complex)[..., 0] for a in angles)
        comb = backend.upload(down * (gains / len(gains)).astype(backend.real)) @ backend.constant(across).T
        light = fourier.filtered(backend, self._pattern, self._response)
        return fourier.filtered(backend, light * light if squared else light, comb)[: grids.fine[0], : grids.fine[1]]

    def _lit(self, mean: Array) -> Array:
        """1, or less where the sum of the light has a hole."""
        around = tuning.HOLE * self.tile.local.mean(mean, self.tile.seen) + 1e-30
        return (self.tile.smoothed(mean, 0.5) / around).clip(0, 1)

    def doubtful(self, model: Model) -> Array | None:
        tile = self.tile
        holes = (1 - self._lit(self.mean_over(model.shifts, np.ones(len(model.shifts))))) * tile.seen
        # Where the specimen is dark the pattern may darken too, which shows no hole.
        holes *= (tile.smoothed(model.specimen, 0.5) * (tile.seen.sum() / (model.specimen * tile.seen).sum())).clip(
            0, 1
        )
        if self._sparse or float(holes.sum() / tile.seen.sum()) < tuning.LEAST_HOLES:
            return None
        return 1 + tuning.HOLE_DOUBT * tile.nodes(tile.grids.fine, tuning.TENSOR_SPACING).means(
            tile.local.mean(holes, tile.seen), tile.seen
        )

    def level(self, model: Model, contrast: float) -> Array:
        """A smooth factor may sit in the specimen or in the pattern. The light is taken to sum evenly.

        But haze cannot be told from an even part of the light. Then only the light's changes are measured, and its
        contrast is taken to be the same everywhere.
        """
        (mean, variance), weight, xp = self.moments(model), model.specimen * self.tile.seen, self.tile.xp
        if model.background is None:
            level = mean if self._sparse else self.tile.local.mean(mean, weight)
        else:
            level = xp.sqrt(self.tile.local.mean(variance, weight) / contrast)
        # Where the light has a hole or ends, the specimen is hardly seen. It is shown as dim as the light has left it.
        level = level if self._sparse and model.background is None else level * self._lit(mean)
        return xp.maximum(level * float(model.gains.mean()), 1e-6)


@dataclass(frozen=True)
class Scan(Explicit):
    """`sparse` says that the light is seen only at a few objects, so that its sum must be evened out at each."""

    name, words = "scan", "one shifted pattern explains"

    sparse: bool = False

    @classmethod
    def guesses(cls, region: CalibrationRegion, known: Illumination | None = None) -> Iterator[Self | Rejection]:
        context, size, host = region.context, region.tile.grids.binning, region.context.backend.host
        if region.tile.count < FEWEST_SPOTS and known is None and context.settings.light == "auto":
            # Its pattern could follow fewer frames of anything.
            yield Rejection(f"a scan needs at least {FEWEST_SPOTS} frames")
            return
        if region.estimate is None or region.estimate.statistics is None:
            yield Rejection("the frames show no patterns")
            return
        patterns = context.backend.download(region.estimate.statistics.patterns)
        cutoff = context.optics.illumination_cutoff * size
        found = register(patterns, cutoff, host)
        if found.shifts is None and not region.is_whole and kinship(patterns, cutoff, host) > tuning.LEAST_KINSHIP:
            # The frames are related as a scan's are, but a few objects show too little of the pattern.
            wider = region.field.load([region.wider()])[0]
            estimate = region.field.estimate(wider, region.field.tile(wider), region.parameters, keep_patterns=True)
            if estimate is not None and estimate.statistics is not None:
                patterns = context.backend.download(estimate.statistics.patterns)
                found = register(patterns, cutoff, host)
        # A dim plane takes the shifts of its calibration.
        stored = [known.shifts[frame] for frame in context.damage.kept] if known and known.shifts else [None]
        if found.shifts is None and None in stored:
            yield Rejection(f"the frames do not show one shifted pattern ({found.share:.0%} of them match the others)")
            return
        doubtful = found.agreement < tuning.SURE_AGREEMENT and known is None and context.settings.light == "auto"
        if doubtful and kinship(patterns, cutoff, host) < tuning.LEAST_KINSHIP:
            yield Rejection("the frames match only where the specimen does")
            return
        shifts = np.array(stored) if found.shifts is None else found.shifts * size
        yield cls(dataclasses.replace(region.parameters, shifts=shifts))
        by_phases = from_phases(patterns, cutoff, host)
        shifts = shifts if by_phases is None else by_phases * size
        yield cls(dataclasses.replace(region.parameters, shifts=shifts), sparse=True)

    @classmethod
    def resumed(cls, region: CalibrationRegion, known: Illumination) -> Iterator[Self | Rejection]:
        return cls.guesses(region, known)

    def lighting(self, tile: FitTile, recorded: TileFrames) -> Lighting:
        return _Lighting(tile, self.first_contrast, self.parameters, self.sparse)

    def shows_optics(self) -> bool:
        """A few objects would trade their light with the pupil."""
        return not self.sparse

    def calibration(self, damage: Damage) -> Illumination:
        shifts = dict(zip(damage.kept.tolist(), map(tuple, self.parameters.on_the_camera.tolist()), strict=True))
        return super().calibration(damage)._replace(shifts=tuple(map(shifts.get, range(damage.count))))
