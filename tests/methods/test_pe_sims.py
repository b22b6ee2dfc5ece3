"""`reconstruct` from end to end."""

import dataclasses
import tracemalloc

import numpy as np
import pytest
import scipy.ndimage
from hypothesis import given
from hypothesis import strategies as st

from pesims_gpu import BackendError, InputError, Optics, Regularizers, Settings, SettingsError, reconstruct
from pesims_gpu.pesims import deconvolution
from pesims_gpu.planning import memory, tiles
from pesims_gpu.simulation import PAPER_OPTICS, simulate
from tests.plain import Plain
from tests.support import FIXED, OPTICS, difference, score, small_scene


def run(frames, optics=OPTICS, **settings):
    return reconstruct(frames, optics, **{"offset": 100, "backend": "cpu", **settings})


@pytest.mark.parametrize("method", ["pe-sims", "pe-sims-pr"])
def test_the_image_is_that_of_the_plain_implementation(method):
    scene = simulate(specimen="star", illumination="dmd", frames=25, shape=(97, 101), photons=None, periodic=True)
    plain = Plain((97, 101), PAPER_OPTICS.detection_cutoff)
    expected = plain.reconstruct(scene.frames - 100.0, **vars(FIXED), reassign=method == "pe-sims-pr")
    image = run(scene.frames, PAPER_OPTICS, method=method, regularizers=FIXED, borders="periodic").image
    assert np.corrcoef(image.ravel(), expected.ravel())[0, 1] > 0.995


@pytest.mark.parametrize(
    "optics", [OPTICS, Optics(1.4, 670, 100, excitation_nm=640), Optics(0.5, 460, 90, illumination_na=0.4)]
)
@pytest.mark.parametrize(("light", "frames"), [("spots", 36), ("dmd", 144), ("speckle", 150)])
def test_each_step_up_is_closer_to_the_specimen(optics, light, frames):
    scene = simulate(optics, illumination=light, frames=frames, shape=(80, 90), photons=3000, seed=frames)
    result = run(scene.frames, optics)
    images = (
        result.widefield,
        result.widefield_deconvolved,
        result.image,
        run(scene.frames, optics, method="refined").image,
    )
    scores = [score(image, scene) for image in images]
    assert scores == sorted(scores)
    assert scores[2] > scores[0] + 0.1
    assert result.warnings == ()


@given(
    height=st.integers(8, 70),
    width=st.integers(8, 70),
    count=st.integers(4, 9),
    pixel=st.sampled_from([30, 50, 80, 200]),
    method=st.sampled_from(["pe-sims-pr", "refined"]),
    borders=st.sampled_from(["open", "periodic"]),
)
def test_any_size_gives_an_image_of_the_field_in_counts(height, width, count, pixel, method, borders):
    optics = Optics(1.2, 520, pixel)
    frames = simulate(optics, illumination="speckle", frames=count, shape=(height, width)).frames
    frames.flags.writeable = False
    result = run(frames, optics, method=method, borders=borders, keep_patterns=True)
    factor = round(pixel / result.pixel_size_nm)
    assert result.pixel_size_nm <= optics.resolution_nm / 4
    assert result.image.shape == result.widefield.shape == result.shading.shape == (height * factor, width * factor)
    assert (result.image.dtype, result.patterns.shape) == (np.float32, frames.shape)
    assert result.image.min() >= 0
    # The refined image is matched to the widefield where that is bright, not in total.
    assert result.image.mean() == pytest.approx(frames.mean() - 100, rel=0.25 if method == "refined" else 0.01)
    assert np.isfinite(result.image).all()


def test_the_first_samples_of_a_finer_grid_and_the_camera_coincide():
    """A point is pulled towards the nearest spot of the scan, so the test averages over points across a step."""
    optics, errors = Optics(1.2, 520, 90), []
    for place in [(30 + step, 62 + step) for step in range(4)]:
        point = np.zeros((80, 100))
        point[place] = 1
        result = run(simulate(optics, specimen=point, shape=(40, 50), photons=None).frames, optics)
        errors.append(np.subtract(scipy.ndimage.center_of_mass(result.image**2), place))
    assert np.mean(errors, axis=0) == pytest.approx((0, 0), abs=0.1)


@pytest.mark.parametrize("method", ["pe-sims-pr", "refined"])
def test_back_ends_and_precisions_agree_and_reruns_give_the_same_bits(method):
    frames = small_scene().frames
    exact = run(frames, method=method, backend="numpy", precision="float64").image
    images = [run(frames, method=method, threads=threads).image for threads in (1, 2, 5)]
    assert exact.dtype == np.float64
    assert difference(run(frames, method=method, backend="numpy").image, exact) < 3e-4
    assert difference(images[0], exact) < 1e-3
    assert all(np.array_equal(image, images[0]) for image in images)


def test_periodic_borders_make_the_image_follow_a_roll():
    frames = small_scene(periodic=True, illumination="speckle", shape=(61, 67)).frames
    still, moved = (
        run(each, regularizers=FIXED, borders="periodic").image for each in (frames, np.roll(frames, (20, 31), (1, 2)))
    )
    assert np.corrcoef(np.roll(still, (20, 31), (0, 1)).ravel(), moved.ravel())[0, 1] > 0.998


def test_a_small_xi_does_not_ring_from_the_borders(monkeypatch):
    optics, sharp = PAPER_OPTICS, Regularizers(1e-3, 1e-3, 1e-6, 0.1)
    frames = simulate(optics, shape=(200, 200), photons=None, seed=3).frames
    whole = run(frames, optics, regularizers=sharp).image[50:150, 50:150]

    def loss_from_cropping():
        return (
            1
            - np.corrcoef(whole.ravel(), run(frames[:, 50:150, 50:150], optics, regularizers=sharp).image.ravel())[0, 1]
        )

    mended = loss_from_cropping()
    monkeypatch.setattr(deconvolution, "mend_borders", lambda context, image: image)  # mirror padding alone
    assert mended < min(0.05, loss_from_cropping() / 3)


def test_estimated_patterns_follow_the_true_ones_and_known_ones_do_better():
    scene = small_scene(frames=36, photons=5000)
    result = run(scene.frames, keep_patterns=True)
    bright = result.widefield > np.median(result.widefield)
    assert np.corrcoef(result.patterns[:, bright].ravel(), scene.patterns[:, bright].ravel())[0, 1] > 0.8
    known = run(scene.frames, known_patterns=scene.patterns)
    assert score(known.image, scene) > score(result.image, scene)
    twice_as_fine = 7 * scene.patterns.repeat(2, 1).repeat(2, 2) + 50
    assert difference(run(scene.frames, known_patterns=twice_as_fine).image, known.image) < 1e-3


@pytest.mark.parametrize("method", ["pe-sims-pr", "refined", "s-sofi"])
@pytest.mark.parametrize("light", ["spots", "speckle"])
def test_tiles_leave_no_seam(monkeypatch, method, light):
    frames = small_scene(shape=(330, 350), frames=36, illumination=light).frames
    whole = run(frames, method=method)
    monkeypatch.setattr(memory, "LONGEST_TILE", 1.4 * tiles.SHORTEST_TILE)
    tiled = run(frames, method=method, regularizers=whole.settings.regularizers)
    assert (whole.measurements["tiles"], tiled.measurements["tiles"]) == (1, 9)
    assert np.corrcoef(whole.image.ravel(), tiled.image.ravel())[0, 1] > 0.999
    error = (whole.image - tiled.image)[12:-12, 12:-12] / whole.image.std()
    for profile in (np.sqrt((error**2).mean(axis)) for axis in (0, 1)):
        assert profile.max() < max(3 * np.median(profile), 0.02)


def peak_memory(frames, **settings):
    tracemalloc.start()
    try:
        run(frames, iterations=3, **settings)
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


@pytest.mark.long
@pytest.mark.parametrize("backend", ["cpu", "numpy"])
def test_working_memory_grows_only_by_a_subsample_of_each_frame(backend):
    frames = small_scene(shape=(128, 128)).frames
    few, many = (peak_memory(np.tile(frames, (times, 1, 1)), backend=backend, threads=1) for times in (30, 150))
    assert many - few < 8000 * (150 - 30) * len(frames)  # each frame has 32,768 bytes


@pytest.mark.parametrize("settings", [{}, {"method": "refined"}, {"backend": "numpy", "equalize": "flicker"}])
def test_a_memory_limit_is_kept_by_tiling_or_refused_with_the_need(settings):
    frames = np.tile(small_scene(shape=(128, 128)).frames[:8], (1, 5, 5))
    with pytest.raises(BackendError, match=r"needs \d+ MB.*allow (\d+) MB") as refusal:
        run(frames, memory_limit="5MB", threads=2, **settings)
    limit = 1e6 * int(str(refusal.value).split("allow ")[1].split()[0])
    assert peak_memory(frames, memory_limit=limit, threads=2, **settings) < 0.75 * limit


@pytest.mark.long
@pytest.mark.parametrize("backend", ["cpu", "numpy"])
def test_tiles_refined_side_by_side_give_the_same_bits_within_the_planned_memory(backend, monkeypatch):
    monkeypatch.setattr(memory, "LONGEST_TILE", 40.0)
    frames = np.tile(small_scene(shape=(128, 128)).frames[:8], (1, 3, 3))
    settings = {"method": "refined", "backend": backend}
    np.testing.assert_array_equal(*(run(frames, iterations=3, threads=n, **settings).image for n in (1, 8)))
    plan = next(memory.Workload(frames.shape, frames.dtype, OPTICS, Settings(threads=8, **settings), False).plans())
    assert len(plan.tiles) >= 8
    assert peak_memory(frames, threads=8, memory_limit="4GB", **settings) < plan.bytes


def test_lazy_arrays_give_the_same_image(tmp_path):
    import dask.array
    import zarr

    frames = small_scene().frames
    np.save(tmp_path / "a.npy", frames)
    for lazy in (
        np.load(tmp_path / "a.npy", mmap_mode="r"),
        zarr.array(frames),
        dask.array.from_array(frames, 7),
        list(frames),
        np.asfortranarray(frames),
    ):
        assert difference(run(lazy).image, run(frames).image) < 1e-5


def spoiled(value):
    frames = small_scene().frames.astype(np.float32)
    frames[3, 5, 7] = value
    return frames


@pytest.mark.parametrize("backend", ["cpu", "numpy"])
@pytest.mark.parametrize(
    ("make", "settings", "message"),
    [
        (lambda f: f[:2], {}, "too few frames"),
        (lambda f: f[0], {}, "frames, y, x"),
        (lambda f: f[:, :3], {}, "at least 8 x 8"),
        (lambda f: f * 1j, {}, "real camera counts"),
        (lambda f: [f[0], f[1, 1:], f[2], f[3]], {}, "differ in size"),
        (lambda f: spoiled(np.nan), {"repair": False}, "frame 3.*NaN"),
        (lambda f: spoiled(-np.inf), {"repair": False}, "frame 3.*infinity"),
        (lambda f: f * 1e20, {}, "not camera counts"),
        (lambda f: f[[0] * 9], {}, "do not vary"),
        (lambda f: 0 * f, {"offset": 0}, "do not vary"),
        (lambda f: f, {"offset": 5000}, r"offset \(5000\) lies above the signal"),
        (lambda f: f, {"known_patterns": np.ones((5, 64, 72))}, "one pattern per frame"),
    ],
)
def test_bad_frames_are_named(backend, make, settings, message):
    with pytest.raises(InputError, match=message):
        run(make(small_scene().frames), backend=backend, **settings)


@pytest.mark.parametrize(
    ("attempt", "message"),
    [
        (lambda f: Optics(1.2, 520, 0.065), "did you mean 65"),
        (lambda f: Optics(1.2, 0.52, 65), "did you mean 520"),
        (lambda f: Optics(1.2, 520, 6500), "divided by the magnification"),
        (lambda f: Optics(1.4, 600, 5.2), "at the sample"),
        (lambda f: Optics(1.2, 520, None), "no default"),
        (lambda f: Optics(60, 520, 65), "numerical aperture"),
        (lambda f: Regularizers(xi=0), "positive"),
        (lambda f: Regularizers(xi=float("nan")), "positive"),
        (lambda f: run(f, None), "optics are missing"),
        (lambda f: run(f, methd="refined"), "did you mean 'method'"),
        (lambda f: run(f, method="pesims"), "did you mean 'pe-sims'"),
        (lambda f: run(f, precision="float64"), "numpy back end"),
        (lambda f: run(f, threads=0), "whole number"),
        (lambda f: run(f, memory_limit="lots"), "like 2GB"),
        (lambda f: run(f, offset=np.zeros((5, 5))), "crop both alike"),
        (lambda f: run(f, offset=float("nan")), "NaN"),
        (lambda f: run(f, flat_field=np.eye(64, 72), repair=False), "image that is bright"),
    ],
)
def test_bad_settings_are_named_with_their_cure(attempt, message):
    with pytest.raises(SettingsError, match=message):
        attempt(small_scene().frames)


def test_the_result_says_what_was_done_and_passing_it_back_repeats_it():
    steps = []
    result = reconstruct(small_scene().frames, OPTICS, offset=100, progress=steps.append)
    assert None not in dataclasses.astuple(result.settings.regularizers)
    assert result.timings["pattern estimation"] > 0
    assert steps == sorted(steps)
    assert steps[-1] == 1
    assert np.array_equal(reconstruct(small_scene().frames, OPTICS, **vars(result.settings)).image, result.image)
