"""Job files: a batch's inputs and options in TOML. docs/batch.md describes them."""

from __future__ import annotations

import codecs
import json
import re
import tomllib
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from ..errors import SettingsError, with_flags
from ..settings import suggestion
from ..vocabulary.options import OPTIONS, is_number

VERSION = 1
#: Every spelling of an option: its Python name, and its flag without the dashes in front.
_KEYS = {key: option for option in OPTIONS.values() for key in (option.flag[2:].replace("-", "_"), option.name)}
_TAKE_LISTS = ("wavelength_nm", "excitation_nm", "save")


@dataclass(frozen=True)
class JobFile:
    """Paths are relative to the job file. `inputs` pairs each path or glob with its overrides."""

    output: Path | None = None
    defaults: dict[str, Any] = field(default_factory=dict)
    inputs: list[tuple[Path, dict[str, Any]]] = field(default_factory=list)


def _decoded(content: bytes) -> str:
    """As editors save it: with or without a byte-order mark, in UTF-8, UTF-16 or UTF-32, with any line ends."""
    if content.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        encoding = "utf-32"
    elif content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        encoding = "utf-16"
    elif b"\0" in content[:2]:
        encoding = "utf-16-be" if content[0] == 0 else "utf-16-le"
    else:
        encoding = "utf-8-sig"
    try:
        return re.sub(r"\r\n?", "\n", content.decode(encoding)).rstrip("\x1a")
    except UnicodeDecodeError as error:
        line = content[: error.start].count(b"\n") + 1
        raise SettingsError(f"line {line} is not in UTF-8 or UTF-16; save the file as UTF-8") from None


def _path(value: object, folder: Path, where: str) -> Path:
    if not isinstance(value, str) or not value.strip():
        raise SettingsError(f"{where} is {value!r}; give a path in quotes")
    if not value.isprintable() and any(ord(letter) < 32 for letter in value):
        raise SettingsError(f"{where} is {value!r}, where a backslash was read as an escape; use / or 'single quotes'")
    path = folder / Path(value).expanduser()
    return path if path.exists() else folder / Path(value.replace("\\", "/")).expanduser()


def _value(name: str, value: Any, folder: Path, where: str) -> Any:
    option = OPTIONS[name]
    if name == "skip_frames" and isinstance(value, list):
        value = ",".join(map(str, value))
    if isinstance(value, bool):
        fits = option.kind is bool or name in ("save", "report")
    elif isinstance(value, list):
        fits = name in _TAKE_LISTS
    elif option.kind is str:
        fits = isinstance(value, str) or (isinstance(value, int | float) and (name == "offset" or not option.is_path))
    else:
        fits = isinstance(value, (int | float) if option.kind is float else option.kind)
    if not fits:
        expected = {
            float: "a number without quotes",
            int: "a whole number",
            bool: "true or false",
            str: "text in quotes",
        }
        raise SettingsError(f"{where} is {value!r}; give {expected[option.kind]}")
    if option.is_path and not (name == "offset" and is_number(value)):
        return str(_path(value, folder, where))
    return str(value) if option.kind is str and type(value) in (int, float) else value


def _options(table: object, folder: Path, where: str, also: tuple[str, ...] = ()) -> dict[str, Any]:
    if not isinstance(table, dict):
        raise SettingsError(f"{where} must be a table of options")
    options = {}
    for key, value in table.items():
        if key in also:
            continue
        if (option := _KEYS.get(key.replace("-", "_"))) is None:
            raise SettingsError(f"{where} has the unknown key {key!r}; {suggestion(key, (*_KEYS, *also))}")
        if option.name in options:
            raise SettingsError(f"{where} sets {option.flag[2:]} twice; keep one")
        options[option.name] = _value(option.name, value, folder, f"{key} in {where}")
    return options


def _parse(content: bytes, folder: Path) -> JobFile:
    try:
        document = tomllib.loads(_decoded(content))
    except tomllib.TOMLDecodeError as error:
        hints = {"\\": "put paths with backslashes in 'single quotes'", "\xa0": "retype its non-breaking spaces"}
        hints |= dict.fromkeys("“”", 'retype its curly quotes as "')
        hint = next((cure for letter, cure in hints.items() if letter in _decoded(content)), "correct that line")
        raise SettingsError(f"it is not valid TOML ({error}); {hint}") from None
    for key in document.keys() - {"version", "output", "defaults", "input"}:
        cure = (
            "put it under [defaults]"
            if key.replace("-", "_") in _KEYS
            else suggestion(key, ("version", "output", "defaults", "input"))
        )
        raise SettingsError(f"the key {key!r} is unknown at the top; {cure}")
    if "version" not in document:
        raise SettingsError(f"it has no version; start it with the line: version = {VERSION}")
    if type(document["version"]) is not int:
        raise SettingsError(f"its version is {document['version']!r}; write it without quotes: version = {VERSION}")
    if document["version"] != VERSION:
        raise SettingsError(
            f"it has version {document['version']!r}, but this release reads version {VERSION}; upgrade pesims-gpu"
        )
    entries = document.get("input", [])
    if not isinstance(entries, list):
        raise SettingsError("each input needs double brackets: [[input]]")
    inputs = []
    for number, entry in enumerate(entries, 1):
        overrides = _options(entry, folder, f"input {number}", also=("path",))
        inputs.append((_path(entry.get("path"), folder, f"the path of input {number}"), overrides))
    output = _path(document["output"], folder, "the output") if "output" in document else None
    return JobFile(output, _options(document.get("defaults", {}), folder, "[defaults]"), inputs)


def load(path: Path) -> JobFile:
    try:
        return _parse(path.read_bytes(), path.absolute().parent)
    except OSError as error:
        raise SettingsError(f"the job file {path} cannot be read ({error.strerror}); check the path") from None
    except SettingsError as error:
        raise SettingsError(f"{path}: {with_flags(error)}") from None


def _toml(value: Any) -> str:
    return json.dumps(value, ensure_ascii=False).replace("\x7f", "\\u007f")  # JSON's simple values are TOML's too


def dumps(source: Path, options: dict[str, Any], output: str) -> str:
    """A job file for one input."""
    keys = {name: option.flag[2:].replace("-", "_") for name, option in OPTIONS.items()}
    defaults = "".join(f"{keys[name]} = {_toml(value)}\n" for name, value in options.items())
    head = f"version = {VERSION}\noutput = {_toml(output)}\n"
    return f"{head}\n[defaults]\n{defaults}\n[[input]]\npath = {_toml(str(source))}\n"
