"""What a batch has to do: each input's options, its output's name, and whether that is finished.

An output carries its own record, the provenance, and appears in one rename. So there is no
separate state that a crash could leave out of step with it.
"""

from __future__ import annotations

import collections
import functools
import hashlib
import itertools
import os
import re
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from ..errors import InputError, SettingsError
from ..io.provenance import ForeignFileError, read_provenance
from ..series import fingerprint, request
from ..series.reconstruction import report_path, stem
from .discovery import acquisitions

_REPORT_MARK = b"<title>PE-SIMS report: "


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

    def discover(self) -> tuple[dict[Path, request.Options], dict[Path, str]]:
        """Each acquisition once, by its first name and with the options of its last entry; and what was passed over."""
        sources: dict[object, tuple[Path, request.Options]] = {}
        passed_over: dict[Path, str] = {}
        for given, options in self.inputs:
            found = acquisitions(given, self.folder, bool(options.get("join")))
            passed_over |= found.passed_over
            calibration = set(map(identity, fingerprint.inputs_of(None, options)))
            for source in found.sources:
                if (key := identity(source)) in calibration and key != identity(given):
                    passed_over[source] = "it is a calibration file of this batch"
                else:
                    sources[key] = sources.get(key, (source,))[0], options
        return dict(sources.values()), {path: why for path, why in passed_over.items() if identity(path) not in sources}

    def sources(self) -> dict[Path, request.Options]:
        return self.discover()[0]


@dataclass(frozen=True)
class Item:
    source: Path
    options: request.Options
    output: Path
    #: Where its report goes, if it has one.
    page: Path | None
    #: The provenance of an output that need not be made again.
    finished: dict[str, Any] | None


def identity(path: Path) -> object:
    """The same for every name of a file or folder: through links, and in any letter case that the disk allows."""
    known = next(each for each in (path, *path.parents) if each.exists() or each == each.parent)
    rest = os.path.normcase(path.relative_to(known))
    try:
        status = known.stat()
    except OSError:
        return os.path.normcase(path)
    # Some network drives number every file 0.
    return (status.st_dev, status.st_ino, rest) if status.st_ino else (os.path.normcase(known.resolve()), rest)


def _names(source: Path) -> Iterator[str]:
    own, parent = (
        re.sub(r'[*?\[\]<>:"|\\]', "_", name.replace("[0-9]*", "*")).lstrip(".")[:100] or "stack"
        for name in (stem(source), source.parent.name)
    )
    yield own
    yield f"{parent}_{own}"
    digest = hashlib.sha256(os.fsencode(source)).hexdigest()
    yield from (f"{own}_{digest[:length]}" for length in range(8, 65, 8))


@functools.lru_cache(maxsize=1 << 14)
def _remembered(path: Path, *_state: int) -> dict[str, Any]:
    return read_provenance(path)


def _occupant(path: Path) -> tuple[bool, dict[str, Any] | None]:
    """Whether a name is free to take, and the provenance of what has it. A damaged result is free."""
    try:
        status = (path / ".zattrs" if (path / ".zattrs").is_file() else path).stat()
        return False, _remembered(path, status.st_size, status.st_mtime_ns, status.st_ctime_ns)
    except ForeignFileError:
        return False, None
    except (InputError, OSError):
        head = _head(path)
        return not os.path.lexists(path) or (
            head is not None and (b"pesims-gpu" in head or not head.strip(b"\0"))
        ), None


def _head(path: Path) -> bytes | None:
    try:
        with path.open("rb") as file:
            return file.read(4096)
    except OSError:
        return None


def _page(options: request.Options, output: Path) -> Path | None:
    """Beside the output, under the first name that holds nothing or a report of ours."""
    if (page := report_path(options, output)) is None:
        return None
    others = (page.with_name(f"{page.stem}.report{number or ''}.html") for number in itertools.count())
    free = (
        each
        for each in itertools.chain([page], others)
        if not os.path.lexists(each) or _REPORT_MARK in (_head(each) or b"")
    )
    return next(free)


def _is_current(record: dict[str, Any], source: Path, options: request.Options, page: Path | None) -> bool:
    stored = record["input"]["fingerprint"], record["options_fingerprint"]
    return (page is None or page.exists()) and any(
        stored == (fingerprint.of_input(path, first), fingerprint.of_options(options, first))
        for path, first in ((source, False), (Path(record["input"]["path"]), True))
    )


def _earlier_outputs(batch: Batch) -> dict[object, list[tuple[Path, dict[str, Any]]]]:
    """By the identity of their inputs."""
    outputs = collections.defaultdict(list)
    for path in sorted(batch.folder.glob(f"*{batch.suffix}")):
        if (record := _occupant(path)[1]) is not None and record["input"]["path"]:
            outputs[identity(Path(record["input"]["path"]))].append((path, record))
    return outputs


def assign(batch: Batch, sources: dict[Path, request.Options]) -> list[Item]:
    """An input keeps its earlier output, under whatever name it was given then. Else it takes the first free name."""
    items, earlier = [], _earlier_outputs(batch)
    inputs = [each for source, options in sources.items() for each in fingerprint.inputs_of(source, options)]
    taken = {str(path).casefold() for each in inputs for path in (each, *each.parents)}
    for source, options in sources.items():
        # A folder of frames becomes a glob when something else arrives in it.
        alias = [
            each for each in earlier[identity(source.parent)] if not source.exists() and source.parent not in sources
        ]
        alias = [each for each in alias if each[1]["input"]["fingerprint"] == fingerprint.of_input(source)]
        own = sorted(earlier[identity(source)] + alias, key=lambda each: each[1]["input"]["path"] != str(source))
        paths = (batch.folder / f"{name}{batch.suffix}" for name in _names(source))
        candidates = itertools.chain(own, ((path, None) for path in paths if _occupant(path)[0]))
        output, record = next(each for each in candidates if str(each[0]).casefold() not in taken)
        taken.add(str(output).casefold())
        page = _page(options, output)
        current = record is not None and not batch.overwrite and _is_current(record, source, options, page)
        items.append(Item(source, options, output, page, record if current else None))
    return items
