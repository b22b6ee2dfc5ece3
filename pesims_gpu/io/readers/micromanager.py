"""Micro-Manager's stack files and NDTiff. Both keep an index of the frames that were really taken."""

from __future__ import annotations

import json
import math
import re
import struct
from pathlib import Path
from typing import Any

import numpy as np
import tifffile

from ...errors import InputError
from ...vocabulary.axis_words import letter_of
from ..assembly import Index, left_out, whole_block
from ..dataset import Dataset
from ..lazy import Pages
from .file_names import natural_order
from .tiff_metadata import from_micromanager
from .tiff_pages import Files, PageFile

_INDEX_MARK, _SUMMARY_MARK, _NDTIFF_MARK = 54773648, 2355492, 483729
#: The columns of a stack's index, with the key of each in a frame's own metadata and in the summary.
_COLUMNS = {
    "C": ("ChannelIndex", "Channels"),
    "Z": ("SliceIndex", "Slices"),
    "T": ("FrameIndex", "Frames"),
    "P": ("PositionIndex", "Positions"),
}
#: NDTiff's axes that together say where the stage was.
_PLACES = ("position", "row", "column")


def _header(path: Path) -> tuple[int, int, dict[str, Any]]:
    """The file's mark, the number behind it, and its summary."""
    with path.open("rb") as file:
        head = file.read(40).ljust(40)
        words = struct.unpack("<10I" if head[:2] == b"II" else ">10I", head)
        if words[2] not in (_INDEX_MARK, _NDTIFF_MARK) or _SUMMARY_MARK not in words[3:9]:
            return words[2], words[3], {}
        at = words.index(_SUMMARY_MARK, 3)
        file.seek(4 * at + 8)
        return words[2], words[3], json.loads(file.read(words[at + 1]).rstrip(b"\0").decode(errors="replace") or "{}")


def is_stack(path: Path) -> bool:
    return _header(path)[0] == _INDEX_MARK


def is_ndtiff(path: Path) -> bool:
    return _header(path)[0] == _NDTIFF_MARK


def members(path: Path) -> list[Path]:
    """The files that Micro-Manager would have written along with this one."""
    if (found := re.match(r".*_MMStack|.*NDTiffStack", path.name)) is None:
        return [path]
    own = re.compile(re.escape(found[0]) + r"(_.*)?(\.ome)?\.tif")
    return sorted({path, *(each for each in path.parent.iterdir() if own.fullmatch(each.name))}, key=natural_order)


def _index(file: PageFile) -> list[tuple[int, ...]]:
    """(channel, z, time, position, offset) of each frame. After a crash there is no index, but the frames tell."""
    if offset := _header(file.path)[1]:
        count = int(file.plain(offset, (2,), "u4")[1])
        return [tuple(row) for row in file.plain(offset + 8, (count, 5), "u4").tolist() if row[4]]
    pages = map(file.page, range(file.count))
    return [
        (*(page.tags.valueof("MicroManagerMetadata")[key] for key, _ in _COLUMNS.values()), page.offset)
        for page in pages
    ]


def _require_no_gap(path: Path, axes: str, places: list[Index]) -> None:
    """Positions may have been copied out. Along the other axes, only the end may be missing."""
    for axis, column in zip(axes, zip(*places, strict=True), strict=True):
        if axis in "TZ" and max(column) - min(column) >= len(set(column)) and np.diff(np.unique(column)).min() == 1:
            raise InputError(f"frames along {axis} are missing from {path}; copy it again, with all of its files")


def read_stack(path: Path, files: Files) -> Dataset:
    summary = _header(path)[2]
    entries = [(member, row) for member in members(path) for row in _index(files[member])]
    if not entries:
        raise InputError(f"{path} is empty; check that the acquisition ran")
    axes = ("TP" if summary.get("TimeFirst", True) else "PT") + ("ZC" if summary.get("SlicesFirst", True) else "CZ")
    places = [tuple(row["CZTP".index(axis)] for axis in axes) for _, row in entries]
    _require_no_gap(path, axes, places)
    planned = {axis: int(summary.get(key) or 1) for axis, (_, key) in _COLUMNS.items()}
    positions, planned_positions = len({row[3] for _, row in entries}), planned.pop("P")
    block = whole_block(path, axes, places, positions * math.prod(planned.values()))
    absent = f"{path} has {positions} of the {planned_positions} positions that were planned"
    warnings = block.warnings + (left_out(absent, "for the others, put their files beside it"),) * (
        positions < planned_positions
    )

    def frame(index: int) -> np.ndarray:
        member, row = entries[block.picks[index]]
        return files[member].pixels(files[member].page_at(row[4]))

    frame(len(block.picks) - 1)
    first = files[entries[0][0]]
    array, metadata = Pages(block.shape, first.shape, first.dtype, frame), from_micromanager(first, summary)
    return Dataset(
        str(path), "Micro-Manager stack", block.axes + first.axes, array, metadata, files.resources, warnings
    )


def _numbered(values: list[Any]) -> list[int]:
    """Names, such as those of channels, count in the order of their first use."""
    if all(isinstance(each, int) for each in values):
        return values
    order = {value: index for index, value in enumerate(dict.fromkeys(values))}
    return [order[each] for each in values]


def read_ndtiff(path: Path, files: Files) -> Dataset:
    if not (index := path.parent / "NDTiff.index").is_file():
        raise InputError(f"{index} is missing; copy the acquisition again, or give --dataset pages to read this file")
    entries = list(tifffile.read_ndtiff_index(index))
    names = list(dict.fromkeys(name for entry in entries for name in entry[0] if name not in _PLACES))
    columns = [_numbered([entry[0].get(name, 0) for entry in entries]) for name in names]
    columns.append(_numbered([tuple(entry[0].get(name) for name in _PLACES) for entry in entries]))
    letters = [*map(letter_of, names), "P"]
    slowest_first = sorted(range(len(columns)), key=lambda i: np.count_nonzero(np.diff(columns[i])))
    axes = "".join(letters[i] for i in slowest_first)
    places = list(zip(*(columns[i] for i in slowest_first), strict=True))
    _require_no_gap(path, axes, places)
    block, first = whole_block(path, axes, places), files[path.parent / entries[0][1]]

    def frame(place: int) -> np.ndarray:
        _, name, offset, width, height, *_ = entries[block.picks[place]]
        if not (member := path.parent / name).is_file():
            raise InputError(f"{member} is missing; copy the acquisition again, with all of its files")
        return files[member].plain(offset, (height, width, *first.shape[2:]), first.dtype)

    frame(len(block.picks) - 1)
    channels = tuple(dict.fromkeys(each for entry in entries if isinstance(each := entry[0].get("channel"), str)))
    metadata = from_micromanager(first, {"ChNames": channels} | _header(first.path)[2])
    array = Pages(block.shape, first.shape, first.dtype, frame)
    return Dataset(str(path), "NDTiff", block.axes + first.axes, array, metadata, files.resources, block.warnings)
