"""Zeiss CZI. Scenes are positions, and the tiles of a scene are not stitched."""

from __future__ import annotations

import xml.etree.ElementTree as ET
from contextlib import ExitStack
from pathlib import Path
from typing import Any

from ...errors import InputError
from ..assembly import as_positions, whole_block
from ..dataset import Dataset
from ..lazy import Pages
from ..metadata import Metadata, nanometres, number
from . import Wanted, choose_parts, library

#: CZI's dimensions, slowest first, and our letters for them. R is the rotation of a pattern, and H its phase.
_AXES = {"V": "?", "I": "?", "B": "?", "T": "T", "Z": "Z", "C": "C", "R": "A", "H": "H"}


def _metadata(xml: str) -> Metadata:
    root = ET.fromstring(xml)
    steps = {each.get("Id"): nanometres(each.findtext("Value"), "m") for each in root.findall(".//Scaling//Distance")}
    channels = root.findall(".//Information/Image/Dimensions/Channels/Channel")
    apertures = {number(each.text) for each in root.findall(".//Information/Instrument//Objective/LensNA")}
    return Metadata(
        "the CZI metadata",
        steps.get("X"),
        steps.get("Y"),
        apertures.pop() if len(apertures) == 1 else None,
        tuple(number(each.findtext("EmissionWavelength")) for each in channels),
        tuple(number(each.findtext("ExcitationWavelength")) for each in channels),
        tuple(each.get("Name", "") for each in channels),
        steps.get("Z"),
    )


def read(path: Path, wanted: Wanted, resources: ExitStack) -> Dataset:
    file = resources.enter_context(library("pylibCZIrw.czi", "czi", "reading CZI").open_czi(str(path)))
    scenes: dict[int, list[tuple[dict[str, int], tuple[int, ...]]]] = {}

    def note(_: int, block: Any) -> bool:
        where, box = block.coordinate.to_dict(), block.logicalRect
        if block.physicalSize.w == box.w:  # not a level of the pyramid
            scenes.setdefault(where.pop("S", 0), []).append((where, (box.x, box.y, box.w, box.h)))
        return True

    file.enumerate_subblocks(note)
    metadata = _metadata(file.raw_metadata)

    def scene(index: int) -> Dataset:
        blocks = scenes[index]
        if len({box for _, box in blocks}) > 1:
            raise InputError(f"scene {index} of {path} is a mosaic of tiles; split them into scenes or files first")
        whole = whole_block(path, "".join(_AXES.values()), [tuple(at.get(key, 0) for key in _AXES) for at, _ in blocks])

        def frame(place: int) -> Any:
            where, box = blocks[whole.picks[place]]
            image = file.read(roi=box, plane=where, scene=index if file.scenes_bounding_rectangle else None)
            return image[..., 0] if image.shape[2] == 1 else image

        first = frame(0)
        array, axes = Pages(whole.shape, first.shape, first.dtype, frame), whole.axes + "YXS"[: first.ndim]
        return Dataset(str(path), "CZI", axes, array, metadata, resources, whole.warnings)

    order = sorted(scenes)
    chosen = [scene(order[index]) for index in choose_parts(path, [""] * len(order), wanted.part)]
    return as_positions(str(path), chosen, "choose a scene with --dataset 0, 1, ...")
