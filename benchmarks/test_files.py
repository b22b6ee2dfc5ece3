"""Files and batches: the paper's full camera under a memory limit, scaling, throughput and start-up."""

import itertools
import os
import shutil
import subprocess
import sys
import threading

import numpy as np
import psutil
import pytest
import tifffile

from pesims_gpu import Optics, Settings
from pesims_gpu.batch import run as batch
from pesims_gpu.batch.items import Batch
from pesims_gpu.batch.local import LocalRunner
from pesims_gpu.pipeline.executor import Executor
from pesims_gpu.series import request
from pesims_gpu.simulation import PAPER_OPTICS, simulate
from tests.support import COMMAND

OPTIONS = {"na": 0.8, "wavelength_nm": 605, "pixel_size_nm": PAPER_OPTICS.pixel_size_nm, "offset": 100}
FLAGS = f"--na 0.8 --wavelength 605 --pixel-size {PAPER_OPTICS.pixel_size_nm} --offset 100 --backend cpu".split()


#: A process starts with its parent's peak, so a small one stands between.
LAUNCHER = """
import resource, subprocess, sys, time
start = time.perf_counter()
subprocess.run(sys.argv[1:], stdout=subprocess.DEVNULL, check=True)
print(time.perf_counter() - start, resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss * 1024)
"""


def run_command(*arguments, **environment):
    """Seconds, and peak resident bytes."""
    words = [sys.executable, "-c", LAUNCHER, *COMMAND, *map(str, arguments)]
    return tuple(map(float, subprocess.check_output(words, env=os.environ | environment).split()))


def test_the_papers_full_camera_under_2_gb(benchmark, record, tmp_path):
    piece = simulate(illumination="dmd", frames=400, shape=(216, 256), periodic=True).frames

    def measure(count, height, width):
        frames = (np.tile(frame, (10, 10))[:height, :width] for frame in piece[:count])
        tifffile.imwrite(tmp_path / "raw.tif", frames, shape=(count, height, width), dtype="uint16", bigtiff=True)
        try:
            return run_command(
                "reconstruct",
                tmp_path / "raw.tif",
                "-o",
                tmp_path / "out.ome.tif",
                "--overwrite",
                "--memory-limit",
                "2GB",
                *FLAGS,
            )
        finally:
            (tmp_path / "raw.tif").unlink()

    seconds, peak = benchmark.pedantic(measure, (400, 2160, 2560), rounds=1)
    by_frames, by_area = seconds / measure(40, 2160, 2560)[0], seconds / measure(400, 683, 810)[0]
    record(seconds=seconds, peak_gb=peak / 1e9, ten_times_the_frames=by_frames, ten_times_the_area=by_area)
    assert peak < 2e9
    assert max(by_frames, by_area) <= 13


def test_the_joint_fit_of_a_large_field_under_1_gb(benchmark, record, tmp_path):
    """On a camera that samples as real ones do. The field repeats, and so does the lattice of spots."""
    optics = Optics(1.2, 520, 520 / 2.4 * 3 / (64 / 6))
    piece = simulate(optics, frames=25, shape=(256, 256), periodic=True, photons=2000).frames
    flags = f"--na 1.2 --wavelength 520 --pixel-size {optics.pixel_size_nm} --offset 100 --backend cpu".split()

    def measure(repeats, side):
        tifffile.imwrite(tmp_path / "raw.tif", np.tile(piece, (repeats, 8, 8))[:, :side, :side])
        limits = "--method", "joint", "--overwrite", "--memory-limit", "1GB"
        return run_command("reconstruct", tmp_path / "raw.tif", "-o", tmp_path / "out.ome.tif", *limits, *flags)

    seconds, peak = benchmark.pedantic(measure, (1, 2048), rounds=1)
    small = measure(1, 648)[0]
    by_area, by_frames = seconds / small, measure(10, 648)[0] / small
    record(seconds=seconds, peak_gb=peak / 1e9, ten_times_the_frames=by_frames, ten_times_the_area=by_area)
    assert peak < 1e9
    assert max(by_frames, by_area) <= 13


def test_a_batch_of_100_mixed_stacks_keeps_up_with_the_engine(interleaved, record, tmp_path):
    kinds = [(36, (256, 256)), (64, (400, 512)), (100, (200, 300)), (25, (512, 512)), (49, (180, 180))]
    scenes = [simulate(frames=frames, shape=shape).frames for frames, shape in kinds]
    stacks, resident = list(itertools.islice(itertools.cycle(scenes), 100)), []
    (tmp_path / "in").mkdir()
    for index, frames in enumerate(stacks):
        tifffile.imwrite(tmp_path / "in" / f"{index}.tif", frames)
    os.sync()
    options = request.checked(OPTIONS | {"backend": "cpu"})

    def in_memory():
        with Executor() as executor:
            for frames in stacks:
                executor.reconstruct(frames, PAPER_OPTICS, Settings(offset=100, backend="cpu"))

    def from_files():
        work, runner = Batch([(tmp_path / "in", options)], tmp_path / "out", overwrite=True), LocalRunner(options)
        resident.clear()
        statuses = batch.run_once(
            work,
            work.sources(),
            runner,
            threading.Event(),
            lambda *_: resident.append(psutil.Process().memory_info().rss),
        )
        runner.close()
        assert list(statuses.values()) == ["done"] * 100

    engine, files = interleaved(in_memory, from_files, rounds=3)
    shutil.rmtree(tmp_path / "in")
    early, late = max(resident[10:35]), max(resident[75:])
    record(throughput=engine / files, stacks_per_s=100 / files, early_mb=early / 1e6, late_mb=late / 1e6)
    assert engine / files >= 0.85
    assert late < 1.1 * early


@pytest.mark.parametrize(("command", "most_s"), [("--help", 0.5), ("doctor", 30)], ids=["help", "first compilation"])
def test_start_up(benchmark, record, tmp_path, command, most_s):
    caches, times = (str(tmp_path / str(i)) for i in itertools.count()), []
    benchmark.pedantic(lambda: times.append(run_command(command, PESIMS_CACHE_DIR=next(caches))[0]), rounds=5)
    record(seconds=np.median(times))
    assert np.median(times) < most_s
