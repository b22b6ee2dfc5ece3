"""The engine in memory: end to end, by stage, against the plain implementation, and over threads."""

import functools
import math
import statistics

import numpy as np
import pytest

from pesims_gpu import reconstruct
from pesims_gpu.backends.base import PatternModel
from pesims_gpu.backends.cpu import compiler, ir
from pesims_gpu.backends.cpu.layout import Buffer
from pesims_gpu.backends.cuda.probe import gpu_is_present
from pesims_gpu.backends.selection import open_backend
from pesims_gpu.planning.grids import Grids
from pesims_gpu.planning.host import usable_cores
from pesims_gpu.planning.tiles import Canvas
from pesims_gpu.simulation import simulate
from pesims_gpu.vocabulary.method_table import METHODS
from tests.plain import Plain


def run(scene, **settings):
    return reconstruct(scene.frames, scene.optics, **{"offset": 100, "backend": "cpu", **settings})


@pytest.mark.parametrize("backend", ["numpy", "cpu", pytest.param("cuda", marks=pytest.mark.gpu)])
def test_end_to_end_and_by_stage(benchmark, record, scene, backend):
    if backend == "cuda" and not gpu_is_present():
        pytest.skip("needs a GPU")
    runs = []
    benchmark.pedantic(lambda: runs.append(run(scene, backend=backend).timings), rounds=5, warmup_rounds=1)
    record(
        **{
            f"{stage} %": statistics.median(100 * each[stage] / sum(each.values()) for each in runs)
            for stage in runs[0]
        }
    )


def test_against_the_plain_implementation(interleaved, record, scene):
    sample, plain = scene.frames[:8] - 100.0, Plain(scene.frames.shape[1:], scene.optics.detection_cutoff)
    slow, fast, portable = interleaved(
        lambda: plain.reconstruct(sample), lambda: run(scene), lambda: run(scene, backend="numpy"), rounds=3
    )
    slow *= len(scene.frames) / len(sample)  # its cost is linear in the frames
    record(plain_s=slow, cpu_s=fast, cpu_speedup=slow / fast, numpy_speedup=slow / portable)
    assert slow / fast >= (100 if len(scene.frames) == 400 else 40)


def test_the_refinement_costs_at_most_twice_the_default(interleaved, record, scene):
    default, refined = interleaved(lambda: run(scene), lambda: run(scene, method="refined"), rounds=9)
    record(refined_over_default=refined / default)
    assert refined <= 2 * default


def test_auto_costs_at_most_eight_times_the_default(interleaved, record, scene):
    default, auto = interleaved(lambda: run(scene), lambda: run(scene, method="auto"))
    record(auto_over_default=auto / default)
    assert auto <= 8 * default


@pytest.mark.parametrize("method", METHODS)
def test_each_method(interleaved, record, method):
    scene = simulate(frames=25, shape=(256, 256))
    default, seconds = interleaved(lambda: run(scene), lambda: run(scene, method=method), rounds=3)
    record(seconds=seconds, over_default=seconds / default)


def test_scaling_over_threads(interleaved, record, scene):
    counts = sorted({2**i for i in range(usable_cores().bit_length())} | {usable_cores()})
    times = interleaved(*(functools.partial(run, scene, threads=count) for count in counts), rounds=9)
    record(**{f"speed-up on {count}": times[0] / taken for count, taken in zip(counts, times, strict=True)})


def multiply_adds(lanes):
    """A kernel of nothing but independent fused multiply-adds: the processor's peak."""
    module = ir.Module(lanes)
    f = module.function("peak", "pi")
    out, count = f.arguments
    factor = out.load()
    chains = [f.variable((out + i * lanes).load()) for i in range(12)]
    with f.loop(0, count):
        for chain in chains:
            chain.store(chain.load() * factor + factor)
    for i, chain in enumerate(chains):
        (out + i * lanes).store(chain.load())
    return module


def test_the_fista_kernels_share_of_the_peak(interleaved, record, scene):
    backend = open_backend("cpu", threads=1)
    grids = Grids.of(Canvas.of(scene.frames.shape[1:], scene.optics).shape, scene.optics)
    engine, half, lanes = backend.engine(grids), np.full(grids.work, 0.5, np.float32), backend.kernels.lanes
    model, specimen = engine.prepare_model(PatternModel(half, half, 50)), engine.prepare_specimen(half)
    frames, values, peak = Buffer(8, *engine.band.shape), Buffer(12, lanes), compiler.Kernels(lanes, multiply_adds)
    frames.array[:] = 1
    fista, reference = interleaved(
        lambda: engine.estimate_patterns(model, specimen, frames),
        lambda: peak["peak"](values.address, 10**7),
        rounds=15,
    )
    # Four transforms a step, of the columns and of the rows inside the band, at the customary 5 n log2 n.
    (height, width), rows = grids.work, engine.band.inside[:, 0].sum()
    flops = 8 * (model.steps + 0.5) * 4 * 5 * width * (height * math.log2(height) + rows * math.log2(width))
    peak_rate = 10**7 * 12 * 2 * lanes / reference
    record(fista_gflops=flops / fista / 1e9, peak_gflops=peak_rate / 1e9, share=flops / fista / peak_rate)
