"""Files that hold more, less or other than their headers say."""

import re
import subprocess

import h5py
import imagecodecs
import mrcfile
import numpy as np
import pytest
import scipy.io
import tifffile
import xarray
import zarr
from hypothesis import given
from hypothesis import strategies as st

from pesims_gpu import InputError, open_dataset, reconstruct
from pesims_gpu.errors import with_flags
from pesims_gpu.io import lazy
from pesims_gpu.io.readers import nikon
from tests.io import forms, makers
from tests.io.stacks import A, B, gives
from tests.support import COMMAND, OPTICS

STOPPED = ["stopped-early"]


def refused(source, message, **options):
    with pytest.raises(InputError) as raised:
        gives(source, **options)
    assert re.search(message, with_flags(raised.value))


@pytest.mark.parametrize(
    "header",
    [
        {"description": "state.acq.numberOfChannelsSave=2\rstate.acq.zoomFactor=1\r"},
        {"description": "scanimage.SI4.channelsSave = [1;3]\n"},
        {"software": "SI.LINE_FORMAT_VERSION = 1\nSI.hChannels.channelSave = [1 2]\n"},
    ],
)
def test_scanimage_channels_are_taken_apart(tmp_path, header):
    gives(makers.pages(tmp_path / "a.tif", np.stack([A, B], 1).reshape(32, 40, 52), **header), A, B)


@pytest.mark.parametrize("companion", [False, True])
def test_an_ome_set_opens_by_any_of_its_files(tmp_path, companion):
    files = makers.ome_set(tmp_path, np.split(A, [5, 9]), companion)
    for source in (*files, tmp_path, tmp_path / "run*"):
        gives(source, A)
    files[1].unlink()
    refused(files[2], "is missing")


def test_each_ome_image_has_its_own_pixel(tmp_path):
    images = [
        (A.shape, f'PhysicalSizeX="{um}"', f'<TiffData IFD="{16 * i}" PlaneCount="16"/>')
        for i, um in enumerate((0.08, 0.05))
    ]
    path = makers.pages(tmp_path / "a.ome.tif", [*A, *B], description=makers.ome_xml(*images))
    refused(path, r"pixel sizes in nm \(80.0, 50.0\).*--dataset")
    with open_dataset(path, "1") as dataset:
        assert (dataset.metadata.pixel_size_nm, np.array_equal(dataset[...], B)) == (50, True)


def test_an_ome_count_may_be_too_high_but_pages_beyond_it_are_asked_about(tmp_path):
    def written(count):
        xml = makers.ome_xml(((count, 40, 52), "", f'<TiffData PlaneCount="{count}"/>'))
        return makers.pages(tmp_path / f"{count}.ome.tif", A, description=xml)

    gives(written(50), A, warnings=STOPPED)
    refused(written(9), "7 frames more.*--dataset pages")
    gives(tmp_path / "9.ome.tif", A, dataset="pages")


@pytest.mark.parametrize(("counted", "warning"), [(6, "stale-count"), (80, "stopped-early")])
def test_imagej_pages_count_for_more_than_its_header(tmp_path, counted, warning):
    header = f"ImageJ=1.54\nimages={2 * counted}\nchannels=2\nframes={counted}\n"
    frames = [*np.stack([A, B], 1).reshape(32, 40, 52), A[0]]
    gives(makers.pages(tmp_path / "a.tif", frames, description=header), A, B, warnings=[warning])


@pytest.mark.parametrize("indexed", [True, False], ids=["indexed", "crashed"])
def test_micromanager_stacks_stopped_split_and_copied_out(tmp_path, indexed):
    (folder := tmp_path / "actin [60x]").mkdir()

    def write(name, position, frames, first=0):
        planes = {(0, 0, t, position): frame for t, frame in enumerate(frames, first)}
        return makers.micromanager_stack(folder / f"a_MMStack_{name}.ome.tif", planes, indexed, Frames=16, Positions=3)

    gives(write("Pos1", 1, B[:9]), B[:9], warnings=[*STOPPED, "left-out"])
    gives(write("Pos1_1", 1, B[9:], 9), B, warnings=["left-out"])
    write("Pos0", 0, A)
    write("Pos2", 2, A[:7])
    gives(folder, A, B, warnings=STOPPED)
    gives(folder / "a_MM*", A, B, warnings=STOPPED)
    (folder / "a_MMStack_Pos1.ome.tif").unlink()
    refused(folder, "is missing")


def test_ndtiff_tiles_are_positions_and_a_stopped_time_point_is_left_out(tmp_path):
    planes = [
        ({"time": t, "row": -1, "column": c - 1, "channel": "GFP", "pattern": k}, frame)
        for t in range(2)
        for c, stack in enumerate((A, B))
        for k, frame in enumerate(stack)
    ]
    gives(makers.ndtiff(tmp_path, planes[:40]), A, B, warnings=STOPPED)


@pytest.mark.parametrize("layout", ["entries", "groups", "plate"])
def test_every_position_of_a_zarr_group_is_read(tmp_path, layout):
    root = makers.zarr_group(path := tmp_path / "a.zarr")
    for name, stack in (("p2", A), ("p10", B), ("p11", np.where(np.arange(16)[:, None, None] < 6, A, 0))):
        group = root if layout == "entries" else root.require_group(f"A/{name}/0" if layout == "plate" else name)
        makers.zarr_image(group, stack, name if layout == "entries" else "0")
    gives(path, A, B, warnings=STOPPED)
    gives(path, B, dataset="A/p10" if layout == "plate" else "p10")


@pytest.mark.parametrize("version", [2, 3])
def test_a_lost_chunk_is_an_error(tmp_path, version):
    zarr.create_array(path := tmp_path / "a.zarr", data=A, chunks=(2, 20, 52), zarr_format=version)
    (path / ("3.1.0" if version == 2 else "c/3/1/0")).unlink()
    refused(path, "chunk .* is missing")


def test_frames_that_were_never_written_are_left_out(tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.create_dataset("frames", (30, 40, 52), "u2", chunks=True)[:16] = A
    gives(tmp_path / "a.h5", A, warnings=STOPPED)


def test_values_are_the_cameras_own(tmp_path):
    signed = (A - 300.0).astype("i2")
    header = "ImageJ=1.54\nimages=16\ncf=0\nc0=-32768.0\nc1=1.0\n"
    gives(makers.pages(tmp_path / "a.tif", (signed + 32768.0).astype("u2"), description=header), signed)
    for t, frame in enumerate(A):
        (tmp_path / f"rgb{t}.png").write_bytes(imagecodecs.png_encode(np.stack([frame] * 3, -1)))
        (tmp_path / f"alpha{t}.png").write_bytes(imagecodecs.png_encode(np.stack([frame, 0 * frame], -1)))
        (tmp_path / f"raw{t}.pgm").write_bytes(b"P5 # camera\n52 40\n4095\n" + frame.astype(">u2").tobytes())
        (tmp_path / f"text{t}.pgm").write_text("P2\n52 40\n4095\n" + " ".join(map(str, frame.ravel())))
    for kind in ("rgb", "alpha", "raw", "text"):
        gives(tmp_path / f"{kind}*", A)


def test_appended_arrays_are_joined_or_asked_about(tmp_path):
    for index, part in enumerate(np.split(A, [6, 12])):
        tifffile.imwrite(
            tmp_path / "short.tif",
            part,
            append=True,
            photometric="minisblack",
            compression="zlib" * (index % 2) or None,
        )
    gives(tmp_path / "short.tif", A)
    for part in (A, B):
        tifffile.imwrite(tmp_path / "equal.tif", part, append=True)
    refused(tmp_path / "equal.tif", "--join.*--no-join")
    gives(tmp_path / "equal.tif", A, B, join=False)
    gives(tmp_path / "equal.tif", B, dataset="1")
    gives(tmp_path / "equal.tif", np.concatenate([A, B]), join=True)


@pytest.mark.parametrize("byteorder", "<>")
@pytest.mark.parametrize("moved", [0, 3, len(A) // 2, len(A) - 1])
def test_a_frame_that_was_rewritten_elsewhere_in_its_file_is_followed(tmp_path, moved, byteorder):
    stale = A.copy()
    stale[moved] = B[moved]
    tifffile.imwrite(path := tmp_path / "a.tif", stale, byteorder=byteorder)
    end = path.stat().st_size
    with path.open("ab") as file:
        file.write(A[moved].astype(A.dtype.newbyteorder(byteorder)).tobytes())
    with tifffile.TiffFile(path, mode="r+") as tiff:
        tiff.pages[moved].tags["StripOffsets"].overwrite(end)
    with open_dataset(path) as dataset:
        np.testing.assert_array_equal(dataset[...], A)


def test_a_recording_that_goes_on_in_further_files(tmp_path):
    makers.named(tmp_path, {"run.tif": A[:9], "run_X2.tif": A[9:15], "run_X10.tif": A[15]})
    gives(tmp_path / "run.tif", A[:9], warnings=["left-out"])
    refused(tmp_path, "--join")
    gives(tmp_path / "run*.tif", A, join=True)


def test_named_dimensions_are_believed(tmp_path):
    both = xarray.DataArray(np.stack([A, B]), dims=("channel", "frame", "y", "x")).transpose(
        "y", "frame", "x", "channel"
    )
    gives(both, A, B)
    both.rename("raw").to_dataset().to_zarr(tmp_path / "a.zarr", zarr_format=2, consolidated=False)
    gives(tmp_path / "a.zarr", A, B)
    with h5py.File(tmp_path / "a.h5", "w") as file:
        for dimension, name in zip(file.create_dataset("raw", data=both.data).dims, both.dims, strict=True):
            dimension.label = name
    gives(tmp_path / "a.h5", A, B)
    assert np.array_equal(*(reconstruct(each, OPTICS, offset=100).image for each in (both[..., 0], A)))


def test_a_long_channel_axis_is_asked_about(tmp_path):
    tifffile.imwrite(tmp_path / "a.tif", np.stack([A, B] * 2), imagej=True)
    refused(tmp_path / "a.tif", "--pattern-axis Z or C")
    gives(tmp_path / "a.tif", A, B, A, B, pattern_axis="C")


@pytest.mark.parametrize(("voxel", "pixel"), [(500, 50), (0.05, 50), (1, None), (50, None)])
def test_mrc_without_its_mark_and_in_either_unit(tmp_path, voxel, pixel):
    mrcfile.write(path := tmp_path / "a.mrc", A.astype(">u2"), voxel_size=voxel)
    path.write_bytes((content := path.read_bytes())[:208] + bytes(8) + content[216:])
    gives(path, A)
    with open_dataset(path) as dataset:
        assert dataset.metadata.pixel_size_nm == (pixel and pytest.approx(pixel))


def test_a_matlab_struct_with_its_own_optics(tmp_path):
    scipy.io.savemat(tmp_path / "a.mat", {"run": {"raw": {"stack": A.transpose(1, 2, 0), "pscrop": 0.05}, "note": "x"}})
    for name in (None, "run/raw/stack", "run.raw.stack"):
        gives(tmp_path / "a.mat", A, dataset=name, pixel_size_nm=None)


def test_czi_scenes_and_lif_images(tmp_path):
    gives(makers.czi(tmp_path / "a.czi", [A, B]), A, B, pixel_size_nm=None)
    gives(tmp_path / "a.czi", B, dataset="1")
    refused(makers.lif(tmp_path / "a.lif", {"one": A, "two": B}), "--dataset")
    gives(tmp_path / "a.lif", B, dataset="two", pixel_size_nm=None)
    for path in (tmp_path / "a.czi", tmp_path / "a.lif"):
        path.write_bytes(path.read_bytes()[: -A.nbytes // 2])
        refused(path, "truncated", dataset="1")


def test_czi_channels_may_differ_in_type_and_in_phases_and_scenes_may_be_skipped(tmp_path):
    def blocks(frames, axis="H", **place):
        return [(place | {axis: index}, frame) for index, frame in enumerate(frames)]

    small = (A // 8).astype(np.uint8)
    gives(makers.czi_of(tmp_path / "a.czi", blocks(small, C=0) + blocks(B, C=1)), small, B)
    gives(makers.czi_of(tmp_path / "b.czi", blocks(A, "T", S=0) + blocks(B, "T", S=2)), A, B)
    gives(makers.czi_of(tmp_path / "c.czi", blocks(A[:5], C=0) + blocks(B, C=1)), B, warnings=["left-out"])
    gives(tmp_path / "c.czi", A[:5], dataset="c0")


def test_a_zarr_array_may_hold_a_frame_of_zeros(tmp_path):
    frames = A * (np.arange(16) != 5)[:, None, None]
    zarr.create_array(tmp_path / "a.zarr", data=frames, chunks=(1, 20, 52))
    gives(tmp_path / "a.zarr", frames)


def test_an_lsm_files_pixel_size_is_read(tmp_path):
    info = np.zeros((), tifffile.TIFF.CZ_LSMINFO)
    sizes = {"DimensionX": 52, "DimensionY": 40, "DimensionZ": 1, "DimensionChannels": 1, "DimensionTime": 16}
    header = {"MagicNumber": 0x0400494C, "StructureSize": info.nbytes, "ScanType": 3, "DataType": 2}
    for name, value in (header | sizes | {"VoxelSizeX": 5e-8, "VoxelSizeY": 5e-8}).items():
        info[name] = value
    with tifffile.TiffWriter(tmp_path / "a.lsm") as file:
        for frame in A:
            file.write(frame, metadata=None, extratags=[(34412, 1, info.nbytes, info.tobytes(), True)])
            file.write(frame[::4, ::4], metadata=None, subfiletype=1)
    with open_dataset(tmp_path / "a.lsm") as dataset:
        assert dataset.metadata.pixel_size_nm == 50


@pytest.mark.parametrize(
    ("stated", "text", "expected"),
    [
        ([405], " Name: GFP\n Line:1; ExW:405; Power: 9; Off\n Line:2; ExW:488; Power: 95.7; On\n", (488,)),
        ([405, 405], " Name: a\n ExW:488; Power: 5; On\n Name: b\n ExW:561; Power: 5; On\n", (488, 561)),
        ([405], " Name: a\n ExW:488; Power: 5; On\n ExW:561; Power: 5; On\n", (None,)),
        ([470], " Name: a\n Lamp: On\n", (470,)),
    ],
)
def test_an_nd2_files_excitation_is_the_laser_that_was_on_or_none(stated, text, expected):
    assert nikon.excitations(stated, text) == expected


@pytest.mark.parametrize("name", forms.FORMS)
def test_a_dataset_that_is_not_there_is_never_ignored(tmp_path, name):
    refused(forms.FORMS[name][0](tmp_path, A), "nowhere", dataset="nowhere")


def test_a_path_in_place_of_frames_points_to_reconstruct_file():
    with pytest.raises(InputError, match="reconstruct_file"):
        reconstruct("raw.tif", OPTICS)


def test_tifffile_says_nothing_on_the_terminal(tmp_path):
    makers.pages(tmp_path / "a.tif", A, description="ImageJ=1.54\nimages=99\n", extratags=[(34665, 4, 1, 10**9, True)])
    assert subprocess.run([*COMMAND, "info", tmp_path / "a.tif"], capture_output=True, check=True).stderr == b""


@given(st.data(), st.sampled_from([8, 100, 10**6]))
def test_a_stored_array_is_indexed_like_numpys(tmp_path, monkeypatch, data, most):
    monkeypatch.setattr(lazy, "MOST_READ", most)
    array = np.arange(3 * 5 * 4 * 6, dtype=">u2").reshape(3, 5, 4, 6)
    (tmp_path / "a").write_bytes(b"head" + array.tobytes())
    key = tuple(data.draw(st.integers(-n, n - 1) | st.slices(n)) for n in array.shape)
    with (tmp_path / "a").open("rb") as file:
        assert np.array_equal(lazy.Stored(file, 4, array.shape, array.dtype)[key], array[key])
