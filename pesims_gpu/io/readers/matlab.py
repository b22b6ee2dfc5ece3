"""MATLAB files, with axes in MATLAB's order: (y, x, frames, ...).

The paper's authors store the stack as `I_image`, beside `pscrop` and `lambda` in micrometres and `NA_obj`.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np
import scipy.io

from ..dataset import Dataset, require_plausible
from ..lazy import Reversed
from ..metadata import Metadata, nanometres, number
from . import Wanted, choose_array, library
from .arrays import numeric_arrays

_STACK, _OPTICS = "I_image", ["pscrop", "lambda", "NA_obj"]
_NUMERIC = ("double", "single", "int", "uint")


def _fields(name: str, value: Any) -> Iterator[tuple[str, np.ndarray]]:
    """The numeric arrays in a variable. Those in a struct or a cell array are named by their path."""
    if isinstance(value, np.ndarray) and value.dtype.names and value.size == 1:
        for key in value.dtype.names:
            yield from _fields(f"{name}/{key}", value.flat[0][key])
    elif isinstance(value, np.ndarray) and (value.dtype.names or value.dtype.hasobject):
        for index in range(value.size):
            entry = value.ravel("F")[index : index + 1]
            yield from _fields(f"{name}/{index + 1}", entry if value.dtype.names else entry[0])
    elif isinstance(value, np.ndarray) and value.dtype.kind in "iuf":
        yield name, value


def _chosen(path: Path, shapes: dict[str, tuple[int, ...]], part: str | None) -> str:
    return choose_array(path, shapes, part.replace(".", "/") if part else _STACK if _STACK in shapes else None)


def _load(path: Path, part: str | None) -> tuple[str, dict[str, Any]]:
    """The older format compresses each variable whole, so it cannot be read in parts."""
    listed = scipy.io.whosmat(path)
    shapes = {name: shape for name, shape, kind in listed if kind.startswith(_NUMERIC)}
    nested = [name for name, _, kind in listed if kind in ("struct", "cell")]
    loaded = scipy.io.loadmat(path, variable_names=nested) if nested else {}
    values = dict(field for name in nested for field in _fields(name, loaded[name]))
    name = _chosen(path, shapes | {name: each.shape for name, each in values.items()}, part)
    if name in shapes:
        require_plausible(str(path), math.prod(shapes[name][2:]), math.prod(shapes[name][:2]), 8)
    return name, values | scipy.io.loadmat(path, variable_names=[name, *_OPTICS])


def read(path: Path, wanted: Wanted, resources: ExitStack) -> Dataset:
    if scipy.io.matlab.matfile_version(path)[0] == 2:
        values = resources.enter_context(library("h5py", "hdf5", "reading MATLAB v7.3").File(path, "r"))
        name = _chosen(path, numeric_arrays(values), wanted.part)
        array: Any = Reversed(values[name])  # HDF5 shows a MATLAB array with its axes reversed
    else:
        name, values = _load(path, wanted.part)
        array = values[name]
    beside = name[: name.rfind("/") + 1]
    pixel, wavelength, na = (np.asarray(values.get(beside + key, values.get(key, 0))) for key in _OPTICS)
    metadata = Metadata(
        "the MATLAB variables", nanometres(pixel, "um"), na=number(na), wavelength_nm=(nanometres(wavelength, "um"),)
    )
    return Dataset(str(path), "MATLAB", "YX" + "?" * (len(array.shape) - 2), array, metadata, resources, _guessed=True)
