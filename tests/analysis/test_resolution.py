import dataclasses

import numpy as np
import pytest
import tifffile

from pesims_gpu import Optics, Regularizers, reconstruct, reconstruct_file
from pesims_gpu.analysis import resolution
from pesims_gpu.pipeline.executor import Executor
from tests.joint.benches import moving, recorded
from tests.plain import Plain
from tests.support import OPTICS, OPTIONS, sample, small_scene

WIDTH = OPTICS.resolution_nm


def measured(scene, **settings):
    with Executor() as executor:
        result = reconstruct(scene.frames, OPTICS, **{"offset": 100, **settings})
        return result, resolution.measure(executor, scene.frames, result)


@pytest.mark.parametrize("period", [3, 4.5, 8])
def test_ring_correlation_finds_a_known_cutoff_under_any_filter(period):
    plain, rng = Plain((256, 256), 1 / period), np.random.default_rng(0)
    image = plain.apply(plain.h > 0, rng.normal(size=(256, 256)))
    pair = image + rng.normal(0, 0.3, (2, 256, 256))
    for images in (pair, plain.apply(1 / (plain.h + 0.2), pair)):
        assert resolution.ring_correlation(*images, 50, 300, 100).resolution_nm == pytest.approx(50 * period, rel=0.1)
    assert resolution.ring_correlation(*rng.normal(size=(2, 256, 256)), 50, 300, 100).resolution_nm is None


@pytest.mark.parametrize(("photons", "gain"), [(400, 0.5), (8, 3)])
def test_the_halves_sum_to_the_frames_and_their_noise_is_independent(photons, gain):
    rng = np.random.default_rng(1)
    signal = gain * rng.poisson(photons, (4, 200, 200)) + rng.normal(0, 2, (4, 200, 200))
    a, b = resolution.split_photons(signal, gain, 4, rng)
    assert a + b == pytest.approx(signal, abs=1e-3)
    assert abs(np.corrcoef(a.ravel(), b.ravel())[0, 1]) < 0.01


def falls_below(rings, level):
    """The period at which the curve does, as `resolution_nm` finds it for its own threshold."""
    return dataclasses.replace(rings, correlation=rings.correlation - level + resolution.THRESHOLD).resolution_nm


@pytest.mark.long
@pytest.mark.parametrize("photons", [15, 200, 5000])
@pytest.mark.parametrize(
    ("method", "light", "frames"),
    [("pe-sims-pr", "spots", 36), ("auto", "spots", 36), ("auto", "fringes", 9), ("auto", "speckle", 50)],
)
def test_the_figure_follows_the_agreement_with_the_true_specimen(photons, method, light, frames):
    """Two halves that correlate by 1/7 make a whole that correlates with the truth by 1/2."""
    scene = small_scene(shape=(150, 150), frames=frames, photons=photons, illumination=light)
    result, found = measured(scene, method=method)
    inner, finest = np.s_[12:-12, 12:-12], resolution.finest_period_nm(result)
    truth = resolution.ring_correlation(result.image[inner], scene.truth[inner], 50, WIDTH, finest)
    if method == "auto":
        assert 0.8 < found.result.resolution_nm / falls_below(truth, 0.5) < 1.4
    else:  # its distorted brightness lowers the whole curve
        assert 0.75 < found.result.resolution_nm / truth.resolution_nm < 1 / 0.75
    assert found.widefield.resolution_nm >= WIDTH


@pytest.mark.long
@pytest.mark.parametrize(
    ("name", "offsets"), [("actin", {12: 44, 6: 56, 3: 28}), ("microtubules", {9: 42, 6: 42, 2: 67})]
)
def test_the_figure_follows_the_agreement_between_the_levels_of_a_real_ladder(name, offsets):
    optics, found = Optics(1.3, 525, 62.6), []
    for level, offset in offsets.items():
        frames = tifffile.imread(sample(f"data/{name}-ladder") / f"level-{level:02}.tif")
        result = reconstruct(frames, optics, offset=offset, method="auto")
        with Executor() as executor:
            found.append((result, resolution.measure(executor, frames, result).result.resolution_nm))
    (best, _), *others = found
    assert sorted(figures := [figure for _, figure in found]) == figures
    for result, figure in others:
        pair, finest = (each.image[24:-24, 24:-24] for each in (result, best)), resolution.finest_period_nm(best)
        rings = resolution.ring_correlation(*pair, best.pixel_size_nm, optics.resolution_nm, finest)
        # Where the figure says that the detail ends, the two recordings still share some of it, but no longer much.
        assert 0.12 < np.interp(1000 / figure, rings.cycles_per_um, rings.correlation) < 0.45


def test_real_cristae_gain_under_the_fit_and_nothing_is_claimed_for_their_honeycomb(tmp_path):
    raw, optics = sample("data/cristae-two-beam/raw.tif"), {"na": 1.3, "wavelength_nm": 569, "pixel_size_nm": 65}
    good, false = (
        reconstruct_file(raw, tmp_path / f"{method}.ome.tif", method=method, offset=100, report=True, **optics)[
            "channels"
        ][0]
        for method in ("auto", "pe-sims-pr")
    )
    assert good["resolution"]["gain"] > resolution.LEAST_GAIN
    assert (false["resolution"]["result_nm"], "not explained" in false["resolution"]["reason"]) == (None, True)


def test_a_smaller_xi_does_not_improve_it_and_more_light_does():
    scene = small_scene(shape=(150, 150), frames=36, photons=200)
    figures = [measured(scene, regularizers=Regularizers(xi=xi))[1].result.resolution_nm for xi in (1e-2, 1e-4, 1e-7)]
    assert min(figures[1:]) > 0.99 * figures[0]
    assert measured(small_scene(shape=(150, 150), frames=36, photons=5000))[1].result.resolution_nm < 0.95 * figures[0]


@pytest.mark.long
def test_the_report_says_when_nothing_was_gained_or_could_be_measured(tmp_path):
    even = small_scene(shape=(120, 120), illumination="dmd", fill=0.999).frames
    for frames, words in ((even, "gave no gain"), (small_scene(photons=None).frames, "have no noise")):
        maps = {"offset": np.full(frames.shape[1:], 100.0), "flat_field": np.ones(frames.shape[1:])}
        reconstruct_file(frames, tmp_path / "out.ome.tif", report=True, overwrite=True, **OPTIONS | maps)
        assert words in (tmp_path / "out.html").read_text()


@pytest.mark.parametrize("method", ["auto", "pe-sims-pr"])
def test_no_gain_is_claimed_where_no_light_explains_the_frames(tmp_path, method):
    frames = recorded(moving(30 if method == "auto" else 7))
    record = reconstruct_file(frames, tmp_path / "out.ome.tif", method=method, report=True, **OPTIONS)
    assert "No resolution is claimed" in (tmp_path / "out.html").read_text()
    assert record["channels"][0]["resolution"]["result_nm"] is None
