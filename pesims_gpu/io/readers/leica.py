"""Leica LIF. A file is a project, whose images need have nothing in common, so one of them must be chosen."""

from __future__ import annotations

from contextlib import ExitStack
from pathlib import Path

import numpy as np

from ..dataset import Dataset
from ..lazy import Pages
from ..metadata import Metadata, nanometres, number, refractive_index, seconds
from . import Wanted, choose_array, choose_parts, library


def read(path: Path, wanted: Wanted, resources: ExitStack) -> Dataset:
    images = list(resources.enter_context(library("liffile", "lif", "reading LIF").LifFile(path)).images)
    names = [each.path for each in images]
    if wanted.part is None:
        image = images[names.index(choose_array(path, {each.path: each.shape for each in images}, None))]
    else:
        image = images[choose_parts(path, names, wanted.part)[0]]
    frames, block = image.frames, image.memory_block
    if block.offset + block.size > path.stat().st_size:
        raise EOFError("it ends before its last frame")
    array = Pages(
        frames.shape[: -len(frames.frame_shape)], frames.frame_shape, image.dtype, lambda index: frames[index]
    )
    steps = {
        axis: abs(np.diff(values[:2])).item()
        for axis, values in image.coords.items()
        if axis in "TZYX" and len(values) > 1
    }
    settings = image.xml_element.find(".//*[@NumericalAperture]")
    metadata = Metadata(
        "the LIF metadata",
        nanometres(steps.get("X"), "m"),
        nanometres(steps.get("Y"), "m"),
        None if settings is None else number(settings.get("NumericalAperture")),
        z_step_nm=nanometres(steps.get("Z"), "m"),
        time_step_s=seconds(steps.get("T"), "s"),
        refractive_index=None
        if settings is None
        else refractive_index(*map(settings.get, ("RefractionIndex", "Immersion"))),
    )
    letters = {"M": "P", **{axis: axis for axis in "TZCYXS"}}
    axes = "".join(letters.get(axis, "?") for axis in frames.dims)
    return Dataset(str(path), "LIF", axes, array, metadata, resources)
