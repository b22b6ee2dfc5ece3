"""Putting an acquisition together from its frames or parts, and telling one that was stopped from one with holes."""

from __future__ import annotations

import bisect
import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..errors import InputError
from ..result import DataWarning
from .dataset import AXIS_NAMES, Dataset
from .lazy import Joined, Part, Stacked

Index = tuple[int, ...]


def stopped_early(name: object, what: str) -> DataWarning:
    return DataWarning("stopped-early", f"{name} was stopped early: {what}", "check that it ran as long as you meant")


def left_out(message: str, remedy: str) -> DataWarning:
    return DataWarning("left-out", message, remedy)


@dataclass(frozen=True)
class Block:
    """The frames that fill a whole grid. `picks` says which of those given lies at each place, in C order."""

    axes: str
    shape: Index
    picks: list[int]
    warnings: tuple[DataWarning, ...]


def _is_a_beginning(indices: np.ndarray, shape: np.ndarray) -> bool:
    """Whether they are the first so many of the grid, in some order of its axes."""
    return any(
        np.ravel_multi_index(tuple(indices.T[list(order)]), tuple(shape[list(order)])).max() == len(indices) - 1
        for order in itertools.permutations(range(len(shape)))
    )


def whole_block(name: object, axes: str, places: Sequence[Index], declared: int = 0) -> Block:
    """`places` are the frames' indices along `axes`. Axes with one entry are dropped.

    An acquisition that was stopped lacks only the end of one axis's last entry, which is then left out. Any other
    gap is an error. `declared` is the number of frames that was planned.
    """
    if len(set(places)) < len(places):
        raise InputError(f"{name} holds several recordings of the same frames; move all but one away, or give a glob")
    columns = [np.unique(column, return_inverse=True) for column in np.reshape(places, (len(places), len(axes))).T]
    varying = [i for i, (values, _) in enumerate(columns) if len(values) > 1]
    indices = np.array([columns[i][1] for i in varying], int).reshape(len(varying), len(places)).T
    letters, shape = "".join(axes[i] for i in varying), np.array([len(columns[i][0]) for i in varying], int)
    kept = np.ones(len(places), bool)
    if len(places) < math.prod(shape.tolist()):
        options = []
        for axis, last in enumerate((indices == shape - 1).T):
            others = np.delete(shape, axis)
            if (~last).sum() == others.prod() * (shape[axis] - 1) and _is_a_beginning(
                np.delete(indices[last], axis, 1), others
            ):
                options.append((int(last.sum()), axis))
        if not options:
            present = set(map(tuple, indices.tolist()))
            gap = next(index for index in np.ndindex(*shape) if index not in present)
            words = (
                f"{AXIS_NAMES.get(a, 'number')} {columns[i][0][n]:g}"
                for a, i, n in zip(letters, varying, gap, strict=True)
            )
            raise InputError(
                f"the frame of {name} at {', '.join(words)} is missing; copy it again, with all of its files"
            )
        axis = min(options)[1]
        kept = indices[:, axis] < shape[axis] - 1
        shape[axis] -= 1
    picks = np.flatnonzero(kept)[np.lexsort(indices[kept].T[::-1])].tolist() if varying else [0]
    what = f"it holds {len(places)}{f' of {declared}' * (declared > len(places))} frames"
    what += f", and the last {len(places) - len(picks)} are left out because their set is not whole" * (not kept.all())
    warnings = (stopped_early(name, what),) * (len(picks) < max(declared, len(places)))
    long = [(letter, n) for letter, n in zip(letters, shape.tolist(), strict=True) if n > 1]
    return Block("".join(letter for letter, _ in long), tuple(n for _, n in long), picks, warnings)


def require_one_calibration(name: object, parts: Sequence[Dataset], cure: str) -> None:
    for what, attribute in (("pixel sizes in nm", "pixel_size_nm"), ("NAs", "na"), ("wavelengths", "wavelength_nm")):
        stated = [getattr(each.metadata, attribute) for each in parts]
        values = list(
            dict.fromkeys(each for each in stated if (all(each) and each if isinstance(each, tuple) else each))
        )
        if len({np.shape(each) for each in values}) > 1 or (values and not np.allclose(values, values[0], rtol=1e-3)):
            raise InputError(f"the parts of {name} differ in their {what} ({', '.join(map(str, values[:6]))}); {cure}")


def as_positions(name: str, parts: Sequence[Dataset], cure: str) -> Dataset:
    """`cure` says how to choose one of them. A last one that is shorter than the rest was stopped."""
    first, warnings = parts[0], tuple(dict.fromkeys(warning for each in parts for warning in each.warnings))
    if len(parts) == 1:
        return first
    *early, last = parts
    if last.shape[-2:] == first.shape[-2:] and last.warnings and math.prod(last.shape) < math.prod(first.shape):
        parts, warnings = early, (*warnings, stopped_early(name, "its last position is not whole, and is left out"))
    if len({(each.axes, each.shape, each.dtype) for each in parts}) > 1 or (len(parts) > 1 and "P" in first.axes):
        sizes = ", ".join(dict.fromkeys(" x ".join(map(str, each.shape)) for each in parts))
        raise InputError(f"{name} holds several images that differ in size or type ({sizes}); {cure}")
    require_one_calibration(name, parts, cure)
    if len(parts) == 1:
        return first._with(name=name, warnings=warnings)
    array = Stacked([len(parts)], first, parts.__getitem__)
    return first._with(name=name, axes="P" + first._stated, _array=array, warnings=warnings)


def one_recording(name: str, parts: Sequence[Dataset], cure: str) -> Dataset:
    first = parts[0]
    arrays = [Stacked([1], each, [each].__getitem__) if each.axes in ("YX", "YXS") else each for each in parts]
    if len({(each.shape[1:], each.dtype) for each in arrays}) > 1:
        sizes = ", ".join(dict.fromkeys(f"{each.shape} {each.dtype}" for each in parts))
        raise InputError(f"the frames of {name} differ in size or type ({sizes}); {cure}")
    require_one_calibration(name, parts, cure)
    warnings = tuple(dict.fromkeys(warning for each in parts for warning in each.warnings))
    axes = "?" * (arrays[0] is not first) + first._stated
    return first._with(name=name, axes=axes, _array=Joined(arrays), warnings=warnings)


def joined_or_apart(name: str, parts: Sequence[Dataset], join: bool | None, seen: str, cure: str) -> Dataset:
    """For parts that may be one recording or several. Unless `join` settles it, the dataset carries the question."""
    alike = len({each.shape for each in parts}) == 1
    dataset = (one_recording if join or (join is None and not alike) else as_positions)(name, parts, cure)
    apart = "--no-join for an image from each, or " * alike
    question = f"{name} holds {seen}; give --join if they are one recording, or {apart}{cure}"
    return dataset._with(_question=question) if join is None else dataset


def without_unwritten(dataset: Dataset) -> Dataset:
    """An array that was laid out in full and then stopped ends in frames of zeros, which no camera gives."""
    if dataset.axes[0] in "YXS" or (length := dataset.shape[0]) < 2:
        return dataset

    def is_whole(index: int) -> bool:
        return bool(dataset[(index, *(slice(None) if axis in "YXS" else -1 for axis in dataset.axes[1:]))].any())

    if is_whole(length - 1) or not is_whole(0):
        return dataset
    whole = bisect.bisect_left(range(length), True, key=lambda index: not is_whole(index))
    what = f"only {whole} of its {length} entries along {dataset.axes[0]} are whole, and the rest are left out"
    warnings = (*dataset.warnings, stopped_early(dataset.name, what))
    return dataset._with(
        _array=Part(dataset, tuple(slice(0, n) for n in (whole, *dataset.shape[1:]))), warnings=warnings
    )
