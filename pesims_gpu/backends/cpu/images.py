"""The operations on whole images that have compiled kernels. Other types and sizes are left to NumPy and SciPy."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from ...arrays import Array, Shape
from .. import portable_images
from ..images import Formula, Reduction
from ..portable import NumpyBackend
from ..portable_images import shape_of
from .compiler import Kernels, load_formula
from .formulas import Kind
from .image_kernels import VECTORS_AT_ONCE
from .layout import CACHE_LINE, ELEMENTS, Buffer, address_of, round_up
from .real_fft import RealPlan, real_plan

#: Pixels whose sums and maxima stay in the first-level cache while the frames stream past.
MOMENT_RUN = 4096
#: Samples in a task: enough to make Python's part of it small.
TASK = 1 << 19
#: A formula of a stack of frames comes again and again, so its kernel pays from this many samples on.
STACK = 1 << 15

_every = functools.lru_cache(maxsize=64)(np.arange)


def _in_planes(images: np.ndarray) -> np.ndarray:
    return images[None] if images.ndim == 2 else images.reshape(-1, *images.shape[-2:])


def _has_rows(images: np.ndarray) -> bool:
    return (images.strides[-1] == images.itemsize or images.shape[-1] == 1) and images.flags.aligned


def _by_rows(images: np.ndarray) -> tuple[np.ndarray, tuple[int, int, int]]:
    """(count, y, x) with consecutive columns, and its address and its first two strides in floats."""
    images = _in_planes(images)
    if not _has_rows(images):
        images = images.copy()
    return images, (address_of(images), images.strides[0] // 4, images.strides[1] // 4)


def _itself(_: Any, image: Array) -> Array:
    return image


def _kind(operand: np.ndarray) -> Kind:
    if operand.dtype.kind == "c":
        return "complex" if operand.shape[1] > 1 else "complex number"
    return "real" if operand.shape[1] > 1 else "real number"


class _Fused:
    """A compiled formula with its operands, which must live as long as their addresses are used."""

    def __init__(self, kernels: Kernels, is_complex: bool, operands: list[np.ndarray], width: int) -> None:
        self.kernels, self.dtype = kernels, np.complex64 if is_complex else np.float32
        self._operands, self._width = operands, width
        self.places = [n for each in operands for n in (address_of(each), each.strides[0] // 4 * (len(each) > 1))]

    def arguments(self, out: np.ndarray, first_row: int = 0) -> tuple[int, ...]:
        return *self.places, address_of(out) - first_row * out.strides[0], out.strides[0] // 4, self._width

    def rows(self, run: slice) -> np.ndarray:
        out = np.empty((run.stop - run.start, self._width), self.dtype)
        self.kernels["formula"](*self.arguments(out, run.start), 0, run.start, run.stop)
        return out


class CpuImages(NumpyBackend):
    kernels: Kernels

    def _share_out(
        self, kernel: Callable[..., None], arguments: tuple[float, ...], count: int, samples: int, scratch: int = 0
    ) -> None:
        """Call a kernel for runs of `count` pieces that hold so many `samples` in all. No result depends on the runs.

        After `arguments` it takes the address of `scratch` floats of its own, and the run's first piece and its end.
        """
        threads, scratch = self.free_threads, round_up(scratch, CACHE_LINE)
        tasks = 1 if threads == 1 else max(min(samples // TASK, 2 * threads, count), 1)
        room = Buffer(tasks, scratch, make=self.empty)
        if tasks == 1:
            kernel(*arguments, room.address, 0, count)
            return
        runs = [(room.item(task), count * task // tasks, count * (task + 1) // tasks) for task in range(tasks)]
        self.each(lambda run: kernel(*arguments, *run), runs)

    def _fused(
        self, formula: Formula, operands: tuple[Any, ...], reduction: Reduction | None = None, least: int | None = None
    ) -> _Fused | None:
        """Only for large images: on others, loading the kernel would take longer than it saves."""
        shape = shape_of(operands)
        if math.prod(shape) <= (least or portable_images.RUN) or len(shape) != 2 or shape[1] < self.kernels.lanes:
            return None
        arrays = [np.atleast_2d(each if isinstance(each, np.ndarray) else np.float32(each)) for each in operands]
        if any(each.dtype not in (np.float32, np.complex64) for each in arrays):
            return None
        arrays = [each if _has_rows(each) else self.copy(each) for each in arrays]
        loaded = load_formula(formula, tuple(map(_kind, arrays)), self.kernels.lanes, reduction)
        return loaded and _Fused(*loaded, arrays, shape[1])

    def _evaluator(self, formula: Formula | None, operands: tuple[Any, ...]) -> Callable[[slice], np.ndarray]:
        fused = formula and self._fused(formula, operands)
        return fused.rows if fused else super()._evaluator(formula, operands)

    def pointwise(self, formula: Formula, *operands: Any, reuse: bool = False) -> Array:
        whole, flat, least = shape_of(operands), operands, STACK if hasattr(formula, "often") else None
        if len(whole) == 3 and all(np.shape(each)[-2:] in ((), whole[1:]) for each in operands):
            flat = tuple(each.reshape(-1, whole[1] * whole[2]) if np.ndim(each) else each for each in operands)
            least = STACK
        if (fused := self._fused(formula, flat, least=least)) is None:
            return super().pointwise(formula, *operands, reuse=reuse)
        shape, first = shape_of(flat), flat[0]
        fits = reuse and first.shape == shape and first.dtype == fused.dtype and _has_rows(first)
        out = first if fits else self.empty(shape, fused.dtype)
        self._share_out(fused.kernels["formula"], fused.arguments(out), len(out), out.size)
        return out.reshape(whole)

    def reduce_blocks(self, size: int, reduction: Reduction, *operands: Any, of: Formula | None = None) -> Array:
        if (fused := self._fused(of or _itself, operands, reduction)) is None:
            return super().reduce_blocks(size, reduction, *operands, of=of)
        height, width = shape_of(operands)
        out = np.empty((-(-height // size), -(-width // size)), np.float32)
        arguments = *fused.places, address_of(out), size, height, width
        self._share_out(fused.kernels["reduced"], arguments, len(out), height * width // 2, (size + 1) * width)
        return out

    def _gather(self, images: Array, rows: np.ndarray, columns: np.ndarray, weights: Array, out: Array) -> Array:
        planes, parts = _in_planes(images), 1 + (images.dtype.kind == "c")
        unit, name = images.itemsize // parts, f"gather_{'float' if parts == 2 else ELEMENTS[images.dtype]}"
        tables = [np.ascontiguousarray(rows, np.int64), np.ascontiguousarray(columns, np.int64)]
        tables += [np.ascontiguousarray(each, np.float64) for each in weights or ()]
        down, across, *factors = map(address_of, tables)
        source = address_of(planes), len(planes), *[stride // unit for stride in planes.strides], parts
        rest = down, len(rows), across, len(columns), *(factors or (0, 0)), len(factors), address_of(out)
        self._share_out(self.kernels[name], (*source, *rest), len(rows), out.size * parts, 6 * parts * len(columns))
        return out

    def gather(
        self, images: Array, rows: np.ndarray, columns: np.ndarray, weights: tuple[np.ndarray, np.ndarray] | None = None
    ) -> Array:
        if images.dtype not in (np.float32, np.complex64) or not (images.flags.aligned and images.size):
            return super().gather(images, rows, columns, weights)
        out = self.empty((*images.shape[:-2], len(rows), len(columns)), images.dtype)
        return self._gather(images, rows, columns, weights, out) if out.size else out

    def as_real(self, images: Array) -> Array:
        if images.dtype not in ELEMENTS or not (images.flags.aligned and images.size):
            return super().as_real(images)
        rows, columns = map(_every, images.shape[-2:])
        return self._gather(images, rows, columns, None, self.empty(images.shape, np.float32))

    def _blocks(self, image: np.ndarray, size: int, reduction: Reduction) -> np.ndarray:
        height, width = image.shape
        if width < self.kernels.lanes:
            return super()._blocks(image, size, reduction)
        image, (address, _, stride) = _by_rows(image)
        line, out = np.empty(width, np.float32), np.empty((-(-height // size), -(-width // size)), np.float32)
        self.kernels[f"blocks_{reduction}"](address, stride, height, width, size, address_of(line), address_of(out))
        return out

    def banded(self, matrix: np.ndarray) -> Callable[[Array], Array]:
        matrix, used, plain = np.ascontiguousarray(matrix, np.float32), matrix != 0, super().banded(matrix)
        spans = np.stack([used.argmax(1), used.shape[1] - used[:, ::-1].argmax(1)], 1, dtype=np.int64)

        def product(images: np.ndarray) -> Array:
            *leading, inner, width = images.shape
            if images.dtype != np.float32 or inner != matrix.shape[1] or width < VECTORS_AT_ONCE * self.kernels.lanes:
                return plain(images)
            images, out = np.ascontiguousarray(images), self.empty((*leading, len(matrix), width), np.float32)
            sizes = *matrix.shape, address_of(images), math.prod(leading), width
            self.kernels["banded"](address_of(matrix), address_of(spans), *sizes, address_of(out))
            return out

        return product

    def _transform(self, plan: RealPlan, direction: str, images: np.ndarray, spectra: np.ndarray) -> None:
        (images, real), (spectra, half) = _by_rows(images), _by_rows(spectra)
        size = math.prod(images.shape[1:])

        if size < 2 * TASK or self.free_threads == 1:
            arguments = plan.address, *real, *half, plan.blocks, plan.strips, plan.scratch_size
            self._share_out(
                self.kernels[f"real_{direction}"],
                arguments,
                len(images),
                images.size,
                plan.scratch_size + plan.mixed_size,
            )
            return
        mixed = Buffer(plan.mixed_size, make=self.empty)
        steps = [("rows", real, plan.blocks, plan.scratch_size), ("columns", half, plan.strips, 0)]
        for index in range(len(images)):
            for step, (address, between, stride), count, scratch in steps if direction == "forward" else steps[::-1]:
                data = plan.address, mixed.address, address + 4 * index * between, stride
                self._share_out(self.kernels[f"real_{step}_{direction}"], data, count, size, scratch)

    def rfft2(self, images: Array, grid: Shape | None = None) -> Array:
        plan = real_plan(images.shape[-2:], grid and tuple(grid), self.kernels.lanes, False)
        if plan is None or images.dtype != np.float32 or not images.size:
            return super().rfft2(images, grid)
        spectra = self.empty((*images.shape[:-2], *plan.spectrum_shape), np.complex64)
        spectra[..., plan.kept :] = 0
        self._transform(plan, "forward", images, spectra)
        return spectra

    def irfft2(self, spectra: Array, shape: Shape, grid: Shape | None = None) -> Array:
        plan = real_plan(tuple(shape), grid and tuple(grid), self.kernels.lanes, True)
        if plan is None or spectra.dtype not in (np.float32, np.complex64) or not spectra.size:
            return super().irfft2(spectra, shape, grid)
        if spectra.shape[-2] != plan.spectrum_shape[0] or spectra.shape[-1] < plan.kept:
            raise ValueError(f"spectra of shape {spectra.shape} do not belong to a grid of {grid or shape}")
        images = self.empty((*spectra.shape[:-2], *shape), np.float32)
        self._transform(plan, "inverse", images, spectra.astype(np.complex64, copy=False))
        return images

    def add_moments(self, frames: np.ndarray, sums: np.ndarray, peaks: np.ndarray) -> np.ndarray:
        if frames.dtype not in ELEMENTS or not frames.flags.c_contiguous:
            return np.asarray(super().add_moments(frames, sums, peaks))
        count, size = len(frames), frames[0].size
        whole = size - size % self.kernels.lanes
        totals = np.empty((-(-whole // MOMENT_RUN), count), np.float32)
        arguments = address_of(frames), count, size, *map(address_of, (sums, peaks, totals)), MOMENT_RUN, whole
        self._share_out(self.kernels[f"moments_{ELEMENTS[frames.dtype]}"], arguments, len(totals), frames.size // 4)
        if whole == size:
            return np.asarray(totals.sum(0))
        rest = (
            frames.reshape(count, 1, size)[..., whole:],
            *(each.reshape(1, size)[:, whole:] for each in (sums, peaks)),
        )
        return np.asarray(totals.sum(0) + super().add_moments(*rest))
