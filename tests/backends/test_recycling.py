import os
import platform
import subprocess
import sys
import tracemalloc

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from pesims_gpu import Reconstructor, reconstruct
from pesims_gpu.backends import recycling
from tests.support import OPTICS, small_scene

PAGE_FAULTS = """
import resource
from pesims_gpu.backends.recycling import undo_eager_trimming
for _ in range(2):
    before = resource.getrusage(resource.RUSAGE_SELF).ru_minflt
    for _ in range(100):
        bytearray(1 << 20)
    print(resource.getrusage(resource.RUSAGE_SELF).ru_minflt - before)
    undo_eager_trimming()
"""


@pytest.mark.skipif(platform.libc_ver()[0] != "glibc", reason="the setting is glibc's")
def test_a_dask_workers_allocator_stops_handing_its_pages_back():
    environment = os.environ | {"MALLOC_TRIM_THRESHOLD_": "65536"}
    before, after = map(int, subprocess.check_output([sys.executable, "-c", PAGE_FAULTS], env=environment).split())
    assert after < before / 20


def test_memory_is_used_again_but_not_while_a_view_of_it_lives():
    recycler = recycling.Recycler()
    first = recycler.empty((1100, 1100), np.float32)
    address, view = first.ctypes.data, first[5:].T[::2]
    del first
    second = recycler.empty((1100, 1100), np.float32)
    assert not np.shares_memory(second, view)
    del view
    assert recycler.empty((1000, 550), np.complex64).ctypes.data == address


@given(st.lists(st.tuples(st.integers(100_000, 2_000_000), st.booleans()), max_size=30))
def test_spare_memory_keeps_the_peak_within_bounds(monkeypatch, steps):
    monkeypatch.setattr(recycling, "SMALLEST_BYTES", 1)
    recycler, live, needed = recycling.Recycler(), [], 0
    tracemalloc.start()
    for size, drop in steps:
        del live[: 2 * drop]
        live.append(recycler.empty((size,), np.uint8))
        needed = max(needed, sum(map(len, live)))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < recycling.LOOSEST * needed + 50_000


def test_a_result_is_not_touched_by_the_stacks_that_follow(monkeypatch):
    frames, others = (small_scene(seed=seed).frames for seed in (1, 2))
    expected = reconstruct(frames, OPTICS, offset=100, backend="cpu")
    monkeypatch.setattr(recycling, "SMALLEST_BYTES", 1)
    with Reconstructor(OPTICS, offset=100, backend="cpu") as reconstructor:
        _, result, _ = (reconstructor.reconstruct(each) for each in (others, frames, others))
    for name in ("image", "widefield", "widefield_deconvolved", "covariance", "shading"):
        assert np.array_equal(getattr(result, name), getattr(expected, name))
