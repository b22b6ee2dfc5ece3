"""A batch's summary, as JSON and CSV. docs/batch.md describes the fields."""

from __future__ import annotations

import contextlib
import csv
import io
import itertools
import json
import logging
import os
import time
from pathlib import Path
from typing import Any

from .. import atomic
from ..errors import OutputError, with_flags
from ..result import warning_text
from ..series import fingerprint, learnt
from ..vocabulary.options import is_number
from .items import Item, identity

log = logging.getLogger(__name__)

FORMAT, VERSION = "pesims-gpu batch summary", 1
#: A table is known as ours by its first columns, which every release has written.
FIRST_COLUMNS = "input", "status", "output", "error", "seconds", "warnings", "settings"
HEALTH = tuple(learnt.health({}))
COLUMNS = FIRST_COLUMNS + HEALTH
#: While a batch runs, the files are brought up to date at most this often.
SAVE_INTERVAL_S = 5.0


def _as_text(text: str) -> str:
    """A spreadsheet would run a cell that starts like a formula, and convert one that looks like a number."""
    return (
        f"'{text}"
        if text.lstrip().startswith(("=", "+", "-", "@")) or text[:1] in ("\t", "\r") or is_number(text)
        else text
    )


def _csv(rows: list[dict[str, Any]]) -> bytes:
    text = io.StringIO()
    table = csv.writer(text)
    table.writerow(COLUMNS)
    for row in rows:
        cells = row | {
            "warnings": " | ".join(f"{each['code']}: {warning_text(each)}" for each in row["warnings"]),
            "settings": json.dumps(row["settings"], ensure_ascii=False),
        }
        for name in HEALTH:
            values = [each.get(name) for each in row.get("health", ())]
            is_several = len(values) > 1 and any(each is not None for each in values)
            cells[name] = (
                " | ".join("" if each is None else str(each) for each in values)
                if is_several
                else next(iter(values), None)
            )
        table.writerow(_as_text(cell) if isinstance(cell, str) else cell for cell in map(cells.get, COLUMNS))
    # Excel needs the mark to read anything beyond ASCII.
    return text.getvalue().encode("utf-8" if text.getvalue().isascii() else "utf-8-sig", "backslashreplace")


def _is_free(path: Path, mark: bytes) -> bool:
    """Whether a name holds nothing, or a summary. One that is locked against reading is judged when it is not."""
    if not os.path.lexists(path):
        return True
    if not path.is_file():
        return False
    with path.open("rb") as file:
        return mark in file.read(200).replace(b";", b",")


def _own_name(folder: Path, suffix: str) -> Path:
    """The usual name, unless someone else's file has it."""
    names = ("summary", *(f"pesims-summary{number or ''}" for number in range(99)))
    mark = FORMAT if suffix == ".json" else ",".join(FIRST_COLUMNS)
    paths = [folder / f"{name}{suffix}" for name in names]
    ours = (path for path in paths[:3] if path.exists() and _is_free(path, mark.encode()))
    return next(itertools.chain(ours, (path for path in paths if _is_free(path, mark.encode()))))


class Summary:
    """One row per input that was ever sent to the folder. A new row replaces that input's old one.

    Changes are kept until they have been saved, so a full disk loses none. Save only while holding the folder's lock.
    """

    def __init__(self, folder: Path) -> None:
        self._folder, self._saved = folder, time.monotonic()
        self._rows: dict[str, dict[str, Any]] = {}
        self._passed_over: dict[str, str] = {}
        self._parts: set[str] = set()
        self._complaint = ""
        #: Whether the files are behind, and where the table was last written.
        self.behind, self.table = False, folder / "summary.csv"

    def _stored(self) -> tuple[Path, dict[str, Any]]:
        with atomic.writing(self._folder / "summary.json"):
            path = _own_name(self._folder, ".json")
            try:
                stored = json.loads(path.read_bytes())
            except (FileNotFoundError, ValueError):
                return path, {"inputs": []}
        if stored["version"] != VERSION:
            raise OutputError(f"{path} has version {stored['version']}; upgrade pesims-gpu, or choose another folder")
        return path, stored

    def require_readable(self) -> None:
        self._stored()

    def pass_over(self, files: dict[Path, str]) -> dict[Path, str]:
        """Returns those that are news."""
        news = {path: reason for path, reason in files.items() if self._passed_over.get(str(path)) != reason}
        self._passed_over = {str(path): reason for path, reason in files.items()}
        self.behind |= bool(news)
        return news

    def add(
        self,
        item: Item,
        status: str,
        record: dict[str, Any] | None = None,
        error: str | None = None,
        seconds: float | None = None,
    ) -> None:
        settings = {name: fingerprint.describe(value) for name, value in item.options.items()}
        if record is not None:
            channels = [each["optics"] | each["regularizers"] for each in record["channels"]]
            settings |= record["settings"] | {"channels": channels}
            seconds = sum(record["seconds"].values())
        self._rows[str(item.source)] = {
            "input": str(item.source),
            "status": status,
            "output": str(item.output) if record else None,
            "error": error,
            "seconds": seconds and round(seconds, 3),
            "warnings": record["warnings"] if record else [],
            "settings": settings,
            "health": list(map(learnt.health, record["channels"])) if record else [],
        }
        self._parts |= {str(item.source), *map(str, fingerprint.members(item.source))}
        self.behind = True

    def save_now_and_then(self, scratch: Path) -> None:
        if time.monotonic() - self._saved > SAVE_INTERVAL_S:
            with contextlib.suppress(OutputError):  # the disk may have room again by the end
                self.save(scratch)

    def _merged(self, stored: dict[str, Any]) -> tuple[list[dict[str, Any]], dict[str, str]]:
        """What has since turned out to be a part of another input, or to be none, loses its row."""
        settled = self._parts | set(self._passed_over)
        fresh = {identity(Path(name)): row for name, row in self._rows.items()}
        rows = {}
        for row in stored["inputs"]:
            if (key := identity(Path(row["input"]))) in fresh or row["output"] or row["input"] not in settled:
                rows[key] = row
        earlier = {each["input"]: each["reason"] for each in stored.get("passed_over", ())}
        passed_over = {
            name: reason for name, reason in earlier.items() if name not in self._parts and Path(name).exists()
        }
        return list((rows | fresh).values()), passed_over | self._passed_over

    def save(self, scratch: Path) -> None:
        self._saved, (path, stored) = time.monotonic(), self._stored()
        rows, passed_over = self._merged(stored)
        listed = [{"input": name, "reason": reason} for name, reason in passed_over.items()]
        document = {"format": FORMAT, "version": VERSION, "inputs": rows, "passed_over": listed}
        atomic.write_bytes(path, json.dumps(document, indent=1).encode(), scratch=scratch)
        self._rows, self._parts = {}, set()
        blank = {"status": "passed over", "warnings": [], "settings": {}}
        rows += [blank | {"input": name, "error": reason} for name, reason in passed_over.items()]
        try:
            with atomic.writing(self.table):
                self.table = _own_name(self._folder, ".csv")
            atomic.write_bytes(self.table, _csv(rows), scratch=scratch)
        except OutputError as error:  # a spreadsheet holds it open, as a rule
            if self._complaint != (complaint := with_flags(error)):
                log.warning("%s; %s is up to date", complaint, path.name)
            self._complaint = complaint
        else:
            self.behind, self._complaint = False, ""
