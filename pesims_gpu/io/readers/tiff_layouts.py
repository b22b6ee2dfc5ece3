"""How the pages of one TIFF file divide into axes: as ImageJ, ScanImage or tifffile say, or not at all."""

from __future__ import annotations

import json
import math
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ...errors import InputError
from ...result import DataWarning
from ..assembly import stopped_early
from .tiff_pages import PageFile

#: tifffile's letters for what we call otherwise. The rest of its own mean nothing here.
_TIFFFILE_AXES = {**{axis: axis for axis in "TZCYXSA"}, "P": "H", "R": "P", "H": "H", "Q": "I", "I": "I"}


@dataclass(frozen=True)
class Chunk:
    """Frames that belong together. `axes` and `shape` cover a frame's own too.

    Attributes:
        frame: reads one, by its place along the leading axes.
        stacked: whether its writer called it an array, and not just some pages.
    """

    axes: str
    shape: tuple[int, ...]
    page_shape: tuple[int, ...]
    dtype: Any
    frame: Callable[[int], np.ndarray]
    warnings: tuple[DataWarning, ...] = ()
    stacked: bool = False
    guessed: bool = False


def our_letters(axes: str) -> str:
    return "".join(_TIFFFILE_AXES.get(axis, "?") for axis in axes.upper())


def _listed(file: PageFile, pages: Sequence[int]) -> Callable[[int], np.ndarray]:
    return lambda index: file.frame(pages[index])


def behind(file: PageFile, page: Any) -> Callable[[int], np.ndarray]:
    """For frames that follow one page's pixels, with no pages of their own."""
    return lambda index: file.plain(page.dataoffsets[0] + index * page.nbytes, page.shape, page.dtype)


def _with_leading(
    file: PageFile, sizes: dict[str, int], frame: Callable[[int], np.ndarray], *warnings: DataWarning
) -> Chunk:
    long = {axis: n for axis, n in sizes.items() if n > 1}
    return Chunk("".join(long) + file.axes, (*long.values(), *file.shape), file.shape, file.dtype, frame, warnings)


def _like_the_first(file: PageFile) -> list[int]:
    """Previews are skipped. Any other page must be a frame like the first."""
    pages = [(index, page) for index in range(file.count) if not (page := file.page(index)).is_reduced]
    if odd := next((page for _, page in pages if (page.shape, page.dtype) != (file.shape, file.dtype)), None):
        raise InputError(
            f"the frames of {file.path} differ in size or type ({file.shape} {file.dtype}, {odd.shape} {odd.dtype}); "
            "choose a series with --dataset pages/0, pages/1, ..."
        )
    return [index for index, _ in pages]


def _as_many_as_there_are(file: PageFile, sizes: dict[str, int], pages: list[int]) -> Chunk:
    """The slowest axis gets the length that the pages give it, whatever the header counts."""
    declared, sizes = math.prod(sizes.values()), {axis: n for axis, n in sizes.items() if n > 1} or {"?": 1}
    while len(sizes) > 1 and len(pages) < math.prod(list(sizes.values())[1:]):
        del sizes[next(iter(sizes))]
    inner = math.prod(list(sizes.values())[1:])
    sizes[next(iter(sizes))] = len(pages) // inner
    what = f"its header counts {declared} frames, but it holds {len(pages)}"
    what += f", of which the last {len(pages) % inner} are left out" * bool(len(pages) % inner)
    warnings = [stopped_early(file.path, what)] * (len(pages) < declared)
    if len(pages) > declared > 1:
        warnings = [DataWarning("stale-count", f"{file.path} was added to: {what}", "--frames takes fewer")]
    return _with_leading(file, sizes, _listed(file, pages), *warnings)


def imagej(file: PageFile) -> Chunk:
    header = file.tiff.imagej_metadata
    order = str(header.get("order", "czt")).upper()[::-1]
    sizes = {axis: int(header.get({"T": "frames", "Z": "slices", "C": "channels"}[axis], 1)) for axis in order}
    if "images" in header and math.prod(sizes.values()) != header["images"]:  # ImageJ then shows a plain stack
        sizes = {"?": int(header["images"])}
    if file.count == 1 and math.prod(sizes.values()) > 1 and file.first.is_final:
        return _with_leading(file, sizes, behind(file, file.first))
    return _as_many_as_there_are(file, sizes, _like_the_first(file))


def scanimage_header(file: PageFile) -> dict[str, list[float]]:
    """Its numeric settings by their last name, from any version. Empty if it is not ScanImage's."""
    text = f"{file.first.description}\n{file.first.software}"
    settings = re.findall(r"(?:^|[\r\n])(?:state|scanimage|SI)\.(?:\w+\.)*(\w+) ?= ?([^\r\n]*)", text)
    return {name: [float(n) for n in re.findall(r"\d+\.?\d*", value.replace("true", "1"))] for name, value in settings}


def scanimage(file: PageFile, header: dict[str, list[float]]) -> Chunk:
    def setting(*names: str) -> int:
        return next((int(header[name][0]) for name in names if header.get(name)), 0)

    pages, saved = _like_the_first(file), header.get("channelSave") or header.get("channelsSave")
    flagged = sum(setting(f"savingChannel{number}") for number in range(1, 5))
    channels = len(saved) if saved else setting("numberOfChannelsSave") or flagged or 1
    slices = setting("actualNumSlices", "numSlices", "stackNumSlices", "numberOfZSlices")
    each = setting("framesPerSlice", "acqNumFrames", "numberOfFrames") or 1
    sizes = {"T": -(-len(pages) // channels), "C": channels}
    if slices > 1 and len(pages) > channels * each and len(pages) % (slices * each * channels) == 0:
        volumes = len(pages) // (slices * each * channels)
        sizes = {"T": volumes, "Z": slices, "?" if volumes > 1 else "t": each, "C": channels}
    return _as_many_as_there_are(file, sizes, pages)


def _described(file: PageFile, index: int, page: Any) -> tuple[Chunk, int] | None:
    """An array that tifffile wrote, from the JSON of its first page, and the number of pages that it takes."""
    if not page.description.startswith('{"shape":'):
        return None
    header = json.loads(page.description)
    shape = tuple(header["shape"])
    count, stated = math.prod(shape) // page.size, header.get("axes", "")
    if count == 1 or count * page.size != math.prod(shape):
        return None
    whole = header.get("truncated") or index + count <= file.count
    if not whole:
        raise InputError(f"{file.path} is truncated: it ends before its last frame; copy it again")
    frame = behind(file, page)
    if not header.get("truncated"):
        file.skim(pages := range(index, index + count))
        frame = _listed(file, pages)
    split = next(i for i in range(len(shape), -1, -1) if math.prod(shape[i:]) >= page.size)
    own = file.axes if page.shape == file.shape else page.axes
    unstated = "?" * split + (own if shape[split:] == page.shape else "YX".ljust(len(shape) - split, "?"))
    named = len(stated) == len(shape) and {"X", "Y"} <= set(stated.upper())
    axes = our_letters(stated) if named else unstated
    chunk = Chunk(axes, shape, shape[split:], page.dtype, frame, stacked=True, guessed=not named)
    return chunk, 1 if header.get("truncated") else count


def chunks(file: PageFile, described: bool = True) -> list[Chunk]:
    """Each array that was appended, and each run of like pages between them, however they are compressed."""
    found: list[Chunk] = []
    run: list[int] = []
    like, index = file.first, 0

    def end_run() -> None:
        if run:
            own = file.axes if like.shape == file.shape else like.axes
            leading = (len(run),) * (len(run) > 1)
            frame = _listed(file, run.copy())
            found.append(
                Chunk("?" * len(leading) + own, leading + like.shape, like.shape, like.dtype, frame, guessed=True)
            )
        run.clear()

    while index < file.count:
        page = file.page(index)
        array = _described(file, index, page) if described else None
        if not page.is_reduced and (array or (page.shape, page.dtype) != (like.shape, like.dtype)):
            end_run()
        if array is not None:
            found += [array[0]] * (not page.is_reduced)
        elif not page.is_reduced:
            run.append(index)
            like = page
        index += array[1] if array else 1
    end_run()
    return found
