"""Choosing the reader for a path."""

from __future__ import annotations

import glob
import os
import re
from collections.abc import Iterable
from contextlib import ExitStack
from pathlib import Path
from typing import Any

from ..errors import InputError
from .dataset import Dataset, reading
from .provenance import is_result
from .readers import Wanted, arrays, deltavision, frame_files, leica, matlab, nikon, ome_zarr, pictures, tiff, zeiss
from .readers.file_names import natural_order

TIFF_SUFFIXES = (".tif", ".tiff", ".btf", ".tf8", ".tf2", ".stk", ".lsm", ".ome")
READERS = {
    **dict.fromkeys(TIFF_SUFFIXES, tiff.read),
    **dict.fromkeys((".dv", ".r3d", ".mrc", ".mrcs"), deltavision.read),
    **dict.fromkeys((".h5", ".hdf5", ".hdf", ".he5"), arrays.read_hdf5),
    ".nd2": nikon.read,
    ".czi": zeiss.read,
    ".lif": leica.read,
    ".npy": arrays.read_npy,
    ".mat": matlab.read,
    **dict.fromkeys(pictures.SUFFIXES, pictures.read),
}
#: The folders in which Micro-Manager puts the frames of each position.
_POSITION_FOLDER = re.compile(r"(\d+-)?Pos[-_]?\d+(_\d+)?|Default")


def is_zarr(folder: Path) -> bool:
    return any((folder / marker).exists() for marker in ome_zarr.MARKERS)


def ndtiff_file(folder: Path) -> Path | None:
    """The first file of an NDTiff acquisition. Version 2 keeps it one folder down."""
    homes = (each for each in (folder, folder / "Full resolution") if (each / "NDTiff.index").exists())
    return next((file for home in homes for file in home.glob("*NDTiffStack.tif")), None)


def matches(pattern: str) -> list[Path]:
    """A folder that exists is taken by its name, brackets and all."""
    path = Path(pattern)
    known = next((each for each in path.parents if each.is_dir()), Path())
    rest = str(path.relative_to(known))
    for attempt in (rest, rest.replace("[", "[[]")):
        if found := glob.glob(attempt, root_dir=known, recursive=True):  # noqa: PTH207
            return sorted((known / each for each in found), key=natural_order)
    return []


def one_source(names: list[str]) -> str:
    """The input, or the glob that the shell has expanded into several names."""
    if len(names) == 1:
        return names[0]
    start = os.path.commonprefix(names)  # noqa: RUF071 (letter by letter is what is meant)
    end = os.path.commonprefix([name[len(start) :][::-1] for name in names])[::-1]  # noqa: RUF071
    pattern = f"{glob.escape(start)}*{glob.escape(end)}"
    if sorted(glob.glob(pattern)) != sorted(names):  # noqa: PTH207
        raise InputError(f"{len(names)} inputs were given; put a glob of frame files in quotes, or use `pesims batch`")
    return pattern


def is_readable(path: Path) -> bool:
    """By its name. Hidden files and MetaMorph's thumbnails are not."""
    return (
        path.suffix.lower() in READERS
        and not path.name.startswith(".")
        and "_thumb" not in path.name
        and path.is_file()
    )


def files_in(folder: Path) -> list[Path]:
    """Those that a folder of frames may consist of. Results that were written into it are not among them."""
    entries = list(folder.iterdir())
    files = [each for each in entries if is_readable(each) and not is_result(each)]
    positions = (each for each in entries if _POSITION_FOLDER.fullmatch(each.name) and each.is_dir())
    return files or [file for each in positions for file in files_in(each)]


def companions(path: Path) -> list[Path]:
    return tiff.companions(path) if path.suffix.lower() in TIFF_SUFFIXES and path.is_file() else [path]


def distinct(files: Iterable[Path]) -> list[Path]:
    """One file of each acquisition that is spread over several. Only names that say so are looked into."""
    seen: set[Path] = set()
    kept: list[Path] = []
    for path in sorted(files, key=natural_order):
        if path not in seen:
            seen.update(companions(path) if re.search(r"\.ome|_MMStack|NDTiffStack", path.name) or not kept else ())
            kept.append(path)
    return kept


def _open_file(path: Path, wanted: Wanted, resources: ExitStack) -> Dataset:
    if not path.is_file() or path.stat().st_size == 0:
        raise InputError(f"{path} is empty; check that the acquisition or the copy finished")
    if (reader := READERS.get(path.suffix.lower())) is None:
        known = " ".join(suffix for suffix in READERS if suffix not in pictures.SUFFIXES)
        raise InputError(f"{path} is not a stack of patterns in a known format; give a folder, or one of {known} .zarr")
    return reader(path, wanted, resources)


def _open_files(name: Path, files: Iterable[Path], wanted: Wanted, resources: ExitStack) -> Dataset:
    return frame_files.read(str(name), distinct(filter(is_readable, files)), wanted, resources, _open_file)


def _open_path(path: Path, wanted: Wanted, resources: ExitStack) -> Dataset:
    if path.is_dir():
        if is_zarr(path):
            return ome_zarr.read(path, wanted, resources)
        if first := ndtiff_file(path):
            return tiff.read(first, wanted, resources)
        return _open_files(path, files_in(path), wanted, resources)
    if not path.exists():
        if not (found := matches(str(path))):
            raise InputError(f"{path} does not exist; check the path")
        return (
            _open_path(found[0], wanted, resources) if len(found) == 1 else _open_files(path, found, wanted, resources)
        )
    dataset = _open_file(path, wanted, resources)
    return tiff.noting_a_continuation(path, dataset) if path.suffix.lower() in TIFF_SUFFIXES else dataset


def open_dataset(
    source: Any, dataset: str | None = None, axes: str | None = None, *, join: bool | None = None
) -> Dataset:
    """Open an acquisition without reading its pixels. Close it afterwards, or use it in a `with` block.

    Args:
        source: a file, a folder, a glob of frame files, or an array (NumPy, memory-mapped, Zarr, Dask or xarray).
        dataset: which array or series, in a file that holds several.
        axes: a letter per axis, such as "TIYX", in place of what the file says.
        join: whether several files, or arrays that were appended to one, are one recording.
    """
    wanted = Wanted(None if dataset is None else str(dataset), join)
    with ExitStack() as on_error:
        if isinstance(source, str | os.PathLike):
            with reading(source):
                opened = _open_path(Path(source), wanted, on_error.enter_context(resources := ExitStack()))
            opened._resources = resources
        elif hasattr(source, "shape") and hasattr(source, "dtype"):
            wanted.require_no_part("the array")
            opened = arrays.in_memory(source)
        else:
            raise InputError(f"the source is a {type(source).__name__}; give a path or an array")
        if axes is not None:
            opened = opened._with(axes=axes, _guessed=False, _question=None)
        on_error.pop_all()
    return opened
