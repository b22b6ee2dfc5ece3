"""One reader per format: `read(path, wanted, resources)` gives a `Dataset`. What must be closed goes on `resources`."""

from __future__ import annotations

import importlib
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from ...errors import InputError
from ...settings import suggestion


@dataclass(frozen=True)
class Wanted:
    """
    Attributes:
        part: names one of several arrays or series in a file.
        join: whether several files, or appended chunks, are one recording.
    """

    part: str | None = None
    join: bool | None = None

    def require_no_part(self, name: object) -> None:
        if self.part is not None:
            raise InputError(
                f"{name} holds just one array, so there is no {self.part!r} to choose; leave out --dataset"
            )


def library(module: str, extra: str, purpose: str) -> Any:
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise InputError(
            f"{purpose} needs the {extra} extra; in the project's folder, pip install '.[{extra}]'"
        ) from error


def choose_parts(path: Path, names: list[str], part: str | None) -> list[int]:
    """All of a file's series, or the one that `part` gives by its name or its number."""
    if part is None:
        return list(range(len(names)))
    if names.count(part) == 1:
        return [names.index(part)]
    if part.isdecimal() and int(part) < len(names):
        return [int(part)]
    known = ", ".join(f"{index} {name}".strip() for index, name in enumerate(names[:8]))
    raise InputError(f"{path} has no array {part!r}; give --dataset with the number or the name of one: {known}")


def choose_array(path: Path, shapes: Mapping[str, tuple[int, ...]], part: str | None) -> str:
    """The array that was asked for, or else the only one that could be a stack."""
    if part is not None:
        if part.strip("/") not in shapes:
            raise InputError(f"{path} has no array {part!r}; {suggestion(part, shapes)}")
        return part.strip("/")
    stacks = [name for name, shape in shapes.items() if len(shape) >= 3]
    stacks = stacks or [name for name, shape in shapes.items() if len(shape) == 2 and min(shape) > 1]
    if not stacks:
        raise InputError(f"{path} holds no images, so it is not a stack of patterns")
    if len(stacks) > 1:
        raise InputError(f"{path} holds several arrays ({', '.join(stacks[:8])}); name the stack with --dataset")
    return stacks[0]
