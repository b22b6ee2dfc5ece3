"""One stack, saved in every form that we can write. Each function returns the path to open."""

import json
import struct

import h5py
import mrc
import mrcfile
import numpy as np
import PIL.Image
import scipy.io
import tifffile
import zarr

FORMS = {}
OME = {"PhysicalSizeX": 50, "PhysicalSizeXUnit": "nm", "PhysicalSizeY": 50e-6, "PhysicalSizeYUnit": "mm"}


def form(name, calibrated=False):
    return lambda write: FORMS.setdefault(name, (write, calibrated))[0]


def _tiff(name, change=lambda frames: frames, calibrated=False, **keywords):
    @form(name, calibrated)
    def write(folder, frames):
        tifffile.imwrite(folder / "stack.tif", change(frames), **keywords)
        return folder / "stack.tif"


_tiff("plain", metadata=None, resolution=(72, 72), resolutionunit="inch")
_tiff("one pixel per inch", resolution=(1, 1), resolutionunit="inch")
_tiff(
    "big-endian BigTIFF",
    bigtiff=True,
    byteorder=">",
    resolution=(2e5, 2e5),
    resolutionunit="centimeter",
    calibrated=True,
)
_tiff("ImageJ", imagej=True, resolution=(20, 20), metadata={"unit": "um"}, calibrated=True)
_tiff("ImageJ with one page", imagej=True, truncate=True, byteorder=">", metadata={"axes": "ZYX"})
_tiff("OME", ome=True, metadata={"axes": "TYX", **OME}, calibrated=True)
_tiff("tiled", tile=(16, 32))
_tiff("float64", lambda frames: frames.astype("f8"))
_tiff("int32", lambda frames: frames.astype("i4"))
_tiff("grey as RGB", lambda frames: np.stack([frames] * 3, -1), photometric="rgb")
_tiff("grey as planar RGB", lambda frames: np.stack([frames] * 3, 1), photometric="rgb", planarconfig="separate")
for _codec in ("lzw", "zlib", "zstd", "packbits", "lzma"):
    _tiff(_codec, compression=_codec, predictor=_codec == "lzw")


@form("appended pages")
def appended(folder, frames):
    for frame in frames:
        tifffile.imwrite(folder / "stack.tif", frame, append=True)
    return folder / "stack.tif"


@form("OME over several files", calibrated=True)
def ome_files(folder, frames):
    parts = np.array_split(np.arange(len(frames)), 3)
    places = "".join(
        f'<TiffData FirstT="{part[0]}" IFD="0" PlaneCount="{len(part)}"><UUID '
        f'FileName="part{i}.ome.tif">urn:uuid:{i}</UUID></TiffData>'
        for i, part in enumerate(parts)
    )
    for i, part in enumerate(parts):
        xml = (
            f'<?xml version="1.0"?><OME xmlns="http://www.openmicroscopy.org/Schemas/OME/2016-06" UUID="urn:uuid:{i}">'
            f'<Image ID="Image:0"><Pixels ID="Pixels:0" DimensionOrder="XYCZT" Type="uint16" SizeC="1" SizeZ="1" '
            f'SizeT="{len(frames)}" SizeY="{frames.shape[1]}" SizeX="{frames.shape[2]}" PhysicalSizeX="0.05">'
            f'<Channel ID="Channel:0:0" SamplesPerPixel="1"/>{places}</Pixels></Image></OME>'
        )
        tifffile.imwrite(
            folder / f"part{i}.ome.tif", frames[part], description=xml, metadata=None, photometric="minisblack"
        )
    return folder / "part1.ome.tif"


@form("folder of frames")
def frame_folder(folder, frames):
    for index, frame in enumerate(frames, 1):
        tifffile.imwrite(folder / f"cell3_{index}.tif", frame)
    tifffile.imwrite(folder / "preview.tif", frames[0, :9])
    for stray in ("Thumbs.db", "._cell3_1.tif", "notes.txt"):
        (folder / stray).write_text("stray")
    return folder


@form("glob of PNG frames")
def frame_glob(folder, frames):
    for index, frame in enumerate(frames):
        PIL.Image.fromarray(frame).save(folder / f"a{index:03}.png")
        PIL.Image.fromarray(frame[::-1]).save(folder / f"b{index:03}.png")
    return folder / "a*.png"


def _ome_zarr(version, zarr_format):
    @form(f"OME-Zarr {version}", calibrated=True)
    def write(folder, frames):
        group = zarr.open_group(folder / "stack.ome.zarr", mode="w", zarr_format=zarr_format)
        group.create_array("full", data=frames, chunks=(4, 32, 32))
        axes = [{"name": "t", "type": "time"}, *({"name": n, "type": "space", "unit": "nanometer"} for n in "yx")]
        level = {"path": "full", "coordinateTransformations": [{"type": "scale", "scale": [1, 50, 50]}]}
        attributes = {"multiscales": [{"axes": axes, "datasets": [level]}], "version": version}
        group.attrs.update(attributes if version == "0.4" else {"ome": json.loads(json.dumps(attributes))})
        return folder / "stack.ome.zarr"


_ome_zarr("0.4", 2)
_ome_zarr("0.5", 3)


@form("HDF5", calibrated=True)
def hdf5(folder, frames):
    with h5py.File(folder / "stack.h5", "w") as file:
        file.create_dataset("raw/frames", data=frames, compression="gzip").attrs["element_size_um"] = [1, 0.05, 0.05]
        file["times"] = np.arange(5)
    return folder / "stack.h5"


@form("npy")
def npy(folder, frames):
    np.save(folder / "stack.npy", np.asfortranarray(frames.astype(">u2")))
    return folder / "stack.npy"


@form("MRC", calibrated=True)
def mrc_file(folder, frames):
    mrcfile.write(folder / "stack.mrc", frames, voxel_size=500)
    return folder / "stack.mrc"


@form("DV", calibrated=True)
def dv(folder, frames):
    mrc.imwrite(str(folder / "stack.dv"), np.array(frames), metadata={"dx": 0.05, "dy": 0.05, "dz": 0})
    return folder / "stack.dv"


def _authors_variables(frames):
    return {
        "I_image": frames.transpose(1, 2, 0).astype(float),
        "pscrop": 0.05,
        "lambda": 0.52,
        "NA_obj": 1.2,
        "other": np.ones((9, 9, 9)),
    }


@form("MATLAB v5", calibrated=True)
def matlab(folder, frames):
    scipy.io.savemat(folder / "stack.mat", _authors_variables(frames), do_compression=True)
    return folder / "stack.mat"


@form("MATLAB v7.3", calibrated=True)
def matlab_hdf5(folder, frames):
    with h5py.File(folder / "stack.mat", "w", userblock_size=512) as file:
        for name, value in _authors_variables(frames).items():
            file[name] = np.atleast_2d(value).T
    with (folder / "stack.mat").open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + struct.pack("<H", 0x200) + b"IM")
    return folder / "stack.mat"
