"""Nikon ND2."""

from __future__ import annotations

import itertools
import math
import re
from contextlib import ExitStack
from pathlib import Path

import numpy as np

from ..assembly import whole_block
from ..dataset import Dataset
from ..lazy import Pages
from ..metadata import Metadata, nanometres, number, seconds
from . import Wanted, library

#: A filter's centre lies this near to the laser that it passes.
SAME_LINE_NM = 15


def excitations(stated: list[float | None], description: str) -> tuple[float | None, ...]:
    """Behind a filter of several bands, the stated one is just its first. The text says which laser was on."""
    sections, found = re.split(r"^\s*Name:", description, flags=re.MULTILINE)[1:], []
    for index, value in enumerate(map(number, stated)):
        text = sections[index] if len(sections) == len(stated) else description
        lasers = {float(each) for each in re.findall(r"ExW:\s*(\d+(?:\.\d+)?);[^\n]*?\b(?:On|Active)\b", text)}
        if len(lasers) == 1 and (len(sections) == len(stated) or len(stated) == 1):
            value = lasers.pop()
        elif lasers and not (
            value and stated.count(value) == 1 and min(abs(value - each) for each in lasers) < SAME_LINE_NM
        ):
            value = None
        found.append(value)
    return tuple(found)


def read(path: Path, wanted: Wanted, resources: ExitStack) -> Dataset:
    wanted.require_no_part(path)
    file = resources.enter_context(library("nd2", "nd2", "reading ND2").ND2File(path))
    sizes, channels = dict(file.sizes), getattr(file.metadata, "channels", None) or []
    loops = {axis: n for axis, n in sizes.items() if axis not in "CYXS"}
    page, planned = list(sizes.values())[len(loops) :], math.prod(loops.values())
    places = list(itertools.islice(np.ndindex(*loops.values()), file.attributes.sequenceCount))
    block = whole_block(path, "".join(loops), places, planned)
    array = Pages(block.shape, page, file.dtype, lambda i: np.array(file.read_frame(block.picks[i])).reshape(page))

    volume = channels[0].volume if channels else None
    width, height, depth = (
        nanometres(volume.axesCalibration[i], "um") if volume and volume.axesCalibrated[i] else None for i in range(3)
    )
    periods = (loop.parameters.periodMs for loop in file.experiment if loop.type == "TimeLoop")
    metadata = Metadata(
        "the ND2 metadata",
        width,
        height,
        number(channels[0].microscope.objectiveNumericalAperture) if channels else None,
        tuple(number(each.channel.emissionLambdaNm) for each in channels),
        excitations([each.channel.excitationLambdaNm for each in channels], file.text_info.get("description", "")),
        tuple(each.channel.name for each in channels),
        depth if "Z" in sizes else None,
        seconds(next(periods, None), "ms"),
        refractive_index=number(channels[0].microscope.immersionRefractiveIndex) if channels else None,
    )
    return Dataset(
        str(path), "ND2", block.axes + "".join(sizes)[len(loops) :], array, metadata, resources, block.warnings
    )
