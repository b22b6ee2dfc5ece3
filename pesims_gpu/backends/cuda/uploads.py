"""Getting frames onto the GPU while it works on the last ones."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from ...arrays import Array
from ..base import Frames, device_type

#: The size of each of the two pinned buffers, unless one frame is larger.
PINNED_BYTES = 32 << 20


class Uploader:
    """Copies run on their own stream, through two pinned buffers that the host fills in turn."""

    def __init__(self, cupy: Any, empty_pinned: Callable[..., np.ndarray]) -> None:
        self._cupy, self._empty_pinned = cupy, empty_pinned
        self._stream = cupy.cuda.Stream(non_blocking=True)
        #: Each pinned buffer, with the event after which the host may write it again.
        self._staging: list[tuple[np.ndarray, Any]] = []

    def _send(self, frames: Frames, first: int, target: Array) -> None:
        frame_bytes = target.nbytes // len(target)
        run = max(PINNED_BYTES // frame_bytes, 1)
        needed = min(run, len(target)) * frame_bytes
        if not self._staging or self._staging[0][0].size < needed:
            self.release()
            self._staging = [(self._empty_pinned(needed, np.uint8), self._stream.record()) for _ in range(2)]
        for start in range(0, len(target), run):
            part = target[start : start + run]
            pinned, free = self._staging[0]
            if not free.done:
                free.synchronize()
            staged = pinned[: part.nbytes].view(part.dtype).reshape(part.shape)
            staged[...] = np.asarray(frames[first + start : first + start + len(part)])
            part.set(staged, self._stream)
            self._staging = [self._staging[1], (pinned, self._stream.record())]

    def fill(self, frames: Frames, first: int, target: Array) -> None:
        """`target` is part of an array that is filled in order, so only its first part waits for queued work."""
        compute = self._cupy.cuda.get_current_stream()
        if first == 0:  # the pool may have handed out memory that queued work still uses
            self._stream.wait_event(compute.record())
        try:
            self._send(frames, first, target)
        finally:
            compute.wait_event(self._stream.record())

    def blocks(self, frames: Frames, start: int, stop: int, size: int) -> Iterator[tuple[int, Array]]:
        """A block stays valid until the one after the next is asked for.

        The caller only queues its work on a block, so the next copy starts while that work runs.
        """
        dtype, compute = device_type(frames), self._cupy.cuda.get_current_stream()
        shape = (min(size, stop - start), *frames.shape[1:])
        buffers = [self._cupy.empty(shape, dtype) for _ in range(1 if stop - start <= size else 2)]
        # The pool may have handed out memory that queued work still uses.
        free = [compute.record()] * 2
        try:
            for turn, first in enumerate(range(start, stop, size)):
                block = buffers[turn % 2][: stop - first]
                self._stream.wait_event(free[turn % 2])
                self._send(frames, first, block)
                compute.wait_event(self._stream.record())
                yield first, block
                free[turn % 2] = compute.record()
        finally:  # no copy may outlive the buffers, even if reading a frame failed
            compute.wait_event(self._stream.record())

    def release(self) -> None:
        if self._staging:
            self._stream.synchronize()
        self._staging = []
