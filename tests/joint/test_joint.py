"""The joint fit and `auto`, on simulations whose answer is known. None is a scene that its constants were set on."""

import functools
import itertools
import tracemalloc

import numpy as np
import pytest
import tifffile
from hypothesis import given
from hypothesis import strategies as st

from pesims_gpu import BackendError, InputError, Optics, open_dataset, reconstruct, reconstruct_file
from pesims_gpu.joint import schedule, solver, tuning
from pesims_gpu.optics import pupil
from pesims_gpu.planning import fit_tiles
from pesims_gpu.simulation import Flaws, simulate
from pesims_gpu.simulation import flaws as simulated_flaws
from pesims_gpu.simulation.slide import Slide
from tests.support import OPTICS, OPTIONS, band_score, difference, pesims, sample, small_scene
from tests.support import band_score as score

WIDTH = OPTICS.resolution_nm


@functools.cache
def fitted(**keywords):
    scene = small_scene(**{"seed": 31, "shape": (100, 110), "frames": 36, "photons": 2000, **keywords})
    return scene, reconstruct(scene.frames, OPTICS, offset=100, method="auto")


@pytest.mark.parametrize(
    ("keywords", "term", "least"),
    [
        ({}, "pattern", 0.96),
        ({"illumination": "dmd", "frames": 100, "photons": 5000}, "pattern", 0.92),
        ({"illumination": "diffuser", "frames": 41}, "pattern", 0.94),
        ({"distortion_nm": 150}, "warp", 0.94),
        ({"flaws": Flaws(aperture=0.75)}, "optics", 0.93),
        ({"flaws": Flaws(aberration_rad=(0, 0.4, 0.4, 0))}, "optics", 0.94),
        ({"flaws": Flaws(drift_nm=(-120, 150))}, "drift", 0.95),
        ({"flaws": Flaws(haze=3)}, "haze", 0.9),
        ({"flaws": Flaws(aperture=0.85, drift_nm=(100, 0), haze=1, flicker=0.05, unevenness=5)}, "drift", 0.9),
    ],
    ids=["spots", "dmd", "diffuser", "warp", "aperture", "aberration", "drift", "haze", "together"],
)
def test_each_flaw_is_fitted_and_the_image_beats_the_refined_one(keywords, term, least):
    scene, result = fitted(**keywords)
    refined = reconstruct(scene.frames, OPTICS, offset=100, method="refined")
    assert (result.settings.method, result.warnings) == ("joint", ())
    assert term in result.fit.terms
    assert result.image.min() >= 0
    assert score(result.image, scene) > max(least, score(refined.image, scene) + 0.01)
    assert 0.85 < result.fit.residual < 1.4


def test_a_long_fit_of_sparse_beads_does_not_run_away(monkeypatch):
    fit = schedule.fit
    monkeypatch.setattr(schedule, "fit", lambda each, steps: fit(each, 64))
    scene = small_scene(seed=7, shape=(200, 200), frames=36, specimen="beads", photons=800, flaws=Flaws(haze=2))
    result = reconstruct(scene.frames, OPTICS, offset=100, method="auto")
    assert result.fit.residual < 1.1
    assert score(result.image, scene) > 0.97


def test_a_round_that_swings_is_undone(monkeypatch):
    steps = solver.Solver.steps

    def wild(self, subsets, count, warming=False):
        last = not self.data.holds_out  # of a field that is fitted whole
        monkeypatch.setattr(tuning, "SPECIMEN_STEP", 30 if last else 0.75)
        return steps(self, subsets, count, warming)

    scene, calm = fitted()
    monkeypatch.setattr(solver.Solver, "steps", wild)
    assert difference(reconstruct(scene.frames, OPTICS, offset=100, method="auto").image, calm.image) < 0.05


def test_an_ideal_microscope_gets_no_terms_that_it_does_not_need_and_the_image_is_in_counts():
    scene, result = fitted()
    assert result.fit.terms == ("pattern",)
    assert np.array_equal(result.fit.psf, result.fit.ideal_psf)
    assert result.image.sum() == pytest.approx(scene.truth.sum(), rel=0.03)


def test_shifts_and_brightness_are_found_in_any_order():
    scene = small_scene(seed=32, shape=(90, 90), frames=36, illumination="dmd", fill=0.03, photons=5000)
    rng = np.random.default_rng(0)
    order, gains = rng.permutation(36), rng.uniform(0.8, 1.2, 36)
    frames = (scene.frames[order] - 100.0) * gains[:, None, None]
    fit = reconstruct(frames, OPTICS, offset=0, method="joint").fit
    true = (np.array(list(itertools.product(range(6), repeat=2)))[order] - 2.5) * 0.6 * WIDTH
    assert abs(fit.shifts_nm - true).max() < 0.03 * WIDTH
    assert fit.brightness == pytest.approx(gains / gains.mean(), abs=0.04)  # a tilt can sit in the pattern instead


def test_the_drift_and_the_psf_are_the_true_ones():
    drift = fitted(flaws=Flaws(drift_nm=(-120, 150)))[1].fit.drift_nm
    assert abs(drift - np.linspace(-0.5, 0.5, 36)[:, None] * (-120, 150)).max() < 0.06 * WIDTH
    fit = fitted(flaws=Flaws(aperture=0.75))[1].fit
    true = pupil.psf(np.r_[0.75, pupil.IDEAL[1:]], OPTICS, len(fit.psf), 1)
    assert difference(fit.psf, true) < 0.25 * difference(fit.ideal_psf, true)


def test_the_pupil_is_that_of_the_simulator():
    slide = Slide.around((150, 150), OPTICS, periodic=True)
    ours = pupil.transfer(np.array([0.9, 0, 0, 0, 0.3, 0.2, 0, 0.4, 0, -0.2]), OPTICS, slide.shape, (150, 150))
    assert abs(ours[:, :76] - simulated_flaws.detection(slide, 0.9, (0.3, 0.2, 0.4, -0.2))).max() < 0.03


@given(st.tuples(*[st.floats(0, 1)] * len(pupil.TERMS)))
def test_no_pupil_passes_more_than_a_perfect_one_of_its_aperture(shares):
    terms = pupil.LEAST + np.multiply(shares, pupil.MOST - pupil.LEAST)
    perfect = np.r_[terms[0], pupil.IDEAL[1:]]
    ours, ideal = (abs(pupil.transfer(each, OPTICS, (80, 80), (100, 100))) for each in (terms, perfect))
    assert ours[0, 0] == pytest.approx(1, abs=1e-4)
    assert (ours <= ideal + 0.01).all()


@given(st.tuples(*[st.floats(0, 1)] * len(pupil.TERMS)), st.booleans(), st.integers(30, 300))
def test_a_tiles_grids_hold_all_that_its_pupil_passes(shares, measured, side):
    terms = pupil.LEAST + np.multiply(shares, pupil.MOST - pupil.LEAST)
    optics = Optics(1.2, 520, 50, psf=pupil.psf(pupil.IDEAL, OPTICS, 33, 1) if measured else None)
    bounds = fit_tiles.lone_tile((side, side), (side, side), optics)
    grids = fit_tiles.FitGrids.of(bounds, optics, pupil.reach(terms, optics))
    passed = pupil.transfer(terms, optics, grids.data, grids.extent) != 0
    axis = np.fft.fftfreq(grids.data[0], grids.extent[0] / grids.data[0])
    along = abs(axis)[passed.any(0)].max()
    assert along < grids.aperture / grids.unit
    # A product of the light and the specimen must not fold back into that band.
    assert grids.fine[0] / grids.extent[0] > 2 * (along + optics.illumination_cutoff)


def test_a_measured_psf_is_the_start_and_no_calibrate_keeps_the_stated_microscope():
    scene, _ = fitted(flaws=Flaws(aperture=0.75))
    bead = pupil.psf(np.r_[0.75, pupil.IDEAL[1:]], OPTICS, 65, 1)
    told = reconstruct(scene.frames, Optics(1.2, 520, 50, psf=bead), offset=100, method="joint")
    assert difference(told.fit.psf, bead) < 0.08
    assert score(told.image, scene) > 0.93
    stated = reconstruct(scene.frames, OPTICS, offset=100, method="joint", calibrate=False)
    assert not {"optics", "drift"} & set(stated.fit.terms)


@pytest.mark.parametrize("pixel", [22, 95, 125])
def test_any_camera_gives_the_usual_grid(pixel):
    optics = Optics(1.2, 520, pixel, excitation_nm=488)
    scene = simulate(optics, shape=(round(4000 / pixel) | 1, round(4400 / pixel)), frames=25, photons=3000, seed=33)
    result = reconstruct(scene.frames, optics, offset=100, method="joint")
    assert (result.image.shape, result.image.dtype) == (scene.truth.shape, np.float32)
    assert score(result.image, scene) > 0.92


def test_brightness_is_linear():
    scene, result = fitted(flaws=Flaws(unevenness=20))
    ratios = [
        part.sum() / true.sum()
        for part, true in zip(*(np.array_split(x, 4, 1) for x in (result.image, scene.truth)), strict=True)
    ]
    assert ratios == pytest.approx([1] * 4, abs=0.08)
    scaled = reconstruct((scene.frames - 100.0) * 1024, OPTICS, offset=0, method="joint")
    assert difference(scaled.image / 1024, result.image) < 0.01


def test_very_dim_light_is_smoothed_and_not_broken_into_dots():
    scene, result = fitted(photons=20)
    refined = reconstruct(scene.frames, OPTICS, offset=100, method="refined").image
    assert (
        np.corrcoef(result.image.ravel(), scene.truth.ravel())[0, 1]
        > np.corrcoef(refined.ravel(), scene.truth.ravel())[0, 1]
    )


def test_known_sinusoids_are_used_whatever_their_offset():
    scene = small_scene(seed=34, shape=(90, 90), periodic=True)
    slide, (y, x) = Slide.around((90, 90), OPTICS, periodic=True), np.indices((90, 90)) * (2 * np.pi / 90)
    waves = [a * y + b * x + 2 * np.pi * k / 3 for a, b in ((0, 17), (15, 8), (15, -8)) for k in range(3)]
    patterns, blur = 1 + 0.9 * np.cos(waves), simulated_flaws.detection(slide, 1, ())
    light = np.array([slide.filtered(scene.truth * each, blur) for each in patterns])
    frames = np.random.default_rng(0).poisson(light.clip(0) * (3000 / light.max()))
    for known in (patterns, 500 + 1000 * patterns):
        result = reconstruct(frames, OPTICS, offset=0, method="joint", known_patterns=known)
        assert score(result.image, scene) > 0.95
        assert result.warnings == ()


def test_speckle_is_refused_as_a_scan():
    frames = small_scene(illumination="speckle", frames=40, shape=(90, 90)).frames
    with pytest.raises(InputError, match=r"not show one shifted pattern.*method='widefield-deconvolved'"):
        reconstruct(frames, OPTICS, offset=100, method="joint", light="scan")


@pytest.mark.exhaustive
def test_frames_that_the_model_cannot_explain_draw_a_warning_and_auto_steps_back():
    frames = fitted()[0].frames.copy()
    frames[1::3] = small_scene(seed=35, shape=(100, 110), frames=36, photons=2000).frames[1::3]
    assert "residual" in [each.code for each in reconstruct(frames, OPTICS, offset=100, method="joint").warnings]
    assert reconstruct(frames, OPTICS, offset=100, method="auto").settings.method == "widefield-deconvolved"


@given(st.integers(8, 3000), st.floats(20, 200), st.floats(fit_tiles.SHORTEST, fit_tiles.LONGEST))
def test_tiles_cover_the_field_with_shares_that_sum_to_one(length, pixel, longest):
    optics = Optics(1.2, 520, pixel)
    stretches, total = [x for _, x in fit_tiles.tiles((8, length), optics, longest)], np.zeros(length)
    for each in stretches:
        total[each.indices()] += each.share()
    assert total == pytest.approx(1)
    assert len({each.length for each in stretches}) == 1


@pytest.mark.long
@pytest.mark.parametrize(
    "flaws", [Flaws(), pytest.param(Flaws(haze=2), marks=pytest.mark.exhaustive)], ids=["clear", "hazy"]
)
def test_a_memory_limit_gives_smaller_tiles_without_seams_and_threads_change_nothing(flaws):
    scene = small_scene(seed=36, shape=(300, 350), frames=16, photons=2000, flaws=flaws)
    run = functools.partial(reconstruct, scene.frames, OPTICS, offset=100, method="joint")
    whole = run(threads=1).image
    tracemalloc.start()
    parts = run(threads=3, memory_limit="110MB").image
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 0.75 * 110e6
    assert 0 < difference(parts, whole) < 0.1
    columns = np.linalg.norm(parts - whole, axis=0) / np.linalg.norm(whole) * whole.shape[1] ** 0.5
    assert columns.max() < 0.2
    assert score(parts, scene) > score(whole, scene) - 0.005
    assert np.array_equal(run(threads=1, memory_limit="110MB").image, parts)
    assert np.array_equal(run(threads=5).image, whole)
    with pytest.raises(BackendError, match="allow"):
        run(memory_limit="5MB")


def test_the_back_ends_agree():
    scene = small_scene(seed=37, photons=2000, flaws=Flaws(aperture=0.85, drift_nm=(80, 0)))
    cpu, plain = (
        reconstruct(scene.frames, OPTICS, offset=100, method="joint", backend=name) for name in ("cpu", "numpy")
    )
    assert difference(cpu.image, plain.image) < 0.01


def test_a_series_keeps_its_method_optics_and_scale_and_saves_what_was_learnt(tmp_path):
    flaws = Flaws(aperture=0.8)
    scenes = [small_scene(seed=38, shape=(80, 80), photons=n, flaws=flaws) for n in (3000, 300, 1500)]
    noise = np.random.default_rng(0).poisson(2, scenes[0].frames.shape) + 100
    series, output = np.array([*(each.frames for each in scenes), noise], np.uint16), tmp_path / "out.ome.tif"
    record = reconstruct_file(series, output, axes="TIYX", method="auto", save=True, report=True, **OPTIONS)
    (channel,) = record["channels"]
    assert (channel["method"], record["settings"]["method"]) == ("joint", "auto")
    assert channel["fit"]["psf_width_nm"]["fitted"] == pytest.approx(1.03 * WIDTH / 0.8, rel=0.06)
    assert np.shape(channel["fit"]["shifts_nm"]) == np.shape(channel["fit"]["drift_nm"]) == (25, 2)
    layers = {}
    for name in ("reconstruction", "psf", "pattern", "residual"):
        with open_dataset(output, name) as dataset:
            layers[name] = dataset[...]
    assert [
        image.sum() / each.truth.sum() for image, each in zip(layers["reconstruction"], scenes, strict=False)
    ] == pytest.approx([1] * 3, abs=0.05)
    assert all(np.array_equal(each, layers["psf"][0]) for each in layers["psf"][:3])
    assert {each["code"]: each["where"] for each in record["warnings"]}["no-structure"] == "at time 3"
    assert layers["pattern"].shape == layers["residual"].shape == (4, 80, 80)
    assert all(
        title in (tmp_path / "out.html").read_text()
        for title in ("Pattern, shifts and drift", "Point-spread", "Residual")
    )


def test_the_commands_say_which_method_and_why(tmp_path):
    pesims("simulate", "-o", raw := tmp_path / "raw.ome.tif", "--size", 120, "--drift", "150,0", "--aperture", 0.85)
    said = pesims("reconstruct", raw, "-o", tmp_path / "out.ome.tif", "--method", "auto").out
    assert "Method: joint, because one shifted pattern explains" in said
    assert "Fitted: pattern, optics, drift" in said
    assert "auto: joint" in pesims("compare", raw, "-o", tmp_path / "sheet.png", "--methods", "refined,auto").out
    assert "1 done" in pesims("batch", raw, "-o", tmp_path / "night", "--method", "joint").out
    assert "calibration" in pesims("bench", "--method", "joint", "--frames", 12, "--size", 90, "--repeats", 1).out


@pytest.mark.long
def test_the_real_actin_stack_needs_only_its_nominal_aperture():
    folder, part = sample("data/actin-multispot"), np.s_[..., 200:420, 150:370]
    frames, published = (tifffile.imread(folder / name)[part] for name in ("raw.tif", "published.tif"))
    result = reconstruct(frames, Optics(1.49, 685, 65), offset=100, method="auto")
    assert {"optics", "haze"} <= set(result.fit.terms)
    assert np.corrcoef(result.image[::2, ::2].ravel(), published.ravel())[0, 1] > 0.9


@pytest.mark.long
def test_the_microscope_is_not_calibrated_on_a_stitch():
    frames = np.tile(tifffile.imread(sample("data/actin-multispot") / "raw.tif"), (1, 2, 1))
    fit = reconstruct(frames, Optics(1.49, 685, 65), offset=100, method="auto").fit
    assert (fit.steps, fit.pupil["aperture"]) == (20, pytest.approx(0.83, abs=0.03))


@pytest.mark.parametrize("seed", range(3))
def test_a_few_beads_in_a_grid_stay_single_and_in_their_places(seed):
    specimen = np.zeros((130, 130))
    specimen[14:120:19, 14:120:19] = 2.0 ** (np.indices((6, 6)).sum(0) % 4)
    scene = simulate(OPTICS, specimen=specimen, shape=(130, 130), frames=36, photons=3000, seed=seed)
    result = reconstruct(scene.frames, OPTICS, offset=100, method="auto")
    cells = result.image[5:119, 5:119].reshape(6, 19, 6, 19).swapaxes(1, 2).reshape(36, -1)
    assert (result.fit.light, set(cells.argmax(1))) == ("scan", {9 * 19 + 9})
    assert band_score(result.image, scene) > 0.95
