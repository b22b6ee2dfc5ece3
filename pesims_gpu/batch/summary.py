"""A batch's summary, as JSON and CSV. docs/batch.md describes the fields."""

from __future__ import annotations

import contextlib
import csv
import io
import json
import time
from pathlib import Path
from typing import Any

from ..errors import OutputError
from ..files import fingerprint
from ..io import atomic
from ..options import is_number
from .items import Item

FORMAT, VERSION = "pesims-gpu batch summary", 1
COLUMNS = ("input", "status", "output", "error", "seconds", "warnings", "settings")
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
            "warnings": " | ".join(f"{each['code']}: {each['message']}; {each['remedy']}" for each in row["warnings"]),
            "settings": json.dumps(row["settings"], ensure_ascii=False),
        }
        table.writerow(_as_text(cell) if isinstance(cell, str) else cell for cell in map(cells.get, COLUMNS))
    # Excel needs the mark to read anything beyond ASCII.
    return text.getvalue().encode("utf-8" if text.getvalue().isascii() else "utf-8-sig", "backslashreplace")


class Summary:
    """One row per input that was ever sent to the folder. A new row replaces that input's old one."""

    def __init__(self, folder: Path, scratch: Path) -> None:
        self._folder, self._scratch, self._saved = folder, scratch, time.monotonic()
        self._rows: dict[str, dict[str, Any]] = {}
        path = folder / "summary.json"
        with contextlib.suppress(FileNotFoundError, json.JSONDecodeError, UnicodeDecodeError), atomic.writing(path):
            stored = json.loads(path.read_bytes()) if path.exists() else None
            if stored is not None and (not isinstance(stored, dict) or stored.get("format") != FORMAT):
                raise OutputError(f"{path} is not a batch's summary, and will not be replaced; choose another folder")
            if stored is not None and stored["version"] != VERSION:
                raise OutputError(
                    f"{path} has version {stored['version']}; upgrade pesims-gpu, or choose another folder"
                )
            self._rows = {row["input"]: row for row in stored["inputs"]} if stored else {}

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
        }
        if time.monotonic() - self._saved > SAVE_INTERVAL_S:
            with contextlib.suppress(OutputError):  # the disk may have room again by the end
                self.save()

    def save(self) -> None:
        self._saved, rows = time.monotonic(), list(self._rows.values())
        document = json.dumps({"format": FORMAT, "version": VERSION, "inputs": rows}, indent=1)
        atomic.write_bytes(self._folder / "summary.json", document.encode(), scratch=self._scratch)
        atomic.write_bytes(self._folder / "summary.csv", _csv(rows), scratch=self._scratch)
