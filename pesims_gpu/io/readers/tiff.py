"""TIFF in all its dialects: which one a file is in, and what it makes of the layouts in `tiff_layouts`."""

from __future__ import annotations

import functools
import math
import operator
import os
import re
from collections.abc import Callable
from contextlib import ExitStack
from pathlib import Path

import numpy as np

from ...arrays import FEWEST_GUESSED
from ..assembly import joined_or_apart, left_out, one_recording
from ..dataset import Dataset, require_plausible
from ..lazy import Pages
from . import Wanted, choose_parts, micromanager, ome_tiff, tiff_layouts
from .tiff_layouts import Chunk
from .tiff_metadata import from_tags
from .tiff_pages import Files, PageFile, strict

#: As --dataset: every page in order, whatever the header says. "pages/1" is the second run of like pages.
PAGES = "pages"
#: How camera programs name the files in which a long recording goes on.
_CONTINUATION = r"(_X\d+|@\d{4}|-file\d+|_part\d+)"


def _as_shown(file: PageFile, chunk: Chunk) -> tuple[np.dtype, Callable[[int], np.ndarray]]:
    """ImageJ stores values through a straight line: signed 16-bit ones plus 32768."""
    header = file.tiff.imagej_metadata or {}
    offset, slope = float(header.get("c0", 0)), float(header.get("c1", 1))
    if header.get("cf") != 0 or (offset, slope) == (0, 1):
        return chunk.dtype, chunk.frame
    dtype = np.dtype(np.int16 if (offset, slope, chunk.dtype) == (-32768, 1, np.uint16) else np.float32)
    return dtype, lambda index: (chunk.frame(index) * slope + offset).astype(dtype)


def _dataset(file: PageFile, kind: str, chunk: Chunk, resources: ExitStack) -> Dataset:
    leading, (dtype, frame) = chunk.shape[: len(chunk.shape) - len(chunk.page_shape)], _as_shown(file, chunk)
    require_plausible(str(file.path), math.prod(leading), math.prod(chunk.page_shape), dtype.itemsize)
    if leading:
        frame(math.prod(leading) - 1)  # a file that was cut short shows it here
    array = Pages(leading, chunk.page_shape, dtype, lambda index: frame(index).reshape(chunk.page_shape))
    return Dataset(
        str(file.path), kind, chunk.axes, array, from_tags(file), resources, chunk.warnings, None, chunk.guessed
    )


def _by_tifffile(file: PageFile) -> Chunk:
    """The makers' own dialects, whose axes tifffile knows."""
    with strict(file.path):
        series = file.tiff.series[0]
    page = series.keyframe
    frame = tiff_layouts.behind(file, page) if file.tiff.is_stk else lambda index: file.pixels(series[index])
    axes = tiff_layouts.our_letters(series.axes)
    return Chunk(axes, series.shape, series.shape[-len(page.shape) :], series.dtype, frame)


def _of_one_file(file: PageFile, wanted: Wanted, resources: ExitStack) -> Dataset:
    tiff, (word, _, number) = file.tiff, (wanted.part or "").partition("/")
    part = (number or None) if word == PAGES else wanted.part
    if word == PAGES:
        kind, found = "TIFF", tiff_layouts.chunks(file, described=False)
    elif tiff.is_stk or tiff.is_lsm or tiff.is_fluoview:
        kind, found = "MetaMorph stack" if tiff.is_stk else "TIFF", [_by_tifffile(file)]
    elif tiff.is_imagej:
        kind, found = "ImageJ TIFF", [tiff_layouts.imagej(file)]
    elif header := tiff_layouts.scanimage_header(file):
        kind, found = "ScanImage TIFF", [tiff_layouts.scanimage(file, header)]
    else:
        kind, found = "TIFF", tiff_layouts.chunks(file)
    found = [found[index] for index in choose_parts(file.path, [""] * len(found), part)]
    parts, name = [_dataset(file, kind, chunk, resources) for chunk in found], str(file.path)
    cure = f"choose one with --dataset {f'{PAGES}/' * (word == PAGES)}0, 1, ..."
    if len(parts) == 1:
        return parts[0]
    # A stack that was saved a run at a time ends in a shorter run, or comes in runs too short to be stacks.
    lengths = [each.shape[0] for each in parts]
    plain = all(len(each.axes.rstrip("S")) <= 3 for each in parts)
    runs = not all(chunk.stacked for chunk in found) or lengths[0] < FEWEST_GUESSED
    if wanted.join is None and plain and (runs or (len(set(lengths[:-1])) == 1 and lengths[-1] < lengths[0])):
        return one_recording(name, parts, cure)
    return joined_or_apart(name, parts, wanted.join, f"{len(parts)} arrays that were appended in turn", cure)


def read(path: Path, wanted: Wanted, resources: ExitStack) -> Dataset:
    files = Files(resources)
    if path.suffix.lower() in (".ome", ".xml"):
        return ome_tiff.read(path, wanted, files)
    file = files[path]
    if not (wanted.part or "").startswith(PAGES):
        if micromanager.is_stack(path) or micromanager.is_ndtiff(path):
            wanted.require_no_part(path)
            return (micromanager.read_stack if micromanager.is_stack(path) else micromanager.read_ndtiff)(path, files)
        if file.first.is_ome:
            return ome_tiff.read(path, wanted, files)
    return _of_one_file(file, wanted, resources)


def noting_a_continuation(path: Path, dataset: Dataset) -> Dataset:
    continuation = re.compile(re.escape(path.stem) + _CONTINUATION + re.escape(path.suffix))
    if (found := min(filter(continuation.fullmatch, os.listdir(path.parent)), default=None)) is None:  # noqa: PTH208 (slow)
        return dataset
    cure = f'if it does, give "{path.stem}*{path.suffix}" with --join'
    return dataset._with(warnings=(*dataset.warnings, left_out(f"the recording seems to go on in {found}", cure)))


@functools.lru_cache(maxsize=256)
def _is_ome(path: Path, *_state: int) -> bool:
    """Remembered, because a batch asks several times for each input."""
    with ExitStack() as resources:
        return bool(Files(resources)[path].first.is_ome)


def companions(path: Path) -> list[Path]:
    """All files of the acquisition that `path` belongs to, from its header alone."""
    try:
        if len(found := micromanager.members(path)) > 1:
            return found
        state = operator.attrgetter("st_size", "st_mtime_ns", "st_ctime_ns")(path.stat())
        if path.suffix.lower() in (".ome", ".xml") or _is_ome(path, *state):
            with ExitStack() as resources:
                members = ome_tiff.members(*ome_tiff.header_of(path, Files(resources)))
                return sorted({path, *(each for each in members if each.is_file())})
    except Exception:  # whoever opens it will say what is wrong
        pass
    return [path]
