"""Real cameras and optics."""

import dataclasses

import numpy as np
import pytest
import scipy.special

from pesims_gpu import MeasuredPsf, Optics, reconstruct
from pesims_gpu.backends.portable import NumpyBackend
from pesims_gpu.preprocess.transfer import detection_otf
from pesims_gpu.simulation import simulate
from tests.support import FIXED, OPTICS, codes, difference, score, small_scene


def run(frames, optics=OPTICS, **settings):
    return reconstruct(frames, optics, **{"offset": 100, **settings})


@pytest.mark.parametrize("frames_hit", [slice(None), slice(2, 3)], ids=["stuck", "cosmic ray"])
@pytest.mark.parametrize("where", [(40, 50), (0, 127)])
def test_a_hot_pixel_changes_the_image_only_near_itself(frames_hit, where):
    clean = small_scene(shape=(120, 128)).frames
    frames = clean.copy()
    frames[frames_hit, where[0], where[1]] = 65535
    before, after = run(clean), run(frames)
    far = np.hypot(*(np.indices(before.image.shape) - np.reshape(where, (2, 1, 1)))) > 15
    assert before.measurements["hot_pixels"] == 0
    assert (after.measurements["hot_pixels"], codes(after)) == ((0, ["bad-pixels"]) if frames_hit.stop else (1, []))
    assert abs(after.image - before.image)[far].max() < 0.01 * before.image.max()
    assert frames[2, where[0], where[1]] == 65535


def test_a_bright_object_leaves_the_rest_of_the_field_as_it_was():
    picture = small_scene(shape=(200, 200)).truth.copy()
    images = []
    for brightness in (0, 100 * picture.max()):
        picture[30:32, 30:32] = brightness
        frames = simulate(OPTICS, specimen=picture, shape=(200, 200), photons=None).frames
        images.append(run(frames, regularizers=FIXED).image[80:, 80:].ravel())
    assert np.corrcoef(images)[0, 1] > 0.99


def test_sharp_beads_are_not_taken_for_hot_pixels():
    optics = Optics(1.4, 500, 85)
    frames = simulate(optics, specimen="beads", photons=40_000).frames
    assert run(frames, optics).measurements["hot_pixels"] == 0


def test_a_dark_image_and_a_flat_field_undo_the_sensor():
    signal, rng = small_scene().frames - 100.0, np.random.default_rng(0)
    dark, flat = rng.normal(100, 8, (64, 72)), rng.uniform(0.8, 1.2, (64, 72)) * np.linspace(0.5, 1.5, 72)
    expected, raw = run(signal, offset=0, regularizers=FIXED).image, signal * flat + dark
    corrected = run(raw, offset=dark, flat_field=77 * flat, regularizers=FIXED).image
    assert difference(corrected / flat.mean(), expected) < 1e-3
    assert difference(run(raw, regularizers=FIXED).image, expected) > 0.2


@pytest.mark.parametrize("kind", ["bleaching", "flicker"])
def test_equalizing_undoes_changes_of_brightness(kind):
    scene = small_scene(shape=(128, 128), frames=36)
    gains = np.geomspace(1.6, 0.5, 36) if kind == "bleaching" else np.random.default_rng(0).uniform(0.4, 1.6, 36)
    frames, expected = (scene.frames - 100.0) * (gains / gains.mean())[:, None, None] + 100, run(scene.frames).image
    assert difference(run(frames, equalize=kind).image, expected) < 0.4 * difference(
        run(frames, repair=False).image, expected
    )


@pytest.mark.parametrize("gain", [0.5, 4])
def test_the_cameras_gain_is_found(gain):
    frames = gain * (small_scene(shape=(128, 128)).frames - 100.0)
    assert run(frames, offset=0).measurements["camera_gain"] == pytest.approx(gain, rel=0.1)


def airy(pixel_size_nm, side=81):
    radius = np.hypot(*(np.indices((side, side)) - np.reshape([side / 2 + 1.3, side / 2 - 2.6], (2, 1, 1))))
    v = np.pi * radius * pixel_size_nm / OPTICS.resolution_nm
    return 5000 * (2 * scipy.special.j1(v) / v) ** 2 + 100


@pytest.mark.parametrize("psf", [MeasuredPsf(airy(50)), MeasuredPsf(np.stack([airy(30) / 2, airy(30)]), 30)])
def test_an_off_centre_airy_disc_gives_the_ideal_otf(psf):
    measured, ideal = (
        detection_otf(NumpyBackend(), each, (50, 61), (100, 122))
        for each in (dataclasses.replace(OPTICS, psf=psf), OPTICS)
    )
    assert abs(measured - ideal).max() < 0.05


def test_measured_psfs_beat_an_overstated_na():
    scene, overstated = small_scene(shape=(100, 100), frames=36, photons=5000), dataclasses.replace(OPTICS, na=1.6)
    measured = dataclasses.replace(overstated, psf=airy(50), illumination_psf=airy(50))
    images = [run(scene.frames, optics, calibrate=False).image for optics in (overstated, measured)]
    assert score(images[1][::2, ::2], scene) > score(images[0][::2, ::2], scene) + 0.02


def test_the_default_pattern_covariance_is_the_best_of_the_three_on_random_patterns():
    scene = small_scene(shape=(100, 100), frames=144, illumination="dmd")
    scores = [
        score(run(scene.frames, pattern_covariance=kind).image, scene)
        for kind in ("incoherent", "coherent", "measured")
    ]
    assert scores[0] > max(scores[1:]) > min(scores) > score(run(scene.frames).widefield, scene)
