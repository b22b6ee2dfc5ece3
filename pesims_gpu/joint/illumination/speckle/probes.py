"""Frames simulated from the model, whose mean scores are the expectation of the recorded frames'.

Only their covariance matters, so they need not look like light. Each probe is one lattice of points with random signs,
and together the lattices cover every sample once. Products of neighbouring samples then vanish exactly, where those of
random probes would only average out. The signs are seeded.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from ....arrays import Array, Shape
from ....backends.base import Chain, Cutout, Spectra
from .changes import Changes
from .likelihood import Covariance, Run

#: So few probes serve many models, and their spectra are kept.
FEW = 4


@functools.cache
def _shear(count: int) -> int:
    """For which the points of x + shear y = 0, modulo `count`, lie furthest apart."""
    y = np.arange(1, count + 1)
    return max(range(count), key=lambda shear: (y**2 + ((shear * y + count // 2) % count - count // 2) ** 2).min())


def _weighed(xp: Any, signs: Array, weight: Array, factor: float) -> Array:
    return signs * weight * factor


class _White:
    """White noise of unit variance on one grid."""

    def __init__(self, changes: Changes, shape: Shape, rng: np.random.Generator) -> None:
        self._engine, self._backend, self._rng, self.shape = changes.engine, changes.tile.backend, rng, shape
        self._signs = self._backend.upload(rng.choice([-1.0, 1.0], self.shape))
        self._zero = self._backend.zeros(self.shape)
        self._lattices: dict[int, Array] = {}

    def lattices(self, count: int) -> Array:
        if count not in self._lattices:
            y, x = np.indices(self.shape)
            colours = self._backend.upload(((x + _shear(count) * y) % count).astype(np.uint16))
            self._lattices[count] = (
                colours == self._backend.upload(np.arange(count, dtype=np.uint16)[:, None, None])
            ).astype(np.uint16)
        return self._lattices[count]

    def shuffled(self, count: int) -> Callable[[Array, float], Array]:
        """Gives the cutout that turns the lattices into such noise, times a weight and a factor."""
        rows, columns = (np.roll(np.arange(n), self._rng.integers(n)) for n in self.shape)
        signs = self._backend.gather(self._signs, self._rng.permutation(rows), columns)

        def cutout(weight: Array, factor: float) -> Array:
            weights = self._backend.pointwise(_weighed, signs, weight, factor * math.sqrt(count))
            return self._engine.prepare_cutout(Cutout(rows, np.sort(columns), self._zero, weights))

        return cutout


class Probes:
    def __init__(self, changes: Changes) -> None:
        grids, rng = changes.engine.grids, np.random.default_rng(0)
        # The light is drawn on the coarsest grid that holds its band, where the lattices' points lie furthest apart.
        self._light, self._noise = _White(changes, grids.coarse, rng), _White(changes, grids.camera, rng)

    def draw(self, changes: Changes, count: int) -> Callable[[Covariance], list[Run]]:
        """The same patterns and noise serve any number of models."""
        engine, sources = changes.engine, (self._light, self._noise)
        light = self._light.shuffled(count)(1.0, math.sqrt(math.prod(self._light.shape)))
        noisy = functools.lru_cache(1)(functools.partial(self._noise.shuffled(count), changes.deviation))
        runs = [
            [each.lattices(count)[at : at + changes.run] for each in sources] for at in range(0, count, changes.run)
        ]

        def white(run: int, deviation: float) -> tuple[Spectra, Spectra]:
            return engine.spectra(light, runs[run][0]), engine.spectra(noisy(deviation), runs[run][1])

        drawn = functools.cache(white) if count <= FEW else white

        def under(model: Covariance) -> list[Run]:
            filters = model.amplitude, model.transfer, None
            chain = engine.prepare_chain(Chain(filters, (model.specimen, changes.weight)))

            def simulate(run: int) -> Spectra:
                return engine.through(chain, *drawn(run, math.sqrt(model.noise)))

            return [(functools.partial(simulate, index), len(each[0])) for index, each in enumerate(runs)]

        return under
