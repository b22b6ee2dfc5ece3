"""Frames that do not belong are left out or corrected, and named."""

import functools

import numpy as np
import pytest
import scipy.ndimage
import tifffile
from hypothesis import given
from hypothesis import strategies as st

from pesims_gpu import Lattice, Optics, SettingsError, reconstruct
from pesims_gpu.preprocess.screening.frames import PATCHY, _patchiness
from pesims_gpu.settings import frame_numbers
from pesims_gpu.simulation import simulate
from tests.support import OPTICS, codes, difference, sample, score, small_scene

NOISE = np.random.default_rng(0).normal(0, 1.5, (128, 128))


def scene(light="spots", seed=0):
    return small_scene(seed, (128, 128), 36, illumination=light)


def run(light, **settings):
    return reconstruct(light + 100, OPTICS, **{"offset": 100, **settings})


def test_stray_light_is_found_on_a_specimen_that_has_no_dark_part():
    glow = scipy.ndimage.gaussian_filter(scene().frames - 100.0, (0, 0.5, 0.5)) + 500
    light, stray = np.random.default_rng(0).poisson(glow), np.zeros((36, 1, 1))
    stray[12:15] = 0.3 * light.max()
    result = run(light + np.random.default_rng(1).poisson(stray, light.shape))
    assert "bad-frames" in codes(result)
    assert np.corrcoef(result.image.ravel(), run(light).image.ravel())[0, 1] > 0.96


@functools.cache
def clean(light, method):
    return run(scene(light).frames - 100.0, method=method)


def said(result, code="bad-frames"):
    return " ".join(each.message for each in result.warnings if each.code == code)


def replaced(index, make):
    def spoil(light):
        light[index] = make(light)
        return light

    return spoil


def each_frame(values):
    return np.reshape(values, (-1, 1, 1))


FAULTS = {
    "dark": (replaced(0, lambda _: NOISE), "left out: frame 0 (dark)"),
    "stale": (replaced(0, lambda _: scene(seed=1).frames[0] - 100.0), "left out: frame 0 (of something else"),
    "repeated": (replaced(11, lambda light: light[10]), "frame 11 (a copy"),
    "cut short": (replaced(np.s_[7, 64:], lambda _: -100), "frame 7 (incomplete)"),
    "half dark": (replaced(np.s_[7, 64:], lambda _: NOISE[64:]), "frame 7 (lit only in part)"),
    "overexposed": (replaced(5, lambda light: (8 * light[5]).clip(0, 1300)), "frame 5 (overexposed)"),
    "stray light": (replaced(12, lambda light: light[12] + 400 + 13 * NOISE), "frame 12 (under stray light)"),
    "flash": (replaced(5, lambda light: 4 * light[5]), "evened out: frame 5, at"),
    "warming up": (lambda light: light * each_frame(1 - np.exp(-(np.arange(36) + 0.5) / 3)), "evened out: frames 0"),
    "baseline": (lambda light: light + each_frame(8 * NOISE[0, :36]), "corrected: the baseline"),
}


@pytest.mark.parametrize("method", ["pe-sims-pr", pytest.param("auto", marks=pytest.mark.long)])
@pytest.mark.parametrize("fault", FAULTS)
def test_a_bad_frame_is_named_and_does_not_spoil_the_image(fault, method):
    spoil, words = FAULTS[fault]
    result, expected = run(spoil(scene().frames - 100.0), method=method), clean("spots", method)
    assert words in said(result)
    assert result.settings.method == expected.settings.method
    assert score(result.image, scene()) > score(expected.image, scene()) - 0.02
    assert result.image.mean() == pytest.approx(expected.image.mean(), rel=0.06)


@pytest.mark.parametrize("method", ["widefield", "s-sofi", "refined", "joint"])
def test_every_method_leaves_out_a_dark_frame_as_if_told_to(method):
    light = small_scene().frames - 100.0
    light[3] = NOISE[:64, :72]
    found, told = run(light, method=method), run(light, method=method, skip_frames="3")
    assert np.array_equal(found.image, told.image)
    assert np.array_equal(told.image, run(np.delete(light, 3, 0), method=method).image)
    assert ("bad-frames" in codes(found), "bad-frames" in codes(told)) == (True, False)


def test_what_belongs_to_each_frame_keeps_its_place():
    frames, patterns = small_scene().frames - 100.0, small_scene().patterns
    whole, fewer = (run(frames, keep_patterns=True, skip_frames=each).patterns for each in ((), [3]))
    assert not fewer[3].any()
    assert np.corrcoef(whole[4].ravel(), fewer[4].ravel())[0, 1] > 0.9
    fit = run(frames, method="joint", known_patterns=patterns, skip_frames=3).fit
    assert (fit.brightness[3], len(fit.shifts_nm), fit.residual < 1.3) == (0, 25, True)


def test_a_scan_that_is_known_by_its_order_keeps_that_order():
    lattice = scene().lattice
    assert isinstance(lattice, Lattice)
    whole, fewer = (run(scene().frames - 100.0, method="msim", lattice=lattice, skip_frames=each) for each in ((), 0))
    assert score(fewer.image, scene()) > score(whole.image, scene()) - 0.08


def jumped(light):
    halves = zip(np.split(light, [20]), ((-2, 3), (2, -3)), strict=True)
    return np.concatenate([scipy.ndimage.shift(half, (0, *by), order=0, mode="reflect") for half, by in halves])


def test_a_jump_of_the_stage_is_moved_back():
    result = run(jumped(scene("speckle").frames - 100.0))
    assert "jumps by 361 nm at frame 20" in said(result)
    assert difference(result.image[12:-12, 12:-12], clean("speckle", "pe-sims-pr").image[12:-12, 12:-12]) < 0.1


@pytest.mark.long
def test_auto_undoes_a_jump_under_a_raster():
    result = run(jumped(scene().frames - 100.0), method="auto")
    assert (result.fit.light, "at frame 20" in said(result)) == ("scan", True)
    assert score(result.image, scene()) > 0.7  # the rim lacks data, and left alone it scores 0.13


def test_a_quick_method_warns_of_a_jump_under_a_raster():
    assert "drift" in codes(run(jumped(scene().frames - 100.0)))


def test_a_rolling_shutters_bands_draw_a_warning():
    phases = each_frame(np.random.default_rng(0).uniform(0, 7, 36))
    bands = 1 + 0.25 * np.sin(np.arange(128)[:, None] / 7 + phases)
    assert "horizontal bands" in said(run((scene("speckle").frames - 100.0) * bands))


def test_a_lamp_that_warms_up_leaves_the_real_actin_as_it_was():

    light = tifffile.imread(sample("data/actin-multispot/raw.tif")) - 100.0
    stacks = light, light * each_frame(1 - np.exp(-(np.arange(len(light)) + 0.5) / 3))
    before, after = (reconstruct(each, Optics(1.49, 685, 65), offset=0).image for each in stacks)
    assert np.corrcoef(before.ravel(), after.ravel())[0, 1] > 0.99


@given(
    st.integers(0, 999),
    st.sampled_from([("spots", 16), ("spots", 36), ("speckle", 30), ("fringes", 9), ("dmd", 25)]),
    st.sampled_from([None, 50, 20_000]),
)
def test_a_sound_stack_keeps_its_image_to_the_bit(seed, light, photons):
    frames = simulate(OPTICS, illumination=light[0], frames=light[1], shape=(70, 90), photons=photons, seed=seed).frames
    repaired, plain = (run(frames - 100.0, method="widefield", repair=each) for each in (True, False))
    assert np.array_equal(repaired.image, plain.image)
    assert repaired.warnings == plain.warnings


@pytest.mark.parametrize("given", ["0,7,3-5", " 7; 0 3 - 5 ", "0,3:6,7,", "0,3\N{EN DASH}5,7", [7, 5, 4, 3, 0, 0]])
def test_frames_to_skip_are_understood_as_people_write_them(given):
    assert frame_numbers(given) == (0, 3, 4, 5, 7)


@pytest.mark.parametrize("given", ["first", "5-3", "-1", [1.5], "25", "0-22"])
def test_frames_that_cannot_be_skipped_are_refused(given):
    with pytest.raises(SettingsError, match="skip"):
        run(small_scene().frames - 100.0, skip_frames=given)


def test_a_frame_that_is_negative_in_part_is_not_taken_as_unlit_there():
    light = np.tile(np.linspace(1.0, 3, 48), (9, 48, 1))
    light[0] -= 1.6
    light[1, :, :24] = 0
    assert (_patchiness(light) > np.log(PATCHY)).tolist() == [False, True, *[False] * 7]


def test_real_angles_with_baselines_of_their_own_are_corrected_and_kept():
    frames = tifffile.imread(sample("data/microtubules-tirf/raw.tif"))
    result = reconstruct(frames, Optics(1.3, 525, 62.6), offset=23610, method="auto")
    assert (said(result).startswith("corrected: the baseline"), len(result.fit.waves)) == (True, 3)
