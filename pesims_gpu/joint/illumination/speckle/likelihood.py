"""The gradient of the frames' likelihood, with the patterns integrated out.

With u = G^-1 (frame - mean) and v = H' u, the best estimate of a frame's pattern is e = C S v. The gradient in the
specimen is the mean of v e over the frames, which is the covariance image of PE-SIMS, less its expectation. Frames that
are simulated from the model give that. Both kinds meet the same polynomial in place of G^-1, so that its error costs
some precision and biases nothing.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from ....arrays import Array, Shape
from ....backends import fourier, recurrence
from ....backends.base import Chain, Spectra
from ....backends.images import Formula
from ....planning.grids import Reassignment
from .changes import Changes

#: The solve's polynomial holds up to this many times the largest eigenvalue that was measured.
HEADROOM = 1.06
#: The degree of the polynomial that brings that eigenvalue out. It raises it 50,000-fold.
AMPLIFIER = 10

#: Gives a run of weighed frames, and how many they are.
Run = tuple[Callable[[], Spectra], int]


@dataclass(frozen=True)
class Covariance:
    """G. `specimen` is on the fine grid, the filters H and sqrt C on the work grid, and `noise` is a factor."""

    specimen: Array
    transfer: Array
    amplitude: Array
    noise: float


@dataclass(frozen=True)
class Scores:
    """Sums over some frames of the derivatives of u' G u / 2, for each part of `Covariance`. And `energy`, of v^2.

    `noise` is still to be summed over the band.
    """

    frames: int
    specimen: Array
    energy: Array
    spectrum: Array = 0.0
    transfer: Array = 0.0
    noise: Array = 0.0


def _cross(xp: Any, first: Array, second: Array) -> Array:
    return first.conj() * second


def _inner(xp: Any, first: Array, second: Array) -> Array:
    return first.real * second.real + first.imag * second.imag


def _bundled(runs: list[Run], most: int) -> Iterator[list[Run]]:
    bundle: list[Run] = []
    for run in runs:
        if bundle and sum(count for _, count in bundle) + run[1] > most:
            yield bundle
            bundle = []
        bundle.append(run)
    yield bundle


class Likelihood:
    """Under one model. `largest` is about the largest eigenvalue of the guided G, and is measured anew."""

    def __init__(self, changes: Changes, model: Covariance, steps: int, pilot: Spectra, largest: float) -> None:
        self._changes, self._model, self._engine = changes, model, changes.engine
        backend, prepare, back = changes.tile.backend, changes.engine.prepare_chain, model.transfer.conj()
        # Aliasing on the coarse work grid is one more error of the solve.
        weight, specimen = changes.coarse_weight, fourier.resample(backend, model.specimen, self._engine.grids.work)
        spectrum = model.amplitude * model.amplitude
        self._system = prepare(
            Chain((None, back, spectrum, model.transfer, None), (weight, specimen, specimen, weight))
        )
        self._to_specimen = prepare(Chain((None, back), (changes.weight,)))
        self._to_pattern = prepare(Chain((None, spectrum), (model.specimen,)))
        self.largest = self._measure_largest(pilot, largest)
        self._guide = self._engine.prepare_guide(changes.guide / (HEADROOM * self.largest))
        self._inverse = recurrence.inverse(steps, max(1.5 / steps**2, 0.5 / self.largest * float(changes.guide.min())))

    def _measure_largest(self, pilot: Spectra, guess: float) -> float:
        engine, backend = self._engine, self._changes.tile.backend
        for _ in range(12):
            bound = 0.7 * guess
            guide = engine.prepare_guide(self._changes.guide / bound)

            def power(polynomial: recurrence.Recurrence, guide: Array = guide) -> Array:
                with np.errstate(over="ignore", invalid="ignore"):
                    return engine.power(engine.solve(self._system, guide, polynomial, pilot)).sum()

            before, after = map(float, backend.fetch(*backend.each(power, recurrence.amplifiers(AMPLIFIER))))
            ratio = math.sqrt(after / (before + 1e-37)) if math.isfinite(after + before) else 20.0
            guess = max(bound * ratio, 1.0)
            if 1.15 < ratio < 20 or guess == 1:
                break
        return guess

    def _solved(self, spectra: Spectra) -> Spectra:
        return self._engine.solve(self._system, self._guide, self._inverse, spectra)

    def _on_grid(self, spectra: Spectra, shape: Shape) -> Array:
        """Packed images."""
        backend, engine = self._changes.tile.backend, self._engine
        spectra = fourier.regrid(backend, engine.on_work_grid(spectra), engine.grids.work, shape, half=False)
        return backend.fft2(spectra, inverse=True)

    def _images(self, spectra: Spectra, shape: Shape) -> tuple[Array, Array]:
        both = self._on_grid(spectra, shape)[0]
        return both.real, both.imag

    def sent_back(self, first: Array, second: Array) -> tuple[Array, Array]:
        """H' G^-1 of two images of the data grid, on the fine grid."""
        solved = self._solved(self._changes.weighed(first, second))
        return self._images(self._engine.through(self._to_specimen, solved), self._engine.grids.fine)

    def whitened(self, first: Array, second: Array) -> Array:
        """G^-1 of them, on the data grid and up to a factor."""
        images = self._images(self._solved(self._changes.weighed(first, second)), first.shape)
        return self._changes.tile.xp.stack(images) * self._changes.weight

    def pattern(self, spectra: Spectra, shape: Shape) -> Array:
        """The estimate e for the first of two frames."""
        back = self._engine.through(self._to_specimen, self._solved(spectra))
        return self._images(self._engine.through(self._to_pattern, back), shape)[0]

    def _sums(self, back: Spectra, patterns: Spectra, *more: Spectra) -> list[Array]:
        engine = self._engine
        sums = list(engine.shifted_covariance(patterns, back, Reassignment.none()))
        if more:
            lit, weighed, lit_patterns, noisy = more
            sums += engine.power_on_work_grid(engine.power(lit)), engine.cross_power(weighed, lit_patterns)
            sums.append(engine.power(noisy))
        return sums

    def _sums_apart(self, lengths: list[int], back: Array, patterns: Array, *more: Array) -> list[list[Array]]:
        """The same for runs of these `lengths` in a GPU's batch, in a few launches for all of them."""
        backend, grids = self._changes.tile.backend, self._engine.grids
        member = backend.constant(np.repeat(np.eye(len(lengths)), lengths, 1))

        def summed(formula: Formula, first: Array, second: Array) -> Array:
            terms = backend.pointwise(formula, first, second)
            sums = member @ terms.reshape(len(terms), -1).view(backend.real)
            return sums.view(terms.dtype).reshape(-1, *terms.shape[1:])

        back, patterns = (self._on_grid(each, grids.fine) for each in (back, patterns))
        sums = [summed(_inner, back, patterns), summed(_inner, back, back)]
        if more:
            lit, weighed, lit_patterns, noisy = more
            sums += summed(_inner, lit, lit), summed(_cross, weighed, lit_patterns), summed(_inner, noisy, noisy)
        return [list(each) for each in zip(*sums, strict=True)]

    def scores(self, *groups: Iterable[Run], everything: bool = False) -> list[Scores]:
        """Of each group of frames. Unless `everything` is asked for, only those that the specimen's step needs."""
        engine, changes, tasks = self._engine, self._changes, [list(each) for each in groups]
        images: tuple[Array, ...] = ()
        if everything:  # the powers that follow are halved, and the cross power is not
            noise = changes.deviation / math.sqrt(2 * changes.noise.size)
            images = changes.weight * math.sqrt(2), self._model.specimen / math.sqrt(2), noise
        chains = [engine.prepare_chain(Chain((None, None), (image,))) for image in images]

        def bundle(runs: list[Run]) -> list[list[Array]]:
            changes.tile.part.poll()
            parts = [make() for make, _ in runs]
            solved = self._solved(parts[0] if len(parts) == 1 else changes.tile.xp.concatenate(parts))
            back = engine.through(self._to_specimen, solved)
            batches = [back, patterns := engine.through(self._to_pattern, back)]
            if everything:
                weighed, lit, noisy = chains
                pairs = (lit, back), (weighed, solved), (lit, patterns), (noisy, solved)
                batches += itertools.starmap(engine.through, pairs)
            return [self._sums(*batches)] if len(parts) == 1 else self._sums_apart(list(map(len, parts)), *batches)

        bundles = _bundled([run for group in tasks for run in group], changes.bundle)
        outcomes, found = itertools.chain.from_iterable(changes.tile.backend.map(bundle, bundles)), []
        for group in tasks:
            totals = next(outcomes)
            for _ in group[1:]:
                totals = [a + b for a, b in zip(totals, next(outcomes), strict=True)]
            found.append(Scores(sum(count for _, count in group), *totals))
        return found
