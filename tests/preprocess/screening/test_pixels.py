"""Pixels that carry no data are masked, and named."""

import functools
import re

import numpy as np
import pytest

from pesims_gpu import reconstruct, reconstruct_file
from pesims_gpu.preprocess.screening import wrapping
from tests.support import OPTICS, OPTIONS, codes, difference, score, small_scene

SCENE = functools.partial(small_scene, 0, (96, 104), 36)
INNER = np.s_[14:-14, 14:-14]


def run(frames, **settings):
    return reconstruct(frames, OPTICS, **{"offset": 100, **settings})


@functools.cache
def clean(method):
    return run(SCENE().frames, method=method)


def said(result):
    return next(each.message for each in result.warnings if each.code == "bad-pixels")


def ray(frames):
    frames[9, 40:42, 50:52] += np.array([[9000, 2500], [3300, 0]])


def borders(value):
    def spoil(frames):
        for frame, width in zip(frames, np.arange(36) // 8, strict=True):
            frame[:width] = frame[:, 104 - width :] = value

    return spoil


def clock(frames):
    frames[:, :8, :60] = 0
    frames[:, :7, :59] += 16383 * (np.random.default_rng(0).random((36, 7, 59)) < 0.45)


def label(frames):
    frames[:, -11:-1, 5:45][:, np.kron(np.random.default_rng(0).random((5, 20)) < 0.45, np.ones((2, 2))) > 0] = 4000


FAULTS = {
    "cosmic ray": (ray, "within 39:43,49:53 of frame 9 hold spikes"),
    "NaN borders": (borders(np.nan), "of frames 8 to 35 hold NaN"),
    "zero borders": (borders(0), "of frames 8 to 35 hold only zeros"),
    "clock": (clock, "within 0:8,0:60 of all frames"),
    "label": (label, "of all frames hold burnt-in text"),
}


@pytest.mark.parametrize("method", ["pe-sims-pr", pytest.param("auto", marks=pytest.mark.long)])
@pytest.mark.parametrize("fault", FAULTS)
def test_bad_pixels_are_named_and_change_nothing_away_from_them(fault, method):
    frames, (spoil, words) = SCENE().frames.astype(np.float32), FAULTS[fault]
    spoil(frames)
    result, expected = run(frames, method=method), clean(method)
    assert words in said(result)
    assert (codes(result), result.settings.method) == (["bad-pixels"], expected.settings.method)
    assert difference(result.image[INNER], expected.image[INNER]) < 0.1
    assert result.settings.regularizers.xi == pytest.approx(expected.settings.regularizers.xi, rel=0.5)


@pytest.mark.parametrize(("dtype", "top"), [(np.int16, 50_000), (np.uint16, 80_000)])
def test_counts_that_wrapped_round_are_unwrapped_exactly(dtype, top):
    counts = ((SCENE().frames - 100.0) * top / 1000 + 1000).astype(np.int64)
    result = run(counts.astype(dtype), offset=1000)
    assert "were unwrapped" in said(result)
    assert difference(result.image, run(counts, offset=1000).image) < 1e-4


def test_an_offset_that_was_subtracted_without_a_sign_is_undone_exactly():
    frames = small_scene(specimen="beads", shape=(96, 104), frames=36).frames
    result = run(frames.astype(np.uint16) - np.uint16(100), offset=0)
    assert "were unwrapped" in said(result)
    assert difference(result.image, run(frames).image) < 1e-4


def test_the_brightest_pixel_of_a_frame_that_was_stretched_to_16_bits_has_not_wrapped():
    frame = np.random.default_rng(0).normal(30_000, 3000, (32, 32))
    frame[5, 5], frame[20, 20] = 65_535, 0
    assert wrapping._underflowed(frame) is None
    frame[5, 3:8] = 3, 20, 65_535, 10, 0
    assert wrapping._underflowed(frame).sum() == 1


def test_where_a_flat_field_is_black_the_image_is_zero():
    flat = ((1.25 - np.hypot(*np.meshgrid(np.linspace(-1, 1, 104), np.linspace(-1, 1, 96)))) * 15).clip(0, 1)
    result = run((SCENE().frames - 100.0) * flat + 100, flat_field=flat)
    assert "black in the flat field" in said(result)
    assert not result.image[:4, :4].any()
    assert difference(result.image[INNER] / flat[flat > 0.03].mean(), clean("pe-sims-pr").image[INNER]) < 0.1


def test_saturation_shows_after_a_dark_image_was_subtracted_and_the_fit_sees_through_it():
    light, dark = SCENE().frames - 100.0, np.random.default_rng(0).normal(100, 1, (96, 104))
    result = run(np.minimum(light + dark, np.percentile(light, 99) + 100) - dark, offset=0, method="auto")
    assert set(codes(result)) == {"saturation", "bad-pixels"}
    assert score(result.image, SCENE()) > score(clean("auto").image, SCENE()) - 0.01


def test_the_fit_sees_through_a_few_saturated_pixels():
    top = np.sort(SCENE().frames, None)[-80]
    frames, expected = SCENE().frames.clip(None, top), clean("auto").image
    masked, as_they_are = (run(frames, method="auto", repair=each).image for each in (True, False))
    assert abs(masked - expected).max() < 0.5 * abs(as_they_are - expected).max()


def test_a_few_saturated_pixels_are_placed_without_reading_the_stack_again():
    class Counted:
        def __init__(self, frames):
            self.frames, self.shape, self.dtype, self.read = frames, frames.shape, frames.dtype, 0

        def __getitem__(self, key):
            self.read += self.frames[key].size
            return self.frames[key]

    top = np.sort(SCENE().frames, None)[-12]
    sound, clipped = Counted(SCENE().frames), Counted(SCENE().frames.clip(None, top))
    assert codes(run(sound)) == []
    result = run(clipped)
    assert (set(codes(result)), clipped.read) == ({"saturation", "bad-pixels"}, sound.read)
    message = next(each.message for each in result.warnings if each.code == "bad-pixels")
    a, b, c, d = map(int, re.findall(r"\d+", message))
    assert (clipped.frames[:, a:b, c:d] == top).sum() == (clipped.frames == top).sum()


@pytest.mark.parametrize(("gamma", "expected"), [(2.2, True), (1, False)])
def test_a_gamma_draws_a_warning(gamma, expected):
    light = (SCENE().frames - 100.0).clip(0)
    frames = np.rint(255 * (light / light.max()) ** (1 / gamma)).astype(np.uint8)
    assert ("nonlinear" in codes(run(frames, offset=0))) == expected


def test_a_report_is_made_of_the_mended_frames(tmp_path):
    frames = SCENE().frames.astype(np.float32)
    borders(np.nan)(frames)
    frames[2] = 0
    record = reconstruct_file(frames, tmp_path / "a.ome.tif", report=True, save="patterns", **OPTIONS)
    assert {each["code"] for each in record["warnings"]} == {"bad-pixels", "bad-frames", "blank-frame"}
    assert "hold NaN" in (tmp_path / "a.html").read_text()
