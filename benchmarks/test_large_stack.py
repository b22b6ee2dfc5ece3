"""25 x 2048 x 2048: its rate, and what would keep many cores from sharing it."""

import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from pesims_gpu import Settings, reconstruct
from pesims_gpu.planning.host import usable_cores
from pesims_gpu.planning.memory import Workload

HERE = Path(__file__).parent


def run(scene, **settings):
    return reconstruct(scene.frames, scene.optics, offset=100, backend="cpu", **settings)


def test_rate_and_scaling(interleaved, record, large):
    one, every = interleaved(lambda: run(large, threads=1), lambda: run(large), rounds=3)
    plan = next(Workload(large.frames.shape, large.frames.dtype, large.optics, Settings(backend="cpu"), False).plans())
    tasks = len(plan.tiles) * -(-len(large.frames) // plan.batch)
    record(seconds=every, million_pixels_a_second=large.frames.size / every / 1e6, speedup=one / every, tasks=tasks)
    assert tasks >= 64


@pytest.fixture(scope="module")
def shares(large, tmp_path_factory):
    if sys.platform != "linux" or usable_cores() < 2 or not shutil.which("cc"):
        pytest.skip("needs Linux, two cores and a C compiler")
    folder = tmp_path_factory.mktemp("unshared")
    np.save(folder / "frames.npy", large.frames)
    subprocess.run(["cc", "-O2", "-shared", "-fPIC", HERE / "unlocked.c", "-o", folder / "lock.so", "-ldl"], check=True)
    stated = map(str, (large.optics.na, large.optics.wavelength_nm, large.optics.pixel_size_nm))
    program = [sys.executable, HERE / "unshared.py", folder / "frames.npy", *stated]
    found = json.loads(subprocess.check_output(program, env=os.environ | {"LD_PRELOAD": str(folder / "lock.so")}))
    if found["under_the_lock"] == 1:
        pytest.skip("needs a Python that is built as a shared library")
    return found


@pytest.mark.parametrize("part", ["under_the_lock", "on_one_thread", "either"])
def test_the_share_that_cores_cannot_divide(benchmark, record, shares, part):
    record(**{part: benchmark.pedantic(shares.get, (part,), rounds=1)})
    assert shares[part] < 0.05
