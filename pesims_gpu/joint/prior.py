"""The objective's penalty on the specimen. No back end knows of it, so any other can take its place.

    R(s) = sum_r  g' D(r) g / 2,   where g = grad sqrt(s)

This is Good's roughness penalty with a diffusion tensor D, which has no setting. Where the estimate is rough the
specimen evidently is, so D is a constant over the local mean of g g', which is the structure tensor (MacKay's evidence
rule). A line is thus smoothed along its length and hardly across it. Against the penalty stands the camera's noise, so
dim light is smoothed more.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from ..arrays import Array
from ..backends.images import often
from . import tuning
from .tile import ImageTile


@dataclass(frozen=True)
class Penalty:
    """A prior as it stands for one round of steps. The default is no penalty at all.

    Attributes:
        stiffness: an image or a number. Along the root, no curvature of the penalty exceeds 8 times this.
        descend: takes an image, a root and a factor, and gives that image less the factor times dR / ds.
    """

    stiffness: Array = 0.0
    descend: Callable[[Array, Array, float], Array] = lambda descent, root, factor: descent


class Prior(Protocol):
    def __call__(self, tile: ImageTile, root: Array, curvature: Array, factor: float, strength: Array) -> Penalty:
        """
        Args:
            root: of the present specimen.
            curvature, factor: their product is the data term's curvature along the root.
            strength: how much smoothing the light calls for: a number, or one for each node of `TENSOR_SPACING`.
        """


def _neighbours(tile: ImageTile, image: Array) -> Callable[[int, int], Array]:
    """The periodic image at an offset (y, x). Each is a view of one copy."""
    height, width = image.shape
    padded = tile.backend.gather(image, np.arange(-1, height + 1) % height, np.arange(-1, width + 1) % width)
    return lambda y, x: padded[1 + y : 1 + y + height, 1 + x : 1 + x + width]


@often
def _squares(xp: Any, root: Array, before: Array, after: Array) -> Array:
    """Along one axis. Even a featureless specimen is allowed to change by a tenth over a PSF width."""
    return (xp.square(before - root) + xp.square(after - root)) / 2 + 3e-4 * root * root


@often
def _crossed(xp: Any, up: Array, down: Array, left: Array, right: Array) -> Array:
    return (down - up) * (right - left) * 0.25


def _slack(xp: Any, yy: Array, xx: Array, pull: Array, factor: float, strength: Array) -> Array:
    """2 over the share of the samples that the data determine.

    They determine more, the further they outweigh the smoothing. That in turn follows from the share.
    """
    share, ratio = strength, factor * pull * (yy + xx)
    for _ in range(3):
        share = strength * xp.log(1.02 + ratio / share)
    return 2 / share


@often
def _over_determinant(xp: Any, own: Array, yy: Array, xx: Array, yx: Array, sign: float) -> Array:
    return sign * own / (yy * xx - yx * yx)


@often
def _along_the_axes(
    xp: Any, root: Array, up: Array, down: Array, left: Array, right: Array, a: Array, d: Array
) -> Array:
    return a * (up + down - 2 * root) + d * (left + right - 2 * root)


@often
def _descended(
    xp: Any,
    descent: Array,
    root: Array,
    axes: Array,
    b: Array,
    nw: Array,
    se: Array,
    ne: Array,
    sw: Array,
    factor: float,
) -> Array:
    return descent + (axes + b * (nw + se - ne - sw) / 2) * (factor / 2) / root


def roughness(tile: ImageTile, root: Array, curvature: Array, factor: float, strength: Array) -> Penalty:
    pointwise = tile.backend.pointwise
    nodes = tile.nodes(tile.grids.fine, tuning.TENSOR_SPACING)
    at = _neighbours(tile, root)
    sides = at(-1, 0), at(1, 0), at(0, -1), at(0, 1)
    crossed = pointwise(_crossed, *sides)
    products = pointwise(_squares, root, *sides[:2]), pointwise(_squares, root, *sides[2:]), crossed
    yy, xx, yx, pull = (nodes.means(each, tile.seen) for each in (*products, curvature))
    slack = pointwise(_slack, yy, xx, pull, factor * tuning.INFORMATIVE, strength)
    # The inverse of D is interpolated, so that between a rough node and a smooth one the rough one has its way.
    even, own = (yy + xx) * slack * ((1 - tuning.ANISOTROPY) / 2), slack * tuning.ANISOTROPY
    yy, xx, yx = map(nodes.spread, (yy * own + even, xx * own + even, yx * own))
    a, d, b = (
        pointwise(_over_determinant, each, yy, xx, yx, sign) for each, sign in ((xx, 1.0), (yy, 1.0), (yx, -1.0))
    )

    def descend(descent: Array, root: Array, factor: float) -> Array:
        at = _neighbours(tile, root)
        axes = pointwise(_along_the_axes, root, at(-1, 0), at(1, 0), at(0, -1), at(0, 1), a, d)
        return pointwise(_descended, descent, root, axes, b, at(-1, -1), at(1, 1), at(-1, 1), at(1, -1), factor)

    return Penalty((a + d) / 2, descend)
