"""Focal series of known specimens."""

import functools

import numpy as np
import pytest
import scipy.ndimage
import tifffile

from pesims_gpu import InputError, Optics, SettingsError, open_dataset, read_provenance, reconstruct_volume
from pesims_gpu.analysis.volume_figures import half_width
from pesims_gpu.dataflow.scratch import Scratch
from pesims_gpu.planning import boxes
from pesims_gpu.simulation import simulate_volume
from tests.optics.test_focus import bead
from tests.support import codes, difference, pesims

OPTICS = Optics(1.2, 520, 80)
DEPTH = {"z_step_nm": 200, "refractive_index": 1.33}


@functools.cache
def series(**keywords):
    return simulate_volume(OPTICS, **{"planes": 10, "shape": (56, 60), **DEPTH, **keywords})


def run(frames, **settings):
    return reconstruct_volume(frames, OPTICS, **{"offset": 100, **DEPTH, **settings})


@functools.cache
def usual():
    return run(series().frames)


def likeness(image, truth):
    return np.corrcoef(image.ravel(), truth.ravel())[0, 1]


@pytest.mark.parametrize(
    ("light", "frames", "gain"),
    [
        ("three-beam", 15, 0.025),
        ("fringes", 9, 0.02),
        pytest.param("spots", 36, 0.02, marks=pytest.mark.long),
        pytest.param("dmd", 49, 0, marks=pytest.mark.exhaustive),
        pytest.param("speckle", 36, 0, marks=pytest.mark.exhaustive),
    ],
)
def test_the_patterns_add_to_what_deconvolving_the_widefield_gives(light, frames, gain):
    scene = series() if light == "three-beam" else series(illumination=light, frames=frames)
    volume = usual() if light == "three-beam" else run(scene.frames)
    ours, deconvolved, widefield = (
        likeness(each, scene.truth) for each in (volume.image, volume.widefield_deconvolved, volume.widefield)
    )
    assert ours > deconvolved + gain > widefield + 0.1
    assert volume.image.mean() == pytest.approx(scene.truth.mean(), rel=0.15)
    assert (volume.image.dtype, volume.image.min() >= 0, "residual" in codes(volume)) == (np.float32, True, False)


def bead_figures(scene, volume):
    """Each bead's true and found light, and the median widths (lateral, axial) in nanometres of both images."""
    truth, reach = scene.truth, round(1.5 * scene.optics.resolution_nm / volume.pixel_size_nm)
    peaks = np.argwhere((truth == scipy.ndimage.maximum_filter(truth, 5)) & (truth > 0.05 * truth.max()))
    peaks = peaks[((peaks >= (3, reach, reach)) & (peaks < np.subtract(truth.shape, (3, reach, reach)))).all(1)]
    around = [np.s_[z - 3 : z + 4, y - reach : y + reach + 1, x - reach : x + reach + 1] for z, y, x in peaks]
    light = np.array([(truth[each].sum(), volume.image[each].sum()) for each in around])
    widths = [
        np.nanmedian(
            [(half_width(image[each][3, reach]), half_width(image[each][:, reach, reach])) for each in around], 0
        )
        * (volume.pixel_size_nm, volume.z_step_nm)
        for image in (volume.image, volume.widefield)
    ]
    return light, *widths


@pytest.mark.long
def test_beads_are_narrower_every_way_and_linear_through_a_bleaching_series():
    scene = series(specimen="beads", planes=12, shape=(140, 140), bleaching=0.4, seed=2, periodic=True)
    light, ours, widefield = bead_figures(scene, volume := run(scene.frames))
    ratios = light[:, 1] / light[:, 0]
    assert len(ratios) > 8
    assert np.ptp(ratios) / (ratios.max() + ratios.min()) < 0.05  # all lie within 5% of one line through 0
    assert (ours < 0.6 * widefield).all()
    assert volume.plane_brightness[-1] == pytest.approx(0.6, abs=0.04)


@pytest.mark.exhaustive
def test_the_aberration_is_learnt_in_either_direction_of_travel():
    scene = series(spherical_rad=0.4, planes=14, shape=(70, 70))
    up, down, ignored = run(scene.frames), run(scene.frames[::-1]), run(scene.frames, calibrate=False)
    assert (up.spherical_rad, -down.spherical_rad) == pytest.approx((0.4, 0.4), abs=0.15)
    assert likeness(up.image, scene.truth) > likeness(ignored.image, scene.truth) + 0.02
    assert difference(down.image[::-1], up.image) < 0.1


@pytest.mark.parametrize("dark", [0, 100])
def test_a_blank_plane_is_named_and_filled_in(dark):
    frames = series().frames.copy()
    frames[4] = dark and np.random.default_rng(0).normal(dark, 1.5, frames[4].shape).round()
    volume = run(frames)
    assert [each.message[:7] for each in volume.warnings if each.code == "blank-plane"] == ["at z 4:"]
    assert likeness(volume.image, usual().image) > 0.97


def test_a_dark_frame_is_named_with_its_plane():
    frames = series().frames.copy()
    frames[2, 6] = 100
    volume = run(frames)
    assert [each.message[:25] for each in volume.warnings if each.code == "bad-frames"] == ["at z 2: left out: frame 6"]
    assert likeness(volume.image, usual().image) > 0.98


def test_two_planes_are_a_volume():
    volume = run(list(series().frames[4:6]))
    assert likeness(volume.image, series().truth[4:6]) > likeness(volume.widefield, series().truth[4:6]) + 0.1


def test_planes_that_are_not_a_focal_series_draw_a_warning():
    assert "residual" in codes(run(series().frames[[0, 6, 2, 9, 4, 1, 7, 3, 8, 5]]))


@pytest.mark.exhaustive
def test_blocks_leave_no_seams(monkeypatch):
    scene, steps = series(planes=32, shape=(40, 90), z_step_nm=280), []
    whole = run(scene.frames, z_step_nm=280)
    monkeypatch.setattr(boxes, "LONGEST", 26)
    monkeypatch.setattr(boxes, "DEEPEST", 6)
    cut = run(scene.frames, z_step_nm=280, memory_limit="500MB", progress=steps.append)
    # A shallow block knows less of the far planes, which costs all of its own a little. A seam would stand out.
    for axis in (0, 2):
        planes = (np.array_split(each, 16, axis) for each in (whole.image, cut.image, scene.truth))
        losses = [likeness(a, truth) - likeness(b, truth) for a, b, truth in zip(*planes, strict=True)]
        assert 0 < max(losses) < 0.025
    assert (steps == sorted(steps), steps[-1]) == (True, pytest.approx(1))


@pytest.mark.parametrize("settings", [{"backend": "numpy", "precision": "float64"}, {"threads": 1}])
def test_back_ends_agree(settings):
    assert difference(run(series().frames, **settings).image, usual().image) < 0.01


def test_an_array_in_a_scratch_file_keeps_its_contents():
    scratch = Scratch(room=100)
    small, large = scratch.new((5, 5)), scratch.new((3, 700, 9))
    small += 1
    large[1] = 2
    scratch.evict()
    assert (small.flags.owndata, large.flags.owndata, large.sum((1, 2)).tolist()) == (True, False, [0, 12600, 0])


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"z_step_nm": None}, "z step is missing"),
        ({"z_step_nm": 0.15}, "did you mean 150"),
        ({"z_step_nm": 900}, "would gain nothing.*steps of 172 nm"),
        ({"refractive_index": None}, "index is missing"),
        ({"refractive_index": 1.0}, "an NA of 1.2 needs"),
        ({"method": "pe-sims"}, "leave the method out"),
    ],
)
def test_a_missing_or_implausible_value_is_named(change, words):
    with pytest.raises(SettingsError, match=words):
        run(np.zeros((3, 9, 32, 32)), **change)


@pytest.mark.parametrize(
    ("frames", "words"),
    [
        (np.ones((9, 32, 32)), "give .z, frames"),
        (np.ones((1, 9, 32, 32)), "one plane"),
        ([np.ones((9, 32, 32)), np.ones((9, 32, 40))], "differ"),
    ],
)
def test_what_is_no_series_is_refused(frames, words):
    with pytest.raises(InputError, match=words):
        run(frames)


def test_a_simulated_series_needs_no_flag_but_volume(tmp_path):
    raw, out = tmp_path / "raw.ome.tif", tmp_path / "out.ome.tif"
    scene = "--planes 8 --size 48 --na 1.2 --wavelength 520 --pixel-size 80 --illumination three-beam --frames 15"
    pesims("simulate", "-o", raw, "--z-step", 200, *scene.split())
    run = pesims("reconstruct", raw, "-o", out, "--volume", "--no-calibrate", "--report", "--save")
    assert "refractive index 1.33, from the OME metadata" in run.out
    with open_dataset(out) as written:
        assert (written.axes, written.metadata.z_step_nm) == ("ZYX", 200)
        assert likeness(written[...], tifffile.imread(tmp_path / "raw-truth.ome.tif")) > 0.85
    assert read_provenance(out)["channels"][0]["volume"]["z_step_nm"] == 200
    assert "Axial width" in (tmp_path / "out.html").read_text()
    plain = pesims("reconstruct", raw, "-o", tmp_path / "planes.ome.tif", "--pattern-axis", "T")
    assert "--volume would solve them together" in plain.out


def test_a_beads_file_gives_the_psf_and_its_own_z_step(tmp_path):
    stack = np.fft.fftshift(bead(100.0 * np.arange(-11, 14), 0.3, side=128, pixel=80), (1, 2))[:, 48:81, 48:81]
    about = {"axes": "ZYX", "PhysicalSizeZ": 0.1, "PhysicalSizeX": 0.08, "PhysicalSizeY": 0.08}
    tifffile.imwrite(tmp_path / "bead.ome.tif", (1000 * stack / stack.max()).astype(np.float32), metadata=about)
    np.save(tmp_path / "a.npy", series().frames[3:6])
    flags = "--na 1.2 --wavelength 520 --pixel-size 80 --offset 100 --axes ZIYX --volume --z-step 200"
    flags += " --refractive-index 1.33"
    output = tmp_path / "a.ome.tif"
    pesims("reconstruct", tmp_path / "a.npy", "-o", output, "--psf", tmp_path / "bead.ome.tif", *flags.split())
    assert read_provenance(output)["channels"][0]["volume"]["spherical_rad"] == pytest.approx(0.3, abs=0.03)


def test_a_batch_gives_a_volume_for_each_time_point(tmp_path):
    frames, flags = series().frames[2:7], "--na 1.2 --wavelength 520 --pixel-size 80 --offset 100 --axes TZIYX --volume"
    (tmp_path / "in").mkdir()
    np.save(tmp_path / "in" / "a.npy", np.stack([frames, frames[::-1]]))
    refused = pesims(
        "reconstruct", tmp_path / "in" / "a.npy", "-o", tmp_path / "a.ome.tif", *flags.split(), check=False
    )
    assert "give --z-step and --refractive-index" in " ".join(refused.err.split())
    more = "--z-step 200 --refractive-index 1.33"
    pesims("batch", tmp_path / "in", "-o", tmp_path / "out", *flags.split(), *more.split())
    first, second = tifffile.imread(next((tmp_path / "out").glob("a*.ome.tif")))
    assert difference(first, run(frames).image) < 1e-4
    assert likeness(second[::-1], first) > 0.98


@pytest.mark.exhaustive
def test_dim_beads_keep_their_light():
    bright = series(specimen="beads", planes=16, shape=(72, 72), photons=3000)
    calibration = run(bright.frames).calibration
    near = scipy.ndimage.maximum_filter(bright.truth, (3, 9, 9)) > 0.05 * bright.truth.max()
    dimmer = [series(specimen="beads", planes=16, shape=(72, 72), photons=each) for each in (1000, 60, 15)]
    kept = [run(each.frames, calibration=calibration).image[near].sum() / each.truth[near].sum() for each in dimmer]
    assert kept == pytest.approx([1, 1, 1], abs=0.12)
