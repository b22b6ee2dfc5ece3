"""The frames as the stages read them: checked, on the device, a batch at a time."""

from __future__ import annotations

import copy
import os
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

from ..arrays import FEWEST_FRAMES, Array
from ..backends.base import Backend, Frames, device_type, is_on_gpu
from ..errors import InputError
from ..vocabulary.axis_words import axes_of

SMALLEST_SIDE = 8

#: Takes a batch and the index of its first frame, and returns it corrected.
Correction = Callable[[Array, int], Array]


def _in_our_order(frames: Any, what: str) -> Any:
    """The array behind an xarray, with the dimensions that it calls y and x last."""
    letters = axes_of(frames.dims, len(frames.dims))
    if letters is None:
        return frames.data
    leading = [name for name, letter in zip(frames.dims, letters, strict=True) if letter not in "YX"]
    if len(leading) != 1 or letters.replace("Y", "").replace("X", "") in "PS":
        raise InputError(
            f"{what} has the dimensions {frames.dims}; select one stack of patterns, or use reconstruct_file"
        )
    return frames.transpose(*leading, *(frames.dims[letters.index(axis)] for axis in "YX")).data


def checked(frames: Any, what: str = "the stack") -> Frames:
    """`frames` as something that can be sliced, if it has the shape and type of a stack."""
    if isinstance(frames, str | os.PathLike):
        raise InputError(
            f"{what} is the path {frames}, but this takes an array; use reconstruct_file(path, output), "
            "or read the frames with open_dataset(path)[...]"
        )
    if hasattr(frames, "dims") and hasattr(frames, "coords"):
        frames = _in_our_order(frames, what)
    if not (hasattr(frames, "shape") and hasattr(frames, "dtype")):
        try:
            frames = np.asarray(frames)
        except ValueError:
            raise InputError(f"the frames of {what} differ in size; give frames of one shape") from None
    shape = tuple(frames.shape)
    if np.dtype(frames.dtype).kind not in "iuf":
        raise InputError(f"{what} holds {frames.dtype} values; give an array of real camera counts")
    if len(shape) != 3:
        raise InputError(f"{what} has shape {shape}; give one frame per pattern, as (frames, y, x)")
    if shape[0] < FEWEST_FRAMES:
        raise InputError(
            f"{what} has too few frames ({shape[0]}); the method needs at least {FEWEST_FRAMES} under different "
            "patterns, and 9 or more for most light"
        )
    if min(shape[1:]) < SMALLEST_SIDE:
        raise InputError(
            f"{what} has frames of {shape[1]} x {shape[2]} pixels; give at least {SMALLEST_SIDE} x {SMALLEST_SIDE}, "
            "with the axes in the order (frames, y, x)"
        )
    return frames


class Stacks(Sequence[Any]):
    """Of a series. They are read one at a time, also from an array that has no length."""

    def __init__(self, series: Any) -> None:
        self._series = series

    def __len__(self) -> int:
        return int(self._series.shape[0] if hasattr(self._series, "shape") else len(self._series))

    def __getitem__(self, index: Any) -> Any:
        return checked(self._series[index])


class Stack:
    def __init__(self, backend: Backend, frames: Frames, resident: bool) -> None:
        self.backend, self.frames = backend, frames
        self.count, self.shape = frames.shape[0], (frames.shape[1], frames.shape[2])
        #: Whether frames on their way to the work are copies on a GPU, and not the caller's memory.
        self._uploads = backend.name == "cuda" and not is_on_gpu(frames)
        self._resident = resident
        self._corrections: list[tuple[Correction, bool]] = []
        #: Frames that are to stay on the GPU go up as the first pass asks for them, so that it starts at once.
        self.source, self._sent = frames, self.count
        if resident and self._uploads:
            self.frames, self._sent = backend.xp.empty(frames.shape, device_type(frames)), 0
        elif resident:
            ((_, self.frames),) = backend.blocks(frames, 0, self.count, self.count)

    @property
    def is_at_hand(self) -> bool:
        """Whether batches are mere views of the host's memory, which any number of threads may take."""
        return isinstance(self.frames, np.ndarray) and self.backend.host is self.backend and not self._corrections

    def whole(self) -> Array | None:
        """All frames as one array of the back end, if they are there and need no correction. Do not write to it."""
        if self._corrections or not (self.is_at_hand or self.backend.holds(self.frames)):
            return None
        self._send_up_to(self.count)
        return self.frames

    def _send_up_to(self, stop: int) -> None:
        if self._sent < stop:
            self.backend.send(self.source, self._sent, self.frames[self._sent : stop])
            self._sent = stop

    def correct(self, correction: Correction, in_place: bool = False) -> None:
        """Apply it to every frame that is read from now on, exactly once. It may write to its batch if `in_place`."""
        if in_place and self._resident and self._uploads and not self._corrections:
            self._send_up_to(self.count)
            correction(self.frames, 0)
        else:
            self._corrections.append((correction, in_place))

    def under(self, correction: Correction) -> Stack:
        """The same frames with one more correction, which may write to its batch. This stack stays as it is."""
        other = copy.copy(self)
        other._corrections = [*self._corrections, (correction, True)]
        return other

    def batches(self, size: int, start: int = 0, stop: int | None = None) -> Iterator[tuple[int, Array]]:
        """Batches with the index of their first frame. Do not write to them."""
        for first, batch in self.backend.blocks(
            self.frames, start, self.count if stop is None else min(stop, self.count), size
        ):
            self._send_up_to(first + len(batch))
            own = self._uploads and not self._resident
            for correction, in_place in self._corrections:
                batch, own = correction(batch if own or not in_place else self.backend.copy(batch), first), True
            yield first, batch
