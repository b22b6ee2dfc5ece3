"""One tile on which a stack is reduced. Its frames are mirrored into the margin, and fade out there."""

from __future__ import annotations

import copy
import dataclasses
import math
from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np

from ..arrays import Array, Shape
from ..backends import fourier
from ..backends.base import Backend
from ..joint.tile import ImageTile
from ..optics import Optics, pupil
from ..planning.fit_tiles import FitGrids
from ..planning.grids import VECTOR
from ..planning.tiles import Tile, rise
from .waves import Exposure

#: In PSF widths. The fade must be slow beside the PSF, or its edge would ring into the field.
MARGIN = 3.5
#: In stated cutoffs: the frequencies at which radial profiles are held.
RADII = np.arange(0, 3.2, 0.04)


@dataclass(frozen=True, eq=False)
class Weights:
    """Radial profiles at `RADII`.

    Attributes:
        central, side: of the central band and of the others, by the frequency on the camera. They are 1 unless haze or
            flicker adds to the noise.
        regularizer: the noise's power over the specimen's, in the unit of the blur G.
        widefield: of the deconvolved widefield image: Tikhonov's regularizer, and the stated aperture over the tile's.
        misfit: the noise and the model's errors together, over the noise.
        spikes: (count, 3): frequencies (y, x) at which bands have leaked into each other, and that power over the
            noise's.
    """

    central: np.ndarray
    side: np.ndarray
    regularizer: np.ndarray
    widefield: tuple[float, float]
    spikes: np.ndarray
    misfit: float = 1.0

    @staticmethod
    def plain() -> Weights:
        ones = np.ones(len(RADII))
        return Weights(ones, ones, ones, (1.0, 1.0), np.empty((0, 3)))


class ReducedTile(ImageTile):
    """
    Attributes:
        band: the least grid that holds the detection's band.
        otf, radius: on the host, on that grid's half spectrum. The radius is in stated cutoffs.
        sources, fades: along each axis, the recorded pixel that each sample shows, and its weight.
    """

    def __init__(self, backend: Backend, optics: Optics, bounds: Tile, terms: np.ndarray, finest: float) -> None:
        """`terms` are the pupil's, and `finest` is the light's highest frequency in cycles per camera pixel."""
        reach = pupil.reach(terms, optics)
        super().__init__(backend, optics, bounds, grids := FitGrids.of(bounds, optics, reach, finest, MARGIN))
        cutoff = min(reach * optics.detection_cutoff, 0.5 / grids.binning)
        height, width = (math.floor(cutoff * n) + 1 for n in grids.extent)
        self.band: Shape = 2 * height, 2 * (-(-(width + 1) // VECTOR) * VECTOR - 1)
        self.otf = self.otf_on(terms, self.band, grids.extent)
        self.radius = self.radius_on(self.band)
        self.sources, self.fades = [], []
        for recorded, length in zip(grids.recorded, self.binned_shape, strict=True):
            places = np.arange(length) - grids.before
            self.sources.append(
                np.pad(np.arange(recorded), (grids.before, length - recorded - grids.before), "symmetric")
            )
            self.fades.append(rise(1.1 * (1 - np.maximum(-places, places - recorded + 1) / (grids.before + 1))))
        self.inside = tuple(slice(grids.before, grids.before + n) for n in grids.recorded)

    def moved_to(self, bounds: Tile) -> ReducedTile:
        """One of the same size, which shares all tables."""
        other = copy.copy(self)
        other.bounds = bounds
        return other

    def padded(self, images: Array, backend: Backend | None = None) -> Array:
        """Images of the recorded pixels, mirrored into the margin and faded there."""
        return (backend or self.backend).gather(
            images, self.sources[0], self.sources[1], (self.fades[0], self.fades[1])
        )

    def radius_on(self, grid: Shape) -> np.ndarray:
        frequency = fourier.radial_frequency(self.backend.host, grid, self.grids.extent)
        return np.asarray(frequency / self.optics.detection_cutoff)

    def otf_on(self, terms: np.ndarray, grid: Shape, extent: Shape) -> np.ndarray:
        """Less what a coarse camera aliases."""
        out = np.zeros((grid[0], grid[1] // 2 + 1), np.complex64)
        passed, *band = self.in_band(terms, grid, True, extent)
        out[np.ix_(*band)] = passed
        clear = 1 / self.grids.binning - 0.8 * pupil.reach(terms, self.optics) * self.optics.detection_cutoff
        limit = min(max(clear, 0.3), 0.5) / self.grids.binning if self.grids.spread > 1 else np.inf
        down, across = (rise((limit - abs(f)) / 0.04) for f in fourier.frequencies(grid, extent))
        out[grid[0] // 2], out[:, -1] = 0, 0
        return np.asarray(out * np.outer(down, across), np.complex64)

    def profile(self, values: np.ndarray, grid: Shape | None = None) -> np.ndarray:
        """A radial profile on a half spectrum, by default that of the band."""
        return np.asarray(np.interp(self.radius if grid is None else self.radius_on(grid), RADII, values), np.float32)

    def table(self, values: np.ndarray) -> Array:
        return self.backend.xp.asarray(
            values.astype(self.backend.complex if values.dtype.kind == "c" else self.backend.real)
        )


class Column(ImageTile):
    """So many copies of a tile, one above the other. Their margins keep them apart, as they keep one from itself."""

    def __init__(self, tile: ReducedTile, count: int) -> None:
        taller = {name: (count * (own := getattr(tile.grids, name))[0], own[1]) for name in ("extent", "data", "fine")}
        super().__init__(tile.backend, tile.optics, tile.bounds, dataclasses.replace(tile.grids, **taller))  # type: ignore[arg-type]
        self.seen = tile.backend.gather(
            tile.seen, np.tile(np.arange(len(tile.seen)), count), np.arange(tile.seen.shape[1])
        )


@dataclass(frozen=True)
class Reduced:
    """One tile of one stack, in the camera's unit.

    Attributes:
        spectrum: of b, on the fine grid.
        mean, mean_spectrum: of the frames: on the recorded pixels, and on the band's grid.
        evidence: whatever the reducer needs for its `misfits`.
    """

    spectrum: Array
    mean: Array
    mean_spectrum: Array
    evidence: Array


class Reducer(ABC):
    """
    Attributes:
        gain: the blur G, real, on the fine grid's half spectrum. It counts frames: even light gives L |H|^2.
        has_a_trend: whether its first misfit is a sum of frames that rises steadily in time, as under fringes.
        strength: what G would be at frequency 0 if all bands had their whole weight.
    """

    tile: ReducedTile
    gain: Array
    strength: float
    has_a_trend: bool = False

    @abstractmethod
    def reduce(self, frames: Array, offset: float, unit: float, exposure: Exposure) -> Reduced:
        """`frames` are the tile's binned ones, of any type. `unit` is the counts that the camera's unit has."""

    @abstractmethod
    def lights(self, exposure: Exposure) -> Array:
        """Each frame's on the fine grid, apart from its gain."""

    @abstractmethod
    def parts(self, frames: Array, offset: float, unit: float, exposure: Exposure) -> tuple[Array, ...]:
        """b and G of the mean image alone, and then those of the frames' changes."""

    @abstractmethod
    def misfits(self, reduced: Reduced, specimen: Array) -> Array:
        """A few images of the recorded pixels that would hold only one frame's noise, if the model were right.

        `specimen` is the solution's spectrum on the fine grid.
        """
