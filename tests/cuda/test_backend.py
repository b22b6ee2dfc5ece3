"""The whole cuda back end. These run on real hardware if there is any."""

import json

import numpy as np
import pytest
import tifffile

from pesims_gpu import Optics, reconstruct, reconstruct_file, reconstruct_movie, reconstruct_volume
from pesims_gpu.arrays import on_host
from pesims_gpu.backends.cuda import uploads
from pesims_gpu.backends.cuda.chunks import Chunks
from pesims_gpu.planning import memory, tiles
from pesims_gpu.simulation import Flaws, simulate, simulate_movie, simulate_volume
from tests.cuda.stacks import TINY, on, planned
from tests.support import FIXED, OPTICS, difference, pesims, small_scene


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
        {"method": "widefield"},
        {"method": "widefield-deconvolved"},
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


@pytest.mark.long
@pytest.mark.parametrize(("illumination", "frames", "light"), [("speckle", 20, "speckle"), ("fringes", 9, "waves")])
def test_auto_fits_each_light_on_a_real_device_and_matches_numpy(request, cupy, illumination, frames, light):
    if request.config.card is not None:
        pytest.skip("on the emulated card, test_throughput compares them")
    stack = small_scene(seed=5, shape=(43, 50), frames=frames, illumination=illumination, photons=5000).frames
    ours, expected = on("cuda", cupy.asarray(stack), method="auto"), on("numpy", stack, method="auto")
    assert ours.fit.light == expected.fit.light == light
    assert difference(ours.image.get(), expected.image) < 0.01


@pytest.mark.exhaustive
def test_a_volume_on_the_device_matches_the_cpus(cupy):
    series = simulate_volume(planes=3, shape=(40, 44))
    options = {"z_step_nm": 150, "refractive_index": 1.33, "offset": 100, "calibrate": False}
    ours, expected = (
        reconstruct_volume(series.frames, series.optics, backend=each, **options) for each in ("cuda", "cpu")
    )
    assert difference(ours.image, expected.image) < 0.01


@pytest.mark.long
@pytest.mark.parametrize(
    "known", [pytest.param(False, marks=pytest.mark.exhaustive), True], ids=["blind", "known patterns"]
)
def test_the_joint_fit_runs_on_the_device_and_matches_numpy(cupy, known):
    flaws = Flaws(aperture=0.85, drift_nm=(80, 0), haze=2)
    scene = small_scene(seed=5, photons=5000, distortion_nm=120, flaws=flaws)
    settings = {"method": "joint", "known_patterns": scene.patterns if known else None}
    ours, expected = on("cuda", cupy.asarray(scene.frames), **settings), on("numpy", scene.frames, **settings)
    assert ours.fit.terms == expected.fit.terms
    assert isinstance(ours.fit.residual_map, cupy.ndarray)
    assert difference(ours.image.get(), expected.image) < 0.01


@pytest.mark.long
@pytest.mark.parametrize("where", ["host", "device", "streamed"])
def test_defects_drift_and_the_aperture_are_each_corrected_once(cupy, where):
    flaws = Flaws(aperture=0.75, drift_nm=(150, 60))
    frames = small_scene(illumination="speckle", frames=48, shape=(100, 110), photons=3000, flaws=flaws).frames.copy()
    frames[:, 30, 40:43] = 40_000
    limit = 0.5 * planned(frames, OPTICS, 10**10).bytes if where == "streamed" else None
    ours = on("cuda", cupy.asarray(frames) if where == "device" else frames, memory_limit=limit)
    expected = on("numpy", frames)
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


def test_device_arrays_serve_as_patterns_psf_calibration_and_file_input(cupy, tmp_path):
    scene = small_scene(shape=(40, 44), frames=16)
    psf, dark = np.exp(-((np.indices((15, 15)) - 7) ** 2).sum(0) / 9.0), np.full((40, 44), 100.0)
    images = []
    for name, put in (("host", np.asarray), ("device", cupy.asarray)):
        optics = Optics(OPTICS.na, OPTICS.wavelength_nm, OPTICS.pixel_size_nm, psf=put(psf))
        given = {"known_patterns": put(scene.patterns), "offset": put(dark), "flat_field": put(dark)}
        images.append(on("cuda", scene.frames, optics, **given).image)
        stated = {"na": optics.na, "wavelength_nm": optics.wavelength_nm, "pixel_size_nm": optics.pixel_size_nm}
        reconstruct_file(put(scene.frames), tmp_path / f"{name}.ome.tif", psf=put(psf), **stated, **given)
        images.append(tifffile.imread(tmp_path / f"{name}.ome.tif"))
    assert max(difference(image, images[0]) for image in images) < 1e-5


def test_tf32_in_the_callers_program_changes_nothing_and_is_left_on(cupy):
    linalg, expected = cupy._core._routines_linalg, on("cuda").image
    before = linalg.get_compute_type("f")
    linalg.set_compute_type("f", linalg.COMPUTE_TYPE_TF32)
    try:
        assert np.array_equal(on("cuda").image, expected)
        assert linalg.get_compute_type("f") == linalg.COMPUTE_TYPE_TF32
    finally:
        linalg.set_compute_type("f", before)


@pytest.mark.parametrize("size", [1, 3, 7])
def test_the_image_does_not_depend_on_the_chunks(cupy, monkeypatch, size):
    expected = on("cuda", regularizers=FIXED, iterations=9).image
    monkeypatch.setattr(Chunks, "size", lambda *_: size)
    assert difference(on("cuda", regularizers=FIXED, iterations=9).image, expected) < 1e-5


@pytest.mark.long
def test_motion_under_a_scan_is_found_on_the_device(cupy):
    still, moving = (
        simulate_movie(time_points=1, illumination="spots", frames=25, shape=(64, 64), photons=2000, flow_nm=flow)
        for flow in (0, 200)
    )
    calibration = reconstruct(still.frames[0], still.optics, offset=100, method="auto", backend="cpu").calibration
    ours, expected = (
        reconstruct(moving.frames[0], moving.optics, method="linear", calibration=calibration, backend=each)
        for each in ("cuda", "cpu")
    )
    assert expected.fit.motion_map.max() > 0.5
    assert difference(ours.fit.motion_map, expected.fit.motion_map) < 0.01


@pytest.mark.long
def test_a_movie_on_the_device_matches_the_cpus(cupy):
    scene = simulate_movie(time_points=2, shape=(48, 48), photons=500, flow_nm=100)
    calibration = reconstruct_movie(scene.frames, scene.optics, offset=100, backend="cpu").calibration
    ours, expected = (
        reconstruct_movie(scene.frames, scene.optics, calibration=calibration, backend=each) for each in ("cuda", "cpu")
    )
    assert difference(ours.image, expected.image) < 0.01
