"""How SIM microscopes fold angles and phases into a file, and unfolding them into axes A and H.

A layout is taken from the data only where they leave no doubt. Otherwise `pattern_axis` asks, or `--layout` says.
"""

from __future__ import annotations

import dataclasses
import itertools
import math
import re
from typing import Any

import numpy as np
import scipy.ndimage

from ..backends.portable import NumpyBackend
from ..errors import SettingsError
from ..preprocess.wave_search import find_waves
from .dataset import Dataset
from .lazy import Part, Stacked

ANGLES, PHASES = 3, (3, 5)
#: Fringes are sought on a square of at most this side, under two usual cutoffs in cycles per pixel.
SIDE, CUTOFFS = 256, (0.4, 0.28)
#: The sine of the angle beyond which fringes run in another direction.
APART = 0.5
#: A set has a wave to itself if it holds this share of its power.
OWN = 0.8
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


def _directions_under(cutoff: float, sets: list[np.ndarray]) -> np.ndarray:
    frames, none = np.array(sets) - np.min(sets), np.full(len(sets), np.nan)
    mean, changes = frames.mean((0, 1)), frames - frames.mean(1, keepdims=True)
    if not changes.any() or not len(waves := find_waves(NumpyBackend(), np.concatenate(frames), mean, cutoff, most=6)):
        return none
    down, across = (np.exp(-2j * np.pi * np.outer(np.arange(n), f)) for n, f in zip(mean.shape, waves.T, strict=True))
    # Each set's changes, times the mean's fine detail, at each wave.
    products = changes * (mean - scipy.ndimage.gaussian_filter(mean, 2))
    power = (abs((products @ across * down).sum(-2)) ** 2).sum(1)
    shares = power / (power.sum(0) + 1e-30)
    return np.where(shares.max(1) > OWN, np.arctan2(*waves[shares.argmax(1)].T), none)


def _directions(sets: list[np.ndarray]) -> np.ndarray:
    """Of the fringes that each set of phases has to itself, in radians, or NaN."""
    return min((_directions_under(cutoff, sets) for cutoff in CUTOFFS), key=lambda found: np.isnan(found).sum())


def _are_angles(sets: list[np.ndarray]) -> bool:
    return all(abs(math.sin(a - b)) > APART for a, b in itertools.combinations(_directions(sets), 2))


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


def _flat(dataset: Dataset) -> Dataset | None:
    """DeltaVision's: all planes of one angle, and then the next angle. Its other order is tried too."""
    axis = next((each for each in "ZI" if dataset.sizes.get(each, 1) > 1), "")
    counts = [n for n in PHASES if dataset.sizes.get(axis, 1) % (ANGLES * n) == 0]
    if dataset.format not in ("DV", "MRC") or not counts:
        return None
    # The right number of phases sums to even light, so its sums are more alike than the frames are.
    some = _frames(dataset, SIDE, **{axis: slice(0, 15)})
    phases = min(
        counts,
        key=lambda n: n * float(np.diff(some[: len(some) // n * n].reshape(-1, n, some[0].size).mean(1), axis=0).var()),
    )
    sizes = {"A": ANGLES, "Z": dataset.sizes[axis] // (ANGLES * phases), "H": phases}
    fitting = []
    for order in ("AZH", "ZAH")[: 1 + (sizes["Z"] > 1)]:
        split = _split(dataset, axis, {letter: sizes[letter] for letter in order})
        sets = [
            [_frames(split, SIDE, A=a, Z=z, H=slice(None)) for a in range(ANGLES)]
            for z in sorted({sizes["Z"] // 2, max(sizes["Z"] // 2 - 1, 0)})
        ]
        if all(map(_are_angles, sets)) and (abs(np.sin(_directions(sets[0]) - _directions(sets[-1]))) < APART).all():
            fitting.append(split)
    return fitting[0] if len(fitting) == 1 else None


def unfolded(dataset: Dataset, layout: str | None = None, look: bool = True) -> Dataset:
    """With `look`, a layout that was not given is sought in the data."""
    if layout is not None and layout.strip().lower() != "none":
        return _as_told(dataset, layout)
    if layout is not None or not look or set("AH") & set(dataset.axes):
        return dataset
    return _flat(dataset) or _relabelled(dataset) or _tiled(dataset) or dataset
