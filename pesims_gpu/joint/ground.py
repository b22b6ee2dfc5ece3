"""One piece laid out for its fit: where it was recorded, its mean image, and the ways between its grids."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from typing import Any, TypeVar, cast

import numpy as np

from ..arrays import Array, Shape
from ..backends import fourier
from ..backends.base import Backend
from ..dataflow.meter import Part
from ..optics import Optics
from ..planning.budget import SCAN_SAMPLES
from ..planning.pieces import MARGIN, PieceGrids
from ..planning.tiles import rise
from . import pupil, tuning
from .microscope import Camera
from .nodes import Nodes

#: Frames that are moved at once, which bounds the memory.
RUN = 16


Method = TypeVar("Method", bound=Callable[..., Any])


def _kept(method: Method) -> Method:
    """For as long as the ground lasts. The results are only read."""

    @functools.wraps(method)
    def lookup(self: Ground, *arguments: Any) -> Any:
        if (key := (method, *arguments)) not in self._tables:
            self._tables[key] = method(self, *arguments)
        return self._tables[key]

    return cast(Method, lookup)


def _gaussian(xp: Any, frequency: Array, factor: float) -> Array:
    return xp.exp(factor * frequency * frequency)


class Ground:
    """
    Attributes:
        inside: on the data grid, 1 where a pixel was recorded.
        mean: of the frames there, in the camera's unit.
        seen: on the fine grid, 0 in the margin, and 1 from a little way into the recorded pixels.
        local: the nodes of local means on the fine grid.
        part: of the whole work, which is told of each step.
    """

    def __init__(
        self,
        backend: Backend,
        optics: Optics,
        grids: PieceGrids,
        camera: Camera,
        frames: Array,
        part: Part | None = None,
    ) -> None:
        """`frames` are binned, and in counts above the offset."""
        self.backend, self.xp, self.optics, self.grids, self.camera = backend, backend.xp, optics, grids, camera
        self.part, self._tables = part or Part(), dict[tuple[Any, ...], Any]()
        self.count, self.inside = len(frames), backend.zeros(grids.data)
        self.inside[grids.inside] = 1
        self.binned_shape = grids.extent[0] // grids.binning, grids.extent[1] // grids.binning
        self.mean = self.on_data_grid(frames.sum(0) / self.count)
        self.local = self.nodes(grids.fine, tuning.SMOOTHING_SPACING)
        self.seen = fourier.outer(backend, *(rise((depth + MARGIN / 4) / 1.5) for depth in self.depths(grids.fine)))

    def run(self, on_the_cpu: int) -> int:
        """The frames to work on at once: a few, which stay in the cache, or on a GPU a large multiple of that."""
        on_a_gpu = max(SCAN_SAMPLES[True] // math.prod(self.grids.fine) // on_the_cpu, 1) * on_the_cpu
        return on_the_cpu if self.backend.host is self.backend else on_a_gpu

    @_kept
    def nodes(self, shape: Shape, spacing: float) -> Nodes:
        return Nodes(self.backend, self.grids, shape, spacing)

    def on_data_grid(self, frames: Array) -> Array:
        data = self.backend.zeros((*frames.shape[:-2], *self.grids.data))
        data[(..., *self.grids.inside)] = frames
        data *= 1 / self.camera.level
        return data

    def depths(self, shape: Shape) -> list[np.ndarray]:
        """Along each axis, how far the samples of a grid lie inside the recorded pixels, in PSF widths."""
        grids, depths = self.grids, []
        for samples, extent, recorded in zip(shape, grids.extent, grids.recorded, strict=True):
            place = np.arange(samples) * (extent / samples) - grids.before * grids.binning
            depths.append(np.minimum(place, recorded * grids.binning - place) / grids.unit)
        return depths

    @_kept
    def variance(self) -> Array:
        """Of the camera's noise in a frame like the mean."""
        return self.camera.dark + self.camera.gain * self.xp.maximum(self.mean, 0)

    @_kept
    def frequency(self, shape: Shape) -> Array:
        """Of a grid's one-sided Fourier coefficients, in cutoffs."""
        return fourier.radial_frequency(self.backend, shape, self.grids.extent) * self.grids.unit

    def in_band(self, terms: np.ndarray, shape: Shape, half: bool = False) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Like `pupil.in_band`, with the binning."""
        passed, rows, columns = pupil.in_band(terms, self.optics, shape, self.grids.extent, half)
        if self.grids.binning == 1:
            return passed, rows, columns
        axes = fourier.frequencies(shape, self.grids.extent, half)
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

    def blurred(self, image: Array, transfer: Array) -> Array:
        """An image of the fine grid as the camera would see it in even light, under a `transfer` of any grid."""
        return self.backend.filtered(image, transfer[:, : transfer.shape[1] // 2 + 1], transfer.shape, self.grids.data)

    def smoothed(self, image: Array, sigma: float) -> Array:
        """An image of any grid, under a Gaussian of `sigma` PSF widths."""
        return fourier.filtered(self.backend, image, self._bell(image.shape[-2:], sigma))

    @_kept
    def _bell(self, shape: Shape, sigma: float) -> Array:
        return self.backend.pointwise(_gaussian, self.frequency(shape), -2 * (np.pi * sigma) ** 2)

    @_kept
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

    def mirrored(self, images: Array) -> Array:
        """Of the recorded part, with any whole number of samples to a binned pixel, continued into the margin."""
        grids, samples = self.grids, images.shape[-2] // self.grids.recorded[0]
        before, lengths = grids.before * samples, (n // grids.binning * samples for n in grids.extent)
        margins = (
            np.pad(np.arange(n), (before, length - before - n), "symmetric")
            for n, length in zip(images.shape[-2:], lengths, strict=True)
        )
        return fourier.take(self.backend, images, *margins)

    def onto_fine_grid(self, image: Array, binned: bool = True) -> Array:
        """An image of the recorded part. A binned pixel lies at the centre of its own."""
        backend, grids = self.backend, self.grids
        spectrum = backend.rfft2(self.mirrored(image), grids.fine)
        turn = -1j * np.pi * (grids.binning - 1) * binned
        ramps = (np.exp(turn * f).astype(backend.complex) for f in fourier.frequencies(grids.fine, grids.extent))
        return backend.irfft2(spectrum * fourier.outer(backend, *ramps), grids.fine)

    def in_counts(self, root: Array, level: Array, upsampling: int) -> Array:
        """The specimen on the output grid, from its root and the mean light."""
        backend, fine, xp = self.backend, self.grids.fine, self.xp
        shape = self.grids.extent[0] * upsampling, self.grids.extent[1] * upsampling
        root = root * xp.sqrt(xp.asarray(level * self.camera.level).astype(backend.real))
        if shape[0] < fine[0] or shape[1] < fine[1]:
            return xp.maximum(fourier.resample(backend, root * root, shape), 0)
        # Interpolating the root keeps the image positive and its light whole, and does not ring.
        return fourier.resample(backend, root, shape) ** 2

    def local_ratio(self, squares: Array, expected: Array) -> Array:
        """Of two images of one grid, over about a PSF width, on the camera's grid."""
        on_data, on_camera = (self.nodes(each, 1.0) for each in (squares.shape, self.grids.extent))
        return on_camera.spread(on_data.gather(squares) / (on_data.gather(expected) + 1e-6))
