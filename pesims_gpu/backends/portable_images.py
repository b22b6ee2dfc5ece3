"""`ImageOperations` in NumPy: a run of rows at a time, so that threads share the work and temporaries stay small."""

from __future__ import annotations

import functools
import itertools
import math
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.fft

from ..arrays import Array, Shape
from .base import Backend
from .images import Formula, Reduction, shared_frequencies
from .recycling import Recycler

#: Samples in a run of rows. Shorter runs suit the caches better, but their threads lose more in passing Python's lock.
RUN = 1 << 19
#: Columns that fall into no more stretches than this are copied as slices, which is several times faster.
MOST_STRETCHES = 8


def _stretches(indices: np.ndarray) -> list[tuple[slice, slice | None]] | None:
    """Where each stretch of consecutive indices goes, and where it comes from. None stands for zeros."""
    return _stretches_of(indices.astype(np.int32).tobytes())


@functools.lru_cache(maxsize=512)
def _stretches_of(packed: bytes) -> list[tuple[slice, slice | None]] | None:
    indices = np.frombuffer(packed, np.int32)
    steps = np.diff(indices)
    kinds = np.where((indices[1:] < 0) | (indices[:-1] < 0), 3 * (steps != 0), np.where(abs(steps) == 1, steps, 3))
    turns = np.append(False, (kinds[1:] != kinds[:-1]) & (kinds[:-1] != 3))[: len(kinds)]
    breaks = np.flatnonzero((kinds == 3) | turns) + 1
    if len(breaks) >= MOST_STRETCHES:
        return None
    found: list[tuple[slice, slice | None]] = []
    for start, stop in itertools.pairwise([0, *breaks.tolist(), len(indices)]):
        first, last = int(indices[start]), int(indices[stop - 1])
        source = slice(first, last + 1) if last >= first else slice(first, last - 1 if last else None, -1)
        found.append((slice(start, stop), None if first < 0 else source))
    return found


def shape_of(operands: tuple[Any, ...]) -> tuple[int, ...]:
    shapes = {each.shape for each in operands if isinstance(each, np.ndarray)}
    return shapes.pop() if len(shapes) == 1 else np.broadcast_shapes(*shapes)


class HostImages(Backend):
    _recycler: Recycler | None = None

    def limit_memory(self, limit: int | None) -> None:
        """Spare memory is no part of a plan, so none is kept under a limit."""
        self._recycler = None if limit else self._recycler or Recycler()

    def release(self) -> None:
        super().release()
        self._recycler = self._recycler and Recycler()

    def empty(self, shape: tuple[int, ...], dtype: Any) -> np.ndarray:
        return (self._recycler or np).empty(shape, dtype)

    def zeros(self, shape: tuple[int, ...]) -> Array:
        out = self.empty(shape, self.real)
        self._by_rows(shape, lambda rows: out[..., rows, :].fill(0))
        return out

    def copy(self, images: Array) -> Array:
        out = self.empty(images.shape, images.dtype)
        self._by_rows(out.shape, lambda rows: np.copyto(out[..., rows, :], images[..., rows, :]))
        return out

    def _by_rows(self, shape: tuple[int, ...], work: Callable[[slice], Any], multiple: int = 1) -> list[Any]:
        """The runs depend on the shape alone, so no result depends on the threads."""
        height = shape[-2]
        if math.prod(shape) <= RUN:
            return [work(slice(0, height))]
        count = -(-math.prod(shape) // RUN)
        step = -(-height // (max(count, 1) * multiple)) * multiple
        return self.each(work, [slice(first, min(first + step, height)) for first in range(0, height, step)])

    def _evaluator(self, formula: Formula | None, operands: tuple[Any, ...]) -> Callable[[slice], np.ndarray]:
        """Gives a run of the formula's rows, or of the one operand's."""

        def evaluate(rows: slice) -> np.ndarray:
            parts = [each[rows] if getattr(each, "ndim", 0) == 2 and len(each) > 1 else each for each in operands]
            return np.asarray(parts[0] if formula is None else formula(np, *parts))

        return evaluate

    def pointwise(self, formula: Formula, *operands: Any, reuse: bool = False) -> Array:
        shape = shape_of(operands)
        if math.prod(shape) <= RUN or len(shape) != 2:
            return formula(np, *operands)
        evaluate = self._evaluator(formula, operands)
        out = operands[0] if reuse else self.empty(shape, evaluate(slice(0, 1)).dtype)
        self._by_rows(shape, lambda rows: np.copyto(out[rows], evaluate(rows)))
        return out

    def gather(
        self, images: Array, rows: np.ndarray, columns: np.ndarray, weights: tuple[np.ndarray, np.ndarray] | None = None
    ) -> Array:
        out = self.empty((*images.shape[:-2], len(rows), len(columns)), images.dtype)
        across = _stretches(columns)

        def work(run: slice) -> None:
            part = out[..., run, :]
            if across is None:
                part[...] = images[..., rows[run, None], columns] * ((rows[run, None] >= 0) & (columns >= 0))
                pieces: Any = []
            else:
                pieces = _stretches(rows[run])
                pieces = pieces or [(slice(None), rows[run])]
            for (to_y, y), (to_x, x) in itertools.product(pieces, across or []):
                part[..., to_y, to_x] = 0 if y is None or x is None else images[..., y, x]
                if isinstance(y, np.ndarray):
                    part[..., y < 0, :] = 0
            if weights is not None:
                part *= weights[0][run, None].astype(self.real)
                part *= weights[1].astype(self.real)

        self._by_rows(out.shape, work)
        return out

    def reduce_blocks(self, size: int, reduction: Reduction, *operands: Any, of: Formula | None = None) -> Array:
        evaluate = self._evaluator(of, operands)

        def work(rows: slice) -> np.ndarray:
            return self._blocks(evaluate(rows).astype(self.real, copy=False), size, reduction)

        parts = self._by_rows(shape_of(operands), work, size)
        return parts[0] if len(parts) == 1 else np.concatenate(parts)

    def _blocks(self, image: np.ndarray, size: int, reduction: Reduction) -> np.ndarray:
        function = np.maximum if reduction == "max" else np.add
        for _ in range(2):  # down the rows, where reductions are quick, and then again transposed
            whole = len(image) // size * size
            runs = [image[:whole].reshape(whole // size, size, image.shape[1]), image[whole:][None]]
            image = np.concatenate([function.reduce(run, 1) for run in runs if run.size]).T.copy()
        return image

    def sum_segments(self, edges: np.ndarray, *operands: Any, of: Formula | None = None) -> Array:
        evaluate = self._evaluator(of, operands)

        def work(rows: slice) -> np.ndarray:
            image = evaluate(rows)
            starts = edges[rows] + image.shape[1] * np.arange(len(image))[:, None]
            sums = np.add.reduceat(np.append(image, image.dtype.type(0)), starts.ravel()).reshape(starts.shape)
            return np.asarray(sums[:, :-1] * (np.diff(starts) > 0))

        return np.concatenate(self._by_rows(shape_of(operands), work))

    def expand(self, down: np.ndarray, small: Array, across: np.ndarray) -> Array:
        def product(left: np.ndarray, right: np.ndarray) -> np.ndarray:
            out = self.empty((len(left), right.shape[1]), self.real)

            def work(rows: slice) -> None:
                inner: Any = slice(None)
                if 2 * np.count_nonzero(left[rows.start]) < len(right):  # interpolation reaches only a few rows
                    inner = np.flatnonzero(left[rows].any(0))
                np.matmul(left[rows][:, inner], right[inner], out=out[rows])

            self._by_rows((len(left), max(right.shape)), work, 16)
            return out

        down, small, across = (each.astype(self.real, copy=False) for each in (down, small, across))
        return product(down, product(small, across.T))

    def add_moments(self, frames: Array, sums: Array, peaks: Array) -> Array:
        sums += frames.sum(0, dtype=self.real)
        np.maximum(peaks, frames.max(0).astype(self.real), out=peaks)
        return frames.sum((1, 2), dtype=self.real)

    def as_real(self, images: Array) -> Array:
        out = self.empty(images.shape, self.real)
        self._by_rows(out.shape, lambda rows: np.copyto(out[..., rows, :], images[..., rows, :], "unsafe"))
        return out

    def fetch(self, *arrays: Array) -> list[np.ndarray]:
        return [np.asarray(each, self.real) for each in arrays]

    def fft2(self, images: Array, inverse: bool = False) -> Array:
        return (scipy.fft.ifft2 if inverse else scipy.fft.fft2)(images, norm="forward", overwrite_x=True)

    def _along_y(self, spectra: Array, transform: Callable[..., Array]) -> Array:
        workers = min(self.free_threads, 1 + 4 * spectra.size // RUN)
        return transform(spectra, axis=-2, norm="forward", overwrite_x=True, workers=workers)

    # Along y, only the columns that both grids share are transformed.

    def rfft2(self, images: Array, grid: Shape | None = None) -> Array:
        height, width = images.shape[-2:]
        kept = width // 2 + 1 if grid is None else (min(width, grid[1]) + 1) // 2
        spectra = self.empty((*images.shape[:-1], kept), np.result_type(images.dtype, np.complex64))

        def work(rows: slice) -> None:
            spectra[..., rows, :] = scipy.fft.rfft(images[..., rows, :], norm="forward")[..., :kept]

        self._by_rows(images.shape, work)
        spectra = self._along_y(spectra, scipy.fft.fft)
        if grid is None:
            return spectra
        return self.gather(spectra, shared_frequencies(height, grid[0]), shared_frequencies(width, grid[1], True))

    def irfft2(self, spectra: Array, shape: Shape, grid: Shape | None = None) -> Array:
        rows, kept = np.arange(shape[0]), shape[1] // 2 + 1
        if grid is not None:
            rows, kept = shared_frequencies(grid[0], shape[0]), (min(grid[1], shape[1]) + 1) // 2
        spectra = spectra.astype(np.result_type(spectra.dtype, np.complex64), copy=False)
        mixed = self._along_y(self.gather(spectra, rows, np.arange(kept)), scipy.fft.ifft)
        out = self.empty((*mixed.shape[:-1], shape[1]), mixed.real.dtype)

        def work(rows: slice) -> None:
            out[..., rows, :] = scipy.fft.irfft(mixed[..., rows, :], shape[1], norm="forward")

        self._by_rows(out.shape, work)
        return out
