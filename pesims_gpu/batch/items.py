"""What a batch has to do: each input's options, its output's name, and whether that is finished.

An output carries its own record, the provenance, and appears in one rename. So there is no
separate state that a crash could leave out of step with it.
"""

from __future__ import annotations

import hashlib
import itertools
import os
import re
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from ..errors import InputError, SettingsError
from ..files import fingerprint, request
from ..files.series import report_path, stem
from ..io.provenance import ForeignFileError, read_provenance
from .discovery import acquisitions


@dataclass(frozen=True)
class Batch:
    """
    Attributes:
        inputs: each path or glob with its options, which have been through `request.checked`.
        suffix: of the outputs.
        overwrite: whether to redo what is finished.
    """

    inputs: list[tuple[Path, request.Options]]
    folder: Path
    suffix: str = ".ome.tif"
    overwrite: bool = False

    def __post_init__(self) -> None:
        if any(options.get("report", True) not in (True, False, "auto") for _, options in self.inputs):
            raise SettingsError("a batch writes each report beside its output; give --report without a name")

    def sources(self) -> dict[Path, request.Options]:
        """An acquisition that several entries name takes the options of the last."""
        return {source: options for given, options in self.inputs for source in acquisitions(given, self.folder)}


@dataclass(frozen=True)
class Item:
    source: Path
    options: request.Options
    output: Path
    #: The provenance of an output that need not be made again.
    finished: dict[str, Any] | None


def _names(source: Path) -> Iterator[str]:
    own, parent = (
        re.sub(r'[*?\[\]<>:"|\\]', "_", name).lstrip(".")[:100] or "stack"
        for name in (stem(source), source.parent.name)
    )
    yield own
    yield f"{parent}_{own}"
    digest = hashlib.sha256(os.fsencode(source)).hexdigest()
    yield from (f"{own}_{digest[:length]}" for length in range(8, 65, 8))


def _occupant(path: Path) -> tuple[bool, dict[str, Any] | None]:
    """Whether a name is free to take, and the provenance of what has it. A damaged result is free."""
    try:
        return False, read_provenance(path)
    except ForeignFileError:
        return False, None
    except InputError:
        return not path.exists() or _was_a_result(path), None


def _was_a_result(path: Path) -> bool:
    if path.is_dir() or not os.access(path, os.R_OK):
        return False
    with path.open("rb") as file:
        head = file.read(4096)
    return b"pesims-gpu" in head or not head.strip(b"\0")


def _is_current(record: dict[str, Any], source: Path, options: request.Options, output: Path) -> bool:
    page = report_path(options, output)
    return (
        record["input"]["fingerprint"] == fingerprint.of_input(source)
        and record["options_fingerprint"] == fingerprint.of_options(options)
        and (page is None or page.exists())
    )


def assign(batch: Batch, sources: dict[Path, request.Options]) -> list[Item]:
    """An input keeps the name of its earlier output. Otherwise it takes the first name that is free."""
    items, taken = [], {str(source).casefold() for source in sources}
    for source, options in sources.items():
        paths = (batch.folder / f"{name}{batch.suffix}" for name in _names(source))
        candidates = ((path, *_occupant(path)) for path in paths if str(path).casefold() not in taken)
        first = list(itertools.islice(candidates, 3))
        own = ((path, record) for path, _, record in first if record and record["input"]["path"] == str(source))
        free = ((path, None) for path, is_free, _ in itertools.chain(first, candidates) if is_free)
        output, record = next(itertools.chain(own, free))
        taken.add(str(output).casefold())
        current = record is not None and not batch.overwrite and _is_current(record, source, options, output)
        items.append(Item(source, options, output, record if current else None))
    return items
