"""A stack of darks gives each pixel's read noise, by which the fit weighs it."""

import functools

import numpy as np
import pytest
import tifffile

from pesims_gpu import SettingsError, open_dataset, reconstruct, reconstruct_file
from pesims_gpu.preprocess.darks import mean_and_noise
from tests.support import OPTICS, OPTIONS, band_score, difference, small_scene

SHAPE = (100, 100)
#: One pixel in twenty is loud, as on an sCMOS camera.
NOISE = np.where(np.random.default_rng(0).random(SHAPE) < 0.05, 12.0, 1.2)


def darks(count, seed=1):
    return np.random.default_rng(seed).normal(100, NOISE, (count, *SHAPE)).astype(np.float32)


@functools.cache
def dim(light, count):
    scene = small_scene(seed=62, shape=SHAPE, illumination=light, frames=count, photons=None)
    mean = (scene.frames - 100.0).clip(0)
    return scene, np.random.default_rng(2).poisson(mean * (80 / mean.max())) + darks(count, 3)


def test_the_noise_is_the_true_one_whatever_the_baseline_does():
    mean, noise = mean_and_noise(darks(100) + np.linspace(-20, 20, 100)[:, None, None])
    assert mean.mean() == pytest.approx(100, abs=0.05)
    assert [np.median(noise[each == NOISE]) for each in (1.2, 12)] == pytest.approx([1.2, 12], rel=0.04)
    assert mean_and_noise(darks(3))[1] is None


@pytest.mark.parametrize(("light", "count"), [("fringes", 9), ("spots", 25)])
def test_weighing_each_pixel_gives_a_better_image_than_the_mean_dark_alone(light, count):
    (scene, frames), stack = dim(light, count), darks(60)
    weighed, plain = (reconstruct(frames, OPTICS, offset=each, method="auto") for each in (stack, stack.mean(0)))
    assert band_score(weighed.image, scene) > band_score(plain.image, scene) + 0.003
    assert weighed.fit.residual == pytest.approx(1, abs=0.2)


def test_a_file_of_darks_does_the_same_and_is_cropped_with_the_frames(tmp_path):
    frames, stack = dim("fringes", 9)[1], darks(20)
    tifffile.imwrite(path := tmp_path / "dark.tif", stack)
    options = OPTIONS | {"offset": path, "method": "auto", "region": "4:100,0:92", "report": True}
    reconstruct_file(frames, tmp_path / "out.ome.tif", **options)
    expected = reconstruct(frames[:, 4:, :92], OPTICS, offset=stack[:, 4:, :92], method="auto").image
    with open_dataset(tmp_path / "out.ome.tif") as saved:
        assert difference(saved[...].squeeze(), expected) < 0.01


@pytest.mark.parametrize("wrong", [NOISE[1:], -NOISE, NOISE * np.nan, "noise.tif"])
def test_a_wrong_map_is_refused(wrong):
    with pytest.raises(SettingsError, match="read noise must be an image"):
        reconstruct(dim("fringes", 9)[1], OPTICS, offset=100, read_noise=wrong, method="auto")
