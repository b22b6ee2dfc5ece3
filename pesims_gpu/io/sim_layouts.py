"""How SIM microscopes fold angles and phases into a file, and unfolding them into axes A and H.

A layout is taken from the data only where they leave no doubt. Otherwise `pattern_axis` asks, or `--layout` says.
"""

from __future__ import annotations

import dataclasses
import itertools
import math
import re
from collections.abc import Mapping
from typing import Any

import numpy as np

from ..errors import SettingsError
from . import fringe_signs
from .dataset import Dataset
from .lazy import Part, Stacked

ANGLES, PHASES = 3, (3, 5)
#: Fringes are sought on a square of at most `SIDE` pixels. A series is sampled on a smaller one, at so many places.
SIDE, SAMPLED_SIDE, PLACES = 256, 128, 24
#: So many planes may fail to show all their angles.
TRIES = 4
#: Tiles are compared in `BLOCKS` blocks a side, each of at least `SMALLEST_BLOCK` pixels, and must correlate with their
#: mean by `ALIKE`. Tiles that are cut at the wrong columns reach 0.6.
BLOCKS, SMALLEST_BLOCK, ALIKE = 16, 3, 0.8


def _split(dataset: Dataset, axis: str, sizes: dict[str, int]) -> Dataset:
    at, whole = dataset.axes.index(axis), [slice(0, n) for n in dataset.shape]

    def entry(index: int) -> Part:
        return Part(dataset._array, (*whole[:at], index, *whole[at + 1 :]))

    axes = "".join(sizes) + dataset._stated[:at] + dataset._stated[at + 1 :]
    return dataset._with(axes=axes, _array=Stacked(list(sizes.values()), entry(0), entry), _question=None)


def _untiled(dataset: Dataset, rows: int, columns: int) -> Dataset:
    height, width = dataset.sizes["Y"] // rows, dataset.sizes["X"] // columns

    def tile(index: int) -> Part:
        y, x = index // columns * height, index % columns * width
        own = {"Y": slice(y, y + height), "X": slice(x, x + width)}
        return Part(dataset._array, tuple(own.get(axis, slice(0, n)) for axis, n in dataset.sizes.items()))

    return dataset._with(axes="AH" + dataset._stated, _array=Stacked((rows, columns), tile(0), tile))


def _as_told(dataset: Dataset, layout: str) -> Dataset:
    text, sizes = "".join(layout.split()).upper().replace("\N{MULTIPLICATION SIGN}", "X"), dataset.sizes
    if set("AH") & set(sizes):
        raise SettingsError(f"{dataset.name} already names its angles or phases; leave out --layout")
    if match := re.fullmatch(r"([1-9]\d*)X([1-9]\d*)", text):
        rows, columns = int(match[1]), int(match[2])
        if sizes["Y"] % rows or sizes["X"] % columns:
            raise SettingsError(
                f"a picture of {sizes['Y']} x {sizes['X']} pixels does not divide into {rows} x {columns} tiles; "
                "give the tiles down, and then across"
            )
        return _untiled(dataset, rows, columns)
    parts = {letter: int(size or 0) for letter, size in re.findall(r"([AHZT])(\d*)", text)}
    if (
        not re.fullmatch(r"([AHZT]([1-9]\d*)?,?)+", text)
        or list(parts.values()).count(0) > 1
        or len(parts) < sum(map(str.isalpha, text))
    ):
        raise SettingsError(
            f"the layout {layout!r} is not understood; write 3x5 for tiles, or for one long axis its parts from the "
            "slowest on, such as A3,Z,H5 for 3 angles, any number of planes and 5 phases"
        )
    axis = max(
        (each for each in sizes if each not in "YXS"),
        key=lambda each: (each != "C", each in "ZI" and sizes[each] > 1, sizes[each]),
        default="",
    )
    known = math.prod(filter(None, parts.values()))
    if not axis or sizes[axis] % known or (all(parts.values()) and sizes[axis] != known):
        raise SettingsError(
            f"{dataset.name} has {sizes.get(axis, 1)} frames in a row, which {layout} does not give; check it"
        )
    if taken := set(parts) & set(sizes) - {axis}:
        raise SettingsError(f"{dataset.name} already has an axis {taken.pop()}; name that part of --layout otherwise")
    return _split(dataset, axis, {letter: size or sizes[axis] // known for letter, size in parts.items()})


def _frames(dataset: Dataset, side: int | None = SIDE, **where: Any) -> np.ndarray:
    """From the middle of each axis that is not given. Of the channels, it is the first."""
    middles: dict[str, int | slice] = {axis: n // 2 * (axis not in "CS") for axis, n in dataset.sizes.items()}
    for axis in "YX":
        first = max(dataset.sizes[axis] - (side or dataset.sizes[axis]), 0) // 2
        middles[axis] = slice(first, side and first + side)
    chosen = middles | where
    kept = [axis for axis in dataset.axes if isinstance(chosen[axis], slice)]
    block = dataset[tuple(chosen[axis] for axis in dataset.axes)].astype(np.float32)
    return np.nan_to_num(np.moveaxis(block, (kept.index("Y"), kept.index("X")), (-2, -1)), posinf=0, neginf=0)


def _are_angles(sets: list[np.ndarray]) -> bool:
    return fringe_signs.are_angles(fringe_signs.directions(sets))


def _tiled(dataset: Dataset) -> Dataset | None:
    """Nikon's: an angle to a row, and a phase to a column. Seen in blocks, all tiles show one picture."""
    height, width = dataset.sizes["Y"], dataset.sizes["X"]
    for columns in PHASES:
        size = min(height // ANGLES, width // columns) // BLOCKS
        if height % ANGLES or width % columns or size < SMALLEST_BLOCK:
            continue
        tiles = _frames(dataset, None).reshape(ANGLES, height // ANGLES, columns, -1).swapaxes(1, 2)
        blocks = tiles[..., : BLOCKS * size, : BLOCKS * size].reshape(-1, BLOCKS, size, BLOCKS, size).mean((2, 4))
        detail = np.diff(np.diff(blocks, axis=1), axis=2).reshape(len(blocks), -1).astype(float)
        detail /= np.linalg.norm(detail, axis=1, keepdims=True) + 1e-30
        common = detail.mean(0)
        if np.median(detail @ common) > ALIKE * np.linalg.norm(common) and _are_angles(list(tiles[..., :SIDE, :SIDE])):
            return _untiled(dataset, ANGLES, columns)
    return None


def _relabelled(dataset: Dataset) -> Dataset | None:
    """Programs with no notion of angles and phases file them under any two other axes."""
    sizes, metadata = {axis: n for axis, n in dataset.sizes.items() if axis not in "YXSP"}, dataset.metadata
    if len(set(metadata.wavelength_nm) - {None}) > 1:
        sizes.pop("C", None)
    for angle, phase in itertools.permutations(sizes, 2):
        if sizes[angle] == ANGLES and sizes[phase] in PHASES:
            sets = [_frames(dataset, SIDE, **{angle: index, phase: slice(None)}) for index in range(ANGLES)]
            if _are_angles(sets):
                letters = (
                    {angle: "A", phase: "H"}.get(*each) for each in zip(dataset.axes, dataset._stated, strict=True)
                )
                names = () if "C" in (angle, phase) else metadata.channel_names
                return dataset._with(axes="".join(letters), metadata=dataclasses.replace(metadata, channel_names=names))
    return None


def _spread(count: int, most: int = PLACES) -> list[int]:
    return list(np.unique(np.linspace(0, count - 1, most).round().astype(int)).tolist())


def _recurs(dataset: Dataset, axis: str, counts: list[int]) -> bool:
    """A quick look, which spares most scans and speckle the search for fringes."""
    length = min(dataset.sizes[axis], 2 * ANGLES * max(counts))
    starts = {(dataset.sizes[axis] - length) * each // 4 for each in (1, 2, 3)}
    runs = [_frames(dataset, SAMPLED_SIDE // 2, **{axis: slice(each, each + length)}) for each in starts]
    lags = [lag for n in counts for lag in (n, ANGLES * n) if lag + 2 < length]
    return any(fringe_signs.recurs(run, lags) for run in runs)


def _phases(dataset: Dataset, axis: str) -> int | None:
    """Judged on the whole series, which may start or end far from the specimen."""
    length = math.lcm(*PHASES)

    def run(index: int, side: int = SAMPLED_SIDE) -> np.ndarray:
        return _frames(dataset, side, **{axis: slice(index * length, (index + 1) * length)})

    places = _spread(dataset.sizes[axis] // length)
    best = run(max(places, key=lambda index: fringe_signs.change(run(index))), SIDE)
    return fringe_signs.phases_to_a_set(best, (run(index, SIDE) for index in places), PHASES)


def _holds_angles(split: Dataset) -> bool:
    """Whether one of its liveliest planes has three directions, and a plane beside it the same ones."""

    def sets(z: int, side: int = SIDE) -> list[np.ndarray]:
        return [_frames(split, side, A=a, Z=z, H=slice(None)) for a in range(ANGLES)]

    def liveliness(z: int) -> float:
        return min(map(fringe_signs.change, sets(z, SAMPLED_SIDE)))

    for best in sorted(_spread(split.sizes["Z"]), key=liveliness, reverse=True)[:TRIES]:
        found = fringe_signs.directions(sets(best))
        if fringe_signs.are_angles(found):
            beside = [z for z in (best - 1, best + 1) if z in range(split.sizes["Z"])]
            return not beside or any(fringe_signs.are_parallel(found, fringe_signs.directions(sets(z))) for z in beside)
        if np.isnan(found).all():
            break
    return False


def _flat(dataset: Dataset) -> Dataset | None:
    """All planes of one angle and then the next angle, as DeltaVision has it, or whole stacks one after the other."""
    sizes, is_native = dataset.sizes, dataset.format in ("DV", "MRC")
    axis = next((each for each in "ZIT" if sizes.get(each, 1) >= ANGLES * min(PHASES)), "")
    counts = [n for n in PHASES if sizes.get(axis, 1) % (ANGLES * n) == 0 and (is_native or sizes[axis] > ANGLES * n)]
    if not counts or (axis != "Z" and "Z" in sizes) or min(sizes["Y"], sizes["X"]) < BLOCKS:
        return None
    if not is_native and not _recurs(dataset, axis, counts):
        return None
    if len(counts) > 1 and (phases := _phases(dataset, axis)):
        counts = [phases]
    fitting = {}
    for count in counts:
        parts = {"A": ANGLES, "Z": sizes[axis] // (ANGLES * count), "H": count}
        for order in ("AZH", "ZAH")[: 1 + (parts["Z"] > 1)]:
            if _holds_angles(_split(dataset, axis, {letter: parts[letter] for letter in order})):
                # Whole stacks may follow each other in time as well as in depth, so their axis keeps its name.
                name = "Z" if order == "AZH" or is_native else {"I": "?"}.get(axis, axis)
                words = ",".join(each + str(parts[each]) * (each != "Z") for each in order)
                fitting[words] = {name if each == "Z" else each: parts[each] for each in order}
    if len(fitting) > 1:
        choices = " or ".join(f"--layout {each}" for each in fitting)
        return dataset._with(_question=f"{dataset.name} is a series of fringes whose order is unclear; give {choices}")
    return _split(dataset, axis, *fitting.values()) if fitting else None


def unfolded(dataset: Dataset, layout: str | None = None, look: bool = True) -> Dataset:
    """With `look`, a layout that was not given is sought in the data."""
    if layout is not None and layout.strip().lower() != "none":
        return _as_told(dataset, layout)
    if layout is not None or not look or set("AH") & set(dataset.axes):
        return dataset
    return _flat(dataset) or _relabelled(dataset) or _tiled(dataset) or dataset


def as_options_say(dataset: Dataset, options: Mapping[str, Any]) -> Dataset:
    """Nothing is sought if the user has said where the patterns are."""
    told = any(options.get(name) for name in ("pattern_axis", "patterns_per_image", "axes"))
    return unfolded(dataset, options.get("layout"), look=not told)
