"""General array files: NumPy and HDF5."""

from __future__ import annotations

from collections.abc import Mapping
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np

from ..dataset import Dataset, Mapped, default_axes
from ..metadata import Metadata, nanometres, number
from . import choose_array, library


def read_npy(path: Path, part: str | None, resources: ExitStack) -> Dataset:
    array = np.lib.format.open_memmap(path, mode="r")
    return Dataset(str(path), "NumPy", default_axes(array.shape), Mapped(array))


def _length(attributes: Mapping[str, Any], name: str) -> float | None:
    """From `name_nm`, `name_um`, or `name` beside `name_unit`. A bare number has no known unit."""
    spellings = [(f"{name}_nm", "nm"), (f"{name}_um", "um"), (name, attributes.get(f"{name}_unit"))]
    return next((value for key, unit in spellings if (value := nanometres(attributes.get(key), unit))), None)


def numeric_arrays(file: Any) -> dict[str, tuple[int, ...]]:
    shapes: dict[str, tuple[int, ...]] = {}

    def visit(name: str, node: Any) -> None:
        if getattr(node, "shape", None) is not None and node.dtype.kind in "iuf" and not name.startswith("#"):
            shapes[name] = node.shape

    file.visititems(visit)
    return shapes


def read_hdf5(path: Path, part: str | None, resources: ExitStack) -> Dataset:
    file = resources.enter_context(library("h5py", "hdf5", "reading HDF5").File(path, "r"))
    array = file[choose_array(path, numeric_arrays(file), part)]
    attributes = {key.lower(): value for node in (file, array.parent, array) for key, value in node.attrs.items()}
    axes = attributes.get("axes", "".join(each.label[:1] if len(each.label) == 1 else "?" for each in array.dims))
    axes = (axes.decode() if isinstance(axes, bytes) else str(axes)).upper()
    if len(axes) != array.ndim or not {"X", "Y"} <= set(axes):
        axes = default_axes(array.shape)
    element = [None, None, None, *np.ravel(attributes.get("element_size_um", ()))]  # z, y, x, as Fiji writes it
    metadata = Metadata(
        "the HDF5 attributes",
        _length(attributes, "pixel_size") or nanometres(element[-1], "um"),
        na=number(attributes.get("na")),
        wavelength_nm=(_length(attributes, "wavelength"),),
        excitation_nm=(_length(attributes, "excitation"),),
        z_step_nm=nanometres(element[-3], "um") if "Z" in axes else None,
    )
    return Dataset(str(path), "HDF5", axes, array, metadata, resources)
