"""Stacks on which the joint fit can go astray, its check against a simpler image, and its rule of brightness."""

import numpy as np
import pytest
import scipy.ndimage
import tifffile

from pesims_gpu import Optics, reconstruct
from pesims_gpu.joint import tuning
from pesims_gpu.simulation import Flaws, simulate
from tests.support import OPTICS, codes, sample, small_scene
from tests.support import band_score as score


def run(frames, **settings):
    return reconstruct(frames, OPTICS, **{"offset": 100, "method": "auto", **settings})


@pytest.mark.long
def test_a_drift_does_not_pass_for_the_shifts_of_a_faint_pattern():
    keywords = {"illumination": "dmd", "fill": 0.25, "frames": 81, "shape": (110, 110), "photons": 3000, "seed": 3}
    still, drifting = (simulate(OPTICS, flaws=Flaws(drift_nm=each), **keywords) for each in ((0, 0), (130, 90)))
    assert score(run(drifting.frames).image, drifting) > score(run(still.frames).image, still) - 0.02


def test_a_drift_is_found_on_points_that_a_raster_lights_one_time_each():
    picture = np.zeros((110, 110))
    picture[tuple(np.random.default_rng(2).integers(5, 105, (2, 30)))] = 1
    picture, flaws = scipy.ndimage.gaussian_filter(picture, 0.6), Flaws(drift_nm=(20, 140))
    scene = simulate(OPTICS, specimen=picture, frames=64, shape=(110, 110), flaws=flaws)
    result = run(scene.frames)
    assert result.fit.drift_nm[-1] - result.fit.drift_nm[0] == pytest.approx((20, 140), abs=25)
    assert score(result.image, scene) > 0.95


@pytest.mark.parametrize(("light", "frames"), [("fringes", 9), ("spots", 25)])
def test_known_patterns_of_too_low_a_contrast_give_the_same_image(light, frames):
    scene = small_scene(illumination=light, frames=frames)
    true, faint = (run(scene.frames, known_patterns=1 + (scene.patterns - 1) * each) for each in (1, 0.2))
    assert score(faint.image, scene) == pytest.approx(score(true.image, scene), abs=0.01)


def test_a_fit_that_has_gone_wrong_gives_way_to_the_simpler_image(monkeypatch):
    scene = small_scene(illumination="fringes", frames=9, photons=60)
    monkeypatch.setattr(tuning, "EVIDENCE", 30.0)  # far too much smoothing
    monkeypatch.setattr(tuning, "MOST_RESIDUAL", 10.0)  # and no other guard
    chosen, forced = (run(scene.frames, method=each, known_patterns=scene.patterns) for each in ("auto", "joint"))
    assert (chosen.fit, "residual" in codes(forced)) == (None, True)
    assert "a simpler image predicts" in chosen.method_reason
    assert score(chosen.image, scene) > score(forced.image, scene)


@pytest.mark.parametrize(
    ("light", "frames"), [("spots", 36), ("fringes", 9), pytest.param("speckle", 64, marks=pytest.mark.long)]
)
def test_under_any_light_the_image_is_the_light_in_focus(light, frames):
    scene = small_scene(4, (100, 110), frames, illumination=light, photons=3000, flaws=Flaws(haze=2))
    result = run(scene.frames)
    # Speckle still shows on the nearer layer, so a part of that counts as in focus.
    assert result.fit.haze == pytest.approx(2 / 3, abs=0.15 if light == "speckle" else 0.08)
    assert result.image.mean() == pytest.approx((1 - result.fit.haze) * result.widefield.mean(), rel=0.01)


@pytest.mark.parametrize("method", ["pe-sims-pr", "s-sofi"])
def test_the_tiles_of_the_real_actin_draw_no_false_warning(method):
    frames = tifffile.imread(sample("data/actin-multispot/raw.tif"))
    corners = [(200, 200), *(128 * np.array(each) for each in np.ndindex(4, 4))][:-1]  # the last tile is empty
    tiles = (frames[:, y : y + 128, x : x + 128] for y, x in corners)
    assert not any(codes(reconstruct(each, Optics(1.49, 685, 65), offset=100, method=method)) for each in tiles)
