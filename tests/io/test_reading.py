import functools
import json
import struct
import sys

import numpy as np
import pytest
import tifffile

from pesims_gpu import InputError, open_dataset, reconstruct, reconstruct_file
from tests.io import forms
from tests.support import OPTICS, OPTIONS, difference, pesims, sample, small_scene

SAMPLES = [
    ("mm-mmstack/181003_multi_pos_time_course_1_MMStack.ome.tif", "TPYX", (10, 2, 256, 256), 5230.4, 13301522443),
    ("mm-ndtiff/ndtiff3.2_11bit_1", "TYX", (10, 64, 64), 1000, 4170880),
    ("mm-ndtiff/12_bit_pycromanager_mda", "TCYX", (4, 2, 64, 64), 1000, 6691712),
    ("tiff/time-series.ome.tif", "TYX", (7, 167, 439), None, 24387471),
    ("tiff/multi-channel-z-series.ome.tif", "CZYX", (3, 5, 167, 439), None, 51894749),
    ("tiff/ScanImageBigTIFFv57.tif", "TCYX", (2, 2, 64, 64), 4219, -9960678),
    ("tiff/coffee.tif", "YX", (378, 504), None, 22668628),
    ("tiff/shapes_lzw_12bps.tif", "YXS", (72, 128, 3), None, 94771355),
    ("tiff/shapes_tiled_multi.tif", "IYXS", (3, 72, 128, 3), None, 17705970),
    ("nd2/example-timelapse.nd2", "TYX", (53, 64, 64), 325, 770239150),
    ("nd2/example-zstack.nd2", "ZYX", (11, 128, 128), 323.39, 95146474),
    ("dv/toxo.dv", "CZYX", (2, 17, 128, 128), 132.62, 150923438),
    ("ome-zarr/v0.4.ome.zarr", "TCZYX", (1, 2, 8, 16, 16), 500, 2025.01096),
    ("ome-zarr/v0.5.ome.zarr", "TCZYX", (1, 2, 8, 16, 16), 500, 2049.50532),
    ("mat/array_v7.mat", "YXI", (2, 2, 2), None, 20),
    ("mat/array_v7.3.mat", "YXI", (2, 2, 2), None, 20),
]


@pytest.mark.parametrize(("name", "axes", "shape", "pixel", "total"), SAMPLES)
def test_real_samples_give_their_right_answers(name, axes, shape, pixel, total):
    facts = json.loads(pesims("info", sample(f"formats/{name}"), "--json").out)
    assert (facts["axes"], tuple(facts["shape"])) == (axes, shape)
    assert facts["pixel_size_nm"] == (pixel and pytest.approx(pixel, rel=1e-4))
    with open_dataset(facts["path"]) as dataset:
        assert dataset[...].sum(dtype=float) == pytest.approx(total, abs=1e-4)
        assert "mat/" not in name or dataset[...].tolist() == [[[1, 1], [3, 2]], [[4, 3], [2, 4]]]
    if name.startswith(("nd2", "dv")):
        assert (facts["na"], facts["wavelength_nm"][0]) in [(0.95, 512), (0.75, 512), (None, 525)]


@pytest.mark.parametrize(
    "name",
    ["tiff/coffee.tif", "tiff/shapes_tiled_multi.tif", "nd2/example-zstack.nd2", "dv/toxo.dv", "mat/array_v7.mat"],
)
def test_what_is_not_a_stack_of_patterns_is_called_so(name, tmp_path):
    with pytest.raises(InputError, match="not a stack of patterns"):
        reconstruct_file(sample(f"formats/{name}"), tmp_path / "out.ome.tif", **OPTIONS)


@functools.cache
def expected():
    return reconstruct(small_scene().frames, OPTICS, offset=100).image


def saved(tmp_path, name):
    (tmp_path / "in").mkdir()
    (tmp_path / "out").mkdir()
    return forms.FORMS[name][0](tmp_path / "in", small_scene().frames)


@pytest.mark.parametrize("name", forms.FORMS)
def test_every_form_gives_the_same_image(name, tmp_path):
    path, calibrated = saved(tmp_path, name), forms.FORMS[name][1]
    options = {"offset": 100} if name.startswith("MATLAB") else OPTIONS | {"pixel_size_nm": None if calibrated else 50}
    record = reconstruct_file(path, tmp_path / "out/a.ome.tif", **options)
    assert difference(tifffile.imread(tmp_path / "out/a.ome.tif"), expected()) < 1e-5
    assert (record["origins"]["pixel_size_nm"] == "--pixel-size") != calibrated
    with open_dataset(path) as dataset:
        assert dataset.metadata.pixel_size_nm == (pytest.approx(50) if calibrated else None)


def assert_refused(path, tmp_path, message):
    run = pesims("reconstruct", path, "-o", tmp_path / "out/a.ome.tif", optics=True, check=False)
    assert (run.code, run.err.count("\n")) == (2, 1), run.err
    assert message in run.err
    assert not list((tmp_path / "out").iterdir())


@pytest.mark.parametrize("kept", [0, 0.001, 0.5, 0.9])
@pytest.mark.parametrize(
    "name",
    [
        "plain",
        "ImageJ",
        "ImageJ with one page",
        "OME",
        "lzw",
        "appended pages",
        "OME over several files",
        "HDF5",
        "npy",
        "MRC",
        "DV",
        "MATLAB v5",
        "MATLAB v7.3",
    ],
)
def test_a_truncated_file_is_refused(name, kept, tmp_path):
    path = saved(tmp_path, name)
    content = path.read_bytes()
    path.write_bytes(content[: int(kept * len(content))])
    assert_refused(path, tmp_path, "truncated" if kept else "empty")


@pytest.mark.parametrize(
    ("name", "damage", "message"),
    [
        ("folder of frames", lambda folder: (folder / "cell3_12.tif").unlink(), "frame 12 is missing"),
        (
            "folder of frames",
            lambda folder: tifffile.imwrite(folder / "cell3_7.tif", np.ones((9, 9), "u2")),
            "cell3_7.tif is (9, 9)",
        ),
        ("folder of frames", lambda folder: (folder / "cell3_7.tif").write_bytes(b"II*\0"), "cell3_7.tif is truncated"),
        ("OME over several files", lambda folder: (folder / "part2.ome.tif").unlink(), "is missing"),
        (
            "appended pages",
            lambda folder: tifffile.imwrite(folder / "stack.tif", np.ones((9, 9), "u2"), append=True),
            "differ in size",
        ),
        ("OME-Zarr 0.4", lambda folder: (folder / "stack.ome.zarr/full/1.0.0").write_bytes(b"x"), "damaged"),
        (
            "npy",
            lambda folder: np.save(folder / "stack.npy", np.random.default_rng(0).random((9, 20, 20, 3))),
            "colour pictures",
        ),
        ("npy", lambda folder: np.save(folder / "stack.npy", np.array([{}, {}])), "damaged"),
    ],
)
def test_a_broken_acquisition_is_refused(name, damage, message, tmp_path):
    path = saved(tmp_path, name)
    damage(tmp_path / "in")
    assert_refused(path, tmp_path, message)


def test_two_series_in_one_folder_need_a_glob(tmp_path):
    assert_refused(saved(tmp_path, "glob of PNG frames").parent, tmp_path, "choose one with a glob")


def test_numbers_in_file_names_become_axes(tmp_path):
    for channel, time in np.ndindex(2, 11):
        tifffile.imwrite(
            tmp_path / f"img_channel{channel:03}_position000_time{time}.tif",
            np.full((8, 8), 100 * channel + time, "u1"),
        )
    with open_dataset(tmp_path) as dataset:
        assert (dataset.axes, dataset[1, :, 0, 0].tolist()) == ("CTYX", list(range(100, 111)))


def test_an_absurd_header_is_refused_before_anything_is_read(tmp_path):
    path = saved(tmp_path, "OME")
    tifffile.tiffcomment(path, tifffile.tiffcomment(path).replace('SizeT="25"', 'SizeT="2000000000"'))
    assert_refused(path, tmp_path, "beyond the limit")

    path = forms.FORMS["plain"][0](tmp_path / "in", small_scene().frames)
    with tifffile.TiffFile(path) as tiff:
        places = [tiff.pages.first.tags[name].valueoffset for name in ("ImageWidth", "ImageLength")]
    with path.open("r+b") as file:
        for place in places:
            file.seek(place)
            file.write(struct.pack("<I", 3_000_000))
    assert_refused(path, tmp_path, "beyond the limit")


def test_a_missing_library_names_its_extra(tmp_path, monkeypatch):
    path = saved(tmp_path, "HDF5")
    monkeypatch.setitem(sys.modules, "h5py", None)
    assert_refused(path, tmp_path, "'.[hdf5]'")
