"""From a slide to a calibration file, and from that to aligned channels."""

import json
import re

import numpy as np
import pytest
import scipy.ndimage
import tifffile

from pesims_gpu import Calibration, InputError, read_provenance, reconstruct_file
from pesims_gpu.calibration import Alignment
from pesims_gpu.series import alignment
from tests.joint.benches import SIDE, WAVES, fringes, recorded
from tests.support import OPTICS, OPTIONS, pesims

CENTRE = (SIDE - 1) / 2


def mismatch(degrees=1.0, scale=1.01, mirror=(1, 1), shift=(2.3, -3.1)):
    cosine, sine = scale * np.cos(np.radians(degrees)), scale * np.sin(np.radians(degrees))
    matrix = np.array([[cosine, -sine], [sine, cosine]]) * mirror
    return matrix, np.add(shift, CENTRE) - matrix @ (CENTRE, CENTRE)


def beads(places):
    down, across = (np.exp(-0.5 * ((np.arange(SIDE) - each[:, None]) / 0.8) ** 2) for each in places.T)
    return down.T @ across + 1e-3


def places_of(seed, count=45):
    return np.random.default_rng(seed).uniform(14, SIDE - 14, (count, 2))


def write(path, seed, transform=None, other_seed=None):
    matrix, shift = transform or mismatch()
    both = places_of(seed), places_of(other_seed or seed) @ matrix.T + shift
    channels = [recorded(beads(own) * fringes(waves)) for own, waves in zip(both, (WAVES, WAVES[:, ::-1]), strict=True)]
    tifffile.imwrite(path, np.stack(channels, 1).astype("u2"), imagej=True, metadata={"axes": "TCYX"})
    return path


@pytest.fixture(scope="module")
def scope(tmp_path_factory):
    folder = tmp_path_factory.mktemp("scope")
    run = pesims(
        "calibrate", write(folder / "slide.tif", 1), "-o", folder / "scope.json", "--align-channels", optics=True
    )
    assert "Wave of channel 1" in run.out
    figures = re.search(
        r"by (\S+) nm in y and (\S+) nm in x, scaled by (\S+), turned by (\S+)", " ".join(run.out.split())
    )
    assert list(map(float, figures.groups())) == pytest.approx([115, -155, 1.01, 1], rel=0.03)
    return folder / "scope.json"


def test_each_channel_has_its_own_light_and_the_file_says_which_to_load(scope):
    for channel, waves in enumerate((WAVES, WAVES[:, ::-1])):
        found = abs(np.array(Calibration.load(scope, channel).light.waves)) * SIDE
        assert np.sort(found, 0) == pytest.approx(np.sort(abs(waves), 0), abs=0.1)
    with pytest.raises(InputError, match="holds 2 channels; give channel= from 0 to 1"):
        Calibration.load(scope)


@pytest.mark.parametrize("method", [[], ["--method", "linear"], ["--region", "8:110,4:120"]])
def test_a_calibration_states_the_optics_aligns_the_channels_and_is_recorded(scope, method, tmp_path):
    out = tmp_path / "out.ome.tif"
    run = pesims("reconstruct", write(tmp_path / "cell.tif", 2), "-o", out, "--calibration", scope, *method)
    assert "NA 1.2, from the calibration" in run.out
    (first, second), record = tifffile.imread(out).squeeze(), read_provenance(out)
    assert np.corrcoef(first.ravel(), second.ravel())[0, 1] > 0.93
    raw = tifffile.imread(tmp_path / "cell.tif").mean((0, 2, 3)) - 100
    assert second.sum() / first.sum() == pytest.approx(raw[1] / raw[0], rel=0.03)
    assert (record["warnings"], "calibration" in record["seconds"]) == ([], False)
    assert [each["given_calibration"] for each in record["channels"]] == json.loads(scope.read_text())["channels"]


def test_a_batch_and_a_job_file_take_it(scope, tmp_path):
    (tmp_path / "in").mkdir()
    write(tmp_path / "in" / "cell.tif", 2)
    (tmp_path / "scope.json").write_text(scope.read_text())
    arguments = "batch", tmp_path / "in", "-o", tmp_path / "out", "--calibration", tmp_path / "scope.json"
    pesims(*arguments)
    (tmp_path / "job.toml").write_text(
        'version = 1\noutput = "job"\n[defaults]\ncalibration = "scope.json"\n[[input]]\npath = "in"\n'
    )
    pesims("batch", "--job", tmp_path / "job.toml")
    assert np.array_equal(*(tifffile.imread(tmp_path / each / "cell.ome.tif") for each in ("out", "job")))


def test_what_does_not_suit_is_refused_and_nothing_is_written(scope, tmp_path):
    frames, out = tifffile.imread(write(tmp_path / "cell.tif", 2)), tmp_path / "out.ome.tif"
    for array, axes, words in (
        (frames[:, 0], "IYX", "holds 2 channels, but the input has 1"),
        (frames[..., :100], "ICYX", "aligned on 120 x 120"),
    ):
        with pytest.raises(ValueError, match=words):
            reconstruct_file(array, out, axes=axes, calibration=scope, **OPTIONS)
    tifffile.imwrite(tmp_path / "one.tif", frames[:, 0])
    tifffile.imwrite(tmp_path / "even.tif", recorded(beads(places_of(1)) * np.ones((9, 1, 1))).astype("u2"))
    for source, target, words in (
        (write(tmp_path / "unlike.tif", 1, other_seed=5), "new.json", "channel 1 does not match channel 0"),
        (tmp_path / "one.tif", "new.json", "has one channel"),
        (tmp_path / "cell.tif", "new.tif", "end its name with .json"),
        (tmp_path / "cell.tif", scope, "exists"),
    ):
        run = pesims("calibrate", source, "-o", tmp_path / target, "--align-channels", optics=True, check=False)
        assert (run.code, words in " ".join(run.err.split())) == (2, True), run.err
    run = pesims("calibrate", tmp_path / "even.tif", "-o", tmp_path / "new.json", optics=True, check=False)
    assert "no pattern that can be calibrated" in " ".join(run.err.split())
    assert not list(tmp_path.glob("new*")) + list(tmp_path.glob("out*"))


@pytest.mark.parametrize(
    "keywords",
    [{}, {"mirror": (1, -1), "degrees": -4}, {"mirror": (-1, 1), "shift": (9, 6)}, {"degrees": 91, "scale": 0.96}],
)
def test_any_shift_scale_turn_and_mirror_is_measured(keywords):
    (matrix, shift), rng = mismatch(**keywords), np.random.default_rng(0)
    images = (
        rng.poisson(2000 * scipy.ndimage.gaussian_filter(beads(each), 1.2))
        for each in (places_of(3), places_of(3) @ matrix.T + shift)
    )
    found = alignment.measure(*images, OPTICS, 1, 1)
    assert places_of(4) @ np.transpose(found.matrix) + found.shift == pytest.approx(
        places_of(4) @ matrix.T + shift, abs=0.08
    )
    assert 0 < found.error_nm < 6


def test_two_beads_tell_no_turn():
    image = beads(places_of(1, 2))
    with pytest.raises(InputError, match="too few objects"):
        alignment.measure(image, image, OPTICS, 1, 1)


@pytest.mark.parametrize("planes", [-1.4, 0.6])
def test_a_shift_in_depth_is_measured_and_undone(planes):
    def series(shift):
        widths = np.hypot(1.2, 0.7 * (np.arange(13) - 6 - shift))
        return np.array([scipy.ndimage.gaussian_filter(beads(places_of(1)), each) for each in widths])

    same = Alignment(((1, 0), (0, 1)), (0, 0), (SIDE, SIDE))
    first, other = series(0), series(planes)
    assert alignment.depth_shift(*(alignment.in_focus(each, OPTICS) for each in (first, other)), same) == pytest.approx(
        planes, abs=0.1
    )
    alignment._in_depth(other, planes)
    assert other[3:-3] == pytest.approx(first[3:-3], abs=0.03 * first.max())
