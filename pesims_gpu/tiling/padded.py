"""A tile of recorded pixels inside a margin where nothing was recorded, and the ways between its grids.

The margin makes the tile periodic, so that Fourier transforms apply. A plane's fit and a volume's both work on one.
"""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any, TypeVar, cast

import numpy as np

from ..arrays import Array, Shape
from ..backends import fourier
from ..backends.base import Backend
from ..dataflow.meter import Part
from ..planning.fit_tiles import FitGrids
from ..planning.tiles import Tile
from .nodes import Nodes

Method = TypeVar("Method", bound=Callable[..., Any])


def cached(method: Method) -> Method:
    """Keep a method's results for as long as its tile lasts. They must only be read."""

    @functools.wraps(method)
    def lookup(self: PaddedTile, *arguments: Any) -> Any:
        if (key := (method, *arguments)) not in self._tables:
            self._tables[key] = method(self, *arguments)
        return self._tables[key]

    return cast(Method, lookup)


class PaddedTile:
    """
    Attributes:
        bounds: where its recorded pixels lie in the field.
        part: its share of the progress bar, which is told of each step.
    """

    def __init__(self, backend: Backend, bounds: Tile, grids: FitGrids, part: Part | None = None) -> None:
        self.backend, self.xp, self.bounds, self.grids = backend, backend.xp, bounds, grids
        self.part, self._tables = part or Part(), dict[tuple[Any, ...], Any]()

    @cached
    def nodes(self, shape: Shape, spacing: float) -> Nodes:
        return Nodes(self.backend, self.grids, shape, spacing)

    def positions(self) -> list[np.ndarray]:
        """Of the fine grid's samples along y and x, in camera pixels from the field's corner."""
        margin = self.grids.before * self.grids.binning
        along = zip(self.bounds, self.grids.fine, self.grids.pitch, strict=True)
        return [span.start - margin + np.arange(count) * pitch for span, count, pitch in along]

    def mirrored(self, images: Array) -> Array:
        """Images of the recorded part, at any whole number of samples to a binned pixel, continued into the margin."""
        grids, samples = self.grids, images.shape[-2] // self.grids.recorded[0]
        before, lengths = grids.before * samples, (n // grids.binning * samples for n in grids.extent)
        margins = (
            np.pad(np.arange(n), (before, length - before - n), "symmetric")
            for n, length in zip(images.shape[-2:], lengths, strict=True)
        )
        return fourier.take(self.backend, images, *margins)

    def onto_fine_grid(self, images: Array, binned: bool = True) -> Array:
        """Images of the recorded part. A `binned` pixel lies at the centre of the camera pixels that it holds."""
        backend, grids = self.backend, self.grids
        if grids.binning == 1 or not binned:
            return fourier.resample(backend, self.mirrored(images), grids.fine)
        spectra, turn = backend.rfft2(self.mirrored(images), grids.fine), -1j * np.pi * (grids.binning - 1)
        ramps = (np.exp(turn * f).astype(backend.complex) for f in fourier.frequencies(grids.fine, grids.extent))
        return backend.irfft2(spectra * fourier.outer(backend, *ramps), grids.fine)

    def without_margin(self, images: Array) -> Array:
        """Images of the whole extent, with any whole number of samples to a camera pixel, cut to `bounds`."""
        samples, before = images.shape[-2] // self.grids.extent[0], self.grids.before * self.grids.binning
        return images[(..., *(slice(before * samples, (before + span.length) * samples) for span in self.bounds))]

    def onto_output_grid(self, roots: Array, upsampling: int) -> Array:
        """The squares of `roots` of the fine grid, without the margin."""
        fine, shape = self.grids.fine, (self.grids.extent[0] * upsampling, self.grids.extent[1] * upsampling)
        if shape[0] < fine[0] or shape[1] < fine[1]:
            return self.xp.maximum(self.without_margin(fourier.resample(self.backend, roots * roots, shape)), 0)
        # Interpolating the root keeps the image positive and its light whole, and does not ring.
        return self.xp.square(self.without_margin(fourier.resample(self.backend, roots, shape)))
