"""Choosing the reader for a path."""

from __future__ import annotations

import dataclasses
import glob
import os
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np

from ..errors import InputError
from .dataset import Dataset, Mapped, default_axes, reading
from .readers import arrays, deltavision, frame_files, matlab, nikon, ome_zarr, tiff

READERS = {
    **dict.fromkeys(frame_files.TIFF_SUFFIXES, tiff.read),
    **dict.fromkeys((".dv", ".r3d", ".mrc", ".mrcs"), deltavision.read),
    **dict.fromkeys((".h5", ".hdf5", ".hdf", ".he5"), arrays.read_hdf5),
    ".nd2": nikon.read,
    ".npy": arrays.read_npy,
    ".mat": matlab.read,
}


def is_zarr(folder: Path) -> bool:
    return any((folder / marker).exists() for marker in ome_zarr.MARKERS)


def ndtiff_file(folder: Path) -> Path | None:
    """The first file of an NDTiff acquisition. Version 2 keeps it one folder down."""
    homes = (each for each in (folder, folder / "Full resolution") if (each / "NDTiff.index").exists())
    return next((file for home in homes for file in home.glob("*NDTiffStack.tif")), None)


def matches(pattern: str) -> list[Path]:
    return sorted(map(Path, glob.glob(pattern, recursive=True)), key=frame_files.natural_order)  # noqa: PTH207


def _open_path(path: Path, part: str | None, resources: ExitStack) -> Dataset:
    if path.is_dir():
        if is_zarr(path):
            return ome_zarr.read(path, part, resources)
        if first := ndtiff_file(path):
            return tiff.read(first, part, resources)
        return frame_files.read(str(path), path.iterdir(), part, resources)
    if not path.exists():
        found = matches(str(path))
        if not found:
            raise InputError(f"{path} does not exist; check the path")
        return (
            _open_path(found[0], part, resources)
            if len(found) == 1
            else frame_files.read(str(path), found, part, resources)
        )
    if not path.is_file() or path.stat().st_size == 0:
        raise InputError(f"{path} is empty; check that the acquisition or the copy finished")
    if path.suffix.lower() in frame_files.PICTURE_SUFFIXES:
        return frame_files.read_picture(path, part, resources)
    if (reader := READERS.get(path.suffix.lower())) is None:
        raise InputError(
            f"{path} is not a stack of patterns in a known format; give a folder, or one of {' '.join(READERS)} .zarr"
        )
    return reader(path, part, resources)


def open_dataset(source: Any, dataset: str | None = None, axes: str | None = None) -> Dataset:
    """Open an acquisition without reading its pixels. Close it afterwards, or use it in a `with` block.

    Args:
        source: a file, a folder, a glob of frame files, or an array (NumPy, memory-mapped, Zarr or Dask).
        dataset: which array or series, in a file that holds several.
        axes: a letter per axis, such as "TIYX", in place of what the file says.
    """
    if not isinstance(source, str | os.PathLike):
        if not (hasattr(source, "shape") and hasattr(source, "dtype")):
            raise InputError(f"the source is a {type(source).__name__}; give a path or an array")
        array = Mapped(source) if isinstance(source, np.memmap) and source.mode == "r" else source
        return Dataset("the array", type(source).__name__, axes or default_axes(source.shape), array)
    with ExitStack() as on_error, reading(source):
        opened = _open_path(Path(source), dataset, on_error.enter_context(ExitStack()))
        if axes is not None:
            opened = dataclasses.replace(opened, axes=axes)
        on_error.pop_all()
    return opened
