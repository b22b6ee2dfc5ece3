"""Patterns that the user has measured, one for each frame."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from ...arrays import Array
from ...backends import fourier
from ...backends.forward import reading_response
from ...planning.tiles import rise
from ..field import TileFrames
from ..region import CalibrationRegion
from ..subsets import some_frames
from ..terms.base import Fit
from ..terms.lighting import ROOM, Lighting
from ..terms.linearised import RUN
from ..tile import FitTile
from .explicit import Explicit

#: How far, in PSF widths, the light beyond known patterns reaches in.
RIM = 1.5
#: Frames that change by this many times what their patterns predict show that those are too faint.
FAINT = 1.25


class _Lighting(Lighting):
    """The patterns may have been measured a little off, and a specimen that drifts moves against them."""

    def __init__(self, tile: FitTile, contrast: float, patterns: Array, pedestal: float | None) -> None:
        super().__init__(tile, contrast)
        self._is_learnt, pedestal = pedestal is not None, pedestal or 0.0
        backend, fine, self.pedestal, self._origin = tile.backend, tile.grids.fine, pedestal, np.full(2, 2.0 * ROOM)
        wrapped = [np.arange(-2 * ROOM, n + 2 * ROOM) % n for n in fine]
        self._pattern = backend.xp.zeros((len(patterns), *map(len, wrapped)), backend.real)
        response = fourier.outer(backend, *map(reading_response, fourier.frequencies(fine, fine)))
        for index in range(len(patterns)):
            image = fourier.filtered(backend, tile.onto_fine_grid(patterns[index]), 1 / response)
            self._pattern[index] = (fourier.take(backend, image, *wrapped) - pedestal) / (1 - pedestal)

    def parts(self) -> dict[str, Any]:
        return {"pattern": self._pattern, "origin": self._origin}

    def mean_over(self, shifts: np.ndarray, gains: np.ndarray, squared: bool = False) -> Array:
        weights = self.tile.backend.upload(gains[:, None, None])
        light = self._pattern[: len(shifts)]
        return ((light * light if squared else light) * weights).mean(0)[2 * ROOM : -2 * ROOM, 2 * ROOM : -2 * ROOM]

    def doubt(self) -> Array:
        """Light from beyond the edge reaches the rim, and was not measured."""
        tile = self.tile
        rim = 1 - fourier.outer(tile.backend, *(rise(depth / RIM) for depth in tile.depths(tile.grids.data)))
        return (0.3 * rim * tile.mean) ** 2

    def begin(self, fit: Fit) -> None:
        """The steps are as long as the light's contrast allows, so one that is far too low must be mended first."""
        if self._is_learnt:
            return
        tile, frames = self.tile, some_frames(self.tile.count, RUN)
        seen, expected = fit.operator.frames(frames), fit.operator.predict(fit.model, frames)
        seen, expected = ((each - each.mean(0)) * tile.inside / tile.variance() ** 0.5 for each in (seen, expected))
        factor = float((seen * expected).sum() / ((expected * expected).sum() + 1e-30))
        if factor > FAINT:
            self._lower(1 - 1 / factor)

    def absorb(self, amount: float) -> None:
        self._lower(self.pedestal - 0.1 * amount * (1 - self.pedestal))

    def _lower(self, pedestal: float) -> None:
        pedestal = float(np.clip(pedestal, -1, 0.98))
        self._pattern = (self._pattern * (1 - self.pedestal) + (self.pedestal - pedestal)) / (1 - pedestal)
        self.contrast *= ((1 - self.pedestal) / (1 - pedestal)) ** 2
        self.pedestal = pedestal


@dataclass(frozen=True)
class Known(Explicit):
    """`pedestal` is what the measured patterns are taken to hold beyond the light, such as a camera's offset."""

    name, words = "known", "the known patterns explain"
    modelled = ("few-frames", "pattern-covariance")

    pedestal: float | None = None

    @classmethod
    def guesses(cls, region: CalibrationRegion) -> Iterator[Self]:
        yield cls(region.parameters)

    def lighting(self, tile: FitTile, recorded: TileFrames) -> Lighting:
        return _Lighting(tile, self.first_contrast, recorded.known, self.pedestal)

    def learnt(self, lighting: _Lighting) -> dict[str, Any]:
        return {"pedestal": lighting.pedestal}
