"""Short digests that change when an input, or the way it is to be reconstructed, does."""

from __future__ import annotations

import contextlib
import hashlib
import json
import operator
import os
from pathlib import Path
from typing import Any

import numpy as np

from ..arrays import on_host
from ..calibration import Calibration, as_stored
from ..io.opening import companions, files_in, is_zarr, matches, ndtiff_file
from ..io.provenance import is_result
from ..vocabulary.options import is_number
from .request import Options, names_file

#: Options that say where and how fast the work is done, not what comes out.
_OPERATIONAL = ("device", "threads", "memory_limit")


def _digest(content: object) -> str:
    return hashlib.sha256(json.dumps(content, sort_keys=True).encode()).hexdigest()[:24]


def _everything_in(folder: Path) -> list[Path]:
    return [each for each in folder.rglob("*") if each.is_file() and not each.name.startswith((".DS_", "._"))]


def members(path: Path) -> list[Path]:
    """The files that an input consists of. None, if it has gone."""
    try:
        if not path.is_dir():
            return sorted(companions(path)) if path.exists() else matches(str(path))
        if not (is_zarr(path) or ndtiff_file(path)):
            return sorted(files_in(path))
        results = [each.parent for each in path.rglob(".pesims") if each.parent != path]
        results += filter(is_result, path.glob("*.ome.*"))
        return sorted(each for each in _everything_in(path) if not any(map(each.is_relative_to, results)))
    except OSError:
        return []


def _states(files: list[Path], *fields: str) -> list[tuple[Any, ...]]:
    states = []
    for each in files:
        with contextlib.suppress(OSError):  # it went while we looked, which is a change too
            states.append((each.name, *operator.attrgetter(*fields)(each.stat())))
    return states


def of_input(path: Path, as_first_released: bool = False) -> str:
    """From the files' names, sizes and modification times. Reading them all again would cost as much as the work.

    The first release counted everything below a folder, and took a link by its own name.
    """
    if as_first_released:
        files = sorted(_everything_in(path)) if path.is_dir() else members(path)
    else:
        files = members(path.resolve() if path.is_symlink() else path)
    return _digest(_states(files, "st_size", "st_mtime_ns"))


def inputs_of(path: Path | None, options: Options) -> list[Path]:
    """With its calibration files."""
    return [Path(value) for name, value in options.items() if names_file(name, value)] + ([path] if path else [])


def state(inputs: list[Path]) -> str:
    """For one reading. It also changes when a file is overwritten by a copy that keeps its size and its date."""
    return _digest([_states(members(each), "st_size", "st_mtime_ns", "st_ctime_ns") for each in inputs])


def describe(value: Any) -> Any:
    """An option's value as JSON can hold it."""
    if isinstance(value, str | bool | int | float | None):
        return value
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    if isinstance(value, list | tuple):
        return [describe(each) for each in value]
    if isinstance(value, Calibration):
        return f"calibration sha256:{_digest(as_stored(value))}"
    if isinstance(value, np.generic):
        return value.item()
    if isinstance(value := on_host(value), np.ndarray):
        return f"array {value.shape} sha256:{hashlib.sha256(np.ascontiguousarray(value).data).hexdigest()[:24]}"
    return describe(value.image) if hasattr(value, "image") else repr(value)


def of_options(options: Options, as_first_released: bool = False) -> str:
    content = {}
    for name, value in options.items():
        if name not in _OPERATIONAL:
            plain = float(value) if is_number(value) else describe(value)  # 100, 100.0 and "100" are one setting
            content[name] = (value, of_input(Path(value), as_first_released)) if names_file(name, value) else plain
    return _digest(content)
