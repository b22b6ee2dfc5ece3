"""MATLAB files, with axes in MATLAB's order: (y, x, frames, ...).

The paper's authors store the stack as `I_image`, beside `pscrop` and `lambda` in micrometres and `NA_obj`.
"""

from __future__ import annotations

import math
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np
import scipy.io

from ..dataset import Dataset, require_plausible
from ..metadata import Metadata, nanometres, number
from . import choose_array, library
from .arrays import numeric_arrays

_STACK, _OPTICS = "I_image", ["pscrop", "lambda", "NA_obj"]
_NUMERIC = ("double", "single", "int", "uint")


class _Reversed:
    """HDF5 shows a MATLAB array with its axes reversed."""

    def __init__(self, array: Any) -> None:
        self._array, self.shape, self.dtype = array, array.shape[::-1], array.dtype

    def __getitem__(self, key: tuple[Any, ...]) -> np.ndarray:
        return np.asarray(self._array[key[::-1]]).T


def read(path: Path, part: str | None, resources: ExitStack) -> Dataset:
    if scipy.io.matlab.matfile_version(path)[0] == 2:
        file = resources.enter_context(library("h5py", "hdf5", "reading MATLAB v7.3").File(path, "r"))
        shapes = numeric_arrays(file)
        array: Any = _Reversed(file[choose_array(path, shapes, part or (_STACK if _STACK in shapes else None))])
        values = {name: file[name][()] for name in _OPTICS if name in shapes}
    else:  # the older format compresses each variable whole, so it cannot be read in parts
        shapes = {name: shape for name, shape, kind in scipy.io.whosmat(path) if kind.startswith(_NUMERIC)}
        name = choose_array(path, shapes, part or (_STACK if _STACK in shapes else None))
        require_plausible(str(path), math.prod(shapes[name][2:]), math.prod(shapes[name][:2]), 8)
        values = scipy.io.loadmat(path, variable_names=[name, *_OPTICS])
        array = values[name]
    metadata = Metadata(
        "the MATLAB variables",
        nanometres(values.get("pscrop"), "um"),
        na=number(values.get("NA_obj")),
        wavelength_nm=(nanometres(values.get("lambda"), "um"),),
    )
    return Dataset(str(path), "MATLAB", "YX" + "?" * (len(array.shape) - 2), array, metadata, resources)
