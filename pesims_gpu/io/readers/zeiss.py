"""Zeiss CZI. Scenes are positions, and the tiles of a scene are not stitched."""

from __future__ import annotations

import dataclasses
import re
import xml.etree.ElementTree as ET
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np

from ...errors import InputError
from ...result import DataWarning
from ..assembly import as_positions, left_out, whole_block
from ..dataset import Dataset
from ..lazy import Pages
from ..metadata import Metadata, nanometres, number, refractive_index
from . import Wanted, choose_parts, library

#: CZI's dimensions, slowest first, and our letters for them. R is the rotation of a pattern, and H its phase.
_AXES = {"V": "?", "I": "?", "B": "?", "T": "T", "Z": "Z", "C": "C", "R": "A", "H": "H"}
#: A frame's place along those, and its rectangle.
Block = tuple[dict[str, int], tuple[int, ...]]


def _metadata(xml: str) -> Metadata:
    root = ET.fromstring(xml)
    steps = {each.get("Id"): nanometres(each.findtext("Value"), "m") for each in root.findall(".//Scaling//Distance")}
    channels = root.findall(".//Information/Image/Dimensions/Channels/Channel")
    apertures = {number(each.text) for each in root.findall(".//Information/Instrument//Objective/LensNA")}
    single = len(apertures) == 1
    return Metadata(
        "the CZI metadata",
        steps.get("X"),
        steps.get("Y"),
        apertures.pop() if single else None,
        tuple(number(each.findtext("EmissionWavelength")) for each in channels),
        tuple(number(each.findtext("ExcitationWavelength")) for each in channels),
        tuple(each.get("Name", "") for each in channels),
        steps.get("Z"),
        refractive_index=refractive_index(
            root.findtext(".//Information/Image/ObjectiveSettings/RefractiveIndex"),
            root.findtext(".//Information/Instrument//Objective/Immersion") if single else None,
        ),
    )


def _alike_channels(blocks: list[Block]) -> list[list[int]]:
    """The channels that have the same patterns, those with the most first."""
    patterns: dict[int, set[tuple[int, int]]] = {}
    for where, _ in blocks:
        patterns.setdefault(where.get("C", 0), set()).add((where.get("R", 0), where.get("H", 0)))
    kinds = sorted(dict.fromkeys(frozenset(patterns[each]) for each in sorted(patterns)), key=len, reverse=True)
    return [[channel for channel in sorted(patterns) if patterns[channel] == kind] for kind in kinds]


def _of_channels(metadata: Metadata, channels: list[int]) -> Metadata:
    names = "wavelength_nm", "excitation_nm", "channel_names"
    own: dict[str, Any] = {name: getattr(metadata, name) for name in names}
    own = {name: tuple(each[c] for c in channels) if max(channels) < len(each) else () for name, each in own.items()}
    return dataclasses.replace(metadata, **own)


def read(path: Path, wanted: Wanted, resources: ExitStack) -> Dataset:
    """`wanted.part` is a scene, a channel such as c1, or both as 0/c1."""
    file = resources.enter_context(library("pylibCZIrw.czi", "czi", "reading CZI").open_czi(str(path)))
    scenes: dict[int | None, list[Block]] = {}

    def note(_: int, block: Any) -> bool:
        where, box = block.coordinate.to_dict(), block.logicalRect
        if block.physicalSize.w == box.w:  # not a level of the pyramid
            scenes.setdefault(where.pop("S", None), []).append((where, (box.x, box.y, box.w, box.h)))
        return True

    file.enumerate_subblocks(note)
    part, kinds = wanted.part, _alike_channels([block for blocks in scenes.values() for block in blocks])
    channels, warnings = kinds[0], list[DataWarning]()
    if (asked := re.fullmatch(r"(?:(\d+)/)?c(\d+)", part or "", re.IGNORECASE)) and any(
        int(asked[2]) in k for k in kinds
    ):
        part, channels = asked[1], [int(asked[2])]
    elif len(kinds) > 1:
        message = f"channel {', '.join(str(c) for kind in kinds[1:] for c in kind)} of {path} has other patterns"
        warnings.append(left_out(f"{message}, and is left out", f"open it with --dataset c{kinds[1][0]}"))
    metadata = _of_channels(_metadata(file.raw_metadata), channels)

    def scene(index: int | None) -> Dataset:
        blocks = [block for block in scenes[index] if block[0].get("C", 0) in channels]
        if len({box for _, box in blocks}) > 1:
            raise InputError(
                f"scene {index or 0} of {path} is a mosaic of tiles; split them into scenes or files first"
            )
        whole = whole_block(path, "".join(_AXES.values()), [tuple(at.get(key, 0) for key in _AXES) for at, _ in blocks])

        def picture(where: dict[str, int], box: tuple[int, ...]) -> Any:
            image = file.read(roi=box, plane=where, scene=index)
            return image[..., 0] if image.shape[2] == 1 else image

        # Each channel has a type of its own.
        firsts = [picture(*block) for block in {block[0].get("C", 0): block for block in blocks}.values()]
        array = Pages(
            whole.shape, firsts[0].shape, np.result_type(*firsts), lambda at: picture(*blocks[whole.picks[at]])
        )
        axes = whole.axes + "YXS"[: firsts[0].ndim]
        return Dataset(str(path), "CZI", axes, array, metadata, resources, (*whole.warnings, *warnings))

    order = sorted(scenes, key=lambda index: index or 0)
    chosen = [scene(order[index]) for index in choose_parts(path, [""] * len(order), part)]
    return as_positions(str(path), chosen, "choose a scene with --dataset 0, 1, ...")
