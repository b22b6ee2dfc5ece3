"""The result of K FISTA steps, from about 0.6 K applications of the operator.

Pattern estimation is linear. One step is x = M y + v, where M = S (1 - O H H O) has its
eigenvalues in [0, 1], and y extrapolates the last two x. So K steps give q(M) v for a
polynomial q of degree K - 1 that depends on K alone. Most of its Chebyshev coefficients are
negligible, so a much shorter series equals it to `TOLERANCE` over the whole of [0, 1],
whatever the data. This is neither early stopping nor preconditioning: the image is that
of the K plain steps which the portable back end takes.
"""

from __future__ import annotations

import functools
import math
from dataclasses import dataclass

import numpy as np
from numpy.polynomial import chebyshev

#: The largest relative error in the gain of any eigenvector.
TOLERANCE = 7e-4


def momenta(steps: int) -> list[float]:
    """FISTA's extrapolation weight after each step."""
    t, weights = 1.0, []
    for _ in range(steps):
        t, previous = (1 + math.sqrt(1 + 4 * t * t)) / 2, t
        weights.append((previous - 1) / t)
    return weights


def fista_gain(eigenvalues: np.ndarray, steps: int) -> np.ndarray:
    """The polynomial q."""
    x = y = np.zeros_like(eigenvalues)
    for momentum in momenta(steps):
        x, previous = eigenvalues * y + 1, x
        y = x + momentum * (x - previous)
    return x


@dataclass(frozen=True)
class Recurrence:
    """Clenshaw's evaluation of the series.

    Start from current = `leading` v and previous = 0. For each (a, b, c) of `steps`:
    current, previous = a M current + b current + c v - previous, current.
    """

    leading: float
    steps: tuple[tuple[float, float, float], ...]


def _of_series(series: np.ndarray) -> Recurrence:
    later = [(4.0, -2.0, float(c)) if k else (2.0, -1.0, float(c)) for k, c in enumerate(series[:-1])]
    return Recurrence(float(series[-1]), tuple(reversed(later)))


@functools.lru_cache(maxsize=16)
def inverse(steps: int, least: float) -> Recurrence:
    """The polynomial nearest to 1 / (1 - M), in relative error, where the eigenvalues of 1 - M are `least` or more."""

    def gain(x: np.ndarray) -> np.ndarray:
        value, error = (1 - x) / 2, chebyshev.Chebyshev.basis(steps + 1, (least, 1))
        return np.asarray((1 - error(value) / error(0)) / value)

    return _of_series(chebyshev.chebinterpolate(gain, steps))


@functools.cache
def amplifiers(steps: int) -> tuple[Recurrence, Recurrence]:
    """A polynomial p that is small on [0, 1] and brings out whatever lies beyond, and (1 - M) p."""
    series = 1e-6 * np.eye(steps + 1)[-1]
    return _of_series(series), _of_series(chebyshev.chebmul(series, (0.5, -0.5)))


@functools.cache
def shortened(steps: int) -> Recurrence:
    nodes = chebyshev.chebpts2(4 * steps)
    gain = fista_gain((nodes + 1) / 2, steps)
    for degree in range(steps // 2, steps):
        series = chebyshev.chebfit(nodes, gain, degree, w=gain**-0.5)
        if abs(chebyshev.chebval(nodes, series) / gain - 1).max() <= TOLERANCE:
            break
    return _of_series(series)
