"""Finding the acquisitions in the files, folders and globs that a batch is given.

Every file that could be an acquisition ends up as an input, as a part of one, or as passed over with the reason.
"""

from __future__ import annotations

import functools
import glob
import os
import re
from dataclasses import dataclass, field
from pathlib import Path

from ..arrays import FEWEST_GUESSED
from ..errors import InputError
from ..io import open_dataset
from ..io.opening import TIFF_SUFFIXES, distinct, files_in, is_readable, is_zarr, matches, ndtiff_file
from ..io.provenance import is_result
from ..io.readers import file_names, pictures

_UNREAD_FORMATS = [
    ".oib",
    ".oif",
    ".oir",
    ".vsi",
    ".ims",
    ".ics",
    ".zvi",
    ".dcimg",
    ".his",
    ".sif",
    ".spe",
    ".raw",
    ".dat",
    ".avi",
    ".nii",
    ".jp2",
    ".npz",
    ".fits",
]
_NO_SPECIMEN = re.compile(r"dark|flat|bias|offset|background|preview|thumb|snap", re.IGNORECASE)
#: A longer series is judged by its first, middle and last file, if those agree.
SHORT_SERIES = 12


@dataclass
class Found:
    sources: list[Path] = field(default_factory=list)
    passed_over: dict[Path, str] = field(default_factory=dict)
    #: Whether the stacks of one folder or glob are one recording.
    join: bool = False


@functools.lru_cache(maxsize=1 << 16)
def _holds_one_frame(path: Path, *_state: int) -> bool | None:
    try:
        with open_dataset(path) as dataset:
            return dataset.axes in ("YX", "YXS")
    except InputError:
        return None


def _is_single_frame(path: Path) -> bool | None:
    """None if it cannot be read, as while it is being written."""
    if path.suffix.lower() in pictures.SUFFIXES:
        return True
    if path.suffix.lower() not in (*TIFF_SUFFIXES, ".npy"):
        return False
    try:
        status = path.stat()
    except OSError:
        return None
    return _holds_one_frame(path, status.st_size, status.st_mtime_ns)


def _frames_among(series: list[Path]) -> list[Path]:
    """One that cannot be read counts as what the others are."""
    kinds = {_is_single_frame(series[i]) for i in (0, len(series) // 2, -1)}
    if len(series) <= SHORT_SERIES or {True, False} <= kinds:
        kinds = set(map(_is_single_frame, series))
    return [each for each in series if _is_single_frame(each)] if {True, False} <= kinds else series * (True in kinds)


def _glob_for(files: list[Path]) -> Path | None:
    names = [each.name for each in files]
    start = os.path.commonprefix(names).rstrip("0123456789")  # noqa: RUF071 (letter by letter is what is meant)
    for middle in ("*", "[0-9]*"):
        pattern = files[0].parent / f"{glob.escape(start)}{middle}{files[0].suffix}"
        if set(matches(str(pattern))) == set(files):
            return pattern
    return None


def _sort_out(whole: Path | None, files: list[Path], found: Found) -> None:
    """`whole` is the folder or glob that stands for all of `files`."""
    series = [_frames_among(each) for each in file_names.series_in(files)]
    frames = {path for each in series for path in each}
    stacks = [each for each in files if each not in frames]
    if found.join and whole is not None and len(files) > 1:
        found.sources.append(whole)
        return
    found.sources += stacks
    stems = {each.name.split(".")[0] for each in stacks}
    series = sorted(filter(None, series), key=len, reverse=True)
    alone = not stacks and all(2 * len(each) <= len(series[0]) for each in series[1:])
    for each in series:
        if len(each) < FEWEST_GUESSED:
            reason = f"it is a single picture, and not one of a series of at least {FEWEST_GUESSED}"
        elif alone and whole is not None and each is series[0]:
            found.sources.append(whole)
            continue
        elif all(path.name.split(".")[0] in stems for path in each):
            reason = "it is named after a stack, so it is taken for a preview"
        elif _NO_SPECIMEN.search(each[0].name):
            reason = "its name says that it shows no specimen; to reconstruct its series, give a glob"
        elif (pattern := _glob_for(each)) is None:
            reason = "no glob tells its series from the other files; move that to a folder of its own"
        else:
            found.sources.append(pattern)
            continue
        found.passed_over |= dict.fromkeys(each, reason)


def _walk(folder: Path, output: Path, visited: set[Path], found: Found) -> None:
    if (real := folder.resolve()) in visited:  # a link that leads back
        return
    visited.add(real)
    try:
        if is_zarr(folder) or ndtiff_file(folder):
            found.sources += [folder] * (not is_result(folder))
            return
        entries = sorted(
            (each for each in folder.iterdir() if not each.name.startswith(".")), key=file_names.natural_order
        )
        _sort_out(folder, distinct(each for each in files_in(folder) if each.parent == folder), found)
        for each in entries:
            if each.suffix.lower() in _UNREAD_FORMATS and each.is_file():
                found.passed_over[each] = f"{each.suffix} files are not read; convert it to OME-TIFF"
            elif each.is_dir() and each.resolve() == output:
                found.passed_over |= dict.fromkeys(files_in(each), "it lies in the output folder")
            elif each.is_dir():
                _walk(each, output, visited, found)
    except OSError:  # unless it has gone, opening it as an input will say why
        found.sources += [folder] * folder.exists()


def acquisitions(given: Path, output: Path, join: bool = False) -> Found:
    """Folders are searched to any depth, except for `output`. A path that matches nothing is kept, to fail visibly."""
    given, found = Path(os.path.abspath(given)), Found(join=join)  # noqa: PTH100 (links are not followed: their names are the user's)
    paths = [given] if given.exists() else matches(str(given))
    files = [each for each in paths if not each.is_dir()]
    if len(files) > 1:
        _sort_out(given, distinct(each for each in files if is_readable(each) and not is_result(each)), found)
        unread = (each for each in files if each.suffix.lower() in _UNREAD_FORMATS)
        found.passed_over |= dict.fromkeys(unread, "its format is not read; convert it to OME-TIFF")
    else:
        found.sources += files if paths else [given]
    for folder in filter(Path.is_dir, paths):
        _walk(folder, output.resolve(), set(), found)
    return found
