import numpy as np
import pytest
import scipy.ndimage
import tifffile

from pesims_gpu import Optics, reconstruct
from pesims_gpu.pesims import scan_grid, variance_model
from pesims_gpu.planning.grids import Grids
from pesims_gpu.simulation import PAPER_OPTICS, simulate
from tests.plain import Plain
from tests.support import OPTICS, difference, sample, small_scene


def refined(frames, optics=OPTICS, method="refined"):
    return reconstruct(frames, optics, offset=100, method=method)


def test_the_filters_predict_the_variance_of_simulated_frames():
    grids, rng = Grids((84, 84), (36, 36), (48, 48), PAPER_OPTICS.detection_cutoff), np.random.default_rng(0)
    plain = Plain((48, 48), PAPER_OPTICS.detection_cutoff * 84 / 48)
    specimen, patterns = rng.random((48, 48)) ** 20, plain.apply(plain.h, rng.normal(size=(6000, 48, 48)))
    frames = plain.apply(plain.h**2 / (plain.h**2 + 0.03), specimen * patterns / patterns.std())
    pairs = variance_model.filters(variance_model.Patch(grids, PAPER_OPTICS), 2, 0.03)
    model = (abs(np.fft.ifft2(np.fft.fft2(pairs) * np.fft.fft2(specimen))) ** 2).sum(0)
    assert difference(model, frames.var(0)) < 0.04


@pytest.mark.parametrize(("light", "frames"), [("spots", 36), ("speckle", 400)])
def test_brightness_is_linear(light, frames):
    picture, sites = np.zeros((120, 120)), [(y, x) for y in range(17, 110, 29) for x in range(15, 110, 30)]
    brightness = 2.0 ** np.random.default_rng(1).permutation(np.arange(16) % 4)
    picture[tuple(np.transpose(sites))] = brightness
    image = refined(
        simulate(OPTICS, specimen=picture, shape=(120, 120), illumination=light, frames=frames, photons=9000).frames
    ).image
    measured = [image[y - 4 : y + 5, x - 4 : x + 5].sum() for y, x in sites]
    assert np.polyfit(np.log(brightness), np.log(measured), 1)[0] == pytest.approx(1, abs=0.05)


def test_lone_beads_in_an_empty_field_get_their_own_counts():
    picture, sites = np.zeros((300, 300)), [(60, 60), (150, 200), (240, 70)]
    picture[tuple(np.transpose(sites))] = 1, 8, 64
    scene = simulate(OPTICS, specimen=picture, shape=(300, 300), photons=30_000)
    image = refined(scene.frames).image
    for y, x in sites:
        assert image[y - 4 : y + 5, x - 4 : x + 5].sum() == pytest.approx(scene.truth[y, x], rel=0.2)


def test_coherent_and_incoherent_light_are_told_apart():
    found = [
        refined(small_scene(shape=(128, 128), frames=144, illumination=light).frames) for light in ("speckle", "dmd")
    ]
    speckle, dmd = (each.measurements["covariance_exponent"] for each in found)
    assert speckle < 1.15 < dmd


@pytest.mark.parametrize(("light", "frames"), [("spots", 36), ("speckle", 200), ("dmd", 400)])
def test_a_uniform_specimen_gets_no_structure_beyond_noise(light, frames):
    """Noise is what chance leaves in the frames' standard deviation, from which the image is made."""
    stack = small_scene(shape=(128, 128), specimen="uniform", illumination=light, frames=frames).frames
    image, deviation = refined(stack).image, stack.std(0)
    noise = deviation.std() / deviation.mean()
    assert image[20:-20, 20:-20].std() / image.mean() < 1.5 * noise
    assert image.std() / image.mean() < 2 * noise  # the rim ripples by a few per cent


def grid_strength(image, frequencies):
    """The highest power at some frequencies, over the typical power around them."""
    power = abs(np.fft.fft2(image * np.outer(*map(np.hanning, image.shape)))) ** 2
    around = (
        np.roll(power, 12 - np.rint(np.multiply(f, image.shape)).astype(int), (0, 1))[:25, :25] for f in frequencies
    )
    return max(each[10:15, 10:15].mean() / np.median(each) for each in around)


@pytest.mark.long
@pytest.mark.parametrize("method", ["pe-sims-pr", "refined"])
def test_the_grid_of_a_real_scan_is_removed(method, monkeypatch):
    frames, optics = tifffile.imread(sample("data/actin-multispot/raw.tif")), Optics(1.25, 685, 65)
    variance = abs(np.fft.fft2(frames.var(0) * np.outer(*[np.hanning(512)] * 2)))
    f = np.fft.fftfreq(512)
    step = np.unravel_index((variance * (abs(f[:, None] - 5 / 17.3) < 0.01) * (abs(f) < 0.06)).argmax(), variance.shape)
    frequencies = [(f[step[0]], f[step[1]])]
    cleaned = grid_strength(refined(frames, optics, method).image, frequencies)
    monkeypatch.setattr(scan_grid, "LINE_SHARE", 1)  # no lattice is found
    assert cleaned < min(2, grid_strength(refined(frames, optics, method).image, frequencies) / 1.5)


def test_a_hazy_scan_that_is_too_warped_to_be_recognised_keeps_its_detail():
    frames, optics = tifffile.imread(sample("data/actin-multispot/raw.tif")), Optics(1.25, 685, 65)
    y, x = np.indices(frames.shape[1:])
    places = [y + 14 * np.sin(x / 60) * np.cos(y / 90), x + 14 * np.sin(y / 50 + x / 100)]
    warped = np.stack([scipy.ndimage.map_coordinates(frame, places, np.float32, mode="mirror") for frame in frames])
    straight, bent = (refined(each, optics, "pe-sims-pr").settings.regularizers.xi for each in (frames, warped))
    assert bent < 2 * straight


def test_a_periodic_specimen_is_not_taken_for_the_scans_grid():
    period = 1 / (1.3 * PAPER_OPTICS.detection_cutoff)
    grating = np.tile(1 + np.cos(2 * np.pi * np.arange(200) / period), (200, 1))
    for light, frames in (("spots", 36), ("dmd", 400)):
        image = refined(
            simulate(specimen=grating, illumination=light, frames=frames, photons=None).frames, PAPER_OPTICS
        ).image
        assert grid_strength(image, [(0, 1 / period)]) > 100
