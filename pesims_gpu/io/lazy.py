"""Arrays that read only what is asked of them. Each takes a tuple with an integer or a slice for every axis."""

from __future__ import annotations

import io
import itertools
import math
import mmap
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from ..arrays import on_host

Key = tuple[Any, ...]
#: `Stored` reads at most this much at once, unless one row is longer.
MOST_READ = 16 << 20


class Pages:
    """An array whose leading axes pick a page, and whose pages are read on demand."""

    def __init__(self, leading: Sequence[int], page: Sequence[int], dtype: Any, read: Callable[[int], Any]) -> None:
        self._leading, self._page, self._read = tuple(leading), tuple(page), read
        self.shape, self.dtype = self._leading + self._page, np.dtype(dtype).newbyteorder("=")

    def __getitem__(self, key: tuple[int | slice, ...]) -> np.ndarray:
        outer, inner = key[: len(self._leading)], key[len(self._leading) :]
        picks = [range(n)[part] for n, part in zip(self._leading, outer, strict=True)]
        kept = [len(pick) for pick in picks if isinstance(pick, range)]
        out = np.empty((math.prod(kept), *np.broadcast_to(0, self._page)[inner].shape), self.dtype)
        for place, index in enumerate(itertools.product(*(p if isinstance(p, range) else [p] for p in picks))):
            out[place] = self._read(int(np.ravel_multi_index(index, self._leading)) if index else 0)[inner]
        return out.reshape((*kept, *out.shape[1:]))


class Mapped:
    """A read-only memory map that lets go of its pages, which would otherwise count as the process's memory."""

    def __init__(self, array: np.ndarray) -> None:
        self._array, self.shape, self.dtype = array, array.shape, array.dtype
        self._map: Any = array
        while isinstance(self._map, np.ndarray):
            self._map = self._map.base

    def __getitem__(self, key: Any) -> np.ndarray:
        out = np.array(self._array[key])
        if isinstance(self._map, mmap.mmap) and hasattr(mmap, "MADV_DONTNEED"):
            self._map.madvise(mmap.MADV_DONTNEED)
        return out


class Stored:
    """An array that lies plainly in a file. It is read, not mapped: a mapped file that shrinks kills the process."""

    def __init__(self, file: io.BufferedIOBase, offset: int, shape: Sequence[int], dtype: Any) -> None:
        self._file, self._offset, self.shape, self.dtype = file, offset, tuple(shape), np.dtype(dtype)
        if file.seek(0, io.SEEK_END) < offset + math.prod(shape) * self.dtype.itemsize:
            raise EOFError("it ends before its last frame")

    def _read(self, offset: int, shape: tuple[int, ...], key: Key) -> np.ndarray:
        picks, stride = range(shape[0])[key[0]], math.prod(shape[1:]) * self.dtype.itemsize
        if len(shape) > 1 and isinstance(picks, int):
            return self._read(offset + picks * stride, shape[1:], key[1:])
        rows = picks if isinstance(picks, range) else range(picks, picks + 1)
        if len(shape) > 1 and rows and (rows.step != 1 or len(rows) * stride > MOST_READ):
            out = np.empty(np.broadcast_to(0, shape)[key].shape, self.dtype)
            run = max(MOST_READ // stride, 1) if rows.step == 1 else 1
            for at in range(0, len(rows), run):
                some = rows[at] if run == 1 else slice(rows[at], min(rows[at] + run, rows.stop))
                out[at : at + run] = self._read(offset, shape, (some, *key[1:]))
            return out
        first, count = (rows.start, len(rows)) if len(shape) > 1 else (0, shape[0])
        block = np.empty((count, *shape[1:]), self.dtype)
        self._file.seek(offset + first * stride)
        if block.size and self._file.readinto(block.reshape(-1).view(np.uint8).data) < block.nbytes:
            raise EOFError("it ends before its last frame")
        return np.asarray(block[(slice(None), *key[1:]) if len(shape) > 1 else key])

    def __getitem__(self, key: Key) -> np.ndarray:
        return self._read(self._offset, self.shape, key)


class Reversed:
    """With its axes in the opposite order."""

    def __init__(self, array: Any) -> None:
        self._array, self.shape, self.dtype = array, array.shape[::-1], array.dtype

    def __getitem__(self, key: Key) -> np.ndarray:
        return np.asarray(self._array[key[::-1]]).T


class Part:
    """A view: one entry, or a slice with its start and stop, along each axis."""

    def __init__(self, array: Any, key: Key) -> None:
        self._array, self._key, self.dtype = array, key, array.dtype
        self.shape = tuple(each.stop - each.start for each in key if isinstance(each, slice))

    def __getitem__(self, key: Key) -> Any:
        wanted = iter(key)
        picks = (range(each.start, each.stop)[next(wanted)] if isinstance(each, slice) else each for each in self._key)
        parts = (p if isinstance(p, int) else slice(p.start, p.stop if p.stop >= 0 else None, p.step) for p in picks)
        return on_host(self._array[tuple(parts)])


class Stacked:
    """Arrays of one shape, made on demand, along new first axes."""

    def __init__(self, leading: Sequence[int], example: Any, array: Callable[[int], Any]) -> None:
        self._places, self._array, self._inner = np.arange(math.prod(leading)).reshape(leading), array, example.shape
        self.shape, self.dtype = (*leading, *example.shape), example.dtype

    def __getitem__(self, key: Key) -> np.ndarray:
        places, inner = np.asarray(self._places[key[: self._places.ndim]]), key[self._places.ndim :]
        out = np.empty((*places.shape, *np.broadcast_to(0, self._inner)[inner].shape), self.dtype)
        for index, place in np.ndenumerate(places):
            out[index] = self._array(int(place))[inner]
        return out


class Joined:
    """Arrays one after another along their first axis."""

    def __init__(self, arrays: Sequence[Any]) -> None:
        self._arrays, self._starts = arrays, np.cumsum([0, *(each.shape[0] for each in arrays)])
        self.shape, self.dtype = (int(self._starts[-1]), *arrays[0].shape[1:]), arrays[0].dtype

    def _entry(self, index: int, inner: Key) -> Any:
        part = int(np.searchsorted(self._starts, index, "right")) - 1
        return self._arrays[part][(index - int(self._starts[part]), *inner)]

    def __getitem__(self, key: Key) -> np.ndarray:
        if isinstance(picks := range(self.shape[0])[key[0]], int):
            return np.asarray(self._entry(picks, key[1:]))
        out = np.empty(np.broadcast_to(0, self.shape)[key].shape, self.dtype)
        for place, index in enumerate(picks):
            out[place] = self._entry(index, key[1:])
        return out
