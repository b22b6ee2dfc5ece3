"""The operations of `backends.bands` through the compiled kernels. Arrays too narrow for those go to their twins."""

from __future__ import annotations

import numpy as np

from ...arrays import Array, Shape
from .. import bands
from ..base import Mixer
from .band_kernels import VECTORS_AT_ONCE
from .images import CpuImages
from .layout import ELEMENTS, address_of


def _readable(images: np.ndarray) -> tuple[np.ndarray, str, tuple[int, ...]]:
    """In a type that the kernels read. Also its name, and the address, the count and the strides in samples."""
    if images.dtype not in ELEMENTS or images.strides[2] != images.itemsize or not images.flags.aligned:
        images = np.array(images, images.dtype if images.dtype in ELEMENTS else np.float32, order="C")
    strides = (each // images.itemsize for each in images.strides[:2])
    return images, ELEMENTS[images.dtype], (address_of(images), len(images), *strides)


class CpuBands(CpuImages):
    def mixer(self, carriers: bands.Carriers) -> Mixer:
        height, width, recorded = len(carriers.rows), len(carriers.columns), int(carriers.columns.max()) + 1
        if recorded < self.kernels.lanes or width < VECTORS_AT_ONCE * self.kernels.lanes:
            return super().mixer(carriers)
        indices = [np.array(each, np.int64) for each in (carriers.rows, carriers.columns, carriers.node)]
        down = np.array(carriers.down, np.complex64, order="C")
        across = np.ascontiguousarray(np.stack([carriers.across.real, carriers.across.imag], 2), np.float32)

        held: list[np.ndarray] = [*indices, down, across]

        def mix(frames: Array, offset: float, matrix: np.ndarray) -> Array:
            (frames, element, source), matrix = _readable(frames), np.array(matrix, np.complex64, order="C")
            out = self.empty((2 * len(matrix), height, width), np.float32)
            rows, columns, node, *tables = map(address_of, held)
            arguments = *source, recorded, offset, rows, columns, carriers.before, node, *tables, across.shape[1]
            arguments += address_of(matrix), len(matrix), address_of(out), height, width
            self._share_out(self.kernels[f"mix_{element}"], arguments, height, out.size, len(frames) * width)
            return out

        return mix

    def assemble(self, spectra: Array, tables: Array, places: np.ndarray, grid: Shape) -> Array:
        (height, width), reach = spectra.shape[1:], abs(places).max(0, initial=0)
        if width % self.kernels.lanes:
            return super().assemble(spectra, tables, places, grid)
        spectra, tables = np.ascontiguousarray(spectra, np.complex64), np.ascontiguousarray(tables, np.complex64)
        y, x = np.add(reach, (height // 2, width - 1)).tolist()
        sums = np.zeros((2 * y + 1, 2 * x + 1), np.complex64)
        stride, centre = 2 * sums.shape[1], address_of(sums[y, x:])
        for index, (down, across) in enumerate([(0, 0), *places.tolist()]):
            parts = spectra[2 * index], spectra[2 * index + 1], tables[min(index, 1)]
            self.kernels["add_band"](
                *map(address_of, parts),
                height,
                width,
                centre,
                stride,
                down * stride + 2 * across,
                1.0 if index else 0.5,
            )
        return bands.folded(sums, grid)

    def block_moments(self, images: Array, reference: Array | None = None) -> Array:
        if min(shape := images.shape[1:]) < bands.BLOCK:
            return super().block_moments(images, reference)
        images, element, source = _readable(images)
        other = np.zeros((1, 1, bands.BLOCK), np.float32) if reference is None else _readable(reference[None])[0]
        strides = (0, 0) if reference is None else (other.strides[1] // 4, 1)
        out = np.empty((4, len(images), *(-(-n // bands.BLOCK) for n in shape)), np.float32)
        arguments = *source, *shape, address_of(other), *strides, address_of(out)
        self._share_out(self.kernels[f"block_moments_{element}"], arguments, len(images), images.size // 8)
        return out
