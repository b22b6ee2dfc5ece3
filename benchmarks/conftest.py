import dataclasses
import functools
import statistics
import time

import numpy as np
import pytest

from pesims_gpu import Optics
from pesims_gpu.simulation import simulate

WORKLOADS = {
    "400x200x200": {"illumination": "dmd", "frames": 400, "shape": (200, 200), "photons": 500},
    "64x512x512": {"illumination": "spots", "frames": 64, "shape": (512, 512), "photons": 2000},
}
_simulate = functools.cache(simulate)


@pytest.fixture(params=WORKLOADS)
def scene(request):
    return _simulate(**WORKLOADS[request.param])


@pytest.fixture(scope="session")
def large():
    """25 x 2048 x 2048 under spots, on a camera that samples as real ones do."""
    optics = Optics(1.2, 520, 520 / 2.4 * 3 / (64 / 5))
    piece = simulate(optics, frames=25, shape=(256, 256), periodic=True, photons=2000)
    return dataclasses.replace(piece, frames=np.tile(piece.frames, (1, 8, 8)))


@pytest.fixture
def record(benchmark):
    """Print figures, and keep them in pytest-benchmark's JSON."""

    def keep(**figures):
        benchmark.extra_info.update(figures)
        print("\n  " + ", ".join(f"{name} {value:.3g}" for name, value in figures.items()))

    return keep


@pytest.fixture
def interleaved(benchmark):
    """Time some functions in turn, so that a noisy machine slows them alike. Gives each one's median."""

    def measure(*functions, rounds=5):
        times = [[] for _ in functions]

        def one_round():
            for function, taken in zip(functions, times, strict=True):
                start = time.perf_counter()
                function()
                taken.append(time.perf_counter() - start)

        benchmark.pedantic(one_round, rounds=rounds, warmup_rounds=1)
        return [statistics.median(taken[1:]) for taken in times]

    return measure
