"""The record, inside every result, of how it was made. docs/formats.md describes its keys."""

from __future__ import annotations

import functools
import importlib.metadata
import json
import os
import platform
import xml.etree.ElementTree as ET
from pathlib import Path
from typing import Any

import tifffile

from .. import __version__
from ..atomic import STORE_MARK
from ..errors import InputError
from .dataset import reading

FORMAT, VERSION = "pesims-gpu result", 1


class ForeignFileError(InputError):
    """A sound file that this package did not write, or that a later release did."""


@functools.cache
def versions() -> dict[str, str]:
    libraries = {name: importlib.metadata.version(name) for name in ("numpy", "scipy", "llvmlite", "tifffile")}
    return {"pesims-gpu": __version__, "python": platform.python_version(), **libraries}


def _stored(path: Path) -> Any:
    if path.is_dir():
        attributes = path / ".zattrs"
        return json.loads(attributes.read_bytes()).get(STORE_MARK) if attributes.exists() else None
    with tifffile.TiffFile(path) as tiff:
        if not tiff.pages.first.software.startswith("pesims-gpu"):
            return None
        return json.loads(ET.fromstring(tiff.pages.first.description).findtext("{*}Image/{*}Description") or "null")


def read_provenance(path: str | os.PathLike[str]) -> dict[str, Any]:
    """The settings, versions and input that a result was made from."""
    if not Path(path).exists():
        raise InputError(f"{path} does not exist; check the path")
    with reading(path):
        record = _stored(Path(path))
    if not isinstance(record, dict) or record.get("format") != FORMAT:
        raise ForeignFileError(f"{path} holds no provenance; give a result that pesims-gpu wrote")
    if record.get("version") != VERSION:
        raise ForeignFileError(
            f"{path} has provenance of version {record.get('version')}; upgrade pesims-gpu to read it"
        )
    return record


def is_result(path: Path) -> bool:
    """Quickly for what is not one, because whole folders are asked about."""
    try:
        if not path.name.lower().endswith((".ome.tif", ".zarr")):
            return False
        if path.is_file():
            with path.open("rb") as file:
                if b"pesims-gpu" not in file.read(4096):
                    return False
        read_provenance(path)
    except (InputError, OSError):
        return False
    return True
