"""OME-Zarr 0.4 and 0.5, at full resolution, and plain Zarr arrays."""

from __future__ import annotations

import math
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np

from ...errors import InputError
from ..dataset import Dataset, default_axes
from ..metadata import Metadata, nanometres, seconds
from . import library

MARKERS = ("zarr.json", ".zgroup", ".zarray")
_LETTERS = {"time": "T", "channel": "C", "phase": "H", "angle": "A"}


def _attributes(group: Any) -> dict[str, Any]:
    return dict(group.attrs.get("ome", group.attrs))


class _Positions:
    """Several arrays of one shape, along a new first axis."""

    def __init__(self, arrays: list[Any]) -> None:
        self._arrays, self.shape, self.dtype = arrays, (len(arrays), *arrays[0].shape), arrays[0].dtype

    def __getitem__(self, key: tuple[Any, ...]) -> Any:
        if isinstance(key[0], slice):
            return np.stack([each[key[1:]] for each in self._arrays[key[0]]])
        return self._arrays[key[0]][key[1:]]


def _image(group: Any) -> tuple[Any, str, Metadata]:
    attributes = _attributes(group)
    scales = attributes["multiscales"][0]
    level = scales["datasets"][0]
    axes = [each if isinstance(each, dict) else {"name": each} for each in scales.get("axes", "tczyx")]
    letters = "".join(
        each["name"].upper()
        if each["name"].upper() in tuple("TCZYX")
        else _LETTERS.get(each.get("type") or each["name"], "?")
        for each in axes
    )
    transforms = level.get("coordinateTransformations", []) + scales.get("coordinateTransformations", [])
    factors = [each["scale"] for each in transforms if each["type"] == "scale"]
    steps = {letter: (math.prod(f[i] for f in factors), axes[i].get("unit")) for i, letter in enumerate(letters)}
    width, height, depth = (nanometres(*steps.get(letter, (None, None))) for letter in "XYZ")
    names = tuple(str(each.get("label", "")) for each in attributes.get("omero", {}).get("channels", ()))
    interval = seconds(*steps.get("T", (None, None)))
    metadata = Metadata(
        "the OME-Zarr metadata", width, height, channel_names=names, z_step_nm=depth, time_step_s=interval
    )
    return group[level["path"]], letters, metadata


def read(path: Path, part: str | None, resources: ExitStack) -> Dataset:
    node = library("zarr", "zarr", "reading Zarr").open(str(path), mode="r")
    if part is not None:
        if not hasattr(node, "keys") or part not in node:
            raise InputError(f"{path} has no image {part!r}; give the path of one inside it")
        node = node[part]
    if hasattr(node, "shape"):
        return Dataset(str(path), "Zarr", default_axes(node.shape), node)
    if "multiscales" in _attributes(node):
        array, axes, metadata = _image(node)
        return Dataset(str(path), "OME-Zarr", axes, array, metadata)
    images = [_image(node[key]) for key in sorted(filter(str.isdigit, node.group_keys()), key=int)]
    if len({(array.shape, axes) for array, axes, _ in images}) != 1:
        raise InputError(
            f"{path} is not one image or a set of like positions ({', '.join(node)}); choose one with --dataset"
        )
    return Dataset(str(path), "OME-Zarr", "P" + images[0][1], _Positions([each[0] for each in images]), images[0][2])
