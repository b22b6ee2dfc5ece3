"""An acquisition that is open for reading: named axes over a lazy array."""

from __future__ import annotations

import itertools
import math
import mmap
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np

from ..arrays import on_host
from ..errors import InputError, PesimsError
from .metadata import Metadata

AXIS_NAMES = {
    "T": "time", "Z": "z", "C": "channel", "P": "position", "H": "phase", "A": "angle",
    "Y": "y", "X": "x", "S": "colour",
}  # fmt: skip
#: Letters for axes that a file does not name, in order.
UNNAMED = "IJKLMN"

# Far above any real acquisition, and far below what a damaged header can claim.
MOST_PIXELS, MOST_FRAMES, MOST_BYTES = 10**9, 10**7, 16 * 10**12


def require_plausible(name: str, frames: int, pixels: int, itemsize: int) -> None:
    if pixels > MOST_PIXELS or frames > MOST_FRAMES or frames * pixels * itemsize > MOST_BYTES:
        raise InputError(
            f"{name} declares {frames:,} frames of {pixels:,} pixels, beyond the limit ({MOST_FRAMES:,} frames, "
            f"{MOST_PIXELS:,} pixels, {MOST_BYTES // 10**12} TB); its header is probably damaged, so export it again"
        )


@contextmanager
def reading(name: object) -> Iterator[None]:
    """Libraries fail on damaged files in every way there is. Turn any of them into one line."""
    try:
        yield
    except (PesimsError, MemoryError):
        raise
    except PermissionError as error:
        raise InputError(f"{name} cannot be read: permission denied; check who owns it") from error
    except Exception as error:
        cause = " ".join(str(error).split())[:160] or type(error).__name__
        raise InputError(f"{name} is truncated or damaged ({cause}); copy or export it again") from error


def name_axes(axes: str) -> str:
    """Keep the letters that have a meaning here, once each, and give the others letters of their own."""
    spare, named = (letter for letter in UNNAMED), ""
    for letter in axes.upper():
        named += letter if letter in AXIS_NAMES and letter not in named else next(spare, "?")
    return named


def default_axes(shape: Sequence[int]) -> str:
    """For a bare array: the last two axes are the frame, unless the last is clearly a colour."""
    frame = "YXS" if len(shape) >= 3 and shape[-1] in (3, 4) and shape[-2] > 4 else "YX"
    return name_axes("?" * (len(shape) - len(frame)) + frame)[-len(shape) :] if shape else ""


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
        return out.reshape(*kept, *out.shape[1:])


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


@dataclass
class Dataset:
    """Index it like a NumPy array, with integers and slices; only that part is read.

    Attributes:
        name: the path that it was opened from.
        format: in words.
        axes: a letter per axis: T time, Z, C channel, P position, H phase, A angle, Y, X, S colour,
            and I, J, ... for axes that the file does not name.
    """

    name: str
    format: str
    axes: str
    _array: Any = field(repr=False)
    metadata: Metadata = field(default_factory=Metadata)
    _resources: ExitStack = field(default_factory=ExitStack, repr=False)
    _turn: Any = field(default_factory=threading.RLock, repr=False, compare=False, init=False)

    def __post_init__(self) -> None:
        self.axes = name_axes(self.axes)
        if len(self.axes) != len(self.shape) or not {"X", "Y"} <= set(self.axes) or "?" in self.axes:
            raise InputError(
                f"{self.name} has shape {self.shape} and axes {self.axes!r}, which is not a stack of patterns; "
                "it needs one letter per axis, with Y and X among them"
            )
        if self.dtype.kind not in "iufb":
            raise InputError(f"{self.name} holds {self.dtype} values, so it is not a stack of camera frames")
        if 0 in self.shape:
            raise InputError(f"{self.name} is empty (its shape is {self.shape}); check that the acquisition finished")
        pixels = self.sizes["Y"] * self.sizes["X"]
        require_plausible(self.name, math.prod(self.shape) // pixels, pixels, self.dtype.itemsize)

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(int(n) for n in self._array.shape)

    @property
    def dtype(self) -> np.dtype:
        return np.dtype(self._array.dtype).newbyteorder("=")

    @property
    def sizes(self) -> dict[str, int]:
        return dict(zip(self.axes, self.shape, strict=True))

    def __getitem__(self, key: Any) -> np.ndarray:
        key = key if isinstance(key, tuple) else (key,)
        at = key.index(...) if ... in key else len(key)
        before, after = key[:at], key[at + 1 :]
        key = before + (slice(None),) * (len(self.shape) - len(before) - len(after)) + after
        np.broadcast_to(0, self.shape)[key]  # a bad index is the caller's IndexError, not a damaged file
        with self._turn, reading(self.name):  # not every library can read on two threads
            return np.asarray(on_host(self._array[key])).astype(self.dtype, copy=False)

    def close(self) -> None:
        self._resources.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()
