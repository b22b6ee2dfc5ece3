"""Acquisitions and results as napari's layers, which read a frame only when it is shown."""

from __future__ import annotations

import dataclasses
import os
import sys
import weakref
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import dask.array
import numpy as np

from ..io import open_dataset, read_provenance
from ..io.dataset import AXIS_NAMES, Dataset
from ..io.lazy import Pages
from ..io.metadata import Metadata
from ..io.opening import READERS, one_source
from ..io.planes import parse_roi
from ..io.provenance import is_result
from ..io.sim_layouts import unfolded
from ..series.reconstruction import stem
from ..series.request import region, saved_layers
from .placing import placed

LayerData = tuple[Any, dict[str, Any], str]
#: The key in a layer's metadata: its `Raw`, if it shows frames, or else None.
KEY = "pesims-gpu"
_COLOURS = ("green", "magenta", "cyan", "yellow")


@dataclass(frozen=True, eq=False)
class Raw:
    """What a layer of frames shows. napari copies it into a layer's crops and parts, so `data` says whose it is.

    Attributes:
        source: a path, or an array.
        sliders: the source's axes that the layer has before Y and X.
        data: the layer's own array.
        stated: the optics of the file that the frames came from, even if they have been cropped since.
        saved: the files to which its results were saved.
    """

    source: Any
    sliders: str
    channel: int = 0
    data: Any = None
    stated: Metadata = field(default_factory=Metadata)
    saved: set[Path] = field(default_factory=set)

    def __deepcopy__(self, _: object) -> Raw:
        return self


def lazily(
    leading: tuple[int, ...], shape: tuple[int, ...], dtype: Any, frame: Callable[[tuple[int, ...]], Any]
) -> Any:
    pages = Pages(leading, shape, dtype, lambda index: frame(tuple(map(int, np.unravel_index(index, leading)))))
    return dask.array.from_array(
        pages, (1,) * len(leading) + shape, name=False, meta=np.empty(0, pages.dtype), fancy=False
    )


def contrast_of(image: Any) -> list[float]:
    low, high = np.nanpercentile(np.asarray(image)[::2, ::2].astype(float), (0.1, 99.8)).tolist()
    return [low, high if high > low else low + 1]


def appearance(channel: int, channels: int) -> dict[str, Any]:
    return {"colormap": _COLOURS[channel % len(_COLOURS)], "blending": "additive"} if channels > 1 else {}


def sliders_of(dataset: Dataset) -> str:
    return "".join(axis for axis in dataset.axes if axis not in "CYXS")


def layers_of(dataset: Dataset, name: str, source: Any = None, stated: Metadata | None = None) -> list[LayerData]:
    """One for each channel. `source` says that they hold frames to reconstruct."""
    sizes, stated, sliders = dataset.sizes, stated or dataset.metadata, sliders_of(dataset)
    if sizes.get("C", 1) > 2 * len(_COLOURS):  # no set of dyes, so most likely the patterns
        sliders = "".join(axis for axis in dataset.axes if axis not in "YXS")
    channels = 1 if "C" in sliders else sizes.get("C", 1)
    width = stated.pixel_size_nm and stated.pixel_size_nm / 1000
    steps = {
        "X": width,
        "Y": (stated.pixel_height_nm or 0) / 1000 or width,
        "Z": width and (stated.z_step_nm or 0) / 1000,
    }
    shared = {
        "scale": [steps.get(axis) or 1 for axis in sliders + "YX"],
        "units": ["um" if steps.get(axis) else "pixel" for axis in sliders + "YX"],
        "axis_labels": [AXIS_NAMES.get(axis, axis) for axis in sliders + "YX"],
    }

    def layer(channel: int) -> LayerData:
        def frame(index: tuple[int, ...]) -> np.ndarray:
            where = {"C": channel, "S": 0, **dict(zip(sliders, index, strict=True))}
            image = dataset[tuple(where.get(axis, slice(None)) for axis in dataset.axes)]
            return image if dataset.axes.index("Y") < dataset.axes.index("X") else image.T

        leading, names = tuple(sizes[axis] for axis in sliders), dict(enumerate(stated.channel_names))
        data = lazily(leading, (sizes["Y"], sizes["X"]), dataset.dtype, frame)
        own = {
            "name": name + f" {names.get(channel) or channel}" * (channels > 1),
            "contrast_limits": contrast_of(frame(tuple(n // 2 for n in leading))),
            "metadata": {KEY: None if source is None else Raw(source, sliders, channel, data, dataset.metadata)},
        }
        return data, shared | own | appearance(channel, channels), "image"

    weakref.finalize(dataset, dataset._resources.close)  # the layers keep it alive
    return [layer(channel) for channel in range(channels)]


def _open_layers() -> list[Any]:
    napari = sys.modules.get("napari")
    viewer = napari and napari.current_viewer()
    return list(viewer.layers) if viewer else []


def _corner(record: dict[str, Any]) -> tuple[int, int]:
    shape = dict(zip(record["input"]["axes"], record["input"]["shape"], strict=True))
    rows, columns = parse_roi(region(record["options"]), shape["Y"], shape["X"])
    return rows.start, columns.start


def _lay_over_its_frames(path: Path, record: dict[str, Any], keywords: dict[str, Any]) -> None:
    """If they are open. Their layer may be in pixels, or have been moved."""
    pixel, own = record["channels"][0]["optics"]["pixel_size_nm"] / 1000, np.array(keywords["scale"], float)
    keywords["translate"] = [0] * (len(own) - 2) + [pixel * each for each in _corner(record)]
    for over in _open_layers():
        raw = over.metadata.get(KEY)
        if (
            raw
            and raw.data is over.data
            and (path in raw.saved or (isinstance(raw.source, Path) and str(raw.source) == record["input"]["path"]))
        ):
            in_space = [each == "um" for each in keywords["units"][:-2]]
            steps = [step / pixel if spatial else None for step, spatial in zip(own, in_space, strict=False)]
            keywords |= placed(over, steps, _corner(record), own[-1] / pixel)


def _result(path: Path) -> list[LayerData]:
    record, found = read_provenance(path), list[LayerData]()
    for kind in saved_layers(record["options"]):
        layers = layers_of(open_dataset(path, kind), f"{stem(path)} {kind}")
        found += [(data, keywords | {"visible": False}, form) for data, keywords, form in layers]
    found += layers_of(open_dataset(path), stem(path))
    for _, keywords, _ in found:
        keywords["metadata"]["provenance"] = record
        _lay_over_its_frames(path, record, keywords)
    return found


def _frames(path: Path) -> list[LayerData]:
    """A file that states no pixel size takes that of its own result, if one is open."""
    dataset = unfolded(open_dataset(path))
    for record in filter(
        None, (each.metadata.get("provenance") for each in _open_layers() if each.units[-1] != "pixel")
    ):
        if dataset.metadata.pixel_size_nm is None and record["input"]["path"] == str(path):
            pixel = record["channels"][0]["optics"]["pixel_size_nm"]
            return layers_of(dataset, stem(path), path, dataclasses.replace(dataset.metadata, pixel_size_nm=pixel))
    return layers_of(dataset, stem(path), path)


def read(paths: str | list[str]) -> list[LayerData]:
    path = Path(one_source([os.fspath(paths)] if isinstance(paths, str | os.PathLike) else paths)).absolute()
    return _result(path) if is_result(path) else _frames(path)


def reader_for(path: str | list[str]) -> Callable[[str | list[str]], list[LayerData]] | None:
    first = Path(path[0] if isinstance(path, list) else path)
    return read if first.is_dir() or (first.is_file() and first.suffix.lower() in READERS) else None
