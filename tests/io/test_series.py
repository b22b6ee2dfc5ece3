"""More axes, and what is written."""

import json
import os
import subprocess
from pathlib import Path

import dask.array
import numpy as np
import ome_types
import PIL.Image
import pytest
import tensorstore
import tifffile

from pesims_gpu import (
    InputError,
    Optics,
    OutputError,
    Regularizers,
    SettingsError,
    open_dataset,
    read_provenance,
    reconstruct,
    reconstruct_file,
)
from pesims_gpu.io import writers
from tests.support import COMMAND, FIXED, FLAGS, OPTICS, OPTIONS, difference, small_scene


def stacks(*shape):
    """A different stack of 16 x 40 x 44 at each index."""
    return np.array([small_scene(seed, (40, 44), 16).frames for seed in range(np.prod(shape))]).reshape(
        *shape, 16, 40, 44
    )


def alone(frames, optics=OPTICS, regularizers=FIXED):
    return reconstruct(frames, optics, offset=100, regularizers=regularizers).image


def read_independently(path, position):
    """Without the libraries that wrote it. Returns (time, channel, z, y, x) and the steps along t, z and x."""
    if path.suffix == ".zarr":
        scales = json.loads((path / str(position) / ".zattrs").read_text())["multiscales"][0]
        level = scales["datasets"][0]
        store = tensorstore.open({"driver": "zarr", "kvstore": f"file://{path}/{position}/{level['path']}"}).result()
        assert [axis.get("unit") for axis in scales["axes"]] == ["second", None, *["micrometer"] * 3]
        return store.read().result(), np.take(level["coordinateTransformations"][0]["scale"], [0, 2, 4])
    with PIL.Image.open(path) as file:
        pixels = ome_types.from_xml(file.tag_v2[270], validate=False).images[position].pixels
        first, count = pixels.tiff_data_blocks[0].ifd, pixels.tiff_data_blocks[0].plane_count
        pages = [np.array(file.seek(page) or file) for page in range(first, first + count)]
    assert (pixels.dimension_order.value, [each.emission_wavelength for each in pixels.channels]) == (
        "XYZCT",
        [520, 560],
    )
    steps = pixels.time_increment, pixels.physical_size_z, pixels.physical_size_x
    return np.reshape(pages, (pixels.size_t, pixels.size_c, pixels.size_z, pixels.size_y, pixels.size_x)), steps


@pytest.mark.parametrize("name", ["out.ome.tif", "big.ome.tif", "out.ome.zarr"])
def test_every_axis_keeps_its_place_and_spacing(tmp_path, monkeypatch, name):
    monkeypatch.setattr(writers, "CLASSIC_TIFF_BYTES", 0 if name.startswith("big") else 2**31)
    data = stacks(2, 3, 2, 2)  # position, time, z, channel
    metadata = {
        "axes": "THZCYX",
        "PhysicalSizeX": 0.05,
        "PhysicalSizeZ": 0.3,
        "TimeIncrement": 2.5,
        "Channel": {"EmissionWavelength": [520, 560]},
    }
    with tifffile.TiffWriter(tmp_path / "in.ome.tif") as tiff:
        for position in data:
            tiff.write(np.moveaxis(position, 3, 1), metadata=metadata, photometric="minisblack")
    record = reconstruct_file(tmp_path / "in.ome.tif", tmp_path / name, na=1.2, offset=100, save=["widefield"])
    assert read_provenance(tmp_path / name) == record
    for position, time, z, channel in [(0, 0, 0, 0), (1, 2, 0, 1), (0, 1, 1, 1), (1, 0, 1, 0)]:
        images, steps = read_independently(tmp_path / name, position)
        shared = Regularizers(**record["channels"][channel]["regularizers"])
        assert np.array_equal(
            images[time, channel, z],
            alone(data[position, time, z, channel], Optics(1.2, (520, 560)[channel], 50), shared),
        )
        assert tuple(steps) == pytest.approx((2.5, 0.3, 0.05))
    with open_dataset(tmp_path / name) as written:
        assert (written.axes, written.shape) == ("PTCZYX", (2, 3, 2, 2, 40, 44))
    assert name.endswith("zarr") or (tmp_path / name).read_bytes()[2] == (43 if name.startswith("big") else 42)


def test_brightness_stays_comparable_and_a_blank_plane_is_no_failure(tmp_path):
    signal = small_scene().frames - 100.0
    series = dask.array.from_array(np.array([signal, signal / 4, 0 * signal]) + 100)
    record = reconstruct_file(series, tmp_path / "out.ome.tif", axes="TIYX", **OPTIONS)
    bright, dim, blank = tifffile.imread(tmp_path / "out.ome.tif")
    assert difference(4 * dim, bright) < 1e-3
    assert not blank.any()
    assert [(each["code"], each["planes"]) for each in record["warnings"]] == [("blank-plane", [[0, 2, 0, 0]])]


def test_channels_that_need_different_grids_share_the_finer(tmp_path):
    reconstruct_file(stacks(2), tmp_path / "out.ome.tif", axes="CIYX", **OPTIONS | {"wavelength_nm": "450,600"})
    assert tifffile.imread(tmp_path / "out.ome.tif").shape == (2, 80, 88)


@pytest.mark.parametrize(
    ("options", "picks"),
    [
        ({"patterns_per_image": 16}, [np.s_[:16], np.s_[16:]]),
        ({"patterns_per_image": 16, "window_step": 7}, [np.s_[:16], np.s_[7:23], np.s_[14:30]]),
        ({"frames": "12", "roi": "5:35,:30"}, [np.s_[:12, 5:35, :30]]),
        ({"frames": "2:30:3"}, [np.s_[2:30:3]]),
    ],
)
def test_a_flat_stack_is_split_slid_and_cropped(tmp_path, options, picks):
    flat = stacks(2).reshape(32, 40, 44)
    tifffile.imwrite(tmp_path / "in.tif", flat, imagej=True, metadata={"axes": "TYX", "finterval": 0.1})
    tifffile.imwrite(tmp_path / "dark.tif", np.full((3, 40, 44), 100, "u2"), photometric="minisblack")
    reconstruct_file(
        tmp_path / "in.tif",
        tmp_path / "out.ome.tif",
        **OPTIONS | {"offset": tmp_path / "dark.tif"},
        **vars(FIXED),
        **options,
    )
    with open_dataset(tmp_path / "out.ome.tif") as written:
        assert difference(written[...], np.squeeze([alone(flat[pick]) for pick in picks])) < 1e-5
        assert written.metadata.time_step_s == (pytest.approx(0.1 * picks[1].start) if len(picks) > 1 else None)


def test_an_ambiguous_pattern_axis_is_asked_for(tmp_path):
    data, output = stacks(4), tmp_path / "out.ome.tif"
    with pytest.raises(InputError, match="pattern_axis='T' or 'Z'"):
        reconstruct_file(data, output, axes="TZYX", **OPTIONS)
    for wrong in (
        {"pattern_axis": "C"},
        {"roi": "0:99,0:9"},
        {"patterns_per_image": 5},
        {"window_step": 2},
        {"wavelength_nm": "500,600"},
    ):
        with pytest.raises(SettingsError):
            reconstruct_file(data, output, axes="TZYX", **OPTIONS | {"pattern_axis": "z"} | wrong)
    reconstruct_file(data, output, axes="TZYX", pattern_axis="z", **OPTIONS, **vars(FIXED))
    assert np.array_equal(tifffile.imread(output)[3], alone(data[3]))


@pytest.mark.parametrize("name", ["out.ome.tif", "out.ome.zarr"])
def test_outputs_are_replaced_only_when_told_and_survive_a_failed_attempt(tmp_path, name):
    frames, output = stacks(1)[0], tmp_path / name
    first = reconstruct_file(frames, output, **OPTIONS)
    with pytest.raises(OutputError, match="overwrite=True"):
        reconstruct_file(frames, output, **OPTIONS)
    with pytest.raises(InputError):
        reconstruct_file(frames * np.nan, output, overwrite=True, **OPTIONS)
    assert read_provenance(output) == first
    assert reconstruct_file(frames, output, overwrite=True, xi=0.01, **OPTIONS) == read_provenance(output) != first
    assert [each.name for each in tmp_path.iterdir()] == [name]


@pytest.mark.parametrize("name", ["out.ome.tif", "out.ome.zarr"])
def test_a_full_disk_leaves_nothing(tmp_path, name):
    resource = pytest.importorskip("resource")
    np.save(tmp_path / "in.npy", small_scene().frames)
    run = subprocess.run(
        [*COMMAND, "reconstruct", tmp_path / "in.npy", "-o", tmp_path / name, "--backend", "numpy", *FLAGS],
        env=os.environ | {"PYTHONDONTWRITEBYTECODE": "1"},  # or it would leave bytecode cut short
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (4096, 4096)),
        capture_output=True,
        text=True,
    )
    assert (run.returncode, run.stderr.count("\n")) == (2, 1), run.stderr
    assert "disk is full" in run.stderr
    assert [each.name for each in tmp_path.iterdir()] == ["in.npy"]


def test_a_result_stored_in_version_1_opens():
    path = Path(__file__).parents[1] / "stored" / "result-v1.ome.tif"
    record = read_provenance(path)
    assert (record["version"], record["channels"][0]["optics"]["na"], record["settings"]["method"]) == (
        1,
        1.2,
        "pe-sims-pr",
    )
    with open_dataset(path) as stored:
        assert (stored[...].shape, stored.metadata.pixel_size_nm) == ((16, 16), 50)
