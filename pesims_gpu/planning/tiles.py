"""The canvas, which makes the field periodic, and the overlapping tiles that cover it.

The canvas is the field plus a margin in which the frames are mirrored and faded out, so a
specimen that touches one border neither ends in a step nor wraps round to the other.
A canvas too large for one transform is cut into tiles of one shape. Each has a halo that
fades out likewise, and neighbouring cores are cross-faded.
"""

from __future__ import annotations

import functools
import itertools
import math
from dataclasses import dataclass

import numpy as np

from ..arrays import Shape
from ..optics import Optics
from .grids import Grids, fast_length, upsampling

# Lengths in units of wavelength / 2NA.
#: The margin may shrink to `LEAST_MARGIN` where that saves a step in the canvas's length.
MARGIN, LEAST_MARGIN = 2.0, 1.6
HALO = 5.6
HALO_FADE = 3.0
BLEND = 2.0
#: The longest tile. Its work grid is about three times this.
LONGEST_TILE = 150.0
SHORTEST_TILE = 32.0
#: A CPU cuts a field that needs tiles anyway for a work grid of this length. Its transforms take two passes, within
#: the first-level cache, and run at twice the rate of those of the longest tile.
CPU_WORK_LENGTH = 144

#: Every row and column of tiles shares its profiles. Do not write to them.
_remembered = functools.lru_cache(maxsize=256)


def rise(position: np.ndarray) -> np.ndarray:
    """A smooth step from 0 to 1 over [0, 1], with rise(x) + rise(1 - x) = 1."""
    return np.sin(np.pi / 2 * position.clip(0, 1)) ** 2


@dataclass(frozen=True)
class Span:
    """A tile along one axis, in camera pixels of the canvas. Its methods take samples per pixel."""

    canvas: int
    start: int
    length: int
    #: Where it alone counts, relative to `start`. An end that meets no neighbour is infinitely far.
    core: tuple[float, float]
    unit: float
    #: The width of the cross-fade at the core's edge, in wavelength / 2NA.
    blend: float = BLEND

    @property
    def whole(self) -> bool:
        return self.core == (0, self.canvas)

    @_remembered
    def indices(self, samples: int = 1) -> np.ndarray:
        return (self.start * samples + np.arange(self.length * samples)) % (self.canvas * samples)

    @_remembered
    def fade(self, samples: int = 1) -> np.ndarray:
        position = np.arange(self.length * samples) / samples
        inside = np.minimum(position, self.length - position)
        return np.ones_like(position) if self.whole else rise(inside / (HALO_FADE * self.unit))

    @_remembered
    def share(self, samples: int = 1) -> np.ndarray:
        """This tile's weight in the stitched canvas. The weights of all tiles sum to 1."""
        position = np.arange(self.length * samples) / samples
        first, last = (rise((position - edge) / (self.blend * self.unit) + 0.5) for edge in self.core)
        return np.ones_like(position) if self.whole else first - last


Tile = tuple[Span, Span]


@dataclass(frozen=True)
class CanvasAxis:
    """One axis of the canvas: `field` camera pixels, starting at `before`, of `length` in all."""

    field: int
    before: int
    length: int

    @_remembered
    def sources(self) -> np.ndarray:
        """The camera pixel that each canvas pixel shows."""
        return np.pad(np.arange(self.field), (self.before, self.length - self.field - self.before), "symmetric")

    @_remembered
    def fade(self) -> np.ndarray:
        if self.length == self.field:
            return np.ones(self.length)
        position = np.arange(self.length) - self.before
        outside = np.maximum(-position, position - self.field + 1)
        return rise(1 - outside / (self.before + 1))

    def depth(self, position: np.ndarray) -> np.ndarray:
        """How far positions on the canvas lie inside the field, in camera pixels. Negative outside it."""
        if self.length == self.field:
            return np.full(position.shape, np.inf)
        position = position % self.length - self.before + 0.5
        return np.minimum(position, self.field - position)

    def spans(self, longest: float, unit: float) -> list[Span]:
        halo = math.ceil(HALO * unit)
        count = math.ceil(self.length / (longest * unit + 1e-6 - 2 * halo))
        length = fast_length(math.ceil(self.length / count) + 2 * halo)
        if self.length <= max(longest * unit, length):
            return [Span(self.length, 0, self.length, (0, self.length), unit)]
        edges = [round(i * self.length / count) for i in range(count + 1)]
        return [Span(self.length, a - halo, length, (halo, halo + b - a), unit) for a, b in itertools.pairwise(edges)]


@dataclass(frozen=True)
class Canvas:
    """
    Attributes:
        axes: y, then x.
        upsampling: output pixels to a camera pixel.
        unit: camera pixels to wavelength / 2NA.
        fine_shape: the coarsest grid that holds the doubled bandwidth. It does not depend on the tiles.
    """

    axes: tuple[CanvasAxis, CanvasAxis]
    upsampling: int
    unit: float
    fine_shape: Shape

    @staticmethod
    def of(field: Shape, optics: Optics, periodic: bool = False, least_upsampling: int = 1) -> Canvas:
        unit = 1 / optics.detection_cutoff

        def axis(size: int) -> CanvasAxis:
            if periodic:
                return CanvasAxis(size, 0, size)
            length = fast_length(size + 2 * max(math.ceil(LEAST_MARGIN * unit), 4))
            return CanvasAxis(size, min(max(math.ceil(MARGIN * unit), 4), (length - size) // 2), length)

        y, x = map(axis, field)
        return Canvas(
            (y, x), max(upsampling(optics), least_upsampling), unit, Grids.of((y.length, x.length), optics).fine
        )

    @property
    def shape(self) -> Shape:
        return self.axes[0].length, self.axes[1].length

    @property
    def output_shape(self) -> Shape:
        return self.axes[0].length * self.upsampling, self.axes[1].length * self.upsampling

    def field(self, samples: int | None = None) -> tuple[slice, ...]:
        """Where the field lies, on the output grid or at `samples` per camera pixel."""
        samples = samples or self.upsampling
        return tuple(slice(axis.before * samples, (axis.before + axis.field) * samples) for axis in self.axes)

    def tiles(self, longest: float = LONGEST_TILE) -> list[Tile]:
        return list(itertools.product(self.axes[0].spans(longest, self.unit), self.axes[1].spans(longest, self.unit)))


def quickest_tile(optics: Optics) -> float:
    """For a CPU, in units of wavelength / 2NA."""
    length = 2 * math.ceil(CPU_WORK_LENGTH / optics.detection_cutoff / 3)
    while length != fast_length(length) or Grids.of((length, length), optics).work[0] > CPU_WORK_LENGTH:
        length -= 2
    return max(length * optics.detection_cutoff, SHORTEST_TILE)
