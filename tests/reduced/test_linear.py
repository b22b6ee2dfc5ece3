"""The linear image and the reduced fit, under a calibration."""

import functools
import types

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from pesims_gpu import InputError, Optics, Reconstructor, SettingsError, reconstruct
from pesims_gpu.joint import steps
from pesims_gpu.preprocess import screening
from pesims_gpu.reduced import spectra, unmixing
from pesims_gpu.reduced.lattice import basis_of
from pesims_gpu.reduced.measurement import _verdict
from pesims_gpu.reduced.residual import Residual
from pesims_gpu.reduced.steps import complaints
from pesims_gpu.simulation import Flaws, simulate
from pesims_gpu.simulation.flaws import detection
from pesims_gpu.simulation.slide import Slide
from tests.joint.benches import SIDE, STEPS, WAVES, angle, fringes, recorded, run, smooth, specimen
from tests.support import OPTICS, band_score, codes, difference, small_scene
from tests.test_calibration import counted

TRUTH = specimen().truth


@functools.cache
def scope():
    return run(recorded(specimen(seed=7).truth * fringes())).calibration


def stack(turns=(0, 0, 0), waves=WAVES, photons=3000, seed=0, truth=TRUTH):
    return recorded(truth * fringes(waves, np.add.outer(turns, STEPS)), photons, seed=seed)


def streamed(stacks, method="linear", step=None, **more):
    with Reconstructor(OPTICS, offset=100, method=method, **more) as reconstructor:
        return list(reconstructor.stream(np.concatenate(stacks), len(stacks[0]), step))


@settings(max_examples=30)
@given(st.integers(0, 2**32 - 1), st.integers(1, 3), st.integers(3, 6))
def test_unmixing_inverts_any_phases_that_separate(seed, angles, phases):
    rng = np.random.default_rng(seed)
    steps = 2 * np.pi * np.arange(phases) / phases + rng.normal(0, 0.15, (angles, phases))
    amplitudes = np.repeat(np.diag(rng.uniform(0.2, 1, angles)), phases, 0) * np.exp(1j * steps).reshape(-1, 1)
    bands = rng.normal(size=(angles, 2)) @ [1, 1j]
    frames, (central, sides) = 3 + (amplitudes @ bands).real, unmixing.unmixing(amplitudes)
    assert unmixing.separable(amplitudes).all()
    assert (central @ frames, sides @ frames) == (pytest.approx(3), pytest.approx(bands))
    spare = unmixing.spare_rows(amplitudes)
    assert len(spare) == min(angles * (phases - 2) - 1, unmixing.MOST_SPARE)
    assert spare @ frames == pytest.approx(0, abs=1e-9)
    assert spare @ spare.T == pytest.approx(np.eye(len(spare)))


def test_harmonics_that_step_alike_give_no_band():
    orders = np.array([1, 2, 3, 4])
    amplitudes = np.exp(2j * np.pi * np.outer(np.arange(6), orders) / 6) * (1, 0.5, 0.3, 0.45)
    assert unmixing.separable(amplitudes).tolist() == [True, False, False, False]


@pytest.mark.parametrize("backend", ["numpy", "cpu"])
def test_it_is_the_wiener_filter_of_a_plain_implementation(backend):
    """That one is told the light, and the specimen's true power in each ring."""
    frames = stack(photons=500)
    otf = detection(Slide.around((SIDE, SIDE), OPTICS, periodic=True), 1, ())
    psf = np.fft.irfft2(otf, (SIDE, SIDE))
    blur = np.fft.fft2(psf).real

    def normal(image):
        return (fringes() * np.fft.ifft2(np.fft.fft2(image) * blur).real).sum(0)

    gain = 9 * blur**2 + sum(3 * 0.35**2 * np.roll(blur, sign * k, (0, 1)) ** 2 for k in WAVES for sign in (1, -1))
    truth = np.fft.fft2(TRUTH * (frames.mean() - 100) / TRUTH.mean())
    rings = np.hypot(*np.meshgrid(*[np.fft.fftfreq(SIDE, 1 / SIDE)] * 2)).round().astype(int)
    power = (np.bincount(rings.ravel(), abs(truth.ravel()) ** 2) / np.bincount(rings.ravel()))[rings]
    expected = np.fft.ifft2(np.fft.fft2(normal(frames - 100)) / (gain + (frames.mean() - 100) * SIDE**2 / power)).real
    result = run(frames, method="linear", calibration=scope(), backend=backend)
    assert (result.settings.method, result.fit.light, result.fit.steps, codes(result)) == ("linear", "waves", 0, [])
    assert difference(result.image[12:-12, 12:-12], expected[12:-12, 12:-12]) < 0.08
    assert result.fit.residual == pytest.approx(1, abs=0.15)


@pytest.mark.parametrize(("method", "least"), [("linear", 0.92), ("auto", 0.95)])
def test_a_calibration_serves_other_phases_and_another_crop(method, least, monkeypatch):
    calibration, fitted = scope(), counted(monkeypatch, steps, "refit")
    frames = stack((1, -2, 2.5))
    whole, crop = (run(each, method=method, calibration=calibration) for each in (frames, frames[:, 13:, 7:101]))
    assert (fitted, codes(whole), codes(crop)) == ([], [], [])
    assert band_score(whole.image, specimen()) > least
    assert difference(crop.image[10:-10, 10:-10], whole.image[23:-10, 17:91]) < 0.1
    signs = np.sign(
        (whole.fit.waves[:, None] * WAVES).sum(2)[range(3), order := abs(whole.fit.waves @ WAVES.T).argmax(1)]
    )
    found = np.array([whole.fit.phases[3 * k, wave] for wave, k in enumerate(order)]) * signs
    assert np.exp(1j * found) == pytest.approx(np.exp(1j * np.array((1, -2, 2.5))[order]), abs=0.12)


@pytest.mark.parametrize("method", ["linear", "auto"])
def test_a_stream_follows_the_phases_and_treats_its_first_stack_like_the_others(method, monkeypatch):
    stacks = [stack((turn, -turn, 2 * turn), seed=seed) for seed, turn in enumerate((0, 0.7, 2.9))]
    stacks[2] = recorded(TRUTH * fringes(phases=[(0.5, 2.1, 3.8), (0, 2.5, 4.2), (-0.4, 2.1, 4.5)]))
    screened = counted(monkeypatch, screening, "screen")
    *results, again = streamed([*stacks, stacks[0]], method)
    assert len(screened) == (1 if method == "linear" else 4)
    assert [band_score(each.image, specimen()) for each in results] == pytest.approx(
        [band_score(again.image, specimen())] * 3, abs=0.007
    )
    for name in ("image", "widefield", "widefield_deconvolved"):
        assert difference(getattr(again, name)[8:-8, 8:-8], getattr(results[0], name)[8:-8, 8:-8]) < 0.03
        assert getattr(again, name).flags.c_contiguous
    assert difference(again.fit.pattern, fringes()[0]) < 0.1


def test_a_sliding_window_keeps_the_light(monkeypatch):
    screened = counted(monkeypatch, screening, "screen")
    results = streamed([stack(), stack(seed=1)], step=4)
    assert (len(screened), [codes(each) for each in results]) == (1, [[]] * 3)
    assert min(band_score(each.image, specimen()) for each in results) > 0.92


@pytest.mark.parametrize("method", ["linear", "auto"])
@pytest.mark.parametrize("photons", [3000, 60])
@pytest.mark.parametrize("waves", [[(9, 22), (24, 2), (14, -20)], [(4, 24), (22, 9), (19, -15)]], ids=["all", "one"])
def test_new_angles_are_noticed_and_learnt(method, photons, waves):
    first, changed, after = streamed(
        [stack(photons=photons), *(stack(waves=np.array(waves), photons=photons, seed=s) for s in (1, 2))], method
    )
    assert [codes(each) for each in (first, changed, after)] == [[], ["learnt-again"], []]
    assert band_score(changed.image, specimen()) > band_score(first.image, specimen()) - 0.02


def test_a_stack_without_the_pattern_gets_widefield_and_costs_no_calibration():
    _, even, after = streamed([stack(), recorded(TRUTH * np.ones((9, 1, 1)), 1800), stack(seed=1)])
    assert (even.fit, "unexplained-light" in codes(even), codes(after)) == (None, True, [])
    assert np.array_equal(even.image, even.widefield_deconvolved)


def _hit(frames):
    frames[4, 50, 60] += 20_000


def _blank(frames):
    frames[2] = 100


def _nan(frames):
    frames[3, 10, 10] = np.nan


def _clipped(frames):
    np.minimum(frames, 1500, out=frames)


@pytest.mark.parametrize(
    ("spoil", "code"), [(_hit, "bad-pixels"), (_blank, "bad-frames"), (_nan, "bad-pixels"), (_clipped, "saturation")]
)
def test_damage_in_a_later_stack_is_not_passed_over(spoil, code):
    spoil(frames := stack(seed=1))
    results = streamed([stack(), frames, stack(seed=2), stack(seed=3)])
    assert code in codes(results[1])
    assert np.isfinite(results[1].image).all()
    assert (codes(results[3]), band_score(results[3].image, specimen()) > 0.92) == ([], True)


def test_hot_pixels_and_camera_maps_are_mended_in_later_stacks_too(monkeypatch):
    rng = np.random.default_rng(0)
    dark, flat = rng.uniform(80, 120, (SIDE, SIDE)), rng.uniform(0.8, 1.2, (SIDE, SIDE))
    frames = (stack() - 100) * flat + dark
    frames[:, 40, 70] = 9000
    screened = counted(monkeypatch, screening, "screen")
    with Reconstructor(OPTICS, offset=dark, flat_field=flat, method="linear") as reconstructor:
        first, second = reconstructor.stream([*frames, *frames], 9)
    assert (len(screened), second.measurements["hot_pixels"]) == (1, 1)
    assert difference(second.image, first.image) < 0.02


@pytest.mark.parametrize(
    ("light", "frames", "pixel"), [("spots", 25, 50), ("spots", 36, 28), ("diffuser", 36, 50), ("fringes", 9, 120)]
)
def test_it_calibrates_itself_and_beats_widefield(light, frames, pixel):
    scene = simulate(Optics(1.2, 520, pixel), illumination=light, frames=frames, shape=(128, 128), photons=2000)
    with Reconstructor(scene.optics, offset=100, method="linear") as reconstructor:
        first, second = reconstructor.stream([*scene.frames] * 2, frames)
    assert bool(first.calibration.light.waves) == (light != "diffuser")
    assert band_score(first.image, scene) > band_score(first.widefield_deconvolved, scene) + 0.04
    assert first.image.mean() == pytest.approx(first.widefield.mean(), rel=0.04)
    assert difference(second.image, first.image) < 0.05
    assert difference(second.widefield, first.widefield) < 0.05


def test_a_lattice_is_stored_as_its_harmonics_and_followed_when_it_moves(monkeypatch):
    def lattice(moved, seed):
        steps = [(y + moved, x - moved) for y in range(0, 10, 2) for x in range(0, 10, 2)]
        spots = smooth(100.0 * (np.indices((SIDE, SIDE)) % 10 == 0).all(0), 1.8)
        return recorded(TRUTH * np.array([np.roll(spots, each, (0, 1)) for each in steps]), seed=seed)

    screened = counted(monkeypatch, screening, "screen")
    first, second = streamed([lattice(0, 0), lattice(3, 1)])
    light = first.calibration.light
    strongest = np.argsort(light.modulation)[-2:]
    assert np.sort(abs(np.array(light.waves)[strongest]), 1) == pytest.approx(np.array([[0, 0.1]] * 2), abs=5e-4)
    assert np.array(light.modulation)[strongest] == pytest.approx(2 * np.exp(-2 * (np.pi * 0.18) ** 2), rel=0.1)
    assert (len(screened), band_score(second.image, specimen())) == (
        1,
        pytest.approx(band_score(first.image, specimen()), abs=0.003),
    )


@pytest.mark.parametrize("method", ["linear", "auto"])
def test_haze_is_left_out_where_the_light_can_tell(method):
    waves = WAVES * 2 // 3
    calibration = run(recorded(TRUTH * fringes(waves))).calibration
    haze = 3 * smooth(specimen(seed=3).truth, 6)
    result = run(recorded(TRUTH * fringes(waves) + haze, 6000), method=method, calibration=calibration)
    assert result.fit.haze == pytest.approx(haze.mean() / (haze.mean() + TRUTH.mean()), abs=0.08)
    assert band_score(result.image, specimen()) > 0.85


def test_bent_fringes_are_followed_across_the_field():
    bend = 0.9 * np.sin(angle((1, 0))) * np.cos(angle((0, 1)))
    light = np.array([1 + 0.7 * np.cos(angle(wave) + bend + step) for wave in WAVES for step in STEPS])
    assert band_score(run(recorded(TRUTH * light), method="linear", calibration=scope()).image, specimen()) > 0.91


def test_auto_takes_the_whole_model_for_a_drift_and_joint_always():
    still, drifting = (
        small_scene(illumination="fringes", frames=9, shape=(96, 96), flaws=Flaws(drift_nm=(each, 0)))
        for each in (0, 130)
    )
    calibration = run(still.frames).calibration
    whole = [
        "joint fit" in run(scene.frames, calibration=calibration, method=method).timings
        for scene, method in ((still, "auto"), (drifting, "auto"), (still, "joint"))
    ]
    assert whole == [False, True, True]


@pytest.mark.parametrize("method", ["linear", "auto"])
def test_tiles_leave_no_seams_and_threads_change_nothing(method):
    frames, seen = np.tile(stack() - 100, (1, 2, 7)) + 100, []
    one, two = (run(frames, method=method, calibration=scope(), threads=n, progress=seen.append).image for n in (1, 2))
    assert np.array_equal(one, two)
    assert len(set(seen)) > 2
    assert (
        max(difference(one[60:180, x : x + SIDE], one[60:180, SIDE : 2 * SIDE]) for x in range(240, 720, SIDE)) < 0.05
    )


@pytest.mark.parametrize("method", ["linear", "auto"])
def test_dim_objects_keep_their_light(method):
    beads = smooth(np.random.default_rng(1).random((SIDE, SIDE)) < 0.003, 0) * 1.0
    stacks = [stack(photons=photons, truth=smooth(beads, 0.7) + 1e-4) for photons in (15, 60, 1000)]
    kept = [run(each, method=method, calibration=scope()).image.mean() / (each.mean() - 100) for each in stacks]
    assert kept == pytest.approx([1, 1, 1], abs=0.06)


def test_speckle_is_told_what_to_use():
    scene = small_scene(illumination="speckle", frames=40)
    with pytest.raises(InputError, match=r"speckle.*auto"):
        reconstruct(scene.frames, OPTICS, offset=100, method="linear")
    with pytest.raises(SettingsError, match=r"speckle.*auto"):
        reconstruct(scene.frames, OPTICS, offset=100, method="linear", light="speckle")


def test_a_stack_too_dim_to_show_the_pattern_keeps_the_calibration_and_says_so():
    result = run(stack(photons=0.3), method="linear", calibration=scope())
    assert ("unconfirmed-light" in codes(result), result.calibration) == (True, scope())


@pytest.mark.parametrize(
    ("misfit", "detail", "warns"), [(5, 15, False), (5, 6, True), (25, 60, True), (25, 2000, False), (1.3, 0.1, False)]
)
def test_a_residual_far_above_the_noise_warns_unless_it_is_nothing_beside_the_detail(misfit, detail, warns):
    assert bool(complaints(Residual(np.array([misfit]), np.array([detail]), 0))) == warns


def test_bright_beads_under_spots_lose_nothing_to_the_notch_for_leaks():
    scene = small_scene(seed=49, shape=(128, 128), frames=49, specimen="beads", photons=20_000)
    whole = run(scene.frames)
    reduced = run(scene.frames, calibration=whole.calibration)
    assert band_score(reduced.image, scene) > band_score(whole.image, scene) - 0.03


def test_a_leak_is_notched_and_a_streak_of_the_specimen_through_the_same_place_is_not():
    tile = types.SimpleNamespace(grids=types.SimpleNamespace(extent=(200, 200), fine=(200, 200)), optics=OPTICS)
    waves, expected = np.array([[0, 0.1], [0.1, 0]]), np.ones((200, 101))
    power = np.random.default_rng(0).exponential(size=expected.shape)
    power[np.arange(-1, 2)] *= 30
    power[20, 20] = 1000
    assert spectra.spikes(tile, waves, power, expected)[:, :2].tolist() == [[0.1, 0.1]]


def test_a_drift_under_a_scan_is_found_though_it_hardly_raises_the_residual():
    still, drifting = (
        small_scene(shape=(96, 96), frames=49, photons=600, flaws=Flaws(haze=1, drift_nm=drift))
        for drift in ((0, 0), (100, 80))
    )
    calibration = run(still.frames).calibration
    result = run(drifting.frames, calibration=calibration)
    assert band_score(result.image, drifting) > band_score(run(drifting.frames).image, drifting) - 0.01
    assert "drift" in result.fit.terms
    assert "motion" in codes(run(drifting.frames, calibration=calibration, method="linear"))


def test_a_scan_is_calibrated_as_the_camera_saw_it_whatever_the_specimen_did():
    still, drifting = (
        run(small_scene(shape=(96, 96), photons=3000, flaws=Flaws(drift_nm=drift)).frames).calibration.light
        for drift in ((0, 0), (100, 80))
    )
    steps = np.exp(2j * np.pi * np.subtract(still.shifts, drifting.shifts) @ basis_of(np.array(still.waves)).T)
    assert abs(np.angle(steps / steps.mean(0))).max() < 0.1


def test_the_linear_image_under_a_diffuser_in_haze_has_a_clean_rim():
    scene = small_scene(shape=(96, 96), frames=49, illumination="diffuser", photons=2000, flaws=Flaws(haze=2))
    result = run(scene.frames, method="linear")
    assert band_score(result.image, scene) > band_score(result.widefield_deconvolved, scene) + 0.1


def test_angles_in_another_order_are_not_taken_for_dim_light():
    result = run(np.roll(stack(), 3, 0), calibration=scope())
    assert codes(result) == []
    assert band_score(result.image, specimen()) > band_score(run(stack()).image, specimen()) - 0.02


def test_two_dim_angles_speak_for_a_third_that_the_specimen_hides():
    assert _verdict(np.array([7.0, 6.5, 0.5]), 11) == (False, True)
    assert _verdict(np.array([40.0, 35, 0.5]), 30) == _verdict(np.array([7.0, 1, 0.5]), 11) == (False, False)
