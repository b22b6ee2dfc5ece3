"""Large arrays of the host that wait between two passes: in memory while there is room, and then in temporary files."""

from __future__ import annotations

import math
import mmap
import os
import tempfile
from typing import IO

import numpy as np

from ..errors import OutputError


def _reserve(file: IO[bytes], size: int) -> None:
    """A mapped file that finds its disk full later would kill the process, so its blocks are taken now."""
    if hasattr(os, "posix_fallocate"):
        os.posix_fallocate(file.fileno(), 0, size)
        return
    for start in range(0, size, 1 << 22):
        file.write(bytes(min(1 << 22, size - start)))
    file.flush()


class Scratch:
    """A file has no name, and lasts as long as its array."""

    def __init__(self, room: float) -> None:
        self._room = room
        self._filed: list[np.ndarray] = []

    def new(self, shape: tuple[int, ...]) -> np.ndarray:
        """Zeros, in float32."""
        if (size := 4 * math.prod(shape)) <= self._room:
            self._room -= size
            return np.zeros(shape, np.float32)
        try:
            with tempfile.TemporaryFile() as file:
                _reserve(file, size)
                self._filed.append(np.ndarray(shape, np.float32, mmap.mmap(file.fileno(), size)))
        except OSError as error:
            raise OutputError(
                f"the images fit neither memory nor {tempfile.gettempdir()} ({error.strerror}); "
                "set TMPDIR to a folder on a larger disk"
            ) from None
        return self._filed[-1]

    def evict(self) -> None:
        for each in self._filed:
            evict(each)


def evict(array: object) -> None:
    """If an array lies in such a file, hand its pages back to the system. Its contents stay."""
    if isinstance(memory := getattr(array, "base", None), mmap.mmap) and hasattr(mmap, "MADV_DONTNEED"):
        memory.madvise(mmap.MADV_DONTNEED)
