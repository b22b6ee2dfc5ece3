"""Large arrays in memory that earlier ones have left behind.

The system clears each page of a new array on its first use. That takes longer than most operations on an image, and
threads do not share it well, least of all in a virtual machine.
"""

from __future__ import annotations

import ctypes
import functools
import math
import os
import platform
import threading
import weakref
from typing import Any

import numpy as np

#: Smaller arrays are left to the allocator, which reuses them itself.
SMALLEST_BYTES = 4 << 20
#: The grids of one canvas differ by less than this factor. A new block is that much larger than its first array, which
#: costs nothing until it is touched, and so can serve the others.
ROOM = 1.25
#: A spare block may be this many times the array that takes it, so that a real half spectrum fits that of an image.
LOOSEST = 3
MOST_SPARE = 6
#: Just under the largest block that glibc learns from. It then keeps twice that, which holds a tile of the joint fit.
PRIMER_BYTES = 31 << 20


@functools.cache
def _prime_the_allocator() -> None:
    """Until it has freed one large block, glibc returns the smaller ones to the system too. This is never touched."""
    bytes(PRIMER_BYTES)


@functools.cache
def undo_eager_trimming() -> None:
    """Dask's workers set glibc's trim threshold, which fixes both thresholds low. Give them their primed values."""
    if "MALLOC_TRIM_THRESHOLD_" in os.environ and platform.libc_ver()[0] == "glibc":
        m_trim_threshold, m_mmap_threshold = -1, -3
        ctypes.CDLL(None).mallopt(m_mmap_threshold, PRIMER_BYTES)
        ctypes.CDLL(None).mallopt(m_trim_threshold, 2 * PRIMER_BYTES)


class Recycler:
    def __init__(self) -> None:
        self._spare: list[np.ndarray] = []
        self._lock = threading.RLock()  # an array may die on any thread, and within `empty`
        _prime_the_allocator()

    def empty(self, shape: tuple[int, ...], dtype: Any) -> np.ndarray:
        size = math.prod(shape) * np.dtype(dtype).itemsize
        if size < SMALLEST_BYTES:
            return np.empty(shape, dtype)
        with self._lock:
            spare, self._spare = sorted(self._spare, key=len), []
            fitting = [index for index, block in enumerate(spare) if size <= len(block) <= LOOSEST * size]
            block = spare.pop(fitting[0]) if fitting else None
            # Before more is asked for, all that is spare goes back, so that it does not add to the peak.
            self._spare += spare if fitting else []
        del spare
        block = np.empty(int(ROOM * size), np.uint8) if block is None else block
        # Every view keeps this array alive, because what lies behind it is not another array.
        flat = np.frombuffer(block.data, dtype, math.prod(shape))
        weakref.finalize(flat, Recycler._take_back, weakref.ref(self), block).atexit = False
        return flat.reshape(shape)

    @staticmethod
    def _take_back(owner: weakref.ref[Recycler], block: np.ndarray) -> None:
        if (self := owner()) is not None:
            with self._lock:
                self._spare = [*self._spare, block][-MOST_SPARE:]
