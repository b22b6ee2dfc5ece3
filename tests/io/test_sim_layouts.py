"""Angles and phases as SIM microscopes save them. Each layout must give back the very frames."""

import mrc
import numpy as np
import pytest
import tifffile

from pesims_gpu import SettingsError, open_dataset, reconstruct, reconstruct_file
from pesims_gpu.io.sim_layouts import unfolded
from tests.support import OPTICS, OPTIONS, pesims, small_scene


def sets(phases=3, shape=(96, 100)):
    """(angle, phase, y, x)."""
    light = "fringes" if phases == 3 else "three-beam"
    return small_scene(61, shape, 3 * phases, illumination=light, photons=3000).frames.reshape(3, phases, *shape)


def planes(phases):
    """(angle, z, phase, y, x). Each plane is dimmer than the last."""
    return np.stack([(sets(phases) - 100.0) * gain + 100 for gain in (1, 0.9, 0.8, 0.7)], 1).astype(np.uint16)


def tiled(frames):
    return np.block([list(row) for row in frames])


def read(source, order, layout=None):
    with open_dataset(source) as opened:
        dataset = unfolded(opened, layout)
        assert sorted(dataset.axes) == sorted(order)
        return dataset[...].transpose([dataset.axes.index(axis) for axis in order])


@pytest.mark.parametrize("phases", [3, 5])
def test_tiles_are_seen(tmp_path, phases):
    frames = sets(phases, (180, 180))  # so the picture divides into three columns, and into five
    tifffile.imwrite(path := tmp_path / "a.tif", tiled(frames))
    assert np.array_equal(read(path, "AHYX"), frames)


@pytest.mark.parametrize("phases", [3, 5])
@pytest.mark.parametrize("swapped", [False, True])
def test_angles_and_phases_labelled_z_and_c_are_seen(tmp_path, phases, swapped):
    frames = sets(phases).swapaxes(0, 1) if swapped else sets(phases)
    tifffile.imwrite(path := tmp_path / "a.tif", frames, imagej=True, metadata={"axes": "ZCYX"})
    assert np.array_equal(read(path, "AHYX"), sets(phases))


@pytest.mark.parametrize("phases", [3, 5])
@pytest.mark.parametrize("swapped", [False, True])
def test_a_flat_deltavision_axis_is_seen(tmp_path, phases, swapped):
    frames = planes(phases).swapaxes(0, 1) if swapped else planes(phases)
    mrc.imwrite(
        path := str(tmp_path / "a.dv"), frames.reshape(-1, 96, 100), metadata={"dx": 0.05, "dy": 0.05, "dz": 0.1}
    )
    assert np.array_equal(read(path, "AZHYX"), planes(phases))


def test_other_light_and_plain_pictures_are_left_alone(tmp_path):
    speckle = small_scene(61, (96, 99), 15, illumination="speckle").frames
    tifffile.imwrite(tmp_path / "a.tif", speckle.reshape(5, 3, 96, 99), imagej=True, metadata={"axes": "ZCYX"})
    mrc.imwrite(str(tmp_path / "a.dv"), np.array(speckle))
    for source in (tmp_path / "a.tif", tmp_path / "a.dv", tiled(speckle.reshape(3, 5, 96, 99)), speckle):
        with open_dataset(source) as dataset:
            assert unfolded(dataset) is dataset


@pytest.mark.parametrize("layout", ["A3,Z,H5", "a3 z h5", " A3, Z4, H ", "A,Z4,H5"])
def test_a_flat_axis_can_be_told(layout):
    assert np.array_equal(read(planes(5).reshape(-1, 96, 100), "AZHYX", layout), planes(5))


@pytest.mark.parametrize(
    ("layout", "message"),
    [
        ("7x3", "does not divide"),
        ("A3,H5", "9 frames"),
        ("A,H", "not understood"),
        ("A3,A3", "not understood"),
        ("", "not understood"),
        ("0x3", "not understood"),
    ],
)
def test_a_wrong_layout_is_named(layout, message):
    with pytest.raises(SettingsError, match=message):
        read(sets().reshape(9, 96, 100), "AHYX", layout)


def test_a_tiled_file_gives_the_image_of_its_frames(tmp_path):
    tifffile.imwrite(path := tmp_path / "a.tif", tiled(sets()))
    reconstruct_file(path, tmp_path / "seen.ome.tif", method="auto", **OPTIONS)
    pesims("reconstruct", path, "-o", tmp_path / "told.ome.tif", "--method", "auto", "--layout", "3x3", optics=True)
    expected = reconstruct(sets().reshape(9, 96, 100), OPTICS, offset=100, method="auto").image
    for name in ("seen", "told"):
        assert np.array_equal(tifffile.imread(tmp_path / f"{name}.ome.tif"), expected)
    assert (
        "--layout"
        in pesims("reconstruct", path, "-o", tmp_path / "x.ome.tif", "--layout", "none", optics=True, check=False).err
    )
