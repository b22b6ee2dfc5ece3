"""Large arrays of the host that wait between two passes: in memory while there is room, and then in temporary files."""

from __future__ import annotations

import math
import mmap
import shutil
import tempfile

import numpy as np

from ..errors import OutputError


class Scratch:
    """A file has no name, and lasts as long as its array."""

    def __init__(self, room: float) -> None:
        self._room, self._promised = room, 0
        self._filed: list[np.ndarray] = []

    def new(self, shape: tuple[int, ...]) -> np.ndarray:
        """Zeros, in float32."""
        if (size := 4 * math.prod(shape)) <= self._room:
            self._room -= size
            return np.zeros(shape, np.float32)
        self._promised += size
        if self._promised > shutil.disk_usage(folder := tempfile.gettempdir()).free:
            raise OutputError(f"the volume fits neither memory nor {folder}; set TMPDIR to a folder on a larger disk")
        with tempfile.TemporaryFile() as file:
            file.truncate(size)
            self._filed.append(np.ndarray(shape, np.float32, mmap.mmap(file.fileno(), size)))
        return self._filed[-1]

    def evict(self) -> None:
        for each in self._filed:
            evict(each)


def evict(array: object) -> None:
    """If an array lies in such a file, hand its pages back to the system. Its contents stay."""
    if isinstance(memory := getattr(array, "base", None), mmap.mmap) and hasattr(mmap, "MADV_DONTNEED"):
        memory.madvise(mmap.MADV_DONTNEED)
