"""Finding the acquisitions in the files, folders and globs that a batch is given."""

from __future__ import annotations

import os
from collections.abc import Iterator
from pathlib import Path

from ..arrays import FEWEST_FRAMES
from ..errors import InputError
from ..files.fingerprint import members
from ..io import open_dataset, read_provenance
from ..io.opening import READERS, is_zarr, matches, ndtiff_file
from ..io.readers import frame_files


def _is_single_frame(path: Path) -> bool | None:
    """None if it cannot be read, as while it is being written."""
    try:
        with open_dataset(path) as dataset:
            return dataset.axes in ("YX", "YXS")
    except InputError:
        return None


def _holds_frames(files: list[Path]) -> bool:
    groups = frame_files.series_in(files)
    if not groups or len(groups[0]) < FEWEST_FRAMES:
        return False
    kinds = {_is_single_frame(groups[0][i]) for i in (0, len(groups[0]) // 2, -1)}
    return True in kinds and False not in kinds


def _is_result(path: Path) -> bool:
    if not path.name.lower().endswith((".ome.tif", ".zarr")):
        return False
    try:
        read_provenance(path)
    except InputError:
        return False
    return True


def _distinct(files: list[Path]) -> Iterator[Path]:
    """One file of each acquisition that is spread over several."""
    seen: set[Path] = set()
    for path in files:
        if path not in seen:
            seen.update(members(path))
            yield path


def _walk(folder: Path, output: Path, visited: set[Path]) -> Iterator[Path]:
    if (real := folder.resolve()) in visited:  # a link that leads back
        return
    visited.add(real)
    try:
        if is_zarr(folder) or ndtiff_file(folder):
            yield from [] if _is_result(folder) else [folder]
            return
        entries = sorted(
            (each for each in folder.iterdir() if not each.name.startswith(".")), key=frame_files.natural_order
        )
        files = [each for each in entries if each.is_file()]
    except OSError:  # opening it as an input will say why
        yield folder
        return
    if _holds_frames(files):
        yield folder
    else:
        yield from (
            each for each in _distinct([f for f in files if f.suffix.lower() in READERS]) if not _is_result(each)
        )
    for each in entries:
        if each.is_dir() and each.resolve() != output:
            yield from _walk(each, output, visited)


def acquisitions(given: Path, output: Path) -> list[Path]:
    """Folders are searched to any depth, except for `output`. A path that matches nothing is kept, to fail visibly."""
    given = Path(os.path.abspath(given))  # noqa: PTH100 (links are not followed: their names are the user's)
    found = [given] if given.exists() else matches(str(given))
    files = [each for each in found if not each.is_dir()]
    if not found or (len(files) > 1 and _holds_frames(files)):
        return [given]
    folders = (path for folder in found if folder.is_dir() for path in _walk(folder, output.resolve(), set()))
    return [*_distinct(files), *folders]
