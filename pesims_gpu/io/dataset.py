"""An acquisition that is open for reading: named axes over a lazy array."""

from __future__ import annotations

import logging
import math
import threading
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np

from ..arrays import on_host
from ..errors import InputError, PesimsError
from ..result import DataWarning
from .metadata import Metadata

AXIS_NAMES = {
    "T": "time", "Z": "z", "C": "channel", "P": "position", "H": "phase", "A": "angle",
    "Y": "y", "X": "x", "S": "colour",
}  # fmt: skip
#: Letters for axes that a file does not name, in order.
UNNAMED = "IJKLMN"

# Far above any real acquisition, and far below what a damaged header can claim.
MOST_PIXELS, MOST_FRAMES, MOST_BYTES = 10**9, 10**7, 16 * 10**12

_listening = threading.local()


def require_plausible(name: str, frames: int, pixels: int, itemsize: int) -> None:
    if pixels > MOST_PIXELS or frames > MOST_FRAMES or frames * pixels * itemsize > MOST_BYTES:
        raise InputError(
            f"{name} declares {frames:,} frames of {pixels:,} pixels, beyond the limit ({MOST_FRAMES:,} frames, "
            f"{MOST_PIXELS:,} pixels, {MOST_BYTES // 10**12} TB); its header is probably damaged, so export it again"
        )


@contextmanager
def tiff_complaints() -> Iterator[list[str]]:
    """What tifffile logs on this thread, kept from the terminal. The innermost such block gets it."""
    logging.getLogger("tifffile").addFilter(_intercept)  # once only, however often it is added
    outer, _listening.complaints = getattr(_listening, "complaints", None), []
    try:
        yield _listening.complaints
    finally:
        _listening.complaints = outer


def _intercept(record: logging.LogRecord) -> bool:
    if (complaints := getattr(_listening, "complaints", None)) is not None:
        complaints.append(record.getMessage())
    return complaints is None


@contextmanager
def reading(name: object) -> Iterator[None]:
    """Libraries fail on damaged files in every way there is. Turn any of them into one line."""
    try:
        with tiff_complaints():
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
    return ("?" * (len(shape) - len(frame)) + frame)[-len(shape) :] if shape else ""


@dataclass
class Dataset:
    """Index it like a NumPy array, with integers and slices; only that part is read.

    Attributes:
        name: the path that it was opened from.
        format: in words.
        axes: a letter per axis: T time, Z, C channel, P position, H phase, A angle, Y, X, S colour,
            and I, J, ... for axes that the file does not name.
        warnings: what was left out in reading it, and why.
    """

    name: str
    format: str
    axes: str
    _array: Any = field(repr=False)
    metadata: Metadata = field(default_factory=Metadata)
    _resources: ExitStack = field(default_factory=ExitStack, repr=False)
    warnings: tuple[DataWarning, ...] = ()
    #: What must be settled by a flag before it can be reconstructed.
    _question: str | None = field(default=None, repr=False)
    #: Whether nothing but convention says which axes are Y and X.
    _guessed: bool = field(default=False, repr=False)
    #: The axes as given, in which "?" is an axis without a name, and I, J, ... one that is said to hold patterns.
    _stated: str = field(default="", repr=False, init=False)
    _turn: Any = field(default_factory=threading.RLock, repr=False, compare=False, init=False)

    def __post_init__(self) -> None:
        self._stated, self.axes = self.axes.upper(), name_axes(self.axes)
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

    def _with(self, **changes: Any) -> Dataset:
        return replace(self, **{"axes": self._stated, **changes})

    def close(self) -> None:
        self._resources.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()
