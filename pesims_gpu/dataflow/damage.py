"""What was wrong with a stack, and the frames that take its place."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from ..arrays import FEWEST_FRAMES, on_host
from ..backends.base import Frames
from ..errors import SettingsError
from ..result import DataWarning


class Derived:
    """Some of a stack's frames, read when sliced. `edit` changes a real copy of one, and is told its former index."""

    def __init__(
        self, frames: Frames, kept: np.ndarray, edit: Callable[[np.ndarray, int], object] | None = None
    ) -> None:
        self._frames, self._kept, self._edit = frames, kept, edit
        self.shape = (len(kept), *frames.shape[1:])
        self.dtype = np.dtype(frames.dtype) if edit is None else np.result_type(frames.dtype, np.float32)

    def __getitem__(self, key: slice) -> np.ndarray:
        wanted = self._kept[key]
        out = np.asarray(on_host(self._frames[wanted[0] : wanted[-1] + 1]))[wanted - wanted[0]]
        out = out.astype(self.dtype, copy=False)
        if self._edit is not None:
            for frame, index in zip(out, wanted.tolist(), strict=True):
                self._edit(frame, index)
        return out


class Completed:
    """All frames of a stack, where the mean of those that were kept stands in for the others."""

    def __init__(self, frames: Frames, kept: np.ndarray, count: int) -> None:
        self._frames, self._places = frames, {frame: index for index, frame in enumerate(kept.tolist())}
        self.shape, self.dtype = (count, *frames.shape[1:]), np.result_type(frames.dtype, np.float32)
        self._mean = sum(frames[index : index + 1].astype(self.dtype) for index in range(len(kept))) / len(kept)

    def __getitem__(self, key: slice) -> np.ndarray:
        places = map(self._places.get, range(self.shape[0])[key])
        parts = [self._mean if at is None else self._frames[at : at + 1] for at in places]
        return np.concatenate(parts, dtype=self.dtype)


class Mask:
    """A binary image, at a bit to a pixel."""

    def __init__(self, image: np.ndarray) -> None:
        self._bits, self._width = np.packbits(image, 1), image.shape[1]

    def __getitem__(self, place: tuple[slice, ...]) -> np.ndarray:
        return np.unpackbits(self._bits[place[0]], 1, self._width).view(bool)[:, place[1]]


EVERYWHERE = np.s_[:, :]


@dataclass(frozen=True)
class Damage:
    """Frames are known by their numbers in the stack as it was given.

    Attributes:
        count, kept: how many frames that had, and the numbers of those that are used.
        gains: of each kept frame, which have been divided out.
        holes, clipped: by frame, the pixels that had no data and have been filled in, and the saturated ones.
        blank: where no frame has any data.
        jump: the first frame after a jump of the stage.
        examined: the screenings that have been done.
    """

    count: int
    kept: np.ndarray
    gains: np.ndarray
    holes: Mapping[int, Mask] = field(default_factory=dict)
    clipped: Mapping[int, Mask] = field(default_factory=dict)
    blank: Mask | None = None
    warnings: tuple[DataWarning, ...] = ()
    jump: int | None = None
    examined: frozenset[str] = frozenset()

    @staticmethod
    def none(count: int) -> Damage:
        return Damage(count, np.arange(count), np.ones(count))

    def keeping(self, frames: np.ndarray) -> Damage:
        """`frames` are indices among those that are kept so far."""
        return dataclasses.replace(self, kept=self.kept[frames], gains=self.gains[frames])

    def for_all_frames(self, values: Any, fill: float, xp: Any = np) -> Any:
        """Values of the kept frames, with `fill` in the places of the others."""
        if len(self.kept) == self.count:
            return values
        out = xp.full((self.count, *values.shape[1:]), fill, values.dtype)
        out[xp.asarray(self.kept)] = values
        return out


def skipping(frames: Frames, numbers: tuple[int, ...]) -> tuple[Frames, Damage]:
    """Without the frames that the user has named."""
    damage, count = Damage.none(frames.shape[0]), frames.shape[0]
    if not numbers:
        return frames, damage
    if numbers[-1] >= count or count - len(numbers) < FEWEST_FRAMES:
        raise SettingsError(
            f"cannot skip {listed(np.array(numbers))} of a stack of {count}; "
            f"count from 0 to {count - 1}, and keep at least {FEWEST_FRAMES}"
        )
    kept = np.delete(damage.kept, numbers)
    return Derived(frames, kept), damage.keeping(kept)


class Mended(NamedTuple):
    """What a screening gives in place of a damaged stack."""

    frames: Frames
    damage: Damage


def listed(numbers: np.ndarray, most: int = 6) -> str:
    """Such as "frames 0 to 5, 9"."""
    runs = np.split(numbers, np.flatnonzero(np.diff(numbers) != 1) + 1)
    words = [f"{run[0]} to {run[-1]}" if len(run) > 2 else ", ".join(map(str, run)) for run in runs[:most]]
    more = sum(map(len, runs[most:]))
    return f"frame{'s' * (len(numbers) > 1)} {', '.join(words)}{f' and {more} more' * (more > 0)}"
