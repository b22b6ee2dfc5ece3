"""The joint fit's forward model and its adjoint: what a back end provides for light that is given frame by frame.

    frame_l = gain_l (drift_l h * (specimen light_l) + background)
    light_l(r) = pattern(r - shift_l + warp(r) scan_l)

The pattern is read through a cubic B-spline. All images go in and come out as plain arrays with y and x last.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..arrays import Array, Shape
from ..planning.fit_tiles import FitGrids

#: Frames are asked for in whole groups of this many neighbours, which share their mean drift.
GROUP = 2
#: A frame holds out the pixels whose label is one more than its index modulo this.
LABELS = 16
#: The label of pixels that were not recorded.
OUTSIDE = 0
#: The warp moves the light by at most this many samples of the fine grid, within which five taps interpolate well.
MOST_WARP = 1.5
#: Lagrange's polynomial through five samples: row k has the weights of the k-th power of the displacement.
LAGRANGE = np.linalg.inv(np.vander(np.arange(-2.0, 3), increasing=True)).round(12)


@dataclass(frozen=True)
class Recording:
    """The frames of one tile, on the data grid.

    Attributes:
        frames: (frames, y, x). An operator takes them over.
        labels: from 1 to `LABELS`, or `OUTSIDE`.
        dark, gain: a pixel's variance is dark + gain * its expected value. `dark` is a positive image.
    """

    frames: Array
    labels: Array
    dark: Array
    gain: float


@dataclass(frozen=True)
class Model:
    """Its arrays are never changed in place, so an operator may remember what it has made of them.

    Attributes:
        specimen: on the fine grid.
        pattern: with the fine grid's pitch, and divided by `reading_response`. One for all frames, or (frames, y, x).
        origin: the sample of the pattern at which the fine grid starts, in a frame with no shift. If None, the
            pattern is each frame's light itself on the fine grid, and is neither interpolated, shifted nor warped.
        shifts, drifts: on the host, (frames, 2), in camera pixels. A shift stops short of the pattern's edge.
        gains: on the host, (frames,).
        transfer: complex, on the fine grid in FFT order.
        background: on the data grid, or None.
        warp: (2, 2, y, x) on the fine grid, or None.
        scan: on the host, (frames, 2): what the warp multiplies.
    """

    specimen: Array
    pattern: Array
    origin: np.ndarray | None
    shifts: np.ndarray
    gains: np.ndarray
    drifts: np.ndarray
    transfer: Array
    background: Array | None = None
    warp: Array | None = None
    scan: np.ndarray | None = None


@dataclass(frozen=True)
class Weighing:
    """What is sent back through the model: (data (frame - background) + signal light) / variance + flat.

    The defaults give the likelihood's gradient. `held_out` says whether each frame's held-out pixels stay out of it.
    """

    data: float = 1
    signal: float = -1
    flat: float = 0
    held_out: bool = False


@dataclass(frozen=True)
class Sums:
    """Sums over the frames.

    Attributes:
        specimen, pattern, background: what was sent back, as it reaches each. The warp's adjoint is taken as the
            opposite warp. `pattern` is None if each frame has its own, and `background` if the model has none.
        misfits: on the device, the deviance of the pixels that are not held out and of those that are.
    """

    specimen: Array
    pattern: Array | None
    background: Array | None
    misfits: Array


class Operator(ABC):
    """Bound to a recording. `which` are host indices of frames, from `in_groups`."""

    @abstractmethod
    def frames(self, which: np.ndarray) -> Array:
        """A copy of those frames."""

    @abstractmethod
    def load(self, first: int, images: Array) -> None:
        """Put these in the place of its own copy of the frames, from `first` on."""

    @abstractmethod
    def predict(self, model: Model, which: np.ndarray) -> Array:
        """The model may be of any frames, not only of those recorded."""

    @abstractmethod
    def project(self, model: Model, which: np.ndarray, weighing: Weighing) -> Sums: ...


def group_count(frames: int) -> int:
    return -(-frames // GROUP)


def in_groups(groups: np.ndarray, count: int) -> np.ndarray:
    """The frames of some groups, in order, of a stack of `count`."""
    frames = (GROUP * np.sort(groups)[:, None] + np.arange(GROUP)).ravel()
    return np.asarray(frames[frames < count])


def reading_response(frequency: np.ndarray) -> np.ndarray:
    """What reading a pattern does to a frequency along one axis, in cycles per sample."""
    return np.asarray(np.sinc(frequency) ** 4)


def reading_places(origin: np.ndarray, shifts: np.ndarray, shape: Shape, grids: FitGrids) -> np.ndarray:
    """Where the fine grid starts in a pattern of this `shape`, at each shift."""
    return np.asarray((origin - shifts / grids.pitch).clip(1, np.subtract(shape, grids.fine) - 3))


# For the back ends themselves, in which the two frames of a group travel as one complex image.


def spline_taps(places: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The first of the four coefficients that each place needs, and their weights along a new last axis."""
    first = np.floor(places)
    t = places - first
    weights = np.stack([(1 - t) ** 3, 4 - 3 * t * t * (2 - t), 4 - 3 * (1 - t) ** 2 * (1 + t), t**3], -1) / 6
    return first.astype(np.int64) - 1, weights


def by_pairs(values: np.ndarray, fill: Any = None) -> np.ndarray:
    """Per-frame values as (pairs, 2, ...). An odd last frame is paired with `fill`, or with itself."""
    if len(values) % 2:
        values = np.concatenate([values, values[-1:] if fill is None else np.full_like(values[-1:], fill)])
    return values.reshape(-1, 2, *values.shape[1:])
