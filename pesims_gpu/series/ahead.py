"""Reading the next plane, and writing the last one, while the device works on this one."""

from __future__ import annotations

import collections
import math
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any

import numpy as np

from ..backends.base import Frames
from ..planning.host import free_memory

#: A plane's frames are read ahead up to this size, and a small share of the memory at hand.
MOST_BYTES = 512e6


def budget(memory_limit: object) -> float:
    return min(MOST_BYTES, memory_limit / 25 if isinstance(memory_limit, int) else free_memory() / 10)


class ReadAhead:
    """Frames whose first few are being read on another thread. The rest come from the file as they are needed."""

    def __init__(self, frames: Frames, reader: ThreadPoolExecutor, most_bytes: float) -> None:
        self._frames, self.shape, self.dtype = frames, frames.shape, frames.dtype
        self._count = min(int(most_bytes / (math.prod(self.shape[1:]) * self.dtype.itemsize)), self.shape[0])
        self._head = reader.submit(frames.__getitem__, slice(0, self._count)) if self._count else None

    def __getitem__(self, key: slice) -> Any:
        wanted = range(self.shape[0])[key]
        if self._head is None or wanted.start >= self._count or wanted.step != 1:
            return self._frames[key]
        head = self._head.result()[key]
        return head if wanted.stop <= self._count else np.concatenate([head, self._frames[self._count : wanted.stop]])


class WriteBehind:
    """Runs pieces of writing in order on another thread. An error in one is raised by a later call."""

    def __init__(self, writer: ThreadPoolExecutor) -> None:
        self._writer = writer
        self._queue: collections.deque[Future[None]] = collections.deque()

    def __call__(self, action: Callable[[], None]) -> None:
        self.wait(1)  # a slow disk must not let results pile up
        self._queue.append(self._writer.submit(action))

    def wait(self, left: int = 0) -> None:
        while len(self._queue) > left:
            self._queue.popleft().result()
