"""The whole cuda back end. Tests that take `cupy` also run on real hardware; those that take `gpu` count."""

import gc
import itertools
import json
import sys

import numpy as np
import pytest

from pesims_gpu import BackendError, Optics, Regularizers, Settings, reconstruct
from pesims_gpu.arrays import on_host
from pesims_gpu.backends.cuda import uploads
from pesims_gpu.backends.recurrence import shortened
from pesims_gpu.executor import Executor
from pesims_gpu.planning import budget, memory, tiles
from pesims_gpu.simulation import Flaws, simulate
from tests.cuda.emulation import runtime
from tests.support import FIXED, OPTICS, difference, pesims, small_scene

TINY = simulate(OPTICS, illumination="speckle", frames=31, shape=(43, 50)).frames


def on(backend, frames=TINY, optics=OPTICS, **settings):
    return reconstruct(frames, optics, backend=backend, **{"offset": 100, **settings})


def planned(frames, optics, free, **settings):
    workload = memory.Workload(frames.shape, frames.dtype, optics, Settings(backend="cuda", **settings), gpu=True)
    return next(budget.plans_that_fit(workload, free))


@pytest.mark.parametrize(
    "settings",
    [
        {},
        {"method": "pe-sims", "borders": "periodic", "pattern_covariance": "measured", "keep_patterns": True},
        {"method": "refined"},
        {
            "equalize": "bleaching",
            "offset": np.full((43, 50), 100.0),
            "flat_field": np.linspace(1, 2, 2150).reshape(43, 50),
        },
        {"method": "s-sofi"},
        {"method": "blind-sim", "iterations": 5},
    ],
    ids=lambda settings: settings.get("method", "corrected" if settings else "default"),
)
def test_cuda_matches_numpy(cupy, settings):
    ours, expected = on("cuda", **settings), on("numpy", **settings)
    assert (ours.settings.backend, type(ours.image), ours.image.dtype) == ("cuda", np.ndarray, np.float32)
    for name in ("image", "widefield", "widefield_deconvolved", "covariance", "shading", "patterns"):
        if getattr(expected, name) is not None:
            assert difference(getattr(ours, name), getattr(expected, name)) < 1e-3, name
    assert [each.code for each in ours.warnings] == [each.code for each in expected.warnings]


@pytest.mark.parametrize("method", ["pe-sims-pr", "refined", "msim"])
def test_cuda_matches_numpy_on_a_scan_with_a_hot_pixel_and_measured_optics(cupy, method):
    scene = simulate(Optics(1.2, 520, 70, excitation_nm=488), specimen="star", frames=16, shape=(48, 56))
    frames = scene.frames.copy()
    frames[:, 7, 9] = 30_000
    psf = np.exp(-((np.indices((15, 15)) - 7) ** 2).sum(0) / 3.5)
    optics, known = Optics(1.2, 520, 70, excitation_nm=488, psf=psf), None if method == "refined" else scene.patterns
    ours, expected = (on(backend, frames, optics, method=method, known_patterns=known) for backend in ("cuda", "numpy"))
    assert ours.measurements["hot_pixels"] == 1
    assert difference(ours.image, expected.image) < 1e-3


@pytest.mark.parametrize("known", [False, True], ids=["blind", "known patterns"])
def test_the_joint_fit_runs_on_the_device_and_matches_numpy(cupy, known):
    flaws = Flaws(aperture=0.85, drift_nm=(80, 0), haze=2)
    scene = small_scene(seed=5, photons=5000, distortion_nm=120, flaws=flaws)
    settings = {"method": "joint", "known_patterns": scene.patterns if known else None}
    ours, expected = on("cuda", cupy.asarray(scene.frames), **settings), on("numpy", scene.frames, **settings)
    assert ours.fit.terms == expected.fit.terms
    assert isinstance(ours.fit.residual_map, cupy.ndarray)
    assert difference(ours.image.get(), expected.image) < 0.01


def test_the_joint_fit_keeps_to_a_limit_on_the_device(gpu):
    scene = small_scene(seed=5, shape=(60, 330), frames=16)
    limit = 0.9 * planned(scene.frames, OPTICS, 10**10, method="joint").bytes
    assert (
        difference(
            on("cuda", scene.frames, method="joint", memory_limit=limit).image,
            on("cpu", scene.frames, method="joint").image,
        )
        < 0.1
    )
    assert gpu.peak <= limit
    assert gpu.counts["double precision arrays"] == 0


@pytest.mark.parametrize("where", ["host", "device", "streamed"])
def test_defects_drift_and_the_aperture_are_each_corrected_once(cupy, where):
    flaws = Flaws(aperture=0.75, drift_nm=(150, 60))
    frames = small_scene(illumination="speckle", frames=48, shape=(100, 110), photons=3000, flaws=flaws).frames.copy()
    frames[:, 30, 40:43] = 40_000
    limit = 0.5 * planned(frames, OPTICS, 10**10).bytes if where == "streamed" else None
    ours, expected = (
        on("cuda", cupy.asarray(frames) if where == "device" else frames, memory_limit=limit),
        on("numpy", frames),
    )
    assert all(ours.measurements[name] not in (0, 1) for name in ("hot_pixels", "aperture", "corrected_drift_nm"))
    assert difference(on_host(ours.image), expected.image) < 2e-3


@pytest.mark.parametrize("dtype", ["u1", ">u2", "i4", "f2", "f8"])
def test_any_real_type_and_any_strides_are_taken(cupy, dtype):
    frames = (TINY[:8] // 5).astype(dtype).transpose(0, 2, 1)[:, ::-1]
    settings = {"offset": 20, "regularizers": FIXED, "iterations": 8}
    assert difference(on("cuda", frames, **settings).image, on("numpy", frames, **settings).image) < 1e-3


def test_tiles_and_streamed_batches_match_numpy(cupy, monkeypatch):
    monkeypatch.setattr(memory, "LONGEST_TILE", tiles.SHORTEST_TILE)
    monkeypatch.setattr(uploads, "PINNED_BYTES", 40_000)
    frames = simulate(OPTICS, illumination="speckle", frames=13, shape=(24, 200)).frames
    limit = planned(frames, OPTICS, 10**9).bytes - 1
    while planned(frames, OPTICS, 10**9, memory_limit=limit).resident:
        limit *= 0.98
    ours = on("cuda", frames, memory_limit=limit)
    assert ours.measurements["tiles"] > 1
    assert difference(ours.image, on("numpy", frames).image) < 1e-3


def test_a_device_array_stays_on_the_device_and_is_not_changed(cupy):
    frames = cupy.asarray(TINY)
    result = on("auto", frames)
    assert isinstance(result.image, cupy.ndarray)
    assert np.array_equal(frames.get(), TINY)
    assert np.array_equal(result.image.get(), on("cuda").image)
    assert isinstance(on("numpy", frames).image, np.ndarray)


def test_doctor_bench_and_report_use_the_gpu(cupy, tmp_path):
    status = {each["backend"]: each["status"] for each in json.loads(pesims("doctor", "--json").out)["backends"]}
    assert status == {"numpy": "ok", "cpu": "ok", "cuda": "ok"}
    rows = json.loads(pesims("bench", "--json", "--frames", 6, "--size", 40, "--repeats", 1).out)["backends"]
    assert rows[2]["backend"] == "cuda"
    assert rows[2]["difference_from_numpy"] < 1e-3
    np.save(tmp_path / "in.npy", TINY)
    run = pesims("reconstruct", tmp_path / "in.npy", "-o", tmp_path / "out.ome.tif", "--report", optics=True)
    assert "Back end: cuda on GPU 0" in run.out
    assert "Back end: cuda" in pesims("batch", tmp_path / "in.npy", "-o", tmp_path, "--devices", 0, optics=True).err
    assert "Convergence" in (tmp_path / "out.html").read_text()


def test_frames_go_up_once_in_their_own_type_and_only_results_come_down(gpu):
    down = []
    for frames in (TINY, np.tile(TINY, (3, 1, 1))):
        gpu.reset()
        on("cuda", frames)
        assert gpu.counts["frame bytes up"] == frames.nbytes
        assert {detail for kind, detail, _ in gpu.log if kind == "frame bytes up"} == {"uint16"}
        assert gpu.counts["double precision arrays"] == 0
        down.append(
            (gpu.counts["bytes down"] - 8 * len(frames), gpu.counts["waits"])
        )  # less two brightnesses per frame
    assert down[0] == down[1]


def test_a_fista_step_is_four_transforms_and_four_launches_for_the_whole_batch(gpu):
    on("cuda")
    ends = [i for i, (_, detail, _) in enumerate(gpu.log) if detail in ("fista_start", "fista_update")]
    assert len(ends) == len(shortened(50).steps) + 1
    for before, after in itertools.pairwise(ends):
        step = gpu.log[before + 1 : after + 1]
        assert [kind for kind, _, _ in step] == ["transforms", "launches"] * 4  # so no wait and no copy either
        assert {detail[0] for _, detail, _ in step[::2]} == {(len(TINY) + 1) // 2}
        assert gpu.log[before][2] == gpu.log[after][2], "something was allocated"


def test_streamed_uploads_do_not_wait_for_compute(gpu):
    limit = planned(TINY, OPTICS, 10**9).bytes * 0.6
    on("cuda", memory_limit=limit)
    kinds = [
        kind for kind, detail, _ in gpu.log if kind in ("waits", "frame bytes up") or detail == "shifted_covariance"
    ]
    second_pass = kinds[kinds.index("launches") : len(kinds) - kinds[::-1].index("launches")]
    assert second_pass.count("frame bytes up") >= 2
    assert "waits" not in second_pass
    assert gpu.peak <= limit


@pytest.mark.parametrize(
    ("shape", "pixel", "settings", "share"),
    [
        ((64, 96, 96), 54, {}, 1),
        ((9, 200, 160), 54, {}, 1),
        ((25, 120, 120), 110, {}, 1),
        ((200, 64, 64), 54, {}, 0.4),
        ((16, 128, 128), 54, {"method": "refined"}, 1),
        ((40, 80, 80), 90, {"keep_patterns": True}, 1),
        ((30, 40, 1200), 70, {}, 1),
    ],
)
def test_the_memory_estimate_is_at_least_the_peak_and_within_a_quarter_of_it(gpu, shape, pixel, settings, share):
    optics = Optics(0.8, 605, pixel)
    frames = simulate(optics, illumination="speckle", frames=shape[0], shape=shape[1:]).frames
    frames[:, 5, 5] = 60_000  # repairing a hot pixel must not cost a copy of the stack
    settings = settings | {"iterations": 2, "memory_limit": share * planned(frames, optics, 8 << 30, **settings).bytes}
    on("cuda", frames, optics, **settings)
    assert gpu.peak <= planned(frames, optics, 8 << 30, **settings).bytes <= 1.25 * gpu.peak


def batch_sizes(gpu):
    return [
        detail[0]
        for kind, detail, _ in gpu.log
        if kind == "plans" and detail[1:] == planned(TINY, OPTICS, 10**9).grids.work
    ]


def test_running_out_of_memory_halves_the_batch_and_carries_on(gpu):
    expected = on("cuda", regularizers=FIXED).image
    peak = gpu.peak
    gpu.reset()
    gpu.capacity = int(0.9 * peak)  # while it goes on reporting plenty
    assert difference(on("cuda", regularizers=FIXED).image, expected) < 1e-5
    assert [pairs for pairs in batch_sizes(gpu) if pairs > 1][-1] == 8  # of 16 before

    gpu.reset()
    gpu.plan_error = lambda shape: runtime.CuFFTError(2) if shape[0] > 6 else None
    assert difference(on("cuda", regularizers=FIXED).image, expected) < 1e-5

    gpu.reset()
    gpu.capacity = peak // 20
    with pytest.raises(BackendError, match="ran out of memory"):
        on("cuda")


def test_a_failed_allocation_anywhere_is_survived(gpu):
    expected = on("cuda", TINY[:12], iterations=3).image
    for allocation in np.linspace(20, gpu.counts["allocations"] - 1, 8).astype(int):
        gpu.reset()
        gpu.fail_at_allocation = allocation
        assert difference(on("cuda", TINY[:12], iterations=3).image, expected) < 1e-3


def test_a_run_of_mixed_sizes_reuses_plans_and_does_not_grow(gpu):
    settings, held = Settings(offset=100, backend="cuda", iterations=2), []
    gc.disable()  # device memory must not wait for the collector
    try:
        with Executor() as executor:
            for side in (40, 20, 33, 40, 20, 33, 40):
                executor.reconstruct(TINY[:8, :side], OPTICS, settings)
                held.append(gpu.in_use)
            plans = gpu.counts["plans"]
            executor.reconstruct(TINY[8:16, :40], OPTICS, settings)
            assert gpu.counts["plans"] == plans
    finally:
        gc.enable()
    assert held[:3] == held[3:6]
    assert gpu.in_use == 0


def test_the_chosen_device_does_the_work(gpu):
    gpu.devices = 2
    assert on("auto", TINY[:6], device=1, iterations=2).device.startswith("GPU 1")
    with pytest.raises(BackendError, match="no GPU 2"):
        on("cuda", device=2)


def test_the_self_check_runs_once_and_a_mismatch_stops_all_work(gpu, tmp_path, monkeypatch):
    monkeypatch.setenv("PESIMS_CACHE_DIR", str(tmp_path))

    def miscalculate(name, values):
        if name == "shifted_covariance":
            values[-2][:, ::5] *= 1.05

    gpu.corrupt = miscalculate
    for backend in ("cuda", "auto"):
        with pytest.raises(BackendError, match="failed its self-check"):
            on(backend)
    assert sum(detail == "fista_start" for _, detail, _ in gpu.log) == 1
    assert pesims("doctor", check=False).code == 1

    gpu.corrupt, gpu.driver = None, 13010  # a new driver is checked anew
    assert on("cuda", TINY[:6], iterations=2).settings.backend == "cuda"


@pytest.mark.parametrize(
    ("fault", "message"),
    [
        ("no cupy", r"CuPy is not installed.*cuda12"),
        ("no driver", "no NVIDIA driver"),
        ("old driver", r"CUDA 12\.2.*update the driver"),
        ("no device", "sees no GPU"),
        ("no cufft", r"library is missing.*libcufft.*pip install"),
    ],
)
def test_cuda_never_falls_back_and_auto_says_why_it_did(gpu, monkeypatch, fault, message):
    if fault == "no cupy":
        monkeypatch.setitem(sys.modules, "cupy", None)
    elif fault == "no cufft":
        gpu.plan_error = lambda shape: ImportError("libcufft.so.12: cannot open shared object file")
    else:
        gpu.driver = {"no driver": 0, "old driver": 12020}.get(fault, 13000)
        gpu.device_error = runtime.CUDARuntimeError(100 if fault == "no device" else 35)
    with pytest.raises(BackendError, match=message) as raised:
        on("cuda")
    result = on("auto", small_scene().frames, regularizers=Regularizers(xi=1e-3))
    assert (result.settings.backend, result.backend_reason) == ("cpu", str(raised.value))
