import numpy as np
import pytest

from pesims_gpu import Regularizers, reconstruct, reconstruct_file
from pesims_gpu.analysis import resolution
from pesims_gpu.pipeline.executor import Executor
from tests.joint.benches import moving, recorded
from tests.plain import Plain
from tests.support import OPTICS, OPTIONS, small_scene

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


@pytest.mark.long
@pytest.mark.parametrize("photons", [15, 200, 5000])
@pytest.mark.parametrize("method", ["pe-sims-pr", "auto"])
def test_the_figure_follows_the_agreement_with_the_true_specimen(photons, method):
    scene = small_scene(shape=(150, 150), frames=36, photons=photons)
    result, found = measured(scene, method=method)
    truth = resolution.ring_correlation(result.image[12:-12, 12:-12], scene.truth[12:-12, 12:-12], 50, WIDTH, WIDTH / 2)
    assert found.result.resolution_nm > 0.75 * truth.resolution_nm
    if method == "pe-sims-pr":  # the joint fit's positivity reaches further than the figure allows for
        assert found.result.resolution_nm < truth.resolution_nm / 0.75
    assert found.widefield.resolution_nm >= WIDTH


def test_a_smaller_xi_does_not_improve_it_and_more_light_does():
    scene = small_scene(shape=(150, 150), frames=36, photons=200)
    figures = [measured(scene, regularizers=Regularizers(xi=xi))[1].result.resolution_nm for xi in (1e-2, 1e-4, 1e-7)]
    assert min(figures[1:]) > 0.99 * figures[0]
    assert measured(small_scene(shape=(150, 150), frames=36, photons=5000))[1].result.resolution_nm < 0.95 * figures[0]


@pytest.mark.long
def test_the_report_says_when_nothing_was_gained_or_could_be_measured(tmp_path):
    even = small_scene(shape=(120, 120), illumination="dmd", fill=0.999).frames
    for frames, words in ((even, "gave no gain"), (small_scene(photons=None).frames, "Not measurable")):
        maps = {"offset": np.full(frames.shape[1:], 100.0), "flat_field": np.ones(frames.shape[1:])}
        reconstruct_file(frames, tmp_path / "out.ome.tif", report=True, overwrite=True, **OPTIONS | maps)
        assert words in (tmp_path / "out.html").read_text()


@pytest.mark.parametrize("method", ["auto", "pe-sims-pr"])
def test_no_gain_is_claimed_where_no_light_explains_the_frames(tmp_path, method):
    frames = recorded(moving(30 if method == "auto" else 7))
    reconstruct_file(frames, tmp_path / "out.ome.tif", method=method, report=True, **OPTIONS)
    assert "no gain" in (tmp_path / "out.html").read_text()
