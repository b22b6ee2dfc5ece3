"""The tiles of the field that the joint fit works on, one at a time, and the grids that they need.

A tile is a rectangle of recorded pixels inside a margin where nothing was recorded, so the specimen beyond it is an
unknown like any other. Neighbouring tiles overlap, and are cross-faded. Binning may leave a tile's last few
pixels unrecorded.
"""

from __future__ import annotations

import dataclasses
import itertools
import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..arrays import Shape
from ..optics import MeasuredPsf, Optics
from .grids import fast_length, is_smooth
from .tiles import Span, Tile

# Lengths in units of wavelength / 2NA.
MARGIN = 2.0
#: How far a tile reaches past its core, and the width of the cross-fade at the core's edge.
OVERLAP, BLEND = 4.5, 3.0
#: The tile on which the microscope is calibrated. A field that is little larger is taken whole.
REGION, WHOLE = 26.0, 40.0
#: Both hold for this many frames or more.
REGION_FRAMES = 20
LONGEST, SHORTEST = 90.0, 24.0
#: A GPU takes tiles this many times as long, so that each launch fills it.
ON_A_GPU = 1.35**5
#: Samples to that unit. Products of the specimen and the light need 4; a few more let thin lines fall anywhere.
FINE_RATE = 4.2
#: Light that is known to be coarser than its cutoff needs fewer, down to this share of it. By trial.
COARSEST_LIGHT = 0.85
#: Camera pixels are binned while this many remain to the unit. That costs a twentieth of the finest signal.
DATA_RATE = 3.2


@dataclass(frozen=True)
class FitGrids:
    """
    Attributes:
        recorded: the binned pixels of a tile.
        binning: camera pixels to a binned one, along each axis.
        spread: samples of the data grid to a binned pixel: more than one if the camera undersamples.
        before: binned pixels of margin in front.
        extent: the tile and its margin, in camera pixels.
        unit: camera pixels to wavelength / 2NA, with the true NA where that exceeds the stated one.
        aperture: the share of that NA's band beyond which the detection passes nothing.
    """

    recorded: Shape
    binning: int
    spread: int
    before: int
    extent: Shape
    data: Shape
    fine: Shape
    unit: float
    aperture: float = 1.0

    @staticmethod
    def of(bounds: Tile, optics: Optics, aperture: float = 1.0, light: float = 0.0, margin: float = MARGIN) -> FitGrids:
        """For a measured `aperture` over the stated one, and for light that reaches `light` cycles per camera pixel."""
        size, stated = binning(optics), optics.detection_cutoff
        cutoff, aperture = stated * max(aperture, 1), min(aperture, 1)
        before, spread = math.ceil(margin / stated / size), math.floor(2 * cutoff * size) + 1
        recorded = bounds[0].length // size, bounds[1].length // size
        height, width = (fast_length(n + 2 * before) for n in recorded)
        while not is_smooth(spread):
            spread += 1
        light = max(light, COARSEST_LIGHT * optics.illumination_cutoff) if light else optics.illumination_cutoff
        rate = max((aperture * cutoff + light) / 2, 0.6 * light) * size
        y, x = (fast_length(FINE_RATE * rate * n) for n in (height, width))
        extent, data = (height * size, width * size), (height * spread, width * spread)
        return FitGrids(recorded, size, spread, before, extent, data, (y, x), 1 / cutoff, aperture)

    @property
    def pitch(self) -> np.ndarray:
        """Camera pixels to a sample of the fine grid."""
        return np.divide(self.extent, self.fine)

    @property
    def inside(self) -> tuple[slice, ...]:
        """The recorded samples of the data grid."""
        return tuple(
            slice(self.before * self.spread, (self.before + n) * self.spread, self.spread) for n in self.recorded
        )


def binning(optics: Optics) -> int:
    return max(int(1 / (DATA_RATE * max(optics.detection_cutoff, optics.illumination_cutoff))), 1)


def binned(optics: Optics) -> Optics:
    psfs: dict[str, Any] = {
        name: psf and MeasuredPsf(psf.image, psf.pixel_size_nm or optics.pixel_size_nm)
        for name, psf in (("psf", optics.psf), ("illumination_psf", optics.illumination_psf))
    }
    return dataclasses.replace(optics, pixel_size_nm=optics.pixel_size_nm * binning(optics), **psfs)


def spans(field: int, longest: float, unit: float, overlap: float, blend: float, size: int = 1) -> list[Span]:
    """Of one length, a multiple of `size`. The `blend` is in units, and the other lengths are in samples."""
    count = max(math.ceil((field - overlap) / (longest - overlap)), 1)
    length = min(math.ceil((field + (count - 1) * overlap) / count / size) * size, field)
    starts = [round(i * (field - length) / max(count - 1, 1)) for i in range(count)]
    edges = [-math.inf, *((a + length + b) / 2 for a, b in itertools.pairwise(starts)), math.inf]
    return [
        Span(field, start, length, (first - start, last - start), unit, blend)
        for start, (first, last) in zip(starts, itertools.pairwise(edges), strict=True)
    ]


def tiles(field: Shape, optics: Optics, longest: float = LONGEST) -> list[Tile]:
    unit = 1 / optics.detection_cutoff
    down, across = (spans(n, longest * unit, unit, 2 * OVERLAP * unit, BLEND, binning(optics)) for n in field)
    return list(itertools.product(down, across))


def lone_tile(field: Shape, size: Shape, optics: Optics, corner: Shape = (0, 0)) -> Tile:
    """One that has no neighbours."""
    unit, everywhere = 1 / optics.detection_cutoff, (-math.inf, math.inf)
    return Span(field[0], corner[0], size[0], everywhere, unit), Span(field[1], corner[1], size[1], everywhere, unit)


def region_size(field: Shape, frames: int, optics: Optics) -> Shape:
    """In camera pixels. A narrow field makes up for it in length, and a short stack in area."""
    unit, size, more = 1 / optics.detection_cutoff, binning(optics), max(REGION_FRAMES / frames, 1) ** 0.5
    if math.prod(field) <= (WHOLE * more * unit) ** 2 and max(field) <= LONGEST * unit:
        return field
    side = min(max(REGION * more**0.5 * unit, (REGION * unit) ** 2 * more / min(field)), LONGEST * unit)
    return min(int(side) // size * size, field[0]), min(int(side) // size * size, field[1])
