"""One unknown pattern at many shifts: a scan of spots, a DMD mask or a moving diffuser."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from ...arrays import Array
from ...backends import fourier
from ...backends.forward import Model, Sums, reading_places, reading_response
from ...planning.grids import fast_length
from ...stages.transfer import illumination_otf
from .. import tuning
from ..field import Excerpt, Patch
from ..ground import Ground
from ..microscope import Microscope
from ..positive import Positive
from ..terms.base import Pace
from ..terms.lighting import ROOM, Lighting
from ..terms.optics import sharpenings
from ..terms.warp import Warp
from .base import NotThisLightError
from .explicit import Explicit
from .registration import from_phases, kinship, register

#: The pattern's source has this many samples to the light's finest period: 2, and room for its positivity.
RATE = 2.6


class _Lighting(Lighting):
    """The pattern is a positive source, blurred so that it is band-limited."""

    name, in_use, shifts = "pattern", True, "relative"

    def __init__(self, ground: Ground, contrast: float, microscope: Microscope, sparse: bool) -> None:
        super().__init__(ground, contrast)
        backend, grids, optics, shifts = ground.backend, ground.grids, ground.optics, microscope.shifts
        self._backend, self._sparse, self.warm_up = backend, sparse, tuning.WARM_UP
        self.further_terms = (Warp(ground, shifts),)
        # A lattice's period is about the extent of its scan.
        self.restless = float(np.clip(np.ptp(shifts, axis=0).max() / 3 / grids.unit, *tuning.RESTLESS_SPACING))
        if microscope.is_calibrated:
            self.haze_rounds = tuning.LATE_HAZE_ROUNDS
        self._origin = np.ceil(shifts.max(0) / grids.pitch) + ROOM
        self._shape: Any = tuple(map(fast_length, self._origin - shifts.min(0) / grids.pitch + grids.fine + ROOM))
        self._extent: Any = tuple(self._shape * grids.pitch)
        self._coarse: Any = tuple(fast_length(RATE * optics.illumination_cutoff * n) for n in self._extent)
        self._otf = backend.xp.maximum(illumination_otf(backend, optics, self._shape, self._extent), 0)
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
        backend, xp = self._backend, self.ground.xp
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
        sharper = sharpenings(self.ground, self._pattern, self._extent)
        return [*({"pattern": each} for each in sharper), *super().trade_offs(model)]

    def mean_over(self, shifts: np.ndarray, gains: np.ndarray, squared: bool = False) -> Array:
        backend, grids, axes = self._backend, self.ground.grids, fourier.frequencies(self._shape, self._shape)
        places = reading_places(self._origin, shifts, self._shape, grids)
        turns = (np.outer(f, c) for f, c in zip(axes, places.T, strict=True))
        angles = ((2 * np.pi * (each - np.rint(each))).astype(backend.real) for each in turns)
        down, across = (np.stack([np.cos(a), np.sin(a)], -1).view(backend.complex)[..., 0] for a in angles)
        comb = backend.upload(down * (gains / len(gains)).astype(backend.real)) @ backend.constant(across).T
        light = fourier.filtered(backend, self._pattern, self._response)
        return fourier.filtered(backend, light * light if squared else light, comb)[: grids.fine[0], : grids.fine[1]]

    def level(self, model: Model, contrast: float) -> Array:
        """A smooth factor may sit in the specimen or in the pattern. The light is taken to sum evenly.

        But haze cannot be told from an even part of the light. Then only the light's changes are measured, and its
        contrast is taken to be the same everywhere.
        """
        (mean, variance), weight, xp = self.moments(model), model.specimen * self.ground.seen, self.ground.xp
        if model.background is None:
            level = mean if self._sparse else self.ground.local.mean(mean, weight)
        else:
            level = xp.sqrt(self.ground.local.mean(variance, weight) / contrast)
        return xp.maximum(level * float(model.gains.mean()), 1e-6)


@dataclass(frozen=True)
class Scan(Explicit):
    """`sparse` says that the light is seen only at a few objects, so that its sum must be evened out at each."""

    name, words = "scan", "one shifted pattern explains"

    sparse: bool = False

    @classmethod
    def guesses(cls, patch: Patch) -> Iterator[Self]:
        context, size, statistics = patch.context, patch.ground.grids.binning, patch.sketch.statistics
        assert statistics is not None
        patterns, cutoff = context.backend.download(statistics.patterns), context.optics.illumination_cutoff * size
        found = register(patterns, cutoff, context.backend.host)
        # A dim plane of a series takes the shifts of the first.
        learnt = None if context.shared.shifts is None else context.shared.shifts[context.damage.kept]
        shifts = learnt if found.shifts is None else found.shifts * size
        if shifts is None or np.isnan(shifts).any():
            raise NotThisLightError(
                f"the frames do not show one shifted pattern ({found.share:.0%} of them match the others)"
            )
        doubtful = (
            found.agreement < tuning.SURE_AGREEMENT
            and context.shared.light is None
            and context.settings.light == "auto"
        )
        if doubtful and kinship(patterns, cutoff, context.backend.host) < tuning.LEAST_KINSHIP:
            raise NotThisLightError("the frames match only where the specimen does")
        yield cls(dataclasses.replace(patch.microscope, shifts=shifts))
        by_phases = from_phases(patterns, cutoff, context.backend.host)
        shifts = shifts if by_phases is None else by_phases * size
        yield cls(dataclasses.replace(patch.microscope, shifts=shifts), sparse=True)

    def lighting(self, ground: Ground, excerpt: Excerpt) -> Lighting:
        return _Lighting(ground, self.first_contrast, self.microscope, self.sparse)

    def fits_optics(self, patch: Patch) -> bool:
        """A few objects would trade their light with the pupil."""
        return patch.fits_optics and not self.sparse
