"""OME-Zarr 0.4 and 0.5, at full resolution, and plain Zarr arrays."""

from __future__ import annotations

import collections
import math
from collections.abc import Iterator
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np

from ...atomic import STORE_MARK
from ...errors import InputError
from ...vocabulary.axis_words import letter_of
from ..assembly import as_positions, left_out, without_unwritten
from ..dataset import Dataset
from ..metadata import Metadata, nanometres, seconds
from . import Wanted, choose_array, library
from .arrays import labelled, named_dimensions
from .file_names import natural_order

MARKERS = ("zarr.json", ".zgroup", ".zarray")
#: A plate has its images three groups down.
DEEPEST = 4


def _attributes(group: Any) -> dict[str, Any]:
    return dict(group.attrs.get("ome", group.attrs))


def _checked(path: Path, dataset: Dataset, array: Any) -> Dataset:
    """Zarr reads a chunk that is absent as its fill value, so a lost one would pass for a dark patch."""
    dataset, unit = without_unwritten(dataset), array.shards or array.chunks
    grid = [-(-n // size) for n, size in zip(dataset.shape, unit, strict=True)]
    names = {index: array.metadata.encode_chunk_key(index) for index in np.ndindex(*grid)}
    if not (lost := [index for index, key in names.items() if not (path / array.path / key).exists()]):
        return dataset
    problem = f"the chunk {Path(array.path, names[lost[0]])} of {path} is missing"
    cure = "copy it again, with all of its files"
    leading = [i for i, axis in enumerate(dataset.axes) if axis not in "YX"]
    # A frame of zeros has no chunks at all. It is left out later, with a warning of its own.
    frames = collections.Counter(tuple(index[i] for i in leading) for index in lost)
    whole = set(frames.values()) == {len(names) // math.prod(grid[i] for i in leading)}
    if whole and array.fill_value == 0 and all(unit[i] == 1 for i in leading) and len(lost) < len(names) / 2:
        return dataset
    frame = dataset[tuple(slice(None) if axis in "YX" else 0 for axis in dataset.axes)]
    if (frame == array.fill_value).mean() < 0.3:
        raise InputError(f"{problem}; {cure}")
    warning = left_out(f"{problem}, and is taken to be blank, as much of the rest is", f"if it is not, {cure}")
    return dataset._with(warnings=(*dataset.warnings, warning))


def _image(path: Path, group: Any, scales: dict[str, Any]) -> tuple[Dataset, Any]:
    attributes = _attributes(group)
    level = scales["datasets"][0]
    axes = [each if isinstance(each, dict) else {"name": each} for each in scales.get("axes", "tczyx")]
    letters = "".join(letter_of(each["name"]).replace("?", letter_of(each.get("type"))) for each in axes)
    transforms = level.get("coordinateTransformations", []) + scales.get("coordinateTransformations", [])
    factors = [each["scale"] for each in transforms if each["type"] == "scale"]
    steps = {letter: (math.prod(f[i] for f in factors), axes[i].get("unit")) for i, letter in enumerate(letters)}
    width, height, depth = (nanometres(*steps.get(letter, (None, None))) for letter in "XYZ")
    names = tuple(str(each.get("label", "")) for each in attributes.get("omero", {}).get("channels", ()))
    interval = seconds(*steps.get("T", (None, None)))
    metadata = Metadata(
        "the OME-Zarr metadata", width, height, channel_names=names, z_step_nm=depth, time_step_s=interval
    )
    array = group[level["path"]]
    return Dataset(str(path), "OME-Zarr", letters, array, metadata), array


def _images(group: Any, depth: int = 0) -> Iterator[tuple[str, Any, dict[str, Any]]]:
    """Every image in a group, a set of positions or a plate: its path, its group and its scales."""
    entries = {each["datasets"][0]["path"]: each for each in _attributes(group).get("multiscales", ())[::-1]}
    for key, scales in reversed(entries.items()):
        yield (group.path if len(entries) == 1 else f"{group.path}/{key}").strip("/"), group, scales
    if not entries and depth < DEEPEST:
        for key in sorted(group.group_keys(), key=lambda key: natural_order(Path(key))):
            yield from _images(group[key], depth + 1)


def read(path: Path, wanted: Wanted, resources: ExitStack) -> Dataset:
    root = node = library("zarr", "zarr", "reading Zarr").open(str(path), mode="r")
    if hasattr(root, "shape"):
        wanted.require_no_part(path)
    images = [] if hasattr(root, "shape") else list(_images(root))
    if wanted.part is not None and images and all(f"{wanted.part}/0" in group for _, group, _ in images):
        images = [each for _, group, _ in images for each in _images(group[wanted.part])]  # our own intermediates
    elif wanted.part is not None and not (images := [each for each in images if each[0] == wanted.part.strip("/")]):
        if wanted.part not in root:
            raise InputError(f"{path} has no image {wanted.part!r}; give --dataset with the path of one inside it")
        node = root[wanted.part]
        images = [] if hasattr(node, "shape") else list(_images(node))
    if not images:
        if not hasattr(node, "shape"):
            shapes = {name: each.shape for name, each in node.members(max_depth=DEEPEST) if hasattr(each, "shape")}
            node = node[choose_array(path, shapes, None)]
        return _checked(path, labelled(str(path), "Zarr", node, named_dimensions(node)), node)
    parts = [_image(path, group, scales) for _, group, scales in images]
    is_result = STORE_MARK in root.attrs  # whose blank planes have no chunks
    names = ", ".join(name for name, _, _ in images[:8])
    datasets = [dataset if is_result else _checked(path, dataset, array) for dataset, array in parts]
    return as_positions(str(path), datasets, f"choose one with --dataset ({names})")
