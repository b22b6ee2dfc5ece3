"""The operations of `backends.bands` on a GPU, through `kernels/bands.cu`. Each is one launch."""

from __future__ import annotations

import math

import numpy as np

from ...arrays import Array, Shape
from ..bands import BLOCK, Carriers
from ..base import Backend, Mixer
from .images import CudaImages


def _readable(backend: Backend, images: Array) -> tuple[Array, int, int, int]:
    """In a type that the kernels read, with its first two strides in samples and its count."""
    if images.dtype not in (np.float32, np.uint16) or images.strides[2] != images.itemsize:
        images = backend.as_real(images)
    return images, images.strides[0] // images.itemsize, images.strides[1] // images.itemsize, len(images)


class CudaBands(CudaImages):
    def mixer(self, carriers: Carriers) -> Mixer:
        indices = [self.table(each, np.int32) for each in (carriers.rows, carriers.columns, carriers.node)]
        tables = *indices, *(self.table(each, np.complex64) for each in (carriers.down, carriers.across))
        shape = len(carriers.rows), len(carriers.columns)

        def mix(frames: Array, offset: float, matrix: np.ndarray) -> Array:
            source, size = _readable(self, frames), math.prod(shape)
            out = self.xp.empty((2 * len(matrix), *shape), np.float32)
            rows = self.xp.asarray(np.array(matrix, np.complex64, order="C"))
            arguments = *source, offset, *tables, carriers.across.shape[1], rows, len(matrix), shape[1], size, out
            self.kernels.for_each_pixel(f"mix_{source[0].dtype.name}", size, len(matrix), *arguments)
            return out

        return mix

    def assemble(self, spectra: Array, tables: Array, places: np.ndarray, grid: Shape) -> Array:
        out = self.xp.empty((grid[0], grid[1] // 2 + 1), np.complex64)
        halves, shifts = map(self.contiguous, (spectra, tables)), self.table(np.append(places, 0), np.int32)
        self.kernels.for_each_pixel(
            "assemble", out.size, 1, *halves, *spectra.shape[1:], shifts, len(places), *grid, out
        )
        return out

    def block_moments(self, images: Array, reference: Array | None = None) -> Array:
        source, blocks = _readable(self, images), [-(-n // BLOCK) for n in images.shape[1:]]
        out = self.xp.empty((4, len(images), *blocks), np.float32)
        other = self.table(np.zeros(1), np.float32), 0, 0
        if reference is not None:
            other = *_readable(self, reference[None])[::2], 1
        arguments = *source, *images.shape[1:], BLOCK, *other, out
        self.kernels.for_each_pixel(f"block_moments_{source[0].dtype.name}", math.prod(blocks), len(images), *arguments)
        return out
