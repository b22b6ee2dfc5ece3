import dataclasses

import numpy as np
import pytest
import scipy.ndimage
import tifffile

from pesims_gpu import Optics, open_dataset, reconstruct
from pesims_gpu.simulation import Flaws, simulate
from tests.plain import Plain
from tests.support import OPTICS, sample, small_scene


def codes(frames, optics=OPTICS, **settings):
    warnings = reconstruct(frames, optics, **{"offset": 100, "iterations": 20, **settings}).warnings
    assert all(warning.message and warning.remedy for warning in warnings)
    return {warning.code for warning in warnings}


@pytest.mark.parametrize("seed", range(40))
def test_clean_stacks_draw_no_warning(seed):
    rng = np.random.default_rng(seed)
    optics = Optics(rng.uniform(0.6, 1.4), 550, 50)
    optics = dataclasses.replace(optics, pixel_size_nm=optics.resolution_nm * rng.uniform(0.12, 0.4))
    light, frames = [("spots", 36), ("dmd", 144), ("speckle", 90), ("spots", 16), ("diffuser", 49)][seed % 5]
    specimen, photons = ["filaments", "beads", "star", "uniform"][seed % 4], [None, 200, 2000, 30_000][rng.integers(4)]
    scene = simulate(
        optics,
        specimen=specimen,
        illumination=light,
        frames=frames,
        shape=rng.integers(70, 150, 2),
        photons=photons,
        seed=seed,
    )
    assert reconstruct(scene.frames, optics, offset=100, iterations=20).warnings == ()


def stack(**keywords):
    return small_scene(shape=(128, 128), **{"frames": 36, **keywords}).frames


def drifting(frames):
    return np.array(
        [
            scipy.ndimage.shift(frame.astype(float), (0.1 * i, -0.05 * i), mode="mirror")
            for i, frame in enumerate(frames)
        ]
    )


def sinusoids():
    plain, (y, x) = Plain((128, 128), OPTICS.detection_cutoff), np.indices((128, 128))
    waves = [
        np.cos(0.8 * (np.cos(a) * x + np.sin(a) * y) + p)
        for a in np.arange(3) * np.pi / 3
        for p in np.arange(6) * np.pi / 3
    ]
    return 100 + plain.apply(plain.h, small_scene(shape=(128, 128)).truth * (1 + np.array(waves)))


def noisy(mean):
    return np.random.default_rng(0).poisson(np.clip(mean - 100, 0, None)) + 100.0


@pytest.mark.parametrize(
    ("code", "attempt"),
    [
        ("saturation", lambda: codes(stack().clip(None, 511))),
        ("offset", lambda: codes(stack(), offset=None)),
        ("offset", lambda: codes(stack(), offset=0)),
        ("offset", lambda: codes(stack(photons=None), offset=None)),
        ("offset", lambda: codes(stack(), offset=125)),
        ("non-uniform-illumination", lambda: codes(stack(specimen="uniform")[:30])),
        ("non-uniform-illumination", lambda: codes(small_scene(shape=(256, 256), frames=36).frames[:24])),
        ("few-frames", lambda: codes(stack(illumination="speckle")[:9])),
        ("low-modulation", lambda: codes(noisy(0.99 * stack().mean(0) + 0.01 * stack()))),
        ("pattern-covariance", lambda: codes(sinusoids(), method="pe-sims-pr")),
        ("drift", lambda: codes(drifting(stack()))),
        ("drift", lambda: codes(drifting(stack(illumination="speckle", frames=100)[:60]), calibrate=False)),
        ("bleaching", lambda: codes((stack() - 100.0) * np.geomspace(1, 0.5, 36)[:, None, None] + 100)),
        ("blank-frame", lambda: codes(stack() * (np.arange(36) != 7)[:, None, None])),
        ("undersampling", lambda: codes(stack()[:, ::3, ::3], dataclasses.replace(OPTICS, pixel_size_nm=150))),
        ("optics-mismatch", lambda: codes(stack(photons=20_000), dataclasses.replace(OPTICS, na=0.7))),
        ("optics-mismatch", lambda: codes(stack(photons=20_000), dataclasses.replace(OPTICS, pixel_size_nm=100))),
    ],
)
def test_each_fault_draws_its_warning(code, attempt):
    assert code in attempt()


@pytest.mark.parametrize("method", ["pe-sims-pr", "auto"])
def test_with_no_offset_given_the_estimate_is_used_and_named(method):
    frames = stack(photons=400) + 400
    result, told = (reconstruct(frames, OPTICS, method=method, offset=each) for each in (None, 500))
    (warning,) = result.warnings
    assert result.settings.offset == pytest.approx(500, abs=10)
    assert f"{result.settings.offset:g} counts were taken" in warning.message
    assert np.corrcoef(result.image.ravel(), told.image.ravel())[0, 1] > 0.99


@pytest.mark.parametrize("method", ["pe-sims-pr", "auto"])
@pytest.mark.parametrize("pixel", [100, 150])
def test_undersampling_goes_by_the_stated_optics(method, pixel):
    frames, optics = stack(flaws=Flaws(aperture=0.65)), dataclasses.replace(OPTICS, pixel_size_nm=pixel)
    found = codes(frames[:, :: pixel // 50, :: pixel // 50], optics, method=method)
    assert ("undersampling" in found) == (pixel > OPTICS.resolution_nm / 2)


@pytest.mark.parametrize("direction", [(1, 0), (0, -1), (0.7, 0.7)])
@pytest.mark.parametrize("frames", [25, 64])
def test_a_fifth_of_a_psf_width_of_drift_under_a_scan_names_auto(direction, frames):
    flaws = Flaws(drift_nm=tuple(np.multiply(direction, 0.2 * OPTICS.resolution_nm)))
    scene = small_scene(shape=(200, 200), frames=frames, flaws=flaws)
    (warning,) = reconstruct(scene.frames, OPTICS, offset=100).warnings
    assert (warning.code, "--method auto" in warning.remedy) == ("drift", True)


@pytest.mark.parametrize("specimen", ["filaments", "beads", "star"])
@pytest.mark.parametrize(
    ("frequency", "directions", "frames"),
    [(0.8, 3, 7), (0.8, 3, 36), (0.35, 3, 19), (0.3, 2, 25), (0.5, 5, 30), (0.6, 1, 9)],
)
def test_light_of_a_few_frequencies_is_not_to_be_believed(specimen, frequency, directions, frames):
    truth, plain = small_scene(shape=(128, 128), specimen=specimen).truth, Plain((128, 128), OPTICS.detection_cutoff)
    angles, rng = 0.2 + np.arange(directions) * np.pi / directions, np.random.default_rng(0)
    waves = 2 * np.pi * frequency * OPTICS.detection_cutoff * np.stack([np.sin(angles), np.cos(angles)])
    light = [
        (1 + np.cos((np.indices((128, 128)).T + shift) @ waves)).sum(-1) for shift in 100 * rng.random((frames, 2))
    ]
    images = plain.apply(plain.h, truth * np.array(light))
    frames = noisy(100 + 1000 * images / images.max())
    warnings = reconstruct(frames, OPTICS, offset=100, iterations=20, method="pe-sims-pr").warnings
    assert any(each.code == "pattern-covariance" and "not to be believed" in each.message for each in warnings)


def test_real_stacks_draw_the_right_warnings():
    with open_dataset(sample("data/uniform-multispot")) as uniform:
        assert codes(uniform[...], Optics(1.25, 600, 65)) - {"optics-mismatch"} == {"non-uniform-illumination"}
    folder = sample("data/mitochondria-sinusoid")
    frames, dark = (tifffile.imread(folder / name) for name in ("raw_images.tif", "offset_map.tif"))
    assert "pattern-covariance" in codes(frames, Optics(1.3, 660, 65), offset=dark, method="pe-sims-pr")
    assert codes(tifffile.imread(sample("data/actin-multispot/raw.tif")), Optics(1.49, 685, 65)) == set()
