"""What the names of a series of files say: which belong together, and along which axes their numbers count."""

from __future__ import annotations

import collections
import re
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ...arrays import FEWEST_GUESSED
from ...errors import InputError
from ...vocabulary.axis_words import letter_of
from ..assembly import Block, whole_block

_NUMBER = re.compile(r"(-?\d+(?:\.\d+)?)")
#: Where Micro-Manager 1.4 and MetaMorph put a channel's name.
_CHANNEL_NAMES = (re.compile(r"(img_\d{9}_)(.+)(_\d{3})$"), re.compile(r"(.*_w\d)(.*?)((?:_s\d+)?(?:_t\d+)?)$"))
_CLOCK = re.compile(
    r"(?<!\d)(?:(20\d\d)[-_.]?(\d\d)[-_.]?(\d\d)[-_ Tt]*)?"  # the date, if any
    r"([01]\d|2[0-3])([-_.:h]?)([0-5]\d)[-_.:m]?([0-5]\d)(?:s?[-_.]?(\d{3}|\d{6}))?(?!\d)"
)
#: Frames that are named by the time belong to several recordings if a pause is this many times the usual one.
PAUSE = 10


def natural_order(path: Path) -> list[tuple[str, int]]:
    parts = re.split(r"(\d+)", str(path).lower())
    return list(zip(parts[::2], [*map(int, parts[1::2]), -1], strict=True))


def _channel(path: Path) -> str | None:
    return next((found[2] for pattern in _CHANNEL_NAMES if (found := pattern.match(path.stem))), None)


def _plain_names(files: list[Path], root: Path) -> list[str]:
    """Without extensions, and with words and numbers in place of the makers' own forms."""
    channels, names = list(dict.fromkeys(map(_channel, files))), []
    for path in files:
        stem, folder = path.stem, "/".join(path.parent.relative_to(root).parts)
        if found := _CHANNEL_NAMES[0].match(stem):
            stem = f"img_t{found[1][4:]}c{channels.index(found[2])}_z{found[3][1:]}"
        elif found := _CHANNEL_NAMES[1].match(stem):
            stem = found[1] + found[3]
        names.append(f"{folder}/{stem}".lower())
    return names


def _root(files: list[Path]) -> Path:
    return next(folder for folder in files[0].parents if all(each.is_relative_to(folder) for each in files))


def series_in(files: Iterable[Path]) -> list[list[Path]]:
    """Grouped by their names without the numbers, the largest group first."""
    files, groups = sorted(files, key=natural_order), collections.defaultdict(list)
    for path, name in zip(files, _plain_names(files, _root(files)) if files else (), strict=True):
        groups[_NUMBER.sub("#", name), path.suffix.lower()].append(path)
    if len(groups) == len(files) >= FEWEST_GUESSED and len({suffix for _, suffix in groups}) == 1:  # a, b, c, ...
        return [files]
    return sorted(groups.values(), key=len, reverse=True)


@dataclass(frozen=True)
class _Column:
    """One number of the names, with the word before it."""

    word: str
    values: np.ndarray

    @property
    def letter(self) -> str:
        return letter_of(self.word).replace("S", "?")


def _times(names: list[str]) -> tuple[list[str], _Column | None]:
    """The names without their time of day, and that time in seconds, if it explains them better than counting."""
    found = [_CLOCK.search(name) for name in names]
    clocks = [each for each in found if each is not None]
    if len(clocks) < len(names) or len({each[0] for each in clocks}) == 1:
        return names, None
    dates = sorted({each.group(1, 2, 3) for each in clocks})
    parts = [(dates.index(c.group(1, 2, 3)), int(c[4]), int(c[6]), float(f"{c[7]}.{c[8] or 0}")) for c in clocks]
    if not (clocks[0][1] or clocks[0][5] or any(hour for _, hour, _, _ in parts)):  # 000041 is a counter
        return names, None
    return [_CLOCK.sub("", name, 1) for name in names], _Column("clock", np.array(parts) @ (86400, 3600, 60, 1))


def _columns(names: list[str]) -> list[_Column] | None:
    """Those that vary. None if the names differ in more than their numbers."""
    names, clock = _times(names)
    parts = [_NUMBER.split(name) for name in names]
    if len({tuple(each[::2]) for each in parts}) > 1:
        return None
    columns = [clock] if clock else []
    for i in range(1, len(parts[0]), 2):
        texts = [each[i] for each in parts]
        values = np.array(texts, float)
        if all(text.startswith("-") for text in texts):  # a dash, not a sign
            values = -values
        if np.ptp(values):
            columns.append(_Column(re.split(r"[^a-z]", parts[0][i - 1].rstrip("_-=. "))[-1], values))
    return columns


def _independent(columns: list[_Column], count: int) -> list[_Column]:
    """Without running numbers, time stamps and repetitions of what other columns say."""

    def distinct(some: list[_Column]) -> int:
        return len({*zip(*(each.values for each in some), strict=True)})

    unnamed_first = sorted(columns, key=lambda each: (each.letter != "?", each.word != "clock", -len(set(each.values))))
    for column in unnamed_first:
        alone = sum(each.letter == column.letter for each in columns) == 1
        if column.letter in "PC" and alone and len(set(column.values)) < count:  # it parts the specimens
            continue
        if (rest := [each for each in columns if each is not column]) and distinct(rest) == distinct(columns):
            columns = rest
    # A running number beside, say, the position: it counts anew within each of those.
    for column in columns:
        if len(set(column.values)) == count and (rest := [each for each in columns if each is not column]):
            seen, within = collections.Counter[tuple[float, ...]](), np.zeros(count)
            for index in np.argsort(column.values):
                within[index] = seen[key := tuple(each.values[index] for each in rest)]
                seen[key] += 1
            return [*rest, _Column("", within)]
    return columns


def _require_unbroken(name: str, column: _Column, example: Path, join: bool | None) -> None:
    values = np.unique(column.values)
    steps = np.diff(values)
    if len(steps) < 2 or column.letter in "PC":
        return
    usual, widest = np.median(steps) if len(steps) > 2 else steps.min(), int(steps.argmax())
    regular = (
        column.word != "clock" and 2 * (abs(steps / usual - 1) < 0.15).sum() >= len(steps) and steps.min() > 0.8 * usual
    )
    if regular and 1.8 * usual < steps[widest] < PAUSE * usual:
        missing = values[widest] + usual
        raise InputError(f"frame {missing:.10g} is missing from the files like {example.name} in {name}; restore it")
    if steps[widest] >= PAUSE * max(usual, column.word == "clock") and not join:
        raise InputError(
            f"the files like {example.name} in {name} break off after the first {widest + 1}, so frames are missing "
            "or they are several recordings; choose one with a glob, or give --join to take them all"
        )


def arrange(name: str, files: list[Path], join: bool | None) -> tuple[Block, str | None]:
    """The axes that the names count along, and the question to ask if they could also be read otherwise."""
    columns = _columns(_plain_names(files, _root(files)))
    if not columns:
        return Block("?", (len(files),), list(range(len(files))), ()), None
    columns = _independent(columns, len(files))
    for column in columns:
        _require_unbroken(name, column, files[0], join)
    # A scan has its x and y in the names. Beside another counter, they are those of the stage.
    grid = [each for each in columns if each.letter in "YX"]
    if grid:
        places = np.unique([each.values for each in grid], axis=1, return_inverse=True)[1].ravel()
        if len(grid) > 1:
            whole_block(name, "??", list(zip(*(each.values.tolist() for each in grid), strict=True)))
        columns = [each for each in columns if each.letter not in "YX"]
        columns.insert(0, _Column("position" if any(each.letter in "?TZIH" for each in columns) else "", places))
    letters = [each.letter for each in columns]
    if len(columns) == 1 and (letters[0] != "P" or columns[0].word in ("p", "m", "acq", "run", "rec", "exp", "trial")):
        letters = ["?"]  # whatever it is called, the one number counts the patterns
    letters = [letter if letter not in letters[:index] else "?" for index, letter in enumerate(letters)]
    block = whole_block(name, "".join(letters), list(zip(*(each.values.tolist() for each in columns), strict=True)))
    unexplained = [i for i, letter in enumerate(block.axes) if letter == "?"]
    if len(unexplained) < 2 and not (join and len(block.axes) > 1 and block.axes[0] in "?P"):
        return block, None
    if join:  # the slowest axis goes on where it left off
        order = np.lexsort([each.values for each in columns[::-1]]).tolist()
        if len(block.axes) == 2 or len(columns) == 2:
            return Block("?", (len(files),), order, ()), None
        return Block(
            "?" + block.axes[2:], (block.shape[0] * block.shape[1], *block.shape[2:]), block.picks, block.warnings
        ), None
    question = (
        f"the names like {files[0].name} in {name} count along two axes ({' x '.join(map(str, block.shape))}); "
        "give --join if they are one recording, or --no-join for an image from each value of the first number"
    )
    axes = block.axes if "P" in block.axes else block.axes.replace("?", "P", 1)
    return Block(axes, block.shape, block.picks, block.warnings), question if join is None else None


def has_named_axes(files: list[Path]) -> bool:
    """As in MetaMorph's run_w1GFP_s2_t3.stk, where each file is a stack and the names say what lies between them."""
    columns = _columns(_plain_names(files, _root(files))) or []
    return bool(columns) and all(each.word in ("w", "s", "t") for each in columns)


def channel_names(files: list[Path]) -> tuple[str, ...]:
    return tuple(name for name in dict.fromkeys(map(_channel, files)) if name)
