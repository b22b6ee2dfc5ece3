"""Dividing a dataset into planes: the stacks that each give one image."""

from __future__ import annotations

import bisect
import itertools
import math
import re
from dataclasses import dataclass

import numpy as np

from ..arrays import FEWEST_FRAMES
from ..errors import InputError, SettingsError
from ..settings import whole_number
from .dataset import Dataset
from .pattern_axis import find_pattern_axes

#: The output's axes, slowest first. A plane is an index along them.
OUTPUT_AXES = "PTCZ"
Plane = tuple[int, ...]


def parse_range(name: str, text: str, length: int) -> range:
    """ "N" is the first N; "A:B" and "A:B:STEP" count from 0 and leave out B."""
    match = re.fullmatch(r"\s*(?:(\d*)\s*:\s*)?(\d*)\s*(?::\s*([1-9]\d*)\s*)?", text)
    if match is None or not text.strip():
        raise SettingsError(f"{name} {text!r} is not a range; write START:STOP, counting from 0")
    chosen = range(int(match[1] or 0), int(match[2] or length), int(match[3] or 1))
    if not chosen or chosen.stop > length:
        raise SettingsError(
            f"{name} {text!r} is empty or reaches past the {length} that there are; stay within 0:{length}"
        )
    return chosen


def parse_roi(text: str | None, height: int, width: int) -> tuple[slice, slice]:
    y_half, x_half = height // 2, width // 2  # the halves of a split view are alike in size
    halves = {"left": f":,:{x_half}", "right": f":,{width - x_half}:", "top": f":{y_half},:"}
    halves["bottom"] = f"{height - y_half}:,:"
    parts = halves.get(str(text).strip().lower(), str(text or ":,:")).split(",")
    if len(parts) != 2 or any(part.count(":") != 1 for part in parts):
        raise SettingsError(
            f"the region {text!r} is not understood; write Y0:Y1,X0:X1 in pixels, such as 0:256,100:356, "
            "or left, right, top or bottom"
        )
    y, x = (
        parse_range(f"the region's {what}", part, n)
        for what, part, n in zip(("rows", "columns"), parts, (height, width), strict=True)
    )
    return slice(y.start, y.stop), slice(x.start, x.stop)


class PlaneFrames:
    """The frames of one plane, (frames, y, x), read when sliced."""

    def __init__(self, dataset: Dataset, where: dict[str, int | slice], pattern_axes: str, frames: range) -> None:
        self._dataset, self._where, self._pattern_axes, self._frames = dataset, where, pattern_axes, frames
        self.shape = (len(frames), *(len(range(dataset.sizes[axis])[where[axis]]) for axis in "YX"))  # type: ignore[arg-type]
        self.dtype = np.dtype(np.uint8) if dataset.dtype == bool else dataset.dtype

    def _read(self, index: dict[str, int | slice]) -> np.ndarray:
        dataset, where = self._dataset, self._where | index
        kept = [axis for axis in dataset.axes if isinstance(where.get(axis, slice(None)), slice)]
        block = dataset[tuple(where.get(axis, slice(None)) for axis in dataset.axes)]
        order = [self._pattern_axes[-1], "Y", "X", *(["S"] if "S" in kept and "S" not in index else [])]
        block = block.transpose([kept.index(axis) for axis in order])
        if block.ndim == 3:
            return block
        if not all(
            np.array_equal(block[..., 0], block[..., i], equal_nan=True) for i in range(1, min(block.shape[3], 3))
        ):
            raise InputError(
                f"{dataset.name} holds colour pictures, not a stack of patterns; save the camera's grey frames"
            )
        return block[..., 0]

    def __getitem__(self, key: slice) -> np.ndarray:
        frames, sizes = self._frames[key], [self._dataset.sizes[axis] for axis in self._pattern_axes]
        blocks = []
        for outer, group in itertools.groupby(frames, lambda frame: frame // sizes[-1]):
            run = [frame % sizes[-1] for frame in group]
            index: tuple[int | slice, ...] = (
                *map(int, np.unravel_index(outer, sizes[:-1])),
                slice(run[0], run[-1] + 1, frames.step),
            )
            blocks.append(self._read(dict(zip(self._pattern_axes, index, strict=True))))
        return np.ascontiguousarray(blocks[0] if len(blocks) == 1 else np.concatenate(blocks), self.dtype)


@dataclass(frozen=True)
class Planes:
    """
    Attributes:
        windows: the frames of each image along the pattern axes.
        sources: for each output axis, the dataset's axes that it runs over; "W" stands for the windows.
    """

    dataset: Dataset
    pattern_axes: str
    windows: list[range]
    roi: tuple[slice, slice]
    sources: dict[str, str]

    @staticmethod
    def of(
        dataset: Dataset,
        pattern_axis: str | None = None,
        patterns_per_image: int | None = None,
        window_step: int | None = None,
        roi: str | None = None,
        frames: str | None = None,
        volume: bool = False,
    ) -> Planes:
        """For a `volume`, z is never taken for the patterns' axis, and is the first that other axes fill."""
        sizes = dataset.sizes
        axes = find_pattern_axes(dataset, pattern_axis, patterns_per_image is not None, volume)
        chosen = parse_range("the frames", frames or ":", math.prod(sizes[axis] for axis in axes))
        windows = [chosen]
        if patterns_per_image is not None:
            count = whole_number(
                "patterns per image", patterns_per_image, FEWEST_FRAMES, max(len(chosen), FEWEST_FRAMES)
            )
            if window_step is None and len(chosen) % count:
                raise SettingsError(
                    f"{len(chosen)} frames do not divide into images of {count} patterns; "
                    "check the number, or drop the "
                    f"rest with --frames {chosen.start}:{chosen.start + len(chosen) // count * count * chosen.step}"
                )
            step = count if window_step is None else whole_number("the window step", window_step, 1)
            windows = [chosen[start : start + count] for start in range(0, max(len(chosen) - count, 0) + 1, step)]
        elif window_step is not None:
            raise SettingsError("a window step needs the window's length; give --patterns-per-image too")

        others = [axis for axis, n in sizes.items() if n > 1 and axis not in axes + "YXS"]
        sources = {axis: axis * (axis in others) for axis in OUTPUT_AXES}
        for axis in [axis for axis in others if axis not in OUTPUT_AXES] + ["W"] * (len(windows) > 1):
            # The output has no room for other axes, so they take the first that is free, or subdivide time.
            free = "Z" * bool(volume or (axes == "Z" and axis == "W" and dataset.metadata.z_step_nm)) + "TZ"
            sources[next((each for each in free if not sources[each]), "T")] += axis
        return Planes(dataset, axes, windows, parse_roi(roi, sizes["Y"], sizes["X"]), sources)

    def _lengths(self, output_axis: str) -> list[int]:
        return [(self.dataset.sizes | {"W": len(self.windows)})[axis] for axis in self.sources[output_axis]]

    @property
    def shape(self) -> tuple[int, ...]:
        """Along `OUTPUT_AXES`."""
        return tuple(math.prod(self._lengths(axis)) for axis in OUTPUT_AXES)

    @property
    def count(self) -> int:
        return math.prod(self.shape)

    def all(self) -> list[Plane]:
        return list(itertools.product(*map(range, self.shape)))

    def _index(self, plane: Plane) -> dict[str, int]:
        index = {axis: 0 for axis in self.dataset.axes if axis != "S"}
        for axis, position in zip(OUTPUT_AXES, plane, strict=True):
            index |= zip(self.sources[axis], map(int, np.unravel_index(position, self._lengths(axis))), strict=True)
        return index

    def phase(self, plane: Plane) -> int:
        """The place of its first frame in the patterns' cycle, which is not 0 only under a sliding window."""
        first = self.windows[0]
        return (self.windows[self._index(plane).get("W", 0)].start - first.start) // first.step % len(first)

    def frames(self, plane: Plane) -> PlaneFrames:
        index = self._index(plane)
        window = self.windows[index.pop("W", 0)]
        return PlaneFrames(self.dataset, {**index, "Y": self.roi[0], "X": self.roi[1]}, self.pattern_axes, window)

    def at(self, where: dict[str, int]) -> Plane:
        """The plane that a frame belongs to, from its index along the dataset's axes. Absent ones count as 0."""
        sizes = [self.dataset.sizes[axis] for axis in self.pattern_axes]
        frame = int(np.ravel_multi_index([where.get(axis, 0) for axis in self.pattern_axes], sizes))
        where = where | {"W": max(bisect.bisect_right(self.windows, frame, key=lambda each: each.start) - 1, 0)}
        return tuple(
            int(
                np.ravel_multi_index(
                    [0, *(where.get(each, 0) for each in self.sources[axis])], [1, *self._lengths(axis)]
                )
            )
            for axis in OUTPUT_AXES
        )

    def spacing(self, output_axis: str) -> float | None:
        """Along "T" in seconds, or along "Z" in nanometres."""
        step = self.dataset.metadata.time_step_s if output_axis == "T" else self.dataset.metadata.z_step_nm
        if step and self.sources[output_axis] == "W" and self.pattern_axes == output_axis:
            # Time passes with each frame, but a z step lies between whole sets of patterns.
            return step * (self.windows[1].start - self.windows[0].start) if output_axis == "T" else step
        return step if self.sources[output_axis] == output_axis else None
