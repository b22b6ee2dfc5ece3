"""One reader per format: `read(path, part, resources)` gives a `Dataset`.

`part` names one of several arrays in a file. What must be closed goes on `resources`.
"""

from __future__ import annotations

import importlib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from ...errors import InputError
from ...settings import suggestion


def library(module: str, extra: str, purpose: str) -> Any:
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise InputError(f"{purpose} needs the {extra} extra; pip install 'pesims-gpu[{extra}]'") from error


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
