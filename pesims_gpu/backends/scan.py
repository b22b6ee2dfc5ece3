"""The forward model of the joint fit and its adjoint, on one tile: what a back end provides.

    frame_l = gain_l (drift_l h * (specimen light_l) + background)
    light_l(r) = pattern(r + corner_l + warp(r) scan_l)

The pattern holds the coefficients of a cubic B-spline with the fine grid's pitch. Two frames that follow each other
travel as one complex image, and share their drift. Images of the data grid are held in the operator's own layout,
which suits any element-wise arithmetic.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..arrays import Array, Shape

#: A frame holds out the pixels whose label is one more than its index modulo this.
LABELS = 16
#: The label of pixels that were not recorded.
OUTSIDE = 0
#: The warp moves the light by at most this many samples of the fine grid, within which five taps interpolate well.
MOST_WARP = 1.5
#: Lagrange's polynomial through five samples: row k has the weights of the k-th power of the displacement.
LAGRANGE = np.linalg.inv(np.vander(np.arange(-2.0, 3), increasing=True)).round(12)


@dataclass(frozen=True)
class ScanGrids:
    """`fine` and `data` both cover `extent` camera pixels, and hold frequencies up to `cutoff` per camera pixel."""

    extent: Shape
    fine: Shape
    data: Shape
    cutoff: float


@dataclass(frozen=True)
class Recording:
    """The frames of one tile, on the data grid.

    Attributes:
        frames: an even number, of which `count` are real. All images are in the operator's layout.
        labels: from 1 to `LABELS`, or `OUTSIDE`.
        dark, gain: a pixel's variance is dark + gain * its expected value. `dark` is an image that is
            positive everywhere, the layout's padding included.
    """

    frames: Array
    count: int
    labels: Array
    dark: Array
    gain: float


@dataclass(frozen=True)
class ScanModel:
    """
    Attributes:
        specimen: on the fine grid.
        pattern: one for all frames, or (frames, y, x).
        corners: on the host, (frames, 2): where the fine grid starts in the pattern. At least 1, and at least 2 short
            of the pattern's end.
        gains: on the host, (frames,).
        drifts: on the host, (pairs, 2), in camera pixels.
        transfer: complex, on the fine grid in FFT order.
        background: on the data grid, in the operator's layout.
        warp: (2, 2, y, x) on the fine grid, or None.
        scan: on the host, (frames, 2): what the warp multiplies.
    """

    specimen: Array
    pattern: Array
    corners: np.ndarray
    gains: np.ndarray
    drifts: np.ndarray
    transfer: Array
    background: Array
    warp: Array | None
    scan: np.ndarray


@dataclass(frozen=True)
class Projection:
    """What is sent back through the model: (data (frame - background) + signal light + flat variance) / variance.

    `held_out` says whether each frame's held-out pixels stay out of it.
    """

    data: float
    signal: float
    flat: float
    held_out: bool


@dataclass(frozen=True)
class Sums:
    """Sums over the frames.

    Attributes:
        specimen, pattern, background: the projection's gradient with respect to each. The warp's adjoint is taken
            as the opposite warp. `pattern` is None if each frame has its own.
        misfits: on the device, the deviance of the pixels that are not held out and of those that are.
    """

    specimen: Array
    pattern: Array | None
    background: Array
    misfits: Array


def spline_taps(corners: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The first of the four coefficients that each position needs, and their weights along a new last axis."""
    first = np.floor(corners)
    t = corners - first
    weights = np.stack([(1 - t) ** 3, 4 - 3 * t * t * (2 - t), 4 - 3 * (1 - t) ** 2 * (1 + t), t**3], -1) / 6
    return first.astype(np.int64) - 1, weights


class ScanOperator(ABC):
    """`pairs` are host indices of pairs of frames."""

    def to_layout(self, images: Array) -> Array:
        return images

    def from_layout(self, images: Array) -> Array:
        return images

    @abstractmethod
    def predict(self, model: ScanModel, pairs: np.ndarray) -> Array:
        """The frames of those pairs, (2 pairs, ...). The partner of an odd last frame is zero."""

    @abstractmethod
    def project(self, model: ScanModel, recording: Recording, pairs: np.ndarray, projection: Projection) -> Sums: ...


def by_pairs(values: np.ndarray, fill: Any = None) -> np.ndarray:
    """Per-frame values as (pairs, 2, ...). An odd last frame is paired with `fill`, or with itself."""
    if len(values) % 2:
        values = np.concatenate([values, values[-1:] if fill is None else np.full_like(values[-1:], fill)])
    return values.reshape(-1, 2, *values.shape[1:])
