"""Smooth fields over a tile, held as a few values: the haze, the warp and local means."""

from __future__ import annotations

import functools
from typing import Any

import numpy as np

from ..arrays import Array, Shape, read_only
from ..backends import fourier
from ..backends.base import Backend
from ..planning.fit_tiles import FitGrids

#: A weighted mean under a bell has this share of the variance that the sum of its weights would suggest.
UNDER_A_BELL = 0.14


def _ratio(xp: Any, sums: Array, total: Array, count: int, weights: Array) -> Array:
    return (sums + 1e-5 * total / count) / weights


@functools.lru_cache(maxsize=16)
def _bells(samples: int, count: int, dtype: Any) -> np.ndarray:
    distance = np.arange(count + 1)[:, None] - np.arange(samples) * (count / samples)
    bell = np.exp(-((distance / 0.75) ** 2).clip(0, 40) / 2) * (abs(distance) < 4)
    return read_only((bell / bell.sum(0)).astype(dtype))


class Nodes:
    """Gaussian bells `spacing` PSF widths apart, which sum to 1 on a grid of `shape` samples over the tile."""

    def __init__(self, backend: Backend, grids: FitGrids, shape: Shape, spacing: float) -> None:
        counts = (max(round(extent / grids.unit / spacing), 1) for extent in grids.extent)
        down, across = (_bells(*each, np.dtype(backend.real)) for each in zip(shape, counts, strict=True))
        self._backend, self._across = backend, backend.constant(across)
        self._gather_down, self._spread_down = backend.banded(down), backend.banded(down.T)
        self._weighed: tuple[Array, Array] = None, None
        self.shape, self._sums = (len(down), len(across)), (down.sum(1), across.sum(1))

    @functools.cached_property
    def area(self) -> Array:
        """Under each bell, in samples."""
        return self._backend.upload(np.outer(*self._sums))

    def gather(self, images: Array) -> Array:
        """The sum under each bell."""
        return self._gather_down(images) @ self._across.T

    def spread(self, values: Array) -> Array:
        return self._spread_down(values @ self._across)

    def means(self, image: Array, weight: Array) -> Array:
        """The weighted mean under each bell. Where the weight gives out, it tends to the mean of the whole."""
        if (weighed := self._weighed)[0] is not weight:  # mostly it is the same
            weights = self.gather(weight)
            self._weighed = weighed = weight, weights + 1e-5 * weights.mean() + 1e-30
        sums = self.gather(self._backend.pointwise(fourier.product, image, weight))
        return self._backend.pointwise(_ratio, sums, sums.sum(), sums.size, weighed[1])

    def mean(self, image: Array, weight: Array) -> Array:
        return self.spread(self.means(image, weight))
