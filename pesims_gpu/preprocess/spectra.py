"""Power spectra on the host: the taper that goes before a transform, and the means over rings that come after it."""

from __future__ import annotations

import functools
from typing import Any

import numpy as np

from ..arrays import read_only
from ..planning.tiles import rise


@functools.lru_cache(maxsize=8)
def taper(shape: tuple[int, ...], edge: float | None = None, dtype: Any = np.float32) -> np.ndarray:
    """A window that rises from 0 to 1 within `edge` pixels of each border. Without one, it is Hann's window."""
    along = (rise(np.minimum(np.arange(n) + 1, n - np.arange(n)) / (edge or (n + 1) / 2)) for n in shape)
    return read_only(functools.reduce(np.multiply.outer, along).astype(dtype))


def mean_power(spectra: np.ndarray) -> np.ndarray:
    """Over the first axis, without the temporaries that would take most of the time."""
    parts = np.ascontiguousarray(spectra).view(spectra.real.dtype)
    squares = np.einsum("i...,i...->...", parts, parts)
    return np.asarray((squares[..., ::2] + squares[..., 1::2]) / len(spectra))


class Rings:
    """Rings of equal width in a spectrum. `radius` is each coefficient's frequency, in units of that width.

    Attributes:
        of_each: the ring of each coefficient.
        members: how many coefficients each ring has, and at least 1.
    """

    def __init__(self, radius: np.ndarray) -> None:
        self.of_each = radius.astype(int)
        self.members = np.bincount(self.of_each.ravel()).clip(1)

    def means(self, values: np.ndarray) -> np.ndarray:
        """One for each ring."""
        return np.asarray(np.bincount(self.of_each.ravel(), values.ravel()) / self.members)

    def smoothed(self, values: np.ndarray) -> np.ndarray:
        """Each value replaced by the mean of its ring."""
        return np.asarray(self.means(values)[self.of_each])
