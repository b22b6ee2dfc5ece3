"""Short digests that change when an input, or the way it is to be reconstructed, does."""

from __future__ import annotations

import hashlib
import json
import os
from pathlib import Path
from typing import Any

import numpy as np

from ..arrays import on_host
from ..io.opening import matches
from ..io.readers import frame_files, tiff
from ..options import is_number
from .request import Options, names_file

#: Options that say where and how fast the work is done, not what comes out.
_OPERATIONAL = ("device", "threads", "memory_limit")


def _digest(content: object) -> str:
    return hashlib.sha256(json.dumps(content, sort_keys=True).encode()).hexdigest()[:24]


def members(path: Path) -> list[Path]:
    """The files that an input consists of."""
    if path.is_dir():
        return sorted(each for each in path.rglob("*") if each.is_file() and not each.name.startswith((".DS_", "._")))
    if not path.exists():
        return matches(str(path))
    return tiff.companions(path) if path.suffix.lower() in frame_files.TIFF_SUFFIXES and path.is_file() else [path]


def of_input(path: Path) -> str:
    """From the files' names, sizes and modification times. Reading them all again would cost as much as the work."""
    states = []
    for each in members(path):
        try:
            status = each.stat()
        except OSError:  # it went while we looked, which is a change too
            continue
        states.append((each.name, status.st_size, status.st_mtime_ns))
    return _digest(states)


def describe(value: Any) -> Any:
    """An option's value as JSON can hold it."""
    if isinstance(value, str | bool | int | float | None):
        return value
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    if isinstance(value, list | tuple):
        return [describe(each) for each in value]
    if isinstance(value, np.generic):
        return value.item()
    if isinstance(value := on_host(value), np.ndarray):
        return f"array {value.shape} sha256:{hashlib.sha256(np.ascontiguousarray(value).data).hexdigest()[:24]}"
    return describe(value.image) if hasattr(value, "image") else repr(value)


def of_options(options: Options) -> str:
    content = {}
    for name, value in options.items():
        if name not in _OPERATIONAL:
            plain = float(value) if is_number(value) else describe(value)  # 100, 100.0 and "100" are one setting
            content[name] = (value, of_input(Path(value))) if names_file(name, value) else plain
    return _digest(content)
