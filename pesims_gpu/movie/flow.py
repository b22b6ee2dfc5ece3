"""Optical flow on one tile, by Lucas and Kanade's method from coarse to fine.

A flow is (2, y, x) in samples of a guide's grid, and says where another time point shows what this one shows.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from ..arrays import Array, Shape
from ..backends import fourier
from ..backends.forward import reading_response
from ..backends.images import often
from ..planning.grids import fast_length
from ..reduced.tile import ReducedTile

#: A guide has so many samples to a PSF width.
RATE = 2.7
#: For each level, in PSF widths: the guides' blur and the spacing of the windows. Then the share of a window's usual
#: sureness below which it hardly moves. By trial on simulated movies.
LEVELS = ((0.45, 2.8, 1e-3), (0.22, 1.4, 0.05), (0.1, 0.8, 0.2))
#: The levels of the steps from no knowledge, and from the flow to the time point between.
FROM_NOTHING, FROM_A_GUESS = (0, 0, 1, 1, 2, 2), (0, 1, 2)

_ONCE = np.ones(1)


def solved_move(xp: Any, own: Array, other: Array, yy: Array, xx: Array, yx: Array, damping: Array) -> Array:
    """Along y, with the sums for y as `own`. With y and x exchanged it gives that along x."""
    return ((xx + damping) * own - yx * other) / ((yy + damping) * (xx + damping) - yx * yx + 1e-30)


def local_moves(backend: Any, sums: Array, damping: Array) -> Array:
    """From each node's sums of yy, yx, xx, y error and x error."""
    yy, yx, xx, y, x = sums
    return backend.xp.stack(
        [backend.pointwise(solved_move, *each, yx, damping) for each in ((y, x, yy, xx), (x, y, xx, yy))]
    )


@often
def _scaled(xp: Any, slopes: Array, here: Array, there: Array) -> Array:
    return slopes * (here - there)


def _root(xp: Any, image: Array, floor: float) -> Array:
    return xp.sqrt(xp.maximum(image, 0) + floor)


def spline_filter(tile: ReducedTile, shape: Shape) -> np.ndarray:
    """Takes a half spectrum to that of its cubic spline's coefficients."""
    y, x = (reading_response(each) for each in fourier.frequencies(shape, shape))
    return np.asarray(1 / np.outer(y, x))


class Flows:
    """The tables that all tiles of a field share."""

    def __init__(self, tile: ReducedTile) -> None:
        self.tile, self._backend = tile, tile.backend
        height, width = (fast_length(RATE * n / tile.grids.unit) for n in tile.grids.extent)
        self.shape = height, width
        y, x = np.meshgrid(*fourier.frequencies(self.shape, self.shape), indexing="ij")
        kinds = np.array([1 + 0j * y, 2j * np.pi * y, 2j * np.pi * x, spline_filter(tile, self.shape)])
        self._filters = [
            tile.table(kinds * np.exp(-2 * (np.pi * blur * tile.radius_on(self.shape)) ** 2)) for blur, *_ in LEVELS
        ]
        self._to_fine = tile.table(np.divide(tile.grids.fine, self.shape)[:, None, None])

    def guide(self, linear: Array, floor: float) -> Array:
        """The spectrum of the root of a linear image, whose own is on the fine grid. In the root, noise is even."""
        backend = self._backend
        return backend.rfft2(backend.pointwise(_root, backend.irfft2(linear, self.shape, self.tile.grids.fine), floor))

    def levels(self, guide: Array) -> list[tuple[Array, Array, Array]]:
        """For each level: a guide, its slopes, and the sums of their products under each window."""
        found = []
        for filters, (_, spacing, _) in zip(self._filters, LEVELS, strict=True):
            images, nodes = self._backend.irfft2(guide * filters[:3], self.shape), self.tile.nodes(self.shape, spacing)
            sums = [nodes.gather(images[1:] * images[1]), nodes.gather(images[2:] * images[2])]
            found.append((images[0], images[1:], self._backend.xp.concatenate(sums)))
        return found

    def between(self, levels: list[tuple[Array, Array, Array]], other: Array, guess: Array | None) -> Array:
        """From the `levels` of this time point's guide to the `other` guide."""
        backend, flow = self._backend, self._backend.zeros((2, *self.shape)) if guess is None else guess
        splines = [backend.irfft2(other * each[3], self.shape)[None] for each in self._filters]
        for level in FROM_NOTHING if guess is None else FROM_A_GUESS:
            (here, slopes, normal), (_, spacing, doubt) = levels[level], LEVELS[level]
            nodes, there = self.tile.nodes(self.shape, spacing), backend.warped(splines[level], flow, _ONCE)[0]
            pulls = nodes.gather(backend.pointwise(_scaled, slopes, here, there))
            moves = local_moves(backend, [*normal, *pulls], (2 * doubt) * normal[::2].mean())
            flow = flow + nodes.spread(moves.clip(-spacing * RATE, spacing * RATE))
        return flow

    def on_fine_grid(self, flow: Array) -> Array:
        return fourier.resample(self._backend, flow, self.tile.grids.fine) * self._to_fine
