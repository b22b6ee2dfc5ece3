"""One padded tile of a plane: the filters that its image needs, and for a fit also its mean image and its noise."""

from __future__ import annotations

import functools
import math
from typing import Any

import numpy as np

from ..arrays import Array, Shape
from ..backends import fourier
from ..backends.base import Backend
from ..dataflow.meter import Part
from ..optics import Optics, pupil
from ..planning.budget import SCAN_SAMPLES
from ..planning.fit_tiles import MARGIN, FitGrids
from ..planning.tiles import Tile, rise
from ..tiling.nodes import Nodes
from ..tiling.padded import PaddedTile, cached
from . import tuning
from .parameters import NoiseModel

#: Frames that are moved at once, which bounds the memory.
RUN = 16


def _gaussian(xp: Any, frequency: Array, factor: float) -> Array:
    return xp.exp(factor * frequency * frequency)


class ImageTile(PaddedTile):
    """
    Attributes:
        seen: on the fine grid, 0 in the margin, and 1 from a little way into the recorded pixels.
        local: the nodes of local means on the fine grid.
    """

    def __init__(
        self, backend: Backend, optics: Optics, bounds: Tile, grids: FitGrids, part: Part | None = None
    ) -> None:
        super().__init__(backend, bounds, grids, part)
        self.optics = optics
        self.binned_shape = grids.extent[0] // grids.binning, grids.extent[1] // grids.binning

    @functools.cached_property
    def local(self) -> Nodes:
        return self.nodes(self.grids.fine, tuning.SMOOTHING_SPACING)

    @functools.cached_property
    def seen(self) -> Array:
        depths = self.depths(self.grids.fine)
        return fourier.outer(self.backend, *(rise((depth + MARGIN / 4) / 1.5) for depth in depths))

    @property
    def widest(self) -> float:
        """The largest aperture, over the stated one, that its grids hold."""
        return 1 / (self.grids.unit * self.optics.detection_cutoff)

    def depths(self, shape: Shape) -> list[np.ndarray]:
        """Along each axis, how far the samples of a grid lie inside the recorded pixels, in PSF widths."""
        grids, depths = self.grids, []
        for samples, extent, recorded in zip(shape, grids.extent, grids.recorded, strict=True):
            place = np.arange(samples) * (extent / samples) - grids.before * grids.binning
            depths.append(np.minimum(place, recorded * grids.binning - place) / grids.unit)
        return depths

    @cached
    def frequency(self, shape: Shape) -> Array:
        """Of a grid's one-sided Fourier coefficients, in cutoffs."""
        return fourier.radial_frequency(self.backend, shape, self.grids.extent) * self.grids.unit

    def in_band(
        self, terms: np.ndarray, shape: Shape, half: bool = False, extent: Shape | None = None
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Like `pupil.in_band`, with the binning. The `extent` is by default its own."""
        extent = extent or self.grids.extent
        passed, rows, columns = pupil.in_band(terms, self.optics, shape, extent, half, self.widest + 1e-6)
        if self.grids.binning == 1:
            return passed, rows, columns
        axes = fourier.frequencies(shape, extent, half)
        down, across = (np.exp(2j * np.pi * np.outer(f, np.arange(self.grids.binning))).mean(1) for f in axes)
        return passed * np.outer(down[rows], across[columns]), rows, columns

    def transfer(self, terms: np.ndarray, shape: Shape | None = None) -> Array:
        """Of the optics and the binning, by default on the fine grid."""
        return self.from_band(*self.in_band(terms, shape or self.grids.fine))

    def from_band(self, passed: np.ndarray, rows: np.ndarray, columns: np.ndarray) -> Array:
        """A filter that is 0 outside the flagged rows and columns. Only those travel to a device."""
        y, x = (np.where(each, each.cumsum() - 1, -1) for each in (rows, columns))
        passed = passed.astype(self.backend.complex if passed.dtype.kind == "c" else self.backend.real)
        return self.backend.gather(self.backend.constant(passed), y, x)

    def smoothed(self, image: Array, sigma: float) -> Array:
        """An image of any grid, under a Gaussian of `sigma` PSF widths."""
        return fourier.filtered(self.backend, image, self._bell(image.shape[-2:], sigma))

    @cached
    def _bell(self, shape: Shape, sigma: float) -> Array:
        return self.backend.pointwise(_gaussian, self.frequency(shape), -2 * (np.pi * sigma) ** 2)


class FitTile(ImageTile):
    """
    Attributes:
        inside: on the data grid, 1 where a pixel was recorded.
        mean: of the frames there, in the camera's unit.
        dark: the variance that does not follow the light: a number, or an image of the data grid.
    """

    def __init__(
        self,
        backend: Backend,
        optics: Optics,
        bounds: Tile,
        grids: FitGrids,
        camera: NoiseModel,
        frames: Array,
        part: Part | None = None,
        read_variance: Array | None = None,
    ) -> None:
        """`frames` are binned, and in counts above the offset. `read_variance` is that of each binned pixel."""
        super().__init__(backend, optics, bounds, grids, part)
        self.camera = camera
        self.count, self.inside = len(frames), backend.zeros(grids.data)
        self.inside[grids.inside] = 1
        self.mean = self.on_data_grid(frames.sum(0) / self.count)
        self.dark: Array = camera.dark
        if read_variance is not None:
            # What the frames show beyond the darks' noise is taken to be even.
            own = self.on_data_grid(read_variance) / camera.level
            self.dark = own + self.xp.maximum(camera.dark - own.sum() / self.inside.sum(), 0.1 * camera.dark)

    def run(self, on_the_cpu: int) -> int:
        """The frames to work on at once: a few, which stay in the cache, or on a GPU a large multiple of that."""
        on_a_gpu = max(SCAN_SAMPLES[True] // math.prod(self.grids.fine) // on_the_cpu, 1) * on_the_cpu
        return on_the_cpu if self.backend.host is self.backend else on_a_gpu

    def on_data_grid(self, frames: Array) -> Array:
        data = self.backend.zeros((*frames.shape[:-2], *self.grids.data))
        data[(..., *self.grids.inside)] = frames
        data *= 1 / self.camera.level
        return data

    @cached
    def variance(self) -> Array:
        """Of the camera's noise in a frame like the mean."""
        return self.dark + self.camera.gain * self.xp.maximum(self.mean, 0)

    def blurred(self, image: Array, transfer: Array) -> Array:
        """An image of the fine grid as the camera would see it in even light, under a `transfer` of any grid."""
        return self.backend.filtered(image, transfer[:, : transfer.shape[1] // 2 + 1], transfer.shape, self.grids.data)

    @cached
    def high_pass(self, edge: float) -> Array:
        """For the data grid. The `edge` is in cutoffs."""
        return 1 - self.xp.exp(-((self.frequency(self.grids.data) / edge) ** 2))

    def moving_back(self, drifts: np.ndarray, shape: Shape) -> Array:
        """For each drift, the filter that undoes it on a grid."""
        along = zip(drifts.T, fourier.frequencies(shape, self.grids.extent), strict=True)
        down, across = (np.exp(2j * np.pi * np.outer(d, f)).astype(self.backend.complex) for d, f in along)
        return self.backend.upload(down[:, :, None]) * self.backend.upload(across[:, None])

    def steadied(self, frames: Array, drifts: np.ndarray) -> Array:
        """Recorded frames, each moved back by its drift."""
        if not drifts.any():
            return frames
        backend, grids, shape = self.backend, self.grids, self.binned_shape
        out, recorded = self.xp.empty_like(frames), [slice(grids.before, grids.before + n) for n in grids.recorded]
        for run in (slice(first, first + self.run(RUN)) for first in range(0, len(frames), self.run(RUN))):
            spectra = backend.rfft2(self.mirrored(frames[run])) * self.moving_back(drifts[run], shape)
            out[run] = backend.irfft2(spectra, shape)[(..., *recorded)]
        return out

    def in_counts(self, root: Array, level: Array, upsampling: int) -> Array:
        """The specimen on the output grid, from its root and the mean light."""
        counts = level * self.camera.level
        scale = math.sqrt(counts) if isinstance(counts, float) else self.xp.sqrt(counts.astype(self.backend.real))
        return self.onto_output_grid(root * scale, upsampling)

    def local_ratio(self, squares: Array, expected: Array) -> Array:
        """Of two images of one grid, over about a PSF width, on the camera's grid."""
        on_data, on_camera = (self.nodes(each, 1.0) for each in (squares.shape, self.grids.extent))
        return self.without_margin(on_camera.spread(on_data.gather(squares) / (on_data.gather(expected) + 1e-6)))
