"""TIFF in all its dialects: plain, ImageJ, OME, BigTIFF, ScanImage, Micro-Manager stacks and NDTiff."""

from __future__ import annotations

import html
import logging
import math
import re
import threading
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import tifffile

from ...errors import InputError
from ..dataset import Dataset, Pages, require_plausible
from . import choose_array
from .tiff_metadata import read_metadata

_DAMAGE = re.compile(
    r"invalid (page )?offset|corrupt|missing|failed to read|truncat|does not match|cannot read|no pages", re.I
)
_FORMATS = {"ome": "OME-TIFF", "imagej": "ImageJ TIFF", "mmstack": "Micro-Manager stack", "ndtiff": "NDTiff"}


@contextmanager
def _strict(path: Path) -> Iterator[None]:
    """tifffile only logs that frames are lost, and carries on with fewer, or with zeros in their place."""
    complaints, thread, logger = [], threading.get_ident(), logging.getLogger("tifffile")

    def intercept(record: logging.LogRecord) -> bool:
        if record.thread == thread and "TiffTag" not in (text := record.getMessage()) and _DAMAGE.search(text):
            complaints.append(re.sub(r"<tifffile[^>]*> ?", "", text))
        return record.thread != thread

    logger.addFilter(intercept)
    try:
        yield
    finally:
        logger.removeFilter(intercept)
    if complaints:
        raise InputError(
            f"{path} is truncated or incomplete ({complaints[0][:160]}); copy it again, with all of its files"
        )


def _require_plausible_header(path: Path, tiff: tifffile.TiffFile) -> None:
    """Before tifffile builds a list with an entry for every frame that the header declares."""
    page = tiff.pages.first
    for pixels in re.findall(r"<(?:\w+:)?Pixels\s[^>]*>", page.description):
        frames = math.prod(int(n) for n in re.findall(r"""\sSize[TZC]=["'](\d+)""", pixels))
        require_plausible(str(path), frames, page.imagelength * page.imagewidth, page.bitspersample // 8)
    require_plausible(str(path), 1, page.imagelength * page.imagewidth, page.bitspersample // 8)


def _page_reader(path: Path, series: Any, page_shape: tuple[int, ...]) -> Callable[[int], np.ndarray]:
    handle, pixels = series.parent.filehandle, math.prod(page_shape)
    if series.dataoffset is not None and not series.is_multifile:
        dtype = np.dtype(series.parent.byteorder + series.dtype.char)
        if series.dataoffset + series.nbytes > handle.size:
            raise InputError(f"{path} is truncated: it ends before its last frame; copy it again")

        def contiguous(index: int) -> np.ndarray:
            with handle.lock:
                handle.seek(series.dataoffset + index * pixels * dtype.itemsize)
                return np.frombuffer(handle.read(pixels * dtype.itemsize), dtype).reshape(page_shape)

        return contiguous

    def paged(index: int) -> np.ndarray:
        with handle.lock:
            if (page := series[index]) is None:
                raise InputError(
                    f"frame {index} of {path} is missing; copy the acquisition again, with all of its files"
                )
            own = page.parent.filehandle
            with ExitStack() as opened:
                if own.closed:
                    own.open()
                    opened.callback(own.close)
                if max(map(sum, zip(page.dataoffsets, page.databytecounts, strict=True))) > own.size:
                    raise InputError(f"{own.path} is truncated: it ends inside frame {index}; copy it again")
                return np.asarray(page.asarray(maxworkers=1)).reshape(page_shape)

    paged(len(series) - 1)
    return paged


def _chosen_series(path: Path, tiff: tifffile.TiffFile, part: str | None) -> list[Any]:
    """One series, or several alike, which are positions or frames that were appended one by one."""
    series = [each for each in tiff.series if not each.keyframe.is_reduced] or tiff.series
    if part is None and tiff.pages.first.software.startswith("pesims-gpu"):
        return [each for each in series if each.name.split()[0] == series[0].name.split()[0]]
    if part is None and len({(each.shape, each.dtype) for each in series}) == 1:
        return series
    if part is None and not tiff.is_ome:
        sizes = ", ".join(dict.fromkeys(f"{each.keyframe.shape} {each.dtype}" for each in series))
        raise InputError(
            f"the frames of {path} differ in size or type ({sizes}); choose a series with --dataset 0, 1, ..."
        )
    names = {each.name: str(index) for index, each in enumerate(series)}
    return [
        series[int(choose_array(path, {str(i): each.shape for i, each in enumerate(series)}, names.get(part, part)))]
    ]


def read(path: Path, part: str | None, resources: ExitStack) -> Dataset:
    with _strict(path):
        tiff = resources.enter_context(tifffile.TiffFile(path))
        tiff.filehandle.set_lock(True)
        _require_plausible_header(path, tiff)
        chosen = _chosen_series(path, tiff, part)
        first = chosen[0]
        split = next(i for i in range(first.ndim, -1, -1) if math.prod(first.shape[i:]) >= first.keyframe.size)
        leading, page = first.shape[:split], first.shape[split:]
        require_plausible(str(path), math.prod(leading), math.prod(page), first.dtype.itemsize)
        readers = [_page_reader(path, each, page) for each in chosen]
        metadata = read_metadata(tiff, first)

    axes, count = first.axes.replace("P", "H").replace("R", "P"), math.prod(leading)
    if (axes.startswith("S") and first.keyframe.photometric != tifffile.PHOTOMETRIC.RGB) or (
        axes == "SYX" and page[0] > 3
    ):
        axes = "?" + axes[1:]  # a few frames, stored as the samples of one page
    if len(chosen) > 1:
        axes, leading = ("P" if count > 1 else "?") + axes, (len(chosen), *leading)
    array = Pages(leading, page, first.dtype, lambda index: readers[index // count](index % count))
    return Dataset(str(path), _FORMATS.get(first.kind, "TIFF"), axes, array, metadata, resources)


def companions(path: Path) -> list[Path]:
    """All files of the acquisition that `path` belongs to, from its header alone."""
    if match := re.match(r"(.*_MMStack|.*_?NDTiffStack)", path.name):
        return sorted(
            each for each in path.parent.iterdir() if each.name.startswith(match[1]) and each.suffix == ".tif"
        )
    try:
        with _strict(path), tifffile.TiffFile(path) as tiff:
            header = tiff.ome_metadata or ""
    except Exception:  # whoever opens it will say what is wrong
        return [path]
    names = {html.unescape(name) for name in re.findall(r'(?:FileName|MetadataFile)="([^"]+)"', header)}
    # A file that was renamed still carries its old name.
    return (
        sorted({path} | {other for name in names if (other := path.parent / name).is_file()})
        if len(names) > 1
        else [path]
    )
