"""Angles and phases as SIM microscopes save them. Each layout must give back the very frames."""

import functools

import mrc
import numpy as np
import pytest
import tifffile

from pesims_gpu import BackendError, InputError, SettingsError, open_dataset, reconstruct, reconstruct_file
from pesims_gpu.backends.portable import NumpyBackend
from pesims_gpu.io import fringe_signs
from pesims_gpu.io.sim_layouts import unfolded
from pesims_gpu.preprocess.wave_search import find_waves
from pesims_gpu.simulation import simulate_volume
from tests.support import OPTICS, OPTIONS, codes, pesims, small_scene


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


def test_angles_are_seen_though_the_specimen_moved_between_them(tmp_path):
    still = simulate_volume(planes=4, shape=(72, 72), seed=3).frames.reshape(4, 3, 5, 72, 72).swapaxes(0, 1)
    frames = np.stack([np.roll(each, (3 * angle, -2 * angle), (-2, -1)) for angle, each in enumerate(still)])
    mrc.imwrite(str(path := tmp_path / "a.dv"), frames.reshape(-1, *frames.shape[-2:]), metadata={"dz": 0.15})
    assert np.array_equal(read(path, "AZHYX"), frames)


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


@functools.cache
def focal_series():
    """(angle, z, phase, y, x). It starts far from the specimen, and its frames divide by 9 as well as by 15."""
    frames = simulate_volume(planes=6, shape=(64, 64), seed=3).frames.reshape(6, 3, 5, 64, 64).swapaxes(0, 1).copy()
    frames[:, :2] = np.random.default_rng(0).poisson(30, frames[:, :2].shape) + 100
    return frames


@pytest.mark.parametrize("kind", ["dv", "pages", "hyperstack"])
def test_five_phases_are_seen_though_the_series_starts_before_the_cell(tmp_path, kind):
    pages = focal_series().reshape(-1, 64, 64)
    if kind == "dv":
        mrc.imwrite(path := str(tmp_path / "a.dv"), pages, metadata={"dx": 0.08, "dy": 0.08, "dz": 0.15})
    else:
        labels = {"imagej": True, "metadata": {"axes": "ZYX"}} if kind == "hyperstack" else {"metadata": None}
        tifffile.imwrite(path := tmp_path / "a.tif", pages, **labels)
    assert np.array_equal(read(path, "AZHYX"), focal_series())


def test_an_unclear_order_is_asked(monkeypatch, tmp_path):
    monkeypatch.setattr(fringe_signs, "CLEARLY", np.inf)
    monkeypatch.setattr(fringe_signs, "directions", lambda _: np.arange(3.0))
    with pytest.raises(InputError, match=r"unclear; give .*A3,Z,H3.* or .*A3,Z,H5"):
        reconstruct_file(focal_series().reshape(-1, 64, 64), tmp_path / "a.ome.tif", **OPTIONS)


def test_a_flat_stack_of_other_light_is_told_of_the_layout(tmp_path):
    tifffile.imwrite(path := tmp_path / "a.tif", small_scene().frames, metadata=None)
    assert (
        "--layout"
        in pesims("reconstruct", path, "-o", tmp_path / "b.ome.tif", "--volume", optics=True, check=False).err
    )


def repeated(times):
    light = np.tile(sets(3, (64, 64)).reshape(9, 64, 64).clip(100) - 100, (times, 1, 1))
    return (np.random.default_rng(0).poisson(light) + 100).astype(np.uint16)


def test_stacks_in_a_row_are_time_points(tmp_path):
    reconstruct_file(repeated(5), tmp_path / "a.ome.tif", method="linear", **OPTIONS)
    with open_dataset(tmp_path / "a.ome.tif") as result:
        assert (result.axes, result.shape[0]) == ("TYX", 5)


def test_a_series_that_is_given_as_one_stack_is_named_and_keeps_the_memory_limit():
    assert "long-series" in codes(reconstruct(repeated(4), OPTICS, offset=100, method="auto"))
    with pytest.raises(BackendError, match=r"900 frames of fringes.*patterns_per_image"):
        reconstruct(repeated(100), OPTICS, offset=100, method="auto", memory_limit="400MB")


def test_dark_and_flat_images_may_be_tiled_like_the_input(tmp_path):
    y, x = np.indices((96, 100))
    dark, flat = 100.0 + x % 3, 1 + 0.002 * y
    for name, images in (("own", (dark, flat)), ("tiled", (np.tile(dark, (3, 3)), np.tile(flat, (3, 3))))):
        options = OPTIONS | dict(zip(("offset", "flat_field"), images, strict=True))
        reconstruct_file(tiled(sets()), tmp_path / f"{name}.ome.tif", method="widefield", layout="3x3", **options)
    assert np.allclose(*(tifffile.imread(tmp_path / f"{name}.ome.tif") for name in ("own", "tiled")), atol=0.01)


def test_frames_without_noise_do_not_upset_the_search_for_waves():
    y, x = np.indices((64, 64))
    lights = [
        1 + np.cos(np.pi / 2 * (y * a + x * b) + 2 * np.pi * h / 3) for a, b in ((0, 1), (1, 0)) for h in range(3)
    ]
    for specimen in (np.ones((64, 64)), 2 + np.cos(np.pi * x / 4) * np.cos(np.pi * y / 8)):
        frames = np.array(lights * specimen, np.float32)
        assert np.isfinite(find_waves(NumpyBackend(), frames, frames.mean(0), 0.4)).all()
