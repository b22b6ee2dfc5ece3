"""OME-TIFF, in one file or several, by any member or by the companion that holds its XML."""

from __future__ import annotations

import math
import xml.etree.ElementTree as ET
from pathlib import Path
from typing import Any

import numpy as np

from ...errors import InputError
from ...vocabulary.axis_words import letter_of
from ..assembly import Index, as_positions, left_out, stopped_early, whole_block
from ..dataset import Dataset, require_plausible
from ..lazy import Pages
from . import Wanted, choose_parts
from .tiff_metadata import from_ome, with_scale_of
from .tiff_pages import Files

AS_PAGES = "give --dataset pages to read every page in order"


def header_of(path: Path, files: Files) -> tuple[Path, Any]:
    """The file that describes the set, and its XML."""
    if path.suffix.lower() in (".ome", ".xml"):
        return path, ET.fromstring(path.read_bytes())
    root = ET.fromstring(files[path].first.description)
    if (pointer := root.find("{*}BinaryOnly")) is None:
        return path, root
    if not (owner := path.parent / pointer.get("MetadataFile", "")).is_file():
        raise InputError(f"{owner}, which describes {path}, is missing; copy all of the files, or {AS_PAGES}")
    return owner, ET.fromstring(
        owner.read_bytes() if owner.suffix.lower() in (".ome", ".xml") else files[owner].first.description
    )


def _file_of(data: Any, owner: Path, root: Any) -> Path:
    """A file that was renamed still carries its old name, but also its own identifier."""
    named = data.find("{*}UUID")
    if named is None or not named.get("FileName") or (named.text and named.text == root.get("UUID")):
        return owner
    return Path(owner.parent / named.get("FileName"))


def members(owner: Path, root: Any) -> list[Path]:
    paths = {_file_of(data, owner, root) for data in root.iterfind(".//{*}TiffData")}
    return [owner] if len(paths) == 1 and not min(paths).exists() else sorted({owner} | paths)


def _subdivisions(image: Any, root: Any, sizes: dict[str, int]) -> dict[str, tuple[str, int, bool]]:
    """The further axis that a Modulo annotation folds into T, Z or C, its length, and whether it is the outer one.

    The standard has it inside. For a CZI, Bio-Formats puts it outside, and counts it in steps of the inner axis's size.
    """
    used, found = {each.get("ID") for each in image.findall("{*}AnnotationRef")}, {}
    for note in root.iterfind(".//{*}XMLAnnotation"):
        for along in note.iterfind(".//{*}Modulo/*") if note.get("ID") in used else ():
            count = len(along.findall("{*}Label"))
            count = (
                count or round((float(along.get("End")) - float(along.get("Start"))) / float(along.get("Step", 1))) + 1
            )
            letter, step = letter_of(along.get("Type")), float(along.get("Step", 1))
            is_outer = float(along.get("Start", 0)) == 0 and 1 < step == sizes.get(along.tag[-1], 0) / count
            found[along.tag[-1]] = letter, count, is_outer
    return found


def _pages(pixels: Any, sizes: dict[str, int], owner: Path, root: Any, files: Files) -> dict[int, tuple[Path, int]]:
    """The file and the page of each plane that is there, by its place in the planes' order."""
    alone, planes, found = members(owner, root) == [owner], math.prod(sizes.values()), {}
    for data in pixels.findall("{*}TiffData") or [ET.Element("TiffData")]:
        path = owner if alone else _file_of(data, owner, root)
        count = int(data.get("PlaneCount", data.get("NumPlanes", 1 if "IFD" in data.attrib else planes)))
        if count and not path.is_file():
            raise InputError(
                f"{path}, a part of {owner}, is missing; copy the acquisition again, with all of its files"
            )
        start = int(np.ravel_multi_index([int(data.get(f"First{axis}", 0)) for axis in sizes], tuple(sizes.values())))
        page = int(data.get("IFD", 0))
        for step in range(min(count, planes - start, files[path].count - page) if count else 0):
            found[start + step] = path, page + step
    return found


def _image(
    name: Path, image: Any, owner: Path, root: Any, files: Files
) -> tuple[Dataset | None, list[tuple[Path, int]]]:
    pixels = image.find("{*}Pixels")
    sizes = {axis: int(pixels.get(f"Size{axis}")) for axis in pixels.get("DimensionOrder")[:1:-1]}
    if (channel := pixels.find("{*}Channel")) is not None:
        sizes["C"] = max(sizes["C"] // int(channel.get("SamplesPerPixel", 1)), 1)
    require_plausible(str(name), math.prod(sizes.values()), int(pixels.get("SizeX")) * int(pixels.get("SizeY")), 1)
    if not (pages := _pages(pixels, sizes, owner, root, files)):
        return None, []
    axes, shape, inner = "", list[int](), _subdivisions(image, root, sizes)
    for axis, size in sizes.items():
        letter, count, is_outer = inner.get(axis, ("", 1, False))
        way = -1 if is_outer else 1
        axes, shape = axes + (axis + (letter or "?"))[::way], shape + [size // count, count][::way]
    order = sorted(pages)
    places: list[Index] = list(zip(*(each.tolist() for each in np.unravel_index(order, shape)), strict=True))
    block = whole_block(name, axes, places, math.prod(shape))
    if any(max(column) >= len(set(column)) for column in zip(*places, strict=True)):
        gap = next(index for index, plane in enumerate(order) if index != plane)
        raise InputError(f"frame {gap} of {name} is missing; copy the acquisition again, with all of its files")

    def frame(index: int) -> np.ndarray:
        path, page = pages[order[block.picks[index]]]
        return files[path].frame(page)

    home, last = files[pages[order[0]][0]], frame(len(block.picks) - 1)
    metadata = with_scale_of(from_ome(root, image), home)
    array = Pages(block.shape, last.shape, last.dtype, frame)
    axes = block.axes + ("YX" if last.ndim == 2 else home.axes)
    return Dataset(str(name), "OME-TIFF", axes, array, metadata, files.resources, block.warnings), list(pages.values())


def read(path: Path, wanted: Wanted, files: Files) -> Dataset:
    owner, root = header_of(path, files)
    images = root.findall("{*}Image")
    names = [each.get("Name", "") for each in images]
    # In our own results, each kind of image has one for every position.
    kinds = [name.split()[0] for name in names] if root.get("Creator", "").startswith("pesims-gpu") else []
    chosen = [index for index, kind in enumerate(kinds) if kind == (wanted.part or kinds[0])]
    chosen = chosen or choose_parts(path, names, wanted.part)
    read = [_image(path, images[index], owner, root, files) for index in chosen]
    if not (parts := [dataset for dataset, _ in read if dataset is not None]):
        raise InputError(f"{path} is truncated: it holds none of the frames that it describes; copy it again")
    used = {page for _, pages in read for page in pages}
    for member in {member for member, _ in used} if len(chosen) == len(images) else ():
        file = files[member]
        unused = (file.page(index) for index in range(file.count) if (member, index) not in used)
        if extra := sum(page.shape == file.shape for page in unused):
            raise InputError(f"{member} holds {extra} frames more than its OME header counts; {AS_PAGES}")

    warnings, cure = parts[0].warnings, "choose one with --dataset 0, 1, ..."
    stacks = [each for each in parts if each.axes not in ("YX", "YXS")]
    if not stacks and len(parts) > 1:  # frames that were appended one by one, or one picture of each position
        return as_positions(str(path), parts, cure)._with(axes="?" + parts[0].axes)
    if stacks and len(parts) > len(stacks) and {each.shape[-2:] for each in parts[1:]} != {parts[0].shape[-2:]}:
        warnings = (left_out(f"{len(parts) - len(stacks)} single pictures in {path} are left out", cure),)
        parts = stacks
    dataset = as_positions(str(path), parts, cure)
    if len(read) > len(parts) + len(warnings):
        warnings = (stopped_early(path, f"only {len(parts)} of its {len(read)} images were begun"),)
    return dataset._with(warnings=tuple(dict.fromkeys((*dataset.warnings, *warnings))))
