"""The card's memory: estimates, limits, and running out."""

import dataclasses
import gc

import numpy as np
import pytest

from pesims_gpu import BackendError, Optics, Reconstructor, Settings, reconstruct_volume
from pesims_gpu.backends.cuda import probe
from pesims_gpu.backends.cuda.backend import CudaBackend
from pesims_gpu.pipeline.executor import Executor
from pesims_gpu.planning import boxes
from pesims_gpu.simulation import simulate, simulate_volume
from pesims_gpu.volume import assembly
from tests.cuda.stacks import TINY, on, planned
from tests.support import FIXED, OPTICS, difference, small_scene


@pytest.fixture
def unreserved(monkeypatch):
    monkeypatch.setattr(CudaBackend, "reserve", lambda *_: None)


def peak_in_use(action):
    class Watcher(probe.import_cupy().cuda.MemoryHook):
        name, used, peak = "watcher", 0, 0

        def malloc_postprocess(self, mem_size, **_):
            self.used += mem_size
            self.peak = max(self.peak, self.used)

        def free_postprocess(self, mem_size, **_):
            self.used -= mem_size

    with Watcher() as watcher:
        action()
    return watcher.peak


@pytest.mark.long
@pytest.mark.parametrize(
    ("shape", "pixel", "settings"),
    [
        ((64, 96, 96), 54, {}),
        ((9, 200, 160), 54, {}),
        ((25, 120, 120), 110, {}),
        ((200, 64, 64), 54, {}),
        ((16, 128, 128), 54, {"method": "refined"}),
        ((40, 80, 80), 90, {"keep_patterns": True}),
        ((30, 40, 1200), 70, {}),
        ((6, 200, 200), 110, {}),
    ],
)
def test_the_estimate_is_at_least_the_peak_and_within_a_quarter_of_it(card, unreserved, shape, pixel, settings):
    optics = Optics(0.8, 605, pixel)
    frames = simulate(optics, illumination="speckle", frames=shape[0], shape=shape[1:]).frames
    frames[:, 5, 5] = 60_000  # repairing a hot pixel must not cost a copy of the stack
    peak = peak_in_use(lambda: on("cuda", frames, optics, iterations=2, **settings))
    assert peak <= planned(frames, optics, 8 << 30, **settings).bytes <= 1.25 * peak


@pytest.mark.long
@pytest.mark.parametrize("share", [1, 0.7, 0.4])
def test_a_limit_holds_for_all_that_the_driver_gives_stack_after_stack(card, share):
    frames = np.tile(TINY, (6, 2, 1))
    limit = share * planned(frames, OPTICS, 8 << 30).bytes
    with Reconstructor(OPTICS, offset=100, backend="cuda", iterations=2, memory_limit=limit) as reconstructor:
        images = [reconstructor.reconstruct(frames).image for _ in range(3)]
    assert 0.5 * limit < card.most_added <= limit
    assert difference(images[2], on("numpy", frames, iterations=2).image) < 1e-3


def test_the_joint_fit_keeps_a_stack_on_the_card_only_if_no_tile_must_shrink_for_it():
    frames = np.broadcast_to(np.uint16(0), (25, 2048, 2048))
    ample = planned(frames, OPTICS, 10**11, method="joint")
    tight = planned(frames, OPTICS, 10**11, method="joint", memory_limit=ample.bytes - 1)
    assert (ample.resident, tight.resident) == (True, False)
    assert (tight.longest_tile, tight.bytes) == (ample.longest_tile, ample.bytes - frames.nbytes)


@pytest.mark.long
def test_the_joint_fit_keeps_to_a_limit(card):
    scene = small_scene(seed=5, shape=(44, 200), frames=16)
    limit = planned(scene.frames, OPTICS, 10**10, method="joint").bytes
    ours = on("cuda", scene.frames, method="joint", memory_limit=limit).image
    assert card.most_added <= limit
    assert difference(ours, on("cpu", scene.frames, method="joint").image) < 0.1


@pytest.mark.parametrize("fault", ["pool", "cuFFT", "cuBLAS", "driver"])
def test_a_lack_of_memory_anywhere_halves_the_batch_and_carries_on(card, unreserved, monkeypatch, fault):
    settings = {"offset": 100, "backend": "cuda", "regularizers": FIXED, "iterations": 4}
    expected = on("numpy", regularizers=FIXED, iterations=4).image
    peak = peak_in_use(lambda: on("cuda", regularizers=FIXED, iterations=4))
    with Reconstructor(OPTICS, **settings) as reconstructor:
        reconstructor.reconstruct(TINY[:4, :20])
        faults = {"pool": {"capacity": 0.9 * peak}, "cuFFT": {"largest_plan": 8}, "cuBLAS": {"failing_products": 1}}
        card.reset(devices=1, **faults.get(fault, {}))
        if fault == "driver":  # as when a kernel is loaded into a full card
            errors, really = [probe.import_cupy().cuda.driver.CUDADriverError(2)], CudaBackend.engine

            def engine(self, grids):
                if errors:
                    raise errors.pop()
                return really(self, grids)

            monkeypatch.setattr(CudaBackend, "engine", engine)
        assert difference(reconstructor.reconstruct(TINY).image, expected) < 1e-3
    last = len(card.log) - card.log[::-1].index("fista_start") - 2
    assert card.log[last][0] <= 8  # of 16 before


def test_too_little_memory_for_any_batch_is_an_error(card):
    card.capacity = 60_000
    with pytest.raises(BackendError, match="ran out of memory"):
        on("cuda")


@pytest.mark.exhaustive
def test_a_failed_allocation_anywhere_is_survived(card, unreserved):
    expected = on("cuda", TINY[:12], iterations=3).image
    for allocation in np.linspace(12, card.counts["allocations"] - 1, 8).astype(int):
        card.reset(devices=1, failing_allocation=allocation)
        assert difference(on("cuda", TINY[:12], iterations=3).image, expected) < 1e-3


def test_a_run_of_mixed_sizes_does_not_grow_and_results_belong_to_the_caller(card):
    settings, held, before = Settings(offset=100, backend="cuda", iterations=2), [], card.in_use
    gc.disable()  # device memory must not wait for the collector
    try:
        with Executor() as executor:
            for side in (40, 20, 33, 40, 20, 33):
                executor.reconstruct(TINY[:8, :side], OPTICS, settings)
                held.append(card.in_use)
            assert held[:3] == held[3:]
            result = executor.reconstruct(probe.import_cupy().asarray(TINY[:8]), OPTICS, settings)
    finally:
        gc.enable()
    assert card.in_use - before < 6 * (result.image.nbytes + 512)


def test_a_plan_that_wants_eight_times_its_data_is_split(card):
    card.work_areas, images = 8, np.random.default_rng(0).random((32, 64, 64))
    with probe.open_cuda(0) as backend, backend.active():
        spectra = backend.download(backend.rfft2(backend.upload(images)))
        assert sum(plan.work_area.mem.size for plan in backend._plans.values() if plan) <= 8 * images.size
    assert difference(abs(spectra), abs(np.fft.rfft2(images, norm="forward"))) < 1e-5


def volume_on(backend, series):
    return reconstruct_volume(
        series.frames, series.optics, z_step_nm=150, refractive_index=1.33, offset=100, calibrate=False, backend=backend
    )


@pytest.mark.long
def test_a_box_stays_within_its_plan_and_shrinks_if_the_memory_runs_out(card, unreserved, monkeypatch):
    series, solve, boxes_seen = simulate_volume(planes=3, shape=(40, 96)), assembly._solve, []

    def watched(backend, gathered, model, block, *rest):
        if not boxes_seen:
            boxes_seen.append(block)
            raise probe.import_cupy().cuda.memory.OutOfMemoryError(1, 1)
        backend.release()
        card.reset(devices=1)
        parts = solve(backend, gathered, model, block, *rest)
        assert (
            0.6 < card.most_added / (boxes.ON_A_GPU * boxes.box_bytes(block, series.optics, model.focus.reach, 4)) < 1
        )
        boxes_seen.append(block)
        return parts

    expected = volume_on("cpu", series).image
    monkeypatch.setattr(assembly, "_solve", watched)
    monkeypatch.setattr(assembly, "SMALLER", 0.9)
    assert (
        difference(volume_on("cuda", series).image, expected) < 0.2
    )  # three planes say little, and their boxes differ
    assert boxes_seen[1][2].length < boxes_seen[0][2].length


@pytest.mark.exhaustive
def test_a_volume_of_sections_keeps_its_plans_from_plane_to_plane(card, monkeypatch):
    releases, release = [], CudaBackend.release
    monkeypatch.setattr(CudaBackend, "release", lambda self: releases.append(1) or release(self))
    series, counts = simulate_volume(planes=4, shape=(32, 32), illumination="speckle", frames=12), []
    for planes in (2, 4):
        releases.clear()
        volume_on("cuda", dataclasses.replace(series, frames=series.frames[:planes]))
        counts.append(len(releases))
    assert counts[1] <= counts[0]
