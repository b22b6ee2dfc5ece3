"""`ImageOperations` on a GPU, through `kernels/images.cu` and `kernels/formula.cu`."""

from __future__ import annotations

import functools
import math
import numbers
from abc import abstractmethod
from typing import Any

import numpy as np

from ...arrays import Array, Shape
from ..base import Backend
from ..images import Formula, Reduction, shared_frequencies
from .formulas import OPERANDS, Program
from .kernels import Kernels

#: Arrays of up to this many bytes in all come down in one copy. Larger ones would not be worth the memory.
MOST_PACKED = 64 << 20
#: Tables of up to this many bytes stay on the device, and at most so many of them.
LARGEST_TABLE, MOST_TABLES = 1 << 16, 512
#: A frame is summed by one thread to this many pixels, and their sums by another.
PIXELS_PER_LANE = 512


def _strides(array: Array) -> list[int]:
    return [stride // array.itemsize for stride in array.strides]


@functools.lru_cache(maxsize=64)
def _through_a_grid(old: int, grid: int, new: int) -> np.ndarray:
    """For each frequency along a new axis: its index along the old, or -1, and its index along the grid's."""
    first, second = (np.arange(b) if a == b else shared_frequencies(a, b) for a, b in ((old, grid), (grid, new)))
    return np.stack([np.where(second < 0, -1, first[second]), second], 1).astype(np.int32)


class CudaImages(Backend):
    kernels: Kernels

    def __init__(self) -> None:
        self._tables: dict[tuple[Any, ...], Array] = {}
        self._programs: dict[object, Program] = {}

    @abstractmethod
    def transform(self, images: Array, inverse: bool = False) -> Array:
        """The unnormalised transform of contiguous complex64 images, in place."""

    def table(self, values: np.ndarray, dtype: type) -> Array:
        """Indices and weights mostly depend on the shapes alone, so the next stack finds them there."""
        values = np.ascontiguousarray(values, dtype)
        if values.nbytes > LARGEST_TABLE:
            return self.xp.asarray(values)
        key = values.tobytes(), values.shape, dtype
        table = self._tables.pop(key, None)
        self._tables[key] = table = self.xp.asarray(values) if table is None else table
        while len(self._tables) > MOST_TABLES:
            del self._tables[next(iter(self._tables))]
        return table

    def constant(self, array: np.ndarray) -> Array:
        return self.table(array, {"f": np.float32, "c": np.complex64}.get(array.dtype.kind, array.dtype.type))

    def pointwise(self, formula: Formula, *operands: Any, reuse: bool = False) -> Array:
        views, given, layouts = [], [], list[Any]()
        for each in operands:
            if isinstance(each, numbers.Real):
                given.append(each)
                layouts.append(None)
                continue
            if each.ndim > 3:
                return formula(self.xp, *operands)
            each = each if each.dtype.char in "fF" else self.contiguous(each).reshape(each.shape)
            views.append(each.real)
            layouts.append((each.shape, each.strides, each.dtype.char == "F"))
        if (program := self._programs.get(key := (formula.__code__, *layouts))) is None:
            program = self._programs[key] = Program.of(formula, tuple(layouts), self.constant)
        if (out := self.xp.empty(program.shape, program.dtype)).size:
            arguments = *(views * OPERANDS)[:OPERANDS], *(given + [0] * OPERANDS)[:OPERANDS], *program.sizes
            target = out if program.dtype is np.float32 else out.reshape(-1).view(np.float32)
            self.kernels.for_each_pixel(
                "formula", *program.sizes[1:3], program.code, len(program.code), *arguments, target
            )
        return out

    def power(self, images: Array) -> Array:
        """The sum of the squared magnitudes of contiguous complex images."""
        out = self.xp.empty(images.shape[1:], np.float32)
        self.kernels.for_each_pixel("sum_power", out.size, 1, images, out.size, len(images), out)
        return out

    def total(self, images: Array) -> Array:
        images = self.contiguous(images)
        out = self.xp.empty(images.shape[1:], images.dtype)
        source, target = (each.reshape(-1).view(np.float32) for each in (images, out))
        self.kernels.for_each_pixel("sum_lanes_float32", target.size, 1, source, 1, source.size, target.size, target)
        return out

    def _readable(self, images: Array) -> Array:
        known = images.dtype in (np.float32, np.complex64, np.uint16)
        return images if known else images.astype(np.complex64 if images.dtype.kind == "c" else np.float32)

    def _plain(self, length: int) -> tuple[Array, Array]:
        """The indices and weights that change nothing. Looking them up by their values would take longer."""
        if (tables := self._tables.get(key := (b"", (length,), None))) is None:
            self._tables[key] = tables = (
                self.table(np.arange(length), np.int32),
                self.table(np.ones(length), np.float32),
            )
        return tables

    def _gather_into(
        self, out: Array, images: Array, rows: Any = None, columns: Any = None, weights: Any = None
    ) -> Array:
        """`out` is contiguous, and may be real where `images` are complex, or the reverse."""
        images = self._readable(images)
        if images.ndim != 3:
            images = images.reshape(-1, *images.shape[-2:]) if images.ndim > 3 else images[(None,) * (3 - images.ndim)]
        indices = [
            self._plain(n)[0] if each is None else self.table(each, np.int32)
            for each, n in zip((rows, columns), images.shape[1:], strict=True)
        ]
        factors = [self.table(each, np.float32) for each in weights or ()] or [self._plain(len(n))[1] for n in indices]
        view, count, size = images.real, len(images), len(indices[0]) * len(indices[1])
        source = view, *_strides(view), images.itemsize // view.itemsize
        target = len(indices[1]), size, count, out.itemsize // 4, out.reshape(-1).view(np.float32)
        if out.size:
            self.kernels.for_each_pixel(f"gather_{view.dtype.name}", size, count, *source, *indices, *factors, *target)
        return out

    def gather(
        self, images: Array, rows: np.ndarray, columns: np.ndarray, weights: tuple[np.ndarray, np.ndarray] | None = None
    ) -> Array:
        dtype = np.complex64 if images.dtype.kind == "c" else np.float32
        out = self.xp.empty((*images.shape[:-2], len(rows), len(columns)), dtype)
        return self._gather_into(out, images, rows, columns, weights)

    def as_real(self, images: Array) -> Array:
        return self._gather_into(self.xp.empty(images.shape, np.float32), images)

    def as_complex(self, images: Array) -> Array:
        return self._gather_into(self.xp.empty(images.shape, np.complex64), images)

    def _contiguous(self, images: Array, *types: type) -> Array:
        return images if images.flags.c_contiguous and images.dtype in types else self.as_real(images)

    def contiguous(self, images: Array) -> Array:
        """As a kernel takes them: float32 or complex64."""
        if images.dtype.kind != "c":
            return self._contiguous(images, np.float32)
        return images if images.flags.c_contiguous and images.dtype == np.complex64 else self.as_complex(images)

    def reduce_blocks(self, size: int, reduction: Reduction, *operands: Any, of: Formula | None = None) -> Array:
        image = operands[0] if of is None else self.pointwise(of, *operands)
        image = image if image.dtype == np.float32 else self.as_real(image)
        out = self.xp.empty([-(-n // size) for n in image.shape], np.float32)
        shapes = *_strides(image), *image.shape, size, reduction == "max", out.shape[1], out.size
        self.kernels.for_each_pixel("reduce_blocks", out.size, 1, image, *shapes, out)
        return out

    def sum_segments(self, edges: np.ndarray, *operands: Any, of: Formula | None = None) -> Array:
        image = self._contiguous(operands[0] if of is None else self.pointwise(of, *operands), np.float32)
        out = self.xp.empty((len(edges), edges.shape[1] - 1), np.float32)
        segments = self.table(edges, np.int32), out.shape[1], out.size
        self.kernels.for_each_pixel("sum_segments", out.size, 1, image, image.shape[1], *segments, out)
        return out

    def expand(self, down: np.ndarray, small: Array, across: np.ndarray) -> Array:
        small = self._contiguous(small, np.float32) if self.holds(small) else self.upload(np.ascontiguousarray(small))
        left, right = (self.upload(np.ascontiguousarray(each)) for each in (down, across.T))
        return left @ (small @ right)

    def add_moments(self, frames: Array, sums: Array, peaks: Array) -> Array:
        frames = self._contiguous(frames, np.float32, np.uint16)
        count, size, kind = len(frames), sums.size, frames.dtype.name
        self.kernels.for_each_pixel(f"add_moments_{kind}", size, 1, frames, count, size, sums, peaks)
        lanes = 32 * -(-size // (32 * PIXELS_PER_LANE))
        partial = self.xp.empty((count, lanes), np.float32)
        self.kernels.for_each_pixel(f"sum_lanes_{kind}", lanes, count, frames, count, size, lanes, partial)
        return self.sum_segments(np.tile([0, lanes], (count, 1)), partial)[:, 0]

    def fetch(self, *arrays: Array) -> list[np.ndarray]:
        ends = np.cumsum([each.size for each in arrays]).tolist()
        if 4 * ends[-1] > MOST_PACKED:
            return [self._contiguous(each, np.float32).get() for each in arrays]
        packed, places = self.xp.empty(ends[-1], np.float32), list(map(slice, [0, *ends], ends))
        for array, place in zip(arrays, places, strict=True):
            self._gather_into(packed[place], array)
        packed = packed.get()
        return [packed[place].reshape(array.shape) for array, place in zip(arrays, places, strict=True)]

    def fft2(self, images: Array, inverse: bool = False) -> Array:
        ready = images.flags.c_contiguous and images.dtype == np.complex64
        out = self.transform(images if ready else self.as_complex(images), inverse)
        if not inverse:
            out *= 1 / math.prod(out.shape[-2:])
        return out

    # Real transforms are of a few single images, and go through the complex plans: cuFFT's
    # own real inverse copies its input, and is undefined unless that is exactly Hermitian.

    def rfft2(self, images: Array, grid: Shape | None = None) -> Array:
        height, width = images.shape[-2:]
        rows, columns = np.arange(height), np.arange(width // 2 + 1)
        if grid is not None:
            rows, columns = shared_frequencies(height, grid[0]), shared_frequencies(width, grid[1], True)
        scale = np.full(len(rows), 1 / height), np.full(len(columns), 1 / width)
        return self.gather(self.transform(self.as_complex(images)), rows, columns, scale)

    def irfft2(self, spectra: Array, shape: Shape, grid: Shape | None = None) -> Array:
        """The real part of a one-sided spectrum's transform, with the mirrored columns counted twice."""
        rows, x, kept = np.arange(shape[0]), np.arange(shape[1]), shape[1] // 2 + 1
        if grid is not None:
            rows, kept = shared_frequencies(grid[0], shape[0]), (min(grid[1], shape[1]) + 1) // 2
        whole = self.xp.empty((*spectra.shape[:-2], *shape), np.complex64)
        weights = np.ones(shape[0]), np.where((x == 0) | (2 * x == shape[1]), 1.0, 2.0)
        self._gather_into(whole, spectra, rows, np.where(x < kept, x, -1), weights)
        return self.as_real(self.transform(whole, inverse=True))

    def filtered(self, images: Array, transfer: Array, grid: Shape, shape: Shape) -> Array:
        if transfer.shape != (grid[0], grid[1] // 2 + 1):
            return super().filtered(images, transfer, grid, shape)
        spectra, transfer = self.transform(self.as_complex(images)), self.contiguous(transfer)
        out, size = self.xp.empty((*images.shape[:-2], *shape), np.complex64), math.prod(shape)
        rows, columns = (
            self.constant(_through_a_grid(*lengths)) for lengths in zip(images.shape[-2:], grid, shape, strict=True)
        )
        source = spectra, images.shape[-1], math.prod(images.shape[-2:]), rows, columns
        factor = transfer.view(np.float32), transfer.shape[1], transfer.itemsize // 4
        count = out.size // size
        self.kernels.for_each_pixel("filter_half", size, count, *source, *factor, shape[1], size, count, out)
        return self.as_real(self.transform(out, inverse=True))

    def warped(self, coefficients: Array, flow: Array, times: np.ndarray) -> Array:
        out, size = self.xp.empty((len(times), *flow.shape[1:]), np.float32), math.prod(flow.shape[1:])
        source = self.contiguous(coefficients), size * (len(coefficients) > 1), self.contiguous(flow)
        self.kernels.for_each_pixel(
            "warp_images", size, len(times), *source, self.table(times, np.float32), *out.shape, out
        )
        return out

    def release(self) -> None:
        super().release()
        self._tables.clear()
        self._programs.clear()
