"""What real microscopes do that an ideal one does not. Each test simulates one such flaw."""

import dataclasses

import numpy as np
import pytest

from pesims_gpu import InputError
from pesims_gpu.joint.terms.background import Background
from pesims_gpu.optics import pupil
from pesims_gpu.preprocess.spectra import taper
from pesims_gpu.simulation import Flaws
from tests.joint.benches import BEYOND, SIDE, STEPS, WAVES, angle, fringes, lit, moving, recorded, run, smooth, specimen
from tests.support import OPTICS, band_score, codes, small_scene


@pytest.mark.parametrize("photons", [10_000, 1000, 100])
def test_the_modulation_is_that_of_the_light_however_dim_and_however_soft_the_optics(photons):
    glow = smooth(specimen(240).truth * fringes(2 * WAVES, side=240), 0.9)
    assert run(recorded(glow, photons)).fit.modulation == pytest.approx([0.7] * 3, abs=0.1)


@pytest.mark.parametrize("aperture", [0.8, 1, 1.2])
@pytest.mark.parametrize("blur", [0, 0.8])
def test_the_transfer_function_is_measured_whichever_way_the_stated_one_errs(aperture, blur):
    waves = np.rint(1.8 * aperture * WAVES)
    frames = recorded(smooth(specimen(240).truth * fringes(waves, side=240), blur), aperture=aperture)
    result, radii = run(frames), np.array([0.2, 0.4, 0.6, 0.8]) * aperture
    turn = np.arccos(radii / aperture)
    true = (2 * turn - np.sin(2 * turn)) / np.pi * np.exp(-2 * (np.pi * blur * radii * OPTICS.detection_cutoff) ** 2)
    assert pupil.profile(np.array(list(result.fit.pupil.values())), OPTICS, radii) == pytest.approx(true, rel=0.15)
    assert codes(result) == []


def test_one_weak_angle_is_named():
    result = run(lit(modulation=(0.8, 0.8, 0.3))[1])
    assert np.sort(result.fit.modulation) == pytest.approx([0.3, 0.8, 0.8], abs=0.08)
    assert codes(result) == ["low-modulation"]


def test_each_angle_may_have_a_beam_of_its_own():
    beams = np.repeat([1 + 0.25 * np.cos(angle((1, 0), 240) + phase) for phase in STEPS], 3, 0)
    glow = specimen(240).truth * fringes(2 * BEYOND, side=240)
    even, uneven = (run(recorded(glow * each)) for each in (1, beams))
    assert band_score(uneven.image, specimen(240)) > band_score(even.image, specimen(240)) - 0.01
    assert codes(uneven) == []


@pytest.mark.parametrize("reach", [1.2, 1.45])
def test_waves_far_beyond_the_cutoff_are_kept_even_if_each_is_the_sum_of_the_others(reach):
    first, second = np.rint(reach * 55.4 * np.array([(0.1, 0.995), (0.912, 0.411)]))
    waves = np.array([first, second, second - first])
    result = run(recorded(specimen(240).truth * fringes(waves, modulation=0.9, side=240), 5000))
    assert np.sort(np.hypot(*result.fit.waves.T)) * 240 == pytest.approx(np.sort(np.hypot(*waves.T)), abs=0.2)
    assert codes(result) == []


def test_a_lattice_in_five_frames_beats_widefield():
    steps, truth = 2 * np.pi / 5 * np.arange(5)[:, None, None], specimen().truth
    light = 1 + 0.4 * np.cos(angle((5, 16)) + steps) + 0.4 * np.cos(angle((16, -5)) + 2 * steps)
    result = run(recorded(smooth(light * truth, 0.5) + smooth(truth, 8)))
    assert result.fit.modulation == pytest.approx([0.4, 0.4], abs=0.07)
    assert band_score(result.image, specimen()) > band_score(result.widefield_deconvolved, specimen()) + 0.05


def test_one_angle_in_three_frames_removes_light_from_other_depths():
    other = smooth(specimen(seed=53).truth, 5)
    result = run(recorded(specimen().truth * fringes([(3, 11)], modulation=0.9) + 3 * other))

    def share_of_the_other(image):
        both = np.c_[smooth(specimen().truth, 5).ravel(), other.ravel(), np.ones(SIDE**2)]
        own, share, _ = np.linalg.lstsq(both, smooth(image, 5).ravel(), rcond=None)[0]
        return share / own

    assert codes(result) == ["missing-angle"]
    assert share_of_the_other(result.image) < 0.25 * share_of_the_other(result.widefield)


@pytest.mark.parametrize("period", [(13, 31), (9, 17), (2, 35)])
def test_a_period_of_the_specimen_is_no_wave(period):
    glow = smooth(np.random.default_rng(0).normal(size=(SIDE, SIDE)), 5)
    striped = np.exp(2 * np.cos(angle(period)) + 0.3 * glow / glow.std())
    fit = run(recorded(striped * fringes())).fit
    assert len(fit.waves) == 3
    assert abs(abs(fit.waves * SIDE)[:, None] - abs(WAVES)).max(2).min(0).max() < 0.5
    if np.hypot(*period) > SIDE * OPTICS.detection_cutoff:
        assert fit.modulation == pytest.approx([0.7] * 3, abs=0.15)


def test_where_a_scan_has_a_hole_no_bright_dots_are_drawn():
    scene = small_scene(seed=54, shape=(150, 150), frames=36, photons=3000)
    reach = np.hypot(*(np.indices((150, 150)) - 75))
    frames = np.random.default_rng(0).poisson((scene.frames - 100.0).clip(0) * smooth(1.0 * (reach > 16), 2) + 3) + 100
    result = run(frames)
    assert result.fit.light == "scan"
    assert result.image[reach < 10].max() < 0.5 * result.image[reach > 25].mean()


def through_focus():
    return np.array([smooth(specimen().truth, abs(width)) for width in np.linspace(-3, 3, 30)])


@pytest.mark.parametrize("glow", [moving, through_focus, lambda: moving(9)], ids=["movie", "z stack", "short movie"])
def test_frames_that_no_light_explains_give_deconvolved_widefield_and_claim_nothing(glow):
    result = run(recorded(glow()))
    assert result.settings.method == "widefield-deconvolved"
    assert "unexplained-light" in codes(result)
    assert not any("--method auto" in each.remedy for each in result.warnings)
    assert np.array_equal(result.image, result.widefield_deconvolved)


def test_speckle_is_never_fitted_to_too_few_frames():
    frames = small_scene(illumination="speckle", frames=9, shape=(100, 100)).frames
    assert "unexplained-light" in codes(run(frames))
    with pytest.raises(InputError, match="at least 16 frames"):
        run(frames, light="speckle")


def test_a_residual_far_above_the_noise_warns():
    glow = moving(9) * fringes()
    result = run(recorded(glow, 20_000), method="joint")
    assert result.fit.residual > 3
    assert "residual" in codes(result)


@pytest.mark.parametrize("factor", [0.75, 1.25])
@pytest.mark.parametrize(("light", "frames"), [("fringes", 9), ("spots", 36), ("speckle", 60)])
def test_optics_that_are_a_quarter_wrong_are_corrected_or_named(light, frames, factor):
    scene = small_scene(seed=55, shape=(130, 130), illumination=light, frames=frames, photons=3000)
    right, wrong = (run(scene.frames, optics=dataclasses.replace(OPTICS, pixel_size_nm=50 * x)) for x in (1, factor))
    image = smooth(wrong.image, 0)[:: wrong.image.shape[0] // 130, :: wrong.image.shape[0] // 130]
    assert "optics-mismatch" in codes(wrong) or band_score(image, scene) > band_score(right.image, scene) - 0.04


def test_auto_is_not_advised_to_a_run_of_auto():
    flaws = Flaws(drift_nm=(60, 0))
    result = run(small_scene(shape=(128, 128), frames=36, flaws=flaws).frames, calibrate=False)
    assert "drift" in codes(result)
    assert not any("--method auto" in each.remedy for each in result.warnings)


def test_noise_in_dim_speckle_is_not_taken_for_a_wave():
    clean = small_scene(seed=1, shape=(100, 100), illumination="speckle", frames=40, photons=None).frames - 100.0
    for seed in range(3):
        frames = np.random.default_rng(seed).poisson(clean.clip(0) * (40 / clean.max())) + 100
        assert run(frames).fit.light == "speckle"


@pytest.mark.parametrize("photons", [1000, 60, 15])
def test_dim_beads_keep_their_light(photons):
    truth = specimen(240, specimen="beads").truth
    frames = recorded(glow := truth * fringes(2 * WAVES, side=240), photons)
    counts = truth * (frames.mean() - 100) / glow.mean()
    near = smooth(truth, 2) > 0.01 * truth.max()
    assert run(frames).image[near].sum() == pytest.approx(counts[near].sum(), rel=0.06)


def test_lines_with_more_harmonics_than_phases_get_no_false_depths():
    light = [np.exp(2 * np.cos(angle(wave // 2) + phase)) for wave in WAVES for phase in np.arange(5) * 2 * np.pi / 5]
    result = run(recorded(specimen(specimen="beads").truth * np.array(light)))
    first = np.hypot(*result.fit.waves.T) * SIDE < 15
    assert result.fit.modulation[first] == pytest.approx([1.4] * 3, abs=0.2)  # 2 I1(2) / I0(2)


@pytest.mark.parametrize(("haze", "is_kept"), [(0, True), (1, False)])
def test_in_haze_a_coarse_scan_is_given_no_light_finer_than_the_detection_passes(haze, is_kept):
    scene = small_scene(shape=(72, 450), photons=3000, flaws=Flaws(aperture=0.75, haze=haze))
    pattern = run(scene.frames).fit.pattern
    power = abs(np.fft.fft2((pattern - pattern.mean()) * taper(pattern.shape))) ** 2
    radius = np.hypot(*np.meshgrid(*map(np.fft.fftfreq, pattern.shape), indexing="ij")) / OPTICS.illumination_cutoff
    assert (power[(radius > 0.9) & (radius < 1)].sum() > 1e-4 * power.sum()) == is_kept


def test_haze_that_the_initial_estimate_misses_is_found_by_the_residual(monkeypatch):
    scene = small_scene(shape=(96, 96), photons=1500, flaws=Flaws(haze=0.4))
    look_for = Background.look_for
    monkeypatch.setattr(Background, "look_for", lambda own, seen: look_for(own, seen) if own.in_focus < 1 else 1.0)
    fit = run(scene.frames).fit
    assert ("haze" in fit.terms, fit.residual < 1.15) == (True, True)
