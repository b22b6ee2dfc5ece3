"""25 x 2048 x 2048: its rate, and what would keep many cores from sharing it."""

import shutil
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest

from pesims_gpu import Settings, reconstruct
from pesims_gpu.planning.host import usable_cores
from pesims_gpu.planning.memory import Workload

PROFILED = """
import sys, numpy, pesims_gpu
frames, optics = numpy.load(sys.argv[1]), pesims_gpu.Optics(*map(float, sys.argv[2:]))
def timed(): pesims_gpu.reconstruct(frames, optics, offset=100, backend="cpu", threads=1)
pesims_gpu.reconstruct(frames[:, :128, :128], optics, offset=100, backend="cpu")
timed()
"""


def run(scene, **settings):
    return reconstruct(scene.frames, scene.optics, offset=100, backend="cpu", **settings)


def test_rate_and_scaling(interleaved, record, large):
    one, every = interleaved(lambda: run(large, threads=1), lambda: run(large), rounds=3)
    plan = next(Workload(large.frames.shape, large.frames.dtype, large.optics, Settings(backend="cpu"), False).plans())
    tasks = len(plan.tiles) * -(-len(large.frames) // plan.batch)
    record(seconds=every, million_pixels_a_second=large.frames.size / every / 1e6, speedup=one / every, tasks=tasks)
    assert tasks >= 64


def test_the_share_that_one_thread_must_do(benchmark, record, large):
    """The calling thread hands out the work and adds up the results. What it does itself is not shared."""
    if usable_cores() < 2:
        pytest.skip("needs two cores")
    run(large)
    own, every = time.thread_time(), time.process_time()
    benchmark.pedantic(run, (large,), rounds=2)
    share = (time.thread_time() - own) / (time.process_time() - every)
    record(on_the_calling_thread=share)
    assert share < 0.05


def test_the_share_that_holds_pythons_lock(benchmark, record, large, tmp_path):
    if (spy := shutil.which("py-spy", path=Path(sys.executable).parent)) is None:
        pytest.skip("needs py-spy")
    np.save(tmp_path / "frames.npy", large.frames)
    stated = map(str, (large.optics.na, large.optics.wavelength_nm, large.optics.pixel_size_nm))
    program = [sys.executable, "-c", PROFILED, tmp_path / "frames.npy", *stated]

    def samples(*flags):
        out = tmp_path / "samples.txt"
        subprocess.run(
            [spy, "record", *flags, "-r", "400", "-f", "raw", "-o", out, "--", *program], capture_output=True
        )
        return sum(int(line.rsplit(" ", 1)[1]) for line in out.read_text().splitlines() if "timed (" in line)

    share = benchmark.pedantic(samples, ("--gil",), rounds=1) / samples()
    record(holding_the_lock=share)
    assert share < 0.05
