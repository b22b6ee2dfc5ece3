"""General arrays: NumPy and HDF5 files, and those that a program holds."""

from __future__ import annotations

import json
from collections.abc import Mapping
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np

from ...vocabulary.axis_words import axes_of
from ..assembly import without_unwritten
from ..dataset import Dataset, default_axes
from ..lazy import Mapped, Reversed, Stored
from ..metadata import Metadata, nanometres, number
from . import Wanted, choose_array, library


def labelled(name: str, kind: str, array: Any, axes: str | None, **more: Any) -> Dataset:
    """Without `axes`, by convention, which is checked against the data before anything is reconstructed."""
    return Dataset(name, kind, axes or default_axes(array.shape), array, _guessed=axes is None, **more)


def named_dimensions(array: Any) -> str | None:
    """As xarray and Zarr name them."""
    attributes = getattr(array, "attrs", {})
    candidates = (
        getattr(array, "dims", None) if hasattr(array, "coords") else None,
        getattr(getattr(array, "metadata", None), "dimension_names", None),
        *(attributes.get(key) for key in ("_ARRAY_DIMENSIONS", "dimension_names", "dims", "axes")),
    )
    named = (axes_of(each, len(array.shape)) for each in candidates if isinstance(each, str | list | tuple))
    return next(filter(None, named), None)


def in_memory(array: Any) -> Dataset:
    lazy = Mapped(array) if isinstance(array, np.memmap) and array.mode == "r" else array
    return labelled("the array", type(array).__name__, lazy, named_dimensions(array))


def read_npy(path: Path, wanted: Wanted, resources: ExitStack) -> Dataset:
    wanted.require_no_part(path)
    file, header = resources.enter_context(path.open("rb")), np.lib.format
    read_header = header.read_array_header_1_0 if header.read_magic(file) == (1, 0) else header.read_array_header_2_0
    shape, by_columns, dtype = read_header(file)
    if dtype.hasobject:
        raise ValueError("it holds Python objects")
    array = Stored(file, file.tell(), shape[:: -1 if by_columns else 1], dtype)
    dataset = labelled(str(path), "NumPy", Reversed(array) if by_columns else array, None, _resources=resources)
    return without_unwritten(dataset)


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


def _hdf5_axes(array: Any, attributes: Mapping[str, Any]) -> str | None:
    """From an attribute, from ilastik's tags, from the dimensions' labels, or from netCDF's scales."""
    stated = attributes.get("axes", "")
    stated = stated.decode() if isinstance(stated, bytes) else stated
    tags = json.loads(attributes.get("axistags", "{}")).get("axes", ())
    scales = [each[0].name.rpartition("/")[2] if len(each) else "" for each in array.dims]
    candidates = stated, [each["key"] for each in tags], [each.label for each in array.dims], scales
    return next(filter(None, (axes_of(each, array.ndim) for each in candidates)), None)


def read_hdf5(path: Path, wanted: Wanted, resources: ExitStack) -> Dataset:
    file = resources.enter_context(library("h5py", "hdf5", "reading HDF5").File(path, "r"))
    array = file[choose_array(path, numeric_arrays(file), wanted.part)]
    attributes = {key.lower(): value for node in (file, array.parent, array) for key, value in node.attrs.items()}
    axes = _hdf5_axes(array, attributes)
    depth, height, width = [None, None, None, *np.ravel(attributes.get("element_size_um", ()))][-3:]  # as Fiji writes
    square = _length(attributes, "pixel_size")
    metadata = Metadata(
        "the HDF5 attributes",
        square or nanometres(width, "um"),
        square or nanometres(height, "um"),
        na=number(attributes.get("na")),
        wavelength_nm=(_length(attributes, "wavelength"),),
        excitation_nm=(_length(attributes, "excitation"),),
        z_step_nm=nanometres(depth, "um") if "Z" in (axes or "") else None,
    )
    return without_unwritten(labelled(str(path), "HDF5", array, axes, metadata=metadata, _resources=resources))
