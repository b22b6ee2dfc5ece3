import numpy as np
import pytest

from pesims_gpu import SettingsError
from pesims_gpu.simulation import PAPER_OPTICS, contrast_curve, simulate, star_resolution
from tests.plain import Plain
from tests.support import difference


def test_a_frame_is_the_blurred_product_of_specimen_and_pattern():
    scene = simulate(shape=(60, 70), illumination="dmd", frames=4, photons=None, periodic=True)
    plain = Plain((60, 70), PAPER_OPTICS.detection_cutoff)
    assert difference(scene.frames - 100, plain.apply(plain.h, scene.truth * scene.patterns)) < 1e-5


def test_noise_is_poisson_plus_read_noise_and_seeded():
    clean, noisy = (simulate(photons=photons, read_noise=3, seed=5).frames - 100.0 for photons in (None, 500))
    expected = clean * 500 / clean.max()
    slope, intercept = np.polyfit(expected.ravel(), ((noisy - expected) ** 2).ravel(), 1, w=1 / (expected.ravel() + 9))
    assert (slope, intercept) == (pytest.approx(1, abs=0.02), pytest.approx(9, abs=0.3))
    assert np.array_equal(noisy, simulate(photons=500, read_noise=3, seed=5).frames - 100.0)
    assert not np.array_equal(noisy, simulate(photons=500, read_noise=3, seed=6).frames - 100.0)


def test_patterns_have_the_statistics_of_their_light():
    speckle = simulate(illumination="speckle", frames=50).patterns
    assert (speckle.mean(), speckle.std()) == pytest.approx((1, 1), abs=0.03)
    for distortion in (0, 200):
        assert abs(simulate(distortion_nm=distortion).patterns.mean(0) - 1).max() < 1e-3
    sharp, *aberrated = (
        simulate(**{kind: waves}).patterns.max()
        for kind, waves in (("defocus_waves", 0), ("defocus_waves", 0.25), ("astigmatism_waves", 0.2))
    )
    assert aberrated[0] / sharp == pytest.approx(np.sinc(0.25) ** 2, abs=0.03)  # the Strehl ratio
    assert aberrated[1] < 0.85 * sharp


def test_contrast_is_taken_in_phase_with_the_spokes():
    y, x = np.indices((200, 200)) - 100
    spokes = np.cos(40 * np.arctan2(y, x))
    periods, contrast = contrast_curve(1 + 0.3 * spokes, 50)
    assert contrast[periods > 200] == pytest.approx(0.3, abs=0.003)
    fading = 1 + spokes * ((np.hypot(y, x) - 39) / 100)  # 0.01 at a radius of 40 pixels, and reversed within 39
    assert star_resolution(fading, 50) == pytest.approx(2 * np.pi * 50, rel=0.005)
    assert star_resolution(1 - spokes, 50) == np.inf


def test_a_scan_needs_a_square_number_of_frames():
    with pytest.raises(SettingsError, match="use 25 or 36"):
        simulate(frames=30)
