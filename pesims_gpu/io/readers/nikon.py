"""Nikon ND2."""

from __future__ import annotations

from contextlib import ExitStack
from pathlib import Path

import numpy as np

from ..dataset import Dataset, Pages
from ..metadata import Metadata, nanometres, number, seconds
from . import library


def read(path: Path, part: str | None, resources: ExitStack) -> Dataset:
    file = resources.enter_context(library("nd2", "nd2", "reading ND2").ND2File(path))
    sizes, channels = dict(file.sizes), getattr(file.metadata, "channels", None) or []
    leading = [n for axis, n in sizes.items() if axis not in "CYXS"]
    page = list(sizes.values())[len(leading) :]
    array = Pages(leading, page, file.dtype, lambda index: np.array(file.read_frame(index)).reshape(page))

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
        tuple(number(each.channel.excitationLambdaNm) for each in channels),
        tuple(each.channel.name for each in channels),
        depth if "Z" in sizes else None,
        seconds(next(periods, None), "ms"),
    )
    return Dataset(str(path), "ND2", "".join(sizes), array, metadata, resources)
