"""Time series of known specimens."""

import dataclasses
import functools
import types
import weakref

import numpy as np
import pytest
import scipy.ndimage
import tifffile

from pesims_gpu import InputError, Optics, Reconstructor, SettingsError, read_provenance, reconstruct, reconstruct_movie
from pesims_gpu.backends.portable import NumpyBackend
from pesims_gpu.movie import sequence, solver
from pesims_gpu.pipeline import fitting
from pesims_gpu.reduced import motion
from pesims_gpu.simulation import Flaws, simulate_movie
from tests.support import band_score, codes, difference, pesims, sample, small_scene

OPTICS = Optics(1.2, 520, 65)
FLAGS = ["--na", "1.2", "--wavelength", "520", "--pixel-size", "65", "--offset", "100"]
AT_REST = {"flow_nm": 0, "travel_nm": 0}


@functools.cache
def living(**keywords):
    scene = simulate_movie(OPTICS, **{"time_points": 5, "shape": (96, 96), **keywords})
    scene.frames.flags.writeable = False
    return scene


def run(frames, **settings):
    return reconstruct_movie(frames, OPTICS, **{"offset": 100, **settings})


def alone(frames, **settings):
    return reconstruct(frames, OPTICS, offset=100, method="auto", **settings)


def scores(images, scene):
    own = (dataclasses.replace(scene, truth=each[None]) for each in scene.truth)
    return np.array([band_score(image, _Plane(each)) for image, each in zip(images, own, strict=False)])


class _Plane:
    def __init__(self, scene):
        self.truth, self.optics, self.truth_pixel_size_nm = scene.truth[0], scene.optics, scene.truth_pixel_size_nm


def split_vesicles(image, places):
    """How many of those that lie apart show two or more peaks, and how many lie apart."""
    apart = np.sort(np.linalg.norm(places[:, None] - places, axis=2), 1)[:, 1] > 18
    inside = ((places > 9) & (places < np.subtract(image.shape, 10))).all(1)
    peaks, counts = image == scipy.ndimage.maximum_filter(image, 3), []
    for y, x in places[apart & inside].round().astype(int):
        near = np.s_[y - 8 : y + 9, x - 8 : x + 9]
        counts.append((peaks[near] & (image[near] > 0.3 * image[near].max())).sum())
    return int((np.array(counts) > 1).sum()), len(counts)


@pytest.mark.parametrize(
    ("keywords", "gain"),
    [
        ({**AT_REST, "photons": 30}, 0.03),
        ({"photons": 30}, 0.015),
        ({"photons": 1000, "flow_nm": 150, "travel_nm": 0}, 0.04),
        ({"photons": 30, "illumination": "spots", "frames": 25}, 0.015),
        pytest.param(
            {**AT_REST, "photons": 200, "illumination": "diffuser", "frames": 25}, -0.03, marks=pytest.mark.long
        ),
    ],
    ids=["resting", "creeping", "racing", "spots", "diffuser"],
)
def test_it_beats_each_stack_alone_and_keeps_the_brightness(keywords, gain):
    scene, seen = living(**keywords), []
    movie = run(scene.frames, progress=seen.append)
    assert scores(movie.image, scene)[2] > scores([alone(scene.frames[2]).image] * 3, scene)[2] + gain
    assert np.ptp(movie.image.mean((1, 2)) / scene.truth.mean((1, 2))) < 0.03
    assert movie.brightness == pytest.approx(scene.frames.mean((1, 2, 3)) - 100, rel=1e-3)
    assert (movie.image.dtype, seen == sorted(seen), seen[-1], len(set(seen)) > 20) == (np.float32, True, 1, True)


def test_a_flash_keeps_its_light_and_its_time_point():
    scene = living(**AT_REST, flashes=10, bleaching=0, time_points=7)
    image = run(scene.frames).image

    def light(movie, step):
        chosen = [(t + step, y, x) for t, y, x in scene.flashes if 0 < t < 6]
        return sum(
            movie[t, y - 5 : y + 6, x - 5 : x + 6].sum() - np.median(movie[:, y - 5 : y + 6, x - 5 : x + 6].sum((1, 2)))
            for t, y, x in chosen
        )

    assert np.array([light(image, step) for step in (-1, 0, 1)]) / light(scene.truth, 0) == pytest.approx(
        [0, 1, 0], abs=0.1
    )


def test_a_series_too_dim_for_any_one_stack_finds_its_light():
    scene = living(**AT_REST, photons=2.5, time_points=16, shape=(64, 64), read_noise=1.0)
    assert len(getattr(alone(scene.frames[0]).fit, "waves", ())) < 3
    movie = run(scene.frames)
    assert (len(movie.calibration.light.waves), len(movie.fit.waves)) == (3, 3)


def test_a_pause_is_not_taken_for_motion_within_the_stack():
    scene = living(photons=1000, flow_nm=200, travel_nm=0, pause=0.95)
    assert scores(run(scene.frames).image, scene)[2] > scores([alone(scene.frames[2]).image] * 3, scene)[2] - 0.012


def test_a_jump_of_the_stage_leaves_no_ghost():
    wide = living(**AT_REST, photons=200, shape=(96, 120))
    frames = np.concatenate([wide.frames[:3, ..., :96], wide.frames[3:, ..., 21:117]])
    truth = np.concatenate([wide.truth[:3, :, :192], wide.truth[3:, :, 42:234]])
    scene = dataclasses.replace(wide, frames=frames, truth=truth)
    assert scores(run(frames).image, scene).min() > scores([alone(frames[0]).image], scene)[0] - 0.01


@pytest.mark.parametrize(
    ("where", "value", "code"),
    [(np.s_[2], 100, "blank-plane"), (np.s_[2, 4], 100, "bad-frames"), (np.s_[0, 1, 5, 5], np.nan, "bad-pixels")],
)
def test_a_bad_time_point_is_named_and_spoils_no_other(where, value, code):
    scene = living(**AT_REST, photons=200)
    frames = scene.frames.astype(float)
    frames[where] = value
    movie, time = run(frames), np.ravel(where)[0]
    assert f"at time {time}:" in next(each.message for each in movie.warnings if each.code == code)
    assert scores(movie.image[:2], scene)[1] > scores(run(scene.frames).image[:2], scene)[1] - 0.01
    assert np.isfinite(movie.image).all()


def test_two_time_points_are_enough_on_any_back_end_and_one_is_not():
    frames = living(photons=300, flow_nm=100, shape=(64, 64)).frames[:2]
    ours, expected = (run(list(frames), backend=each).image for each in ("cpu", "numpy"))
    assert difference(ours, expected) < 0.01
    for series, words in (
        (frames[:1], "one time point"),
        (frames[0], r"shape \(9, 64, 64\)"),
        ([frames[0], frames[1, :8]], "differ"),
    ):
        with pytest.raises(InputError, match=words):
            run(series)
    with pytest.raises(SettingsError, match="fitted by auto"):
        run(frames, method="linear")


def test_sharpness_stays_as_the_dye_fades_and_the_fading_can_be_evened_out():
    scene = living(**AT_REST, photons=100, bleaching=0.7, time_points=12, shape=(64, 64))
    movie = run(scene.frames, even_bleaching=True)
    assert movie.image.mean((1, 2)) == pytest.approx(scene.truth[0].mean(), rel=0.05)
    sharpness = [np.std(each - scipy.ndimage.gaussian_filter(each, 2)) / each.std() for each in movie.image]
    assert sharpness[-3] == pytest.approx(sharpness[2], rel=0.05)


def test_only_a_window_is_held_also_under_a_limit(monkeypatch):
    held, most, piece = weakref.WeakSet(), [], solver.MovieTables.piece

    def watched(*arguments):
        held.add(made := piece(*arguments))
        most.append(len(held))
        return made

    monkeypatch.setattr(solver.MovieTables, "piece", watched)
    run(living(**AT_REST, photons=100, bleaching=0.7, time_points=12, shape=(64, 64)).frames, memory_limit="400MB")
    assert max(most) <= 2 * sequence.REACH + 2


def test_speckle_falls_back_and_says_so():
    frames = living(**AT_REST, illumination="speckle", frames=20, time_points=2, shape=(48, 48), photons=1000).frames
    movie = run(frames)
    assert ("not-a-movie" in codes(movie), movie.image.shape[0]) == (True, 2)


def test_motion_is_warned_of_and_blurs_what_would_split(monkeypatch):
    dark = np.full((8, 8), 1e-3)
    dark[0, 0] = 0.05
    scene = simulate_movie(
        OPTICS, time_points=3, specimen=dark, photons=1000, flow_nm=0, travel_nm=300, vesicles=40, shape=(160, 160)
    )
    calibration = alone(living(**AT_REST, photons=200).frames[0]).calibration
    result, still = alone(scene.frames[1], calibration=calibration), alone(living(**AT_REST, photons=200).frames[1])
    assert ("motion" in codes(result), codes(still)) == (True, [])
    assert "around row" in next(each.message for each in result.warnings if each.code == "motion")
    split, count = split_vesicles(result.image, scene.vesicles[1])
    in_a_movie = run(scene.frames, calibration=calibration)
    monkeypatch.setattr("pesims_gpu.reduced.motion.blurred", lambda _, image, __: image)
    before = split_vesicles(alone(scene.frames[1], calibration=calibration).image, scene.vesicles[1])[0]
    assert max(split, split_vesicles(in_a_movie.image[1], scene.vesicles[1])[0]) <= 0.2 * count < 0.4 * count < before


@pytest.mark.parametrize("frames", [25, 36])
def test_motion_under_a_scan_is_warned_of_though_no_frame_is_spare(frames):
    scene = living(illumination="spots", frames=frames, time_points=2, photons=1000, flow_nm=150, travel_nm=0)
    assert codes(alone(scene.frames[1])) == ["motion"]


def test_a_bright_scan_that_only_drifts_is_not_blurred(monkeypatch):
    monkeypatch.setitem(fitting.RESTLESS, "scan", 0)
    scene = small_scene(seed=60, shape=(96, 96), photons=20_000, flaws=Flaws(drift_nm=(100, -50), aperture=0.9))
    result = reconstruct(scene.frames, scene.optics, offset=100, method="auto")
    assert ("motion" in result.timings, codes(result)) == (True, [])


def test_a_fast_movie_under_a_scan_is_far_better_than_its_stacks_alone():
    scene = living(illumination="spots", frames=25, time_points=9, photons=1000, flow_nm=110, travel_nm=0)
    by_itself = band_score(alone(scene.frames[4]).image, _Plane(dataclasses.replace(scene, truth=scene.truth[4:])))
    assert scores(run(scene.frames).image, scene)[4] > by_itself + 0.05


def test_motion_that_hides_the_light_is_named_and_no_jump_is_made_up():
    dark = np.full((8, 8), 1e-3)
    dark[0, 0] = 0.05
    scene = simulate_movie(OPTICS, time_points=1, specimen=dark, photons=1000, flow_nm=0, travel_nm=400, bleaching=0)
    assert codes(alone(scene.frames[0])) == ["unexplained-light", "motion"]


def test_the_blur_of_motion_draws_no_grid_on_a_bright_sheet():
    moving = np.exp(-((np.indices((48, 48)) - 24) ** 2).sum(0) / 50).astype(np.float32)
    source = types.SimpleNamespace(context=types.SimpleNamespace(backend=NumpyBackend(), optics=OPTICS))
    spectrum = abs(np.fft.rfft2(motion.blurred(source, np.ones((96, 96), np.float32), moving)))
    assert spectrum[:, 40:].max() < 0.15 * spectrum[:, 1:8].max()


def test_a_file_of_two_channels_gives_the_same_movie_also_in_a_batch(tmp_path):
    frames = np.stack([living(photons=30).frames, living(**AT_REST, photons=30).frames], 2)
    tifffile.imwrite(source := tmp_path / "cell.tif", frames, imagej=True, metadata={"axes": "TZCYX"})
    flags = *FLAGS, "--pattern-axis", "Z"
    assert (
        "--movie would let"
        in pesims("reconstruct", source, "-o", tmp_path / "plain.ome.tif", "--method", "linear", *flags).out
    )
    assert (
        "--movie would"
        not in pesims("reconstruct", source, "-o", tmp_path / "out.ome.tif", "--movie", "--report", *flags).out
    )
    pesims("batch", source, "-o", tmp_path / "night", "--movie", *flags)
    image, expected = tifffile.imread(tmp_path / "out.ome.tif"), run(frames[:, :, 1]).image
    assert np.array_equal(image, tifffile.imread(tmp_path / "night" / "cell.ome.tif"))
    assert difference(image[:, 1], expected) < 1e-6
    assert [each["fit"]["light"] for each in read_provenance(tmp_path / "out.ome.tif")["channels"]] == ["waves"] * 2
    for extra, words in ((["--volume"], "only one of them"), (["--method", "refined"], "fitted by auto")):
        assert words in " ".join(
            pesims(
                "reconstruct", source, "-o", tmp_path / "no.ome.tif", "--movie", *extra, *flags, check=False
            ).err.split()
        )


def test_a_real_field_at_rest_draws_no_motion_whatever_its_brightness():
    levels = {3: 28, 6: 56, 9: 47, 12: 44}
    stacks = [
        tifffile.imread(sample(f"data/actin-ladder/level-{n:02}.tif")) + (100.0 - dark) for n, dark in levels.items()
    ]
    optics = Optics(1.3, 525, 62.6)
    with Reconstructor(optics, offset=100, method="auto") as reconstructor:
        results = [
            *reconstructor.stream(np.concatenate(stacks), 9),
            reconstruct_movie(np.array(stacks), optics, offset=100),
        ]
    assert not any("motion" in codes(each) for each in results)
