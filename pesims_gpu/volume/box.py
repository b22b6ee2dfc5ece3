"""A block of the volume as a padded tile with depth, and its transforms.

In depth, the margin holds the specimen beyond the first and the last plane.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from ..arrays import Array
from ..backends import fourier
from ..backends.base import Backend
from ..dataflow.meter import Part
from ..optics.focus import FREQUENCIES, Focus
from ..planning.boxes import Block, box_grids
from ..tiling.padded import PaddedTile


class Box(PaddedTile):
    """
    Attributes:
        shape: of its volumes. The recorded planes start at `reach`.
        depths: of each plane from the first one, the short way round.
        frequency: lateral, in cutoffs, on a half spectrum. `axial` is in cycles per plane.
    """

    def __init__(
        self, backend: Backend, focus: Focus, block: Block, rate: float = 1.0, part: Part | None = None
    ) -> None:
        super().__init__(backend, block[1:], grids := box_grids(block[1:], focus.optics, rate), part)
        self.block, self.reach = block, focus.reach
        count = block[0].length + 2 * self.reach
        self.shape, self.depths = (count, *grids.fine), np.fft.fftfreq(count, 1 / count).round()
        self.frequency, self.axial = self.frequencies(), np.fft.fftfreq(count)
        turns = np.exp(-2j * np.pi * np.outer(self.axial, np.arange(count))).astype(backend.complex)
        self._there, self._back = backend.upload(turns), backend.upload(turns.conj() / count)
        self.planes = slice(self.reach, count - self.reach)
        self._sources = np.pad(np.arange(block[0].length), self.reach, "edge")

    def frequencies(self, about: Any = (0, 0), half: bool = True) -> np.ndarray:
        """On the host, in cutoffs: the length of each frequency plus `about`, which is in cycles per camera pixel."""
        y, x = fourier.frequencies(self.grids.fine, self.grids.extent, half)
        return np.asarray(np.hypot(y[:, None] + about[0], x + about[1]) * self.grids.unit, self.backend.real)

    def looked_up(self, table: np.ndarray, frequency: np.ndarray) -> Array:
        """(depths, y, x), from a table of `Focus.transfer`."""
        upload, place = self.backend.upload, frequency.clip(0, 1) * (len(FREQUENCIES) - 1)
        below = np.minimum(place.astype(np.int32), len(FREQUENCIES) - 2)
        low, high = (upload(each).take(upload(below), 1) for each in (table[:, :-1].copy(), np.diff(table)))
        return low + high * upload(place - below)

    def _product(self, matrix: Array, spectra: Array) -> Array:
        flat = spectra.astype(self.backend.complex, copy=False).reshape(len(spectra), -1)
        return (matrix @ flat).reshape(spectra.shape)

    def along_z(self, spectra: Array) -> Array:
        return self._product(self._there, spectra)

    def spectrum(self, volume: Array) -> Array:
        return self.along_z(self.backend.rfft2(volume))

    def volume(self, spectrum: Array) -> Array:
        return self.backend.irfft2(self.planes_of(spectrum), self.grids.fine)

    def planes_of(self, spectrum: Array) -> Array:
        """Each plane's lateral spectrum."""
        return self._product(self._back, spectrum)

    def filter(self, kernel: Array) -> Array:
        """For image(z) = sum_d kernel(d) * specimen(z + d), from the kernel's lateral spectrum at each depth."""
        return self.planes_of(kernel) * len(kernel)

    def each(self, formula: Any, *operands: Any) -> Array:
        """`Backend.pointwise`, for numbers and volumes of one shape."""
        flat = (each.reshape(-1, each.shape[-1]) if np.ndim(each) else each for each in operands)
        return self.backend.pointwise(formula, *flat).reshape(operands[0].shape)

    def recorded(self, weights: np.ndarray, rim: float = 0.0) -> Array:
        """A volume: each plane's weight, from `rim` PSF widths inside the recorded pixels on, and 0 elsewhere."""
        y, x = (
            np.minimum(place - span.start, span.start + span.length - 1 - place)
            > min(rim * span.unit, span.length / 8) - 0.5
            for place, span in zip(self.positions(), self.block[1:], strict=True)
        )
        own = np.pad(weights[self.block[0].start :][: self.block[0].length], self.reach)
        return self.backend.upload(own[:, None, None]) * self.backend.upload(np.outer(y, x) * 1.0)

    def fetch(self, images: np.ndarray, field: tuple[int, ...]) -> Array:
        """From (planes, y, x) over the whole `field`, with any whole number of samples to a camera pixel."""
        samples = images.shape[-1] // field[-1]
        scales = zip(self.block, (1, samples, samples), strict=True)
        own = np.array(images[tuple(slice(s.start * n, (s.start + s.length) * n) for s, n in scales)])
        return self.onto_fine_grid(self.backend.upload(own)).take(self.backend.upload(self._sources), 0)

    def deliver(self, volume: Array, upsampling: int) -> np.ndarray:
        """The recorded part of a positive volume on the output grid, on the host."""
        z, y, x = self.block
        out = np.empty((z.length, y.length * upsampling, x.length * upsampling), self.backend.real)
        run = max((1 << 21) // (math.prod(self.grids.extent) * upsampling**2), 1)
        for first in range(0, z.length, run):
            roots = self.xp.sqrt(volume[self.planes][first : first + run])
            out[first : first + run] = self.backend.download(self.onto_output_grid(roots, upsampling))
        return out
