"""The joint fit under light that is new in each frame. None is a scene that its constants were set on."""

import functools
import tracemalloc

import numpy as np
import pytest

from pesims_gpu import Optics, Reconstructor, open_dataset, reconstruct, reconstruct_file
from pesims_gpu.optics import pupil
from pesims_gpu.simulation import Flaws, simulate
from pesims_gpu.simulation.flaws import detection
from pesims_gpu.simulation.slide import Slide
from tests.support import OPTICS, OPTIONS, band_score, codes, difference, small_scene

run = functools.partial(reconstruct, optics=OPTICS, offset=100, method="auto")
SPECKLE = {"seed": 41, "illumination": "speckle", "shape": (90, 100), "frames": 48, "photons": 2000}


@functools.cache
def fitted(**keywords):
    scene = small_scene(**SPECKLE | keywords)
    return scene, run(scene.frames)


def test_a_thin_haze_is_not_taken_up_by_the_specimen():
    scene = small_scene(illumination="speckle", frames=48, shape=(80, 80), photons=10000, flaws=Flaws(haze=0.5))
    assert run(scene.frames).fit.haze == pytest.approx(1 / 3, abs=0.1)


@pytest.mark.parametrize(
    ("flaws", "term"),
    [
        (None, None),
        (Flaws(aperture=0.75), "optics"),
        (Flaws(drift_nm=(-120, 150)), "drift"),
        (Flaws(haze=2), "haze"),
        (Flaws(flicker=0.1, unevenness=8), None),
    ],
    ids=["ideal", "aperture", "drift", "haze", "flicker"],
)
def test_each_flaw_is_fitted_and_the_image_beats_the_refined_one(flaws, term):
    scene, result = fitted(flaws=flaws) if flaws else fitted()
    assert (result.settings.method, result.fit.light, result.warnings) == ("joint", "speckle", ())
    assert term in (None, *result.fit.terms)
    assert result.image.min() >= 0
    assert band_score(result.image, scene) > band_score(run(scene.frames, method="refined").image, scene) + 0.03


def test_the_psf_is_the_true_one():
    fit = fitted(flaws=Flaws(aperture=0.75))[1].fit
    true = pupil.psf(np.r_[0.75, pupil.IDEAL[1:]], OPTICS, len(fit.psf), 1)
    assert difference(fit.psf, true) < 0.4 * difference(fit.ideal_psf, true)


def test_brightness_is_linear_and_in_counts():
    scene, result = fitted(flaws=Flaws(flicker=0.1, unevenness=8))
    parts = zip(*(np.array_split(each, 3, 1) for each in (result.image, scene.truth)), strict=True)
    assert [part.sum() / true.sum() for part, true in parts] == pytest.approx([1] * 3, abs=0.1)
    assert difference(run((scene.frames - 100.0) * 1024, offset=0).image / 1024, result.image) < 0.01


def test_any_number_of_threads_gives_the_same_bits():
    frames = small_scene(**SPECKLE | {"shape": (50, 56), "frames": 37}).frames
    assert np.array_equal(run(frames, threads=3).image, run(frames, threads=1).image)


@pytest.mark.exhaustive
def test_the_back_ends_agree():
    frames = small_scene(**SPECKLE | {"shape": (50, 56), "frames": 37}).frames
    assert difference(run(frames, backend="cpu").image, run(frames, backend="numpy").image) < 0.01


@pytest.mark.parametrize("fill", [0.02, 0.3])
def test_random_spots_and_masks_are_such_light_too(fill):
    scene, rng = small_scene(seed=42, shape=(90, 90), periodic=True), np.random.default_rng(0)
    slide = Slide.around((90, 90), OPTICS, periodic=True)
    blur = detection(slide, 1, ())
    masks = (np.kron(rng.random((45, 45)) < fill, np.ones((2, 2))) for _ in range(48))
    light = np.array([slide.filtered(scene.truth * slide.filtered(mask, blur), blur) for mask in masks])
    frames = rng.poisson(light.clip(0) * (3000 / light.max())) + 100
    result = run(frames)
    assert (result.fit.light, result.warnings) == ("speckle", ())
    assert band_score(result.image, scene) > band_score(run(frames, method="refined").image, scene) + 0.02


def test_a_lattice_taken_for_speckle_draws_a_warning():
    frames = small_scene(seed=43, shape=(90, 100), frames=36, photons=2000).frames
    assert "residual" in codes(run(frames, light="speckle"))


@pytest.mark.long
def test_a_series_and_a_stream_keep_the_light_and_the_scale(tmp_path):
    bright, dim = (small_scene(**SPECKLE | {"shape": (56, 60), "frames": 32, "photons": n}) for n in (3000, 600))
    series, output = np.array([bright.frames, dim.frames]), tmp_path / "out.ome.tif"
    record = reconstruct_file(series, output, axes="TIYX", method="auto", report=True, **OPTIONS)
    with open_dataset(output) as dataset, Reconstructor(OPTICS, offset=100, method="auto") as reconstructor:
        images, streamed = dataset[...], list(reconstructor.stream(np.concatenate(series), 32))
    assert [record["channels"][0]["fit"]["light"], *(each.fit.light for each in streamed)] == ["speckle"] * 3
    for first, second in (images, [each.image for each in streamed]):
        assert first.sum() / second.sum() == pytest.approx(5, rel=0.05)
    assert "Point-spread" in output.with_name("out.html").read_text()


@pytest.mark.exhaustive
def test_a_memory_limit_gives_tiles_without_seams():
    scene = small_scene(**SPECKLE | {"shape": (250, 350), "frames": 32})
    whole = run(scene.frames).image
    tracemalloc.start()
    parts = run(scene.frames, memory_limit="130MB").image
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 0.75 * 130e6
    columns = np.linalg.norm(parts - whole, axis=0) / np.linalg.norm(whole) * whole.shape[1] ** 0.5
    assert 0 < columns.max() < 2.5 * np.median(columns)
    assert band_score(parts, scene) > band_score(whole, scene) - 0.01


@pytest.mark.long
def test_refined_calibrates_a_low_aperture_under_drift_and_uneven_brightness():
    keywords = {"illumination": "speckle", "frames": 144, "seed": 44}
    moving, still = (
        simulate(flaws=Flaws(aperture=0.85, unevenness=12, drift_nm=(0, nm)), **keywords) for nm in (265, 0)
    )
    stated = moving.optics
    true = Optics(0.85 * stated.na, stated.wavelength_nm, stated.pixel_size_nm, illumination_na=stated.na)
    told = run(still.frames, optics=true, method="refined", calibrate=False)
    assert (
        band_score(run(moving.frames, optics=stated, method="refined").image, moving)
        > band_score(told.image, still) - 0.02
    )
