"""Acquisitions and results as napari's layers, which read a frame only when it is shown."""

from __future__ import annotations

import os
import weakref
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import dask.array
import numpy as np

from ..io import open_dataset, read_provenance
from ..io.dataset import AXIS_NAMES, Dataset
from ..io.lazy import Pages
from ..io.opening import READERS, one_source
from ..io.provenance import is_result
from ..series.reconstruction import stem
from ..series.request import saved_layers

LayerData = tuple[Any, dict[str, Any], str]
#: The key in a layer's metadata: its `Raw`, if it shows frames, or else None.
KEY = "pesims-gpu"
_COLOURS = ("green", "magenta", "cyan", "yellow")


@dataclass(frozen=True, eq=False)
class Raw:
    """What a layer of frames shows.

    Attributes:
        source: a path, or an array.
        sliders: the source's axes that the layer has before Y and X.
    """

    source: Any
    sliders: str
    channel: int = 0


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


def layers_of(dataset: Dataset, name: str, source: Any = None) -> list[LayerData]:
    """One for each channel. `source` says that they hold frames to reconstruct."""
    sizes, stated, sliders = dataset.sizes, dataset.metadata, sliders_of(dataset)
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
        own = {
            "name": name + f" {names.get(channel) or channel}" * (channels > 1),
            "contrast_limits": contrast_of(frame(tuple(n // 2 for n in leading))),
            "metadata": {KEY: None if source is None else Raw(source, sliders, channel)},
        }
        data = lazily(leading, (sizes["Y"], sizes["X"]), dataset.dtype, frame)
        return data, shared | own | appearance(channel, channels), "image"

    weakref.finalize(dataset, dataset._resources.close)  # the layers keep it alive
    return [layer(channel) for channel in range(channels)]


def _result(path: Path) -> list[LayerData]:
    record, found = read_provenance(path), list[LayerData]()
    for kind in saved_layers(record["options"]):
        layers = layers_of(open_dataset(path, kind), f"{stem(path)} {kind}")
        found += [(data, keywords | {"visible": False}, form) for data, keywords, form in layers]
    found += layers_of(open_dataset(path), stem(path))
    for _, keywords, _ in found:
        keywords["metadata"]["provenance"] = record
    return found


def read(paths: str | list[str]) -> list[LayerData]:
    path = Path(one_source([os.fspath(paths)] if isinstance(paths, str | os.PathLike) else paths)).absolute()
    return _result(path) if is_result(path) else layers_of(open_dataset(path), stem(path), path)


def reader_for(path: str | list[str]) -> Callable[[str | list[str]], list[LayerData]] | None:
    first = Path(path[0] if isinstance(path, list) else path)
    return read if first.is_dir() or (first.is_file() and first.suffix.lower() in READERS) else None
