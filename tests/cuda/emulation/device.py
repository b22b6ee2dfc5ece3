"""The state of the pretend GPU: its memory, its streams, and counts of everything that happens on it."""

import collections
import weakref

import numpy as np

#: CuPy's pool rounds every allocation up to this.
ALLOCATION_UNIT = 512


class OutOfMemoryError(MemoryError):
    def __init__(self, size, total, limit=0):
        super().__init__(f"Out of memory allocating {size:,} bytes (allocated so far: {total:,} bytes).")


class RaceError(AssertionError):
    """On a real GPU, the result would depend on timing."""


class Memory:
    """One allocation. `used` is when the compute stream last touched it; `copied` the copy that last filled it."""

    def __init__(self, gpu, nbytes):
        self.gpu, self.index, self.copied = gpu, gpu.current, 0
        size = -(-nbytes // ALLOCATION_UNIT) * ALLOCATION_UNIT
        gpu.counts["allocations"] += 1
        if gpu.counts["allocations"] == gpu.fail_at_allocation or gpu.in_use + size > gpu.capacity:
            raise OutOfMemoryError(size, gpu.in_use)
        gpu.in_use += size
        gpu.peak = max(gpu.peak, gpu.in_use)
        weakref.finalize(self, gpu.free, size)
        self.used = gpu.tick()  # the pool may have taken it from an array that queued work still uses

    def touch(self):
        if self.index != self.gpu.current:
            raise ValueError(f"the array is on device {self.index}, but the current device is {self.gpu.current}")
        if self.copied > self.gpu.compute_has_seen:
            raise RaceError("the compute stream uses memory whose upload it has not waited for")
        self.used = self.gpu.tick()


class Gpu:
    def __init__(self):
        self.reset()

    def reset(self):
        self.devices, self.current, self.driver, self.device_error = 1, 0, 13000, None
        #: What the GPU can really give, and what it reports; another process may take memory in between.
        self.capacity = self.reported_capacity = 8 << 30
        self.fail_at_allocation = self.plan_error = self.corrupt = None
        self.in_use, self.peak = getattr(self, "in_use", 0), 0
        self.clock = self.compute_has_seen = self.host_has_seen = 0
        self.pinned = {}  # the address of each pinned buffer, with its size and the last copy from it
        self.counts, self.log = collections.Counter(), []

    def tick(self):
        self.clock += 1
        return self.clock

    def free(self, size):
        self.in_use -= size

    def note(self, kind, detail=None, amount=1):
        self.counts[kind] += amount
        self.log.append((kind, detail, self.counts["allocations"]))

    def pinned_buffer(self, array):
        address = array.__array_interface__["data"][0]
        return next((entry for start, entry in self.pinned.items() if start <= address < start + entry["size"]), None)


GPU = Gpu()


def garbage(shape, dtype):
    """What `empty` holds: values that spoil any result which reads them."""
    return np.full(shape, np.nan if np.dtype(dtype).kind in "fc" else np.iinfo(dtype).max // 3, dtype)
