"""A series or a stream does not learn from a bad start, and says when its frames are out of step."""

import threading

import numpy as np
import pytest

from pesims_gpu import Reconstructor, open_dataset, reconstruct, reconstruct_file
from pesims_gpu.result import warning_text
from pesims_gpu.simulation import Flaws
from tests.support import OPTICS, OPTIONS, codes, difference, pesims, small_scene

DARK = np.random.default_rng(0).normal(100, 1.5, (25, 64, 72))


def streamed(frames, length=25, step=None, **settings):
    with Reconstructor(OPTICS, offset=100, **settings) as reconstructor:
        return list(reconstructor.stream(frames, length, step))


def cycles(count, **keywords):
    return np.concatenate([small_scene(**keywords).frames] * count).astype(float)


@pytest.mark.parametrize("dark", [2, 10, 25])
def test_a_dark_start_calibrates_nothing(dark):
    frames = cycles(3, flaws=Flaws(haze=1.0))
    (expected,) = streamed(frames[:25], method="auto")
    frames[:dark] = DARK[:dark]
    first, second, third = streamed(frames, method="auto")
    assert first.warnings[0].message.startswith("in the window from frame 0 on")
    assert (codes(second), codes(third), third.fit.light) == (["learnt-again"], [], "scan")
    assert np.array_equal(second.image, expected.image)
    assert third.image.mean() == pytest.approx(expected.image.mean(), rel=0.03)


def test_another_light_is_learnt_anew():
    frames = np.concatenate([small_scene(frames=36, illumination=each).frames for each in ("spots", "speckle")])
    first, second = streamed(frames, 36, method="auto")
    assert (first.fit.light, second.fit.light, "learnt-again" in codes(second)) == ("scan", "speckle", True)


@pytest.mark.parametrize(("light", "length"), [("spots", 25), ("fringes", 9), ("dmd", 25)])
def test_a_dropped_frame_is_noticed(light, length):
    frames = cycles(4, frames=length, illumination=light)
    results = streamed(np.delete(frames, length + length // 3, 0), length, method="widefield")
    assert ["out-of-step" in codes(each) for each in results[:2]] == [False, True]
    assert not any("out-of-step" in codes(each) for each in streamed(frames, length, 4, method="widefield"))


@pytest.mark.parametrize(("length", "words"), [(24, "1 frame"), (30, "5 frames")])
def test_a_wrong_number_of_patterns_per_image_is_noticed(tmp_path, length, words):
    record = reconstruct_file(cycles(3)[: 2 * length], tmp_path / "a.ome.tif", patterns_per_image=length, **OPTIONS)
    (warning,) = (each for each in record["warnings"] if each["code"] == "out-of-step")
    assert warning_text(warning).startswith("at time")
    assert f"the patterns come {words} " in warning["message"]


def test_new_speckle_is_never_out_of_step():
    frames = small_scene(frames=75, illumination="speckle").frames
    assert not any(map(codes, streamed(frames)))


def test_each_plane_has_its_own_bad_frames_named(tmp_path):
    frames = cycles(3).reshape(3, 25, 64, 72)
    frames[1, 4], frames[2, 7] = DARK[:2]
    record = reconstruct_file(frames, tmp_path / "a.ome.tif", axes="TIYX", **OPTIONS)
    texts = [warning_text(each).partition(" (")[0] for each in record["warnings"] if each["code"] == "bad-frames"]
    assert texts == ["at time 1: left out: frame 4", "at time 2: left out: frame 7"]


@pytest.mark.filterwarnings("ignore::pytest.PytestUnhandledThreadExceptionWarning")
def test_an_error_in_the_cameras_thread_reaches_the_consumer():
    def camera():
        for frame in small_scene().frames:
            live.push(frame)
        raise OSError("the cable came out")

    with Reconstructor(OPTICS, offset=100, iterations=2) as reconstructor, reconstructor.live(25) as live:
        threading.Thread(target=camera).start()
        results = iter(live)
        assert next(results).measurements["first_frame"] == 0
        with pytest.raises(OSError, match="cable"):
            next(results)


def test_a_half_of_a_split_view_is_taken_without_some_frames(tmp_path):
    frames = small_scene().frames
    np.save(tmp_path / "a.npy", np.concatenate([frames[:, :, ::-1], frames], 2))
    flags = "--region", "Right", "--skip-frames", "0-1"
    pesims("reconstruct", tmp_path / "a.npy", "-o", tmp_path / "a.ome.tif", *flags, optics=True)
    with open_dataset(tmp_path / "a.ome.tif") as result:
        assert difference(result[...].squeeze(), reconstruct(frames[2:], OPTICS, offset=100).image) < 1e-6
