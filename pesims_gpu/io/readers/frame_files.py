"""A folder or glob with one file per frame, or per part of a recording."""

from __future__ import annotations

import dataclasses
import itertools
from collections.abc import Callable, Iterable
from contextlib import ExitStack
from pathlib import Path
from typing import Any

from ...arrays import FEWEST_GUESSED
from ...errors import InputError
from ...result import DataWarning
from ..assembly import joined_or_apart, left_out, require_one_calibration
from ..dataset import Dataset, reading
from ..lazy import Stacked
from . import Wanted, file_names

Opener = Callable[[Path, Wanted, ExitStack], Dataset]
#: A file this many times the size of a frame's is a stack of its own.
STACK_SIZE = 3.5


class _Member:
    """One file of a series, which is open only while it is read."""

    def __init__(self, path: Path, first: Dataset, wanted: Wanted, open_file: Opener) -> None:
        self._path, self._first, self._wanted, self._open = path, first, wanted, open_file

    def __getitem__(self, key: Any) -> Any:
        first = self._first
        with reading(self._path), ExitStack() as opened:
            other = self._open(self._path, self._wanted, opened)
            if (other.shape, other.dtype) != (first.shape, first.dtype):
                raise InputError(
                    f"{self._path} is {other.shape} {other.dtype} but {Path(first.name).name} is {first.shape} "
                    f"{first.dtype}; all frames must match, so move stray files away"
                )
            require_one_calibration(self._path.parent, [first, other], "choose like files with a glob")
            return other[key]


def _others(name: str, groups: list[list[Path]], first: Dataset) -> tuple[DataWarning, ...]:
    """Whatever could be an acquisition of its own is never passed over in silence."""
    files, least = groups[0], STACK_SIZE * first.dtype.itemsize * first.sizes["Y"] * first.sizes["X"]
    least = max(least, 2 * files[0].stat().st_size)
    for group in groups[1:]:
        if 2 * len(group) > len(files) or group[0].stat().st_size > least:
            raise InputError(
                f"{name} holds several series, such as {files[0].name} and {group[0].name}; choose one with a glob"
            )
    return tuple(
        left_out(f"{len(group)} files like {group[0].name} in {name} are left out", "a glob chooses among them")
        for group in groups[1:]
        if len(group) >= FEWEST_GUESSED
    )


def _stacks(name: str, groups: list[list[Path]], opened: Callable[[Path], Dataset], join: bool | None) -> Dataset:
    """Files that are stacks themselves. A single picture counts only if its name goes on from the first one's."""
    paths = sorted(itertools.chain(*groups), key=lambda path: file_names.natural_order(path.with_suffix("")))
    start = min((path.stem for path in groups[0]), key=len).rstrip("0123456789")
    parts = [
        each
        for path in paths
        if (each := opened(path)).axes not in ("YX", "YXS")
        or (path.stem.startswith(start) and path.stem[-1].isdigit() and path.suffix == groups[0][0].suffix)
    ]
    if len(parts) == 1:
        return parts[0]
    cure = "name one, or give the folder to `pesims batch`"
    return joined_or_apart(name, parts, join, f"{len(parts)} separate stacks", cure)


def read(name: str, candidates: Iterable[Path], wanted: Wanted, resources: ExitStack, open_file: Opener) -> Dataset:
    """`candidates` are files that `open_file` can read, one for each set of companions."""
    if not (groups := file_names.series_in(candidates)):
        raise InputError(f"{name} holds no image files, so it is not a stack of patterns")

    def opened(path: Path) -> Dataset:
        with reading(path):
            return open_file(path, wanted, resources)

    files, first = groups[0], opened(groups[0][0])
    if len(groups) == len(files) == 1:
        return first
    if first.axes not in ("YX", "YXS"):
        named = len(groups) == 1 and file_names.has_named_axes(files)
        if wanted.join or not named:
            return _stacks(name, groups, opened, wanted.join)
    warnings = _others(name, groups, first)
    if len(files) == 1:
        return first
    block, question = file_names.arrange(name, files, wanted.join)
    array = Stacked(block.shape, first, lambda index: _Member(files[block.picks[index]], first, wanted, open_file))
    channels = file_names.channel_names(files) or first.metadata.channel_names
    metadata = dataclasses.replace(
        first.metadata, origin=f"{first.metadata.origin} of {files[0].name}", channel_names=channels
    )
    if "C" in block.axes:  # the first file speaks for its own channel alone
        metadata = dataclasses.replace(metadata, wavelength_nm=(), excitation_nm=())
    warnings += first.warnings + block.warnings
    kind = f"{len(files)} {first.format} files"
    return Dataset(name, kind, block.axes + first._stated, array, metadata, resources, warnings, question)
