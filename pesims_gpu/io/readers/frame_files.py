"""A folder or glob with one file per frame."""

from __future__ import annotations

import collections
import dataclasses
import itertools
import re
from collections.abc import Iterable, Sequence
from contextlib import ExitStack
from pathlib import Path

import numpy as np

from ...errors import InputError
from ..dataset import Dataset, Pages, reading
from . import tiff

TIFF_SUFFIXES = (".tif", ".tiff", ".btf", ".tf8", ".tf2")
PICTURE_SUFFIXES = (".png", ".bmp", ".pgm", ".jpg", ".jpeg")
_NUMBER = re.compile(r"(\d+)")
_AXIS_WORDS = {
    **dict.fromkeys(("t", "time"), "T"), **dict.fromkeys(("z", "slice"), "Z"),
    **dict.fromkeys(("c", "ch", "channel", "w"), "C"), **dict.fromkeys(("pos", "position"), "P"),
}  # fmt: skip


def natural_order(path: Path) -> list[tuple[str, int]]:
    parts = _NUMBER.split(str(path).lower())
    return list(zip(parts[::2], [*map(int, parts[1::2]), -1], strict=True))


def read_picture(path: Path, part: str | None, resources: ExitStack) -> Dataset:
    if path.suffix.lower() in TIFF_SUFFIXES:
        return tiff.read(path, part, resources)
    import PIL.Image

    with PIL.Image.open(path) as picture:
        array = np.asarray(picture.convert("RGB") if picture.mode in ("P", "LA") else picture)
    return Dataset(str(path), path.suffix[1:].upper(), "YXS"[: array.ndim], array)


def series_in(files: Iterable[Path]) -> list[list[Path]]:
    """The pictures among some files, grouped by their names without the numbers, the largest group first."""
    groups = collections.defaultdict(list)
    for path in sorted(files, key=natural_order):
        if path.suffix.lower() in TIFF_SUFFIXES + PICTURE_SUFFIXES and not path.name.startswith(".") and path.is_file():
            groups[_NUMBER.sub("#", str(path).lower())].append(path)
    if all(len(group) == 1 for group in groups.values()) and groups:  # named a, b, c, ...
        return [[path for (path,) in groups.values()]]
    return sorted(groups.values(), key=len, reverse=True)


def _require_unbroken(name: str, numbers: Sequence[int], example: Path) -> None:
    steps = [b - a for a, b in itertools.pairwise(numbers)]
    step = min(steps, default=0)
    regular = step > 0 and 2 * steps.count(step) >= len(steps)  # time stamps are not
    for number, gap in zip(numbers, steps, strict=False):
        if regular and gap >= 2 * step:
            raise InputError(
                f"frame {number + step} is missing from the files like {example.name} in {name}; restore it"
            )


def _leading_axes(name: str, files: list[Path]) -> dict[str, int]:
    """The axes that the numbers in the names count along. Those that no word names make one axis together."""
    parts = [_NUMBER.split(str(path)) for path in files]
    if len({len(each) for each in parts}) > 1:
        return {"?": len(files)}
    columns = {i: sorted({int(each[i]) for each in parts}) for i in range(1, len(parts[0]), 2)}
    columns = {i: values for i, values in columns.items() if len(values) > 1}
    if counter := next((values for values in columns.values() if len(values) == len(files)), None):
        _require_unbroken(name, counter, files[0])
        return {"?": len(files)}
    present = {tuple(int(each[i]) for i in columns) for each in parts}
    for values in columns.values():
        _require_unbroken(name, values, files[0])
    if absent := next((index for index in itertools.product(*columns.values()) if index not in present), None):
        raise InputError(f"the file numbered {absent} is missing from those like {files[0].name} in {name}; restore it")
    letters = [_AXIS_WORDS.get(re.split(r"[^a-z]", parts[0][i - 1].lower().rstrip("_-= "))[-1], "?") for i in columns]
    if len(set(letters)) < max(len(letters), 1) or len(present) < len(files):
        return {"?": len(files)}
    return {letter: len(values) for letter, values in zip(letters, columns.values(), strict=True)}


def read(name: str, candidates: Iterable[Path], part: str | None, resources: ExitStack) -> Dataset:
    groups = series_in(candidates)
    if not groups:
        raise InputError(f"{name} holds no image files, so it is not a stack of patterns")
    files = groups[0]
    with reading(files[0]):
        first = read_picture(files[0], part, resources)
    if len(groups) > 1 and 2 * len(groups[1]) > len(files):
        raise InputError(
            f"{name} holds several series, such as {files[0].name} and {groups[1][0].name}; choose one with a glob"
        )
    if first.axes not in ("YX", "YXS"):
        if len(files) == 1 or set(files) <= set(tiff.companions(files[0])):
            return first
        raise InputError(f"{name} holds {len(files)} separate stacks; name one, or give the folder to `pesims batch`")

    def frame(index: int) -> np.ndarray:
        with reading(files[index]), ExitStack() as opened:
            other = read_picture(files[index], part, opened)
            if (other.shape, other.dtype) != (first.shape, first.dtype):
                raise InputError(
                    f"{files[index]} is {other.shape} {other.dtype} but {files[0].name} is {first.shape} "
                    f"{first.dtype}; "
                    "all frames must match, so move stray files away"
                )
            return other[...]

    leading = _leading_axes(name, files)
    array = Pages(tuple(leading.values()), first.shape, first.dtype, frame)
    metadata = dataclasses.replace(first.metadata, origin=f"{first.metadata.origin} of {files[0].name}")
    return Dataset(
        name, f"{len(files)} {first.format} files", "".join(leading) + first.axes, array, metadata, resources
    )
