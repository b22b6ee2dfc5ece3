"""The reduced image under light that is given frame by frame, as that of a scanned diffuser is.

Such light is not even in its statistics, so no one filter gives Wiener's image. A few steps of conjugate gradients
find it, with the mean blur G as their preconditioner. b is then what even light would have given.
"""

from __future__ import annotations

import dataclasses
import functools
import itertools
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np

from ..arrays import Array
from ..backends import fourier
from ..planning.tiles import rise
from .tile import Reduced, ReducedTile, Reducer, Weights
from .waves import Exposure

#: Frames that are in memory at once.
RUN = 8
#: Of conjugate gradients. By trial on scanned speckle and random masks; twice as many gain 0.002.
STEPS = 6
#: Their preconditioner takes G as at least this share of its peak, since it is only a mean over the field.
STEADYING = 2e-3


@dataclass(frozen=True, eq=False)
class ScanPattern:
    """One pattern on the camera's grid, as the joint fit found it, and its shifts in camera pixels."""

    pattern: np.ndarray
    shifts: np.ndarray
    contrast: float
    is_hazy: bool
    finest = 0.0

    @property
    def phasors(self) -> np.ndarray:
        return np.zeros((len(self.shifts), 0), complex)

    def rolled(self, frames: int) -> ScanPattern:
        return dataclasses.replace(self, shifts=np.roll(self.shifts, -frames, 0))

    def known(self, tile: ReducedTile, shifts: np.ndarray, size: int, rim: tuple[float, float]) -> Array:
        """For each shift, on pixels of that `size`: it rises to 1 over that `rim` inside the pattern, in PSF widths."""
        models = []
        for span, extent, moves in zip(tile.bounds, tile.grids.extent, shifts.T, strict=True):
            places = span.start - tile.grids.before * tile.grids.binning + np.arange(0, extent, size) - moves[:, None]
            depth = np.minimum(places, span.canvas - 1 - places) / span.unit
            models.append(rise((depth - rim[0]) / (rim[1] - rim[0])))
        return tile.table(models[0][:, :, None]) * tile.table(models[1][:, None])

    def on(self, tile: ReducedTile, shifts: np.ndarray) -> Array:
        """The light at these shifts on the fine grid. Where it is not known, it is even."""
        backend, grids, whole = tile.backend, tile.grids, np.rint(shifts).astype(int)
        starts = np.array([span.start - grids.before * grids.binning for span in tile.bounds]) - whole
        cuts = np.array(
            [
                self.pattern.take(np.arange(grids.extent[0]) + y, 0, mode="clip").take(
                    np.arange(grids.extent[1]) + x, 1, mode="clip"
                )
                for y, x in starts
            ]
        )
        cuts = (backend.upload(cuts) - 1) * self.known(tile, whole, 1, (-1.0, 0.0))
        cuts = fourier.weighted(backend, cuts, *(each.repeat(grids.binning) for each in tile.fades))
        along = zip((whole - shifts).T, fourier.frequencies(grids.fine, grids.extent), strict=True)
        down, across = (tile.table(np.exp(2j * np.pi * np.outer(d, f))) for d, f in along)
        return backend.irfft2(backend.rfft2(cuts, grids.fine) * down[:, :, None] * across[:, None], grids.fine) + 1


class FrameModel:
    """y_l = H (s_l p_l) on the recorded pixels, and its adjoint under the bands' weights."""

    def __init__(self, tile: ReducedTile, weights: Weights) -> None:
        central, side = tile.profile(weights.central), tile.profile(weights.side)
        self.tile, self.otf = tile, tile.table(tile.otf)
        self._back, self._back_of_the_mean = (tile.table(tile.otf.conj() * each) for each in (side, central - side))
        self.inside = tile.backend.zeros(tile.binned_shape)
        self.inside[tile.inside] = 1

    def padded(self, frames: Array, offset: float, scales: np.ndarray) -> Array:
        """Each frame times its scale, mirrored into the margin and faded there."""
        tile, backend = self.tile, self.tile.backend
        counts = (backend.as_real(frames) - offset) * backend.upload(scales[:, None, None])
        return tile.padded(counts)

    def seen(self, glow: Array) -> Array:
        return self.tile.backend.filtered(glow, self.otf, self.tile.band, self.tile.binned_shape)

    def residuals(self, frames: Array, glow: Array) -> Array:
        """`glow` is the specimen times each frame's light."""
        return (frames - self.seen(glow)) * self.inside

    def back(self, residuals: Array, of_the_mean: bool = False) -> Array:
        """On the fine grid. What the mean's weight adds to that of any frame is sent back apart."""
        tile = self.tile
        return tile.backend.filtered(
            residuals, self._back_of_the_mean if of_the_mean else self._back, tile.band, tile.grids.fine
        )


class Framewise(Reducer):
    def __init__(self, tile: ReducedTile, light: ScanPattern, weights: Weights, like: Framewise | None = None) -> None:
        self.tile, self._light, self._weights, self._like = tile, light, weights, like
        self._model: FrameModel = like._model if like else FrameModel(tile, weights)
        count = len(light.shifts)
        self.strength = count * (1 + light.contrast / 2)
        self._runs = [slice(first, first + RUN) for first in range(0, count, RUN)]

    @functools.cached_property
    def _blurs(self) -> tuple[Array, Array]:
        """Of the mean and of the changes. In space, the latter is the light's covariance times that of the PSF."""
        tile, backend, fine, count = self.tile, self.tile.backend, self.tile.grids.fine, len(self._light.shifts)
        total, power = 0, 0
        for run in self._runs:
            spectra = backend.rfft2((self._light.on(tile, self._light.shifts[run]) - 1) * tile.seen)
            total, power = total + spectra.sum(0) / count, power + (abs(spectra) ** 2).sum(0) / count
        covariance = backend.irfft2(power - abs(total) ** 2, fine) / (tile.seen**2).mean()
        central, side = (
            tile.table(abs(tile.otf) ** 2 * tile.profile(each) * count)
            for each in (self._weights.central, self._weights.side)
        )
        changes = backend.rfft2(covariance * backend.irfft2(side, fine, tile.band)).real
        return fourier.regrid(backend, central, tile.band, fine), backend.xp.maximum(changes, 0)

    @functools.cached_property
    def gain(self) -> Array:
        return self._like.gain if self._like else self._blurs[0] + self._blurs[1]

    def _begin(self, frames: Array, offset: float, scales: np.ndarray) -> tuple[list[Array], list[Array], Array]:
        """The light and the padded frames in runs, and the frames' mean."""
        lights = [self._light.on(self.tile, self._light.shifts[run]) for run in self._runs]
        padded = [self._model.padded(frames[run], offset, scales[run]) for run in self._runs]
        return lights, padded, sum(map(self.tile.backend.total, padded)) / len(scales)

    def _trust(self, run: slice) -> Array:
        """A frame counts only where its light is known."""
        return self._light.known(self.tile, self._light.shifts[run], self.tile.grids.binning, (0.5, 2.0))

    def _sent_back(self, lights: list[Array], residuals: Iterable[Array]) -> Array:
        """The spectrum of sum_l p_l H' residual_l. What the frames share, which may be haze, has its own weight."""
        backend, residuals, trust = self.tile.backend, list(residuals), [self._trust(run) for run in self._runs]
        trusted = sum(map(backend.total, trust))
        shared = sum(backend.total(own * each) for own, each in zip(trust, residuals, strict=True)) / (trusted + 1e-6)
        changes = (own * (each - shared) for own, each in zip(trust, residuals, strict=True))
        total = sum(backend.total(own * self._model.back(each)) for own, each in zip(lights, changes, strict=True))
        mean = shared * trusted / len(self._light.shifts)
        back = self._model.back(mean) + self._model.back(mean, of_the_mean=True)
        return backend.rfft2(total + sum(map(backend.total, lights)) * back)

    def lights(self, exposure: Exposure) -> Array:
        return self.tile.xp.concatenate([self._light.on(self.tile, self._light.shifts[run]) for run in self._runs])

    def parts(self, frames: Array, offset: float, unit: float, exposure: Exposure) -> tuple[Array, ...]:
        lights, padded, mean = self._begin(frames, offset, 1 / (unit * exposure.gains))
        changes = self._sent_back(lights, (each - mean for each in padded))
        # The mean counts only where the frames do, or the two would disagree along the rim as they do in haze.
        mean = mean * sum(self.tile.backend.total(self._trust(run)) for run in self._runs)
        central = self.tile.backend.rfft2(self._model.back(mean) + self._model.back(mean, of_the_mean=True))
        return central, self._blurs[0], changes, self._blurs[1]

    def reduce(self, frames: Array, offset: float, unit: float, exposure: Exposure) -> Reduced:
        tile, backend, fine, model = self.tile, self.tile.backend, self.tile.grids.fine, self._model
        lights, padded, mean = self._begin(frames, offset, 1 / (unit * exposure.gains))
        regularizer = tile.table(tile.profile(self._weights.regularizer, fine))
        mean_spectrum = backend.rfft2(mean, tile.band)
        twice = tile.table(np.where(np.arange(fine[1] // 2 + 1) > 0, 2.0, 1.0))

        def residuals(frames: Iterable[Array], spectrum: Array) -> Iterator[Array]:
            specimen = backend.irfft2(spectrum, fine)
            return (model.residuals(each, own * specimen) for each, own in zip(frames, lights, strict=False))

        def dot(a: Array, b: Array) -> Array:
            return ((a.real * b.real + a.imag * b.imag) * twice).sum() + 1e-30

        inverse = tile.otf.conj() / (abs(tile.otf) ** 2 + 0.05) * 1.05 * tile.profile(self._weights.central)
        estimate = fourier.regrid(backend, mean_spectrum * tile.table(inverse), tile.band, fine)
        left = self._sent_back(lights, residuals(padded, estimate)) - regularizer * estimate
        guide, direction, before = 1 / (self.gain + regularizer + STEADYING * self.gain.max()), 0, 1
        for _ in range(STEPS):
            now = dot(left, guide * left)
            direction, before = guide * left + direction * (now / before), now
            answer = regularizer * direction - self._sent_back(lights, residuals(itertools.repeat(0.0), direction))
            length = now / dot(direction, answer)
            estimate, left = estimate + length * direction, left - length * answer
        some = next(residuals(padded, estimate)) * self._trust(self._runs[0])
        return Reduced(estimate * (self.gain + regularizer), mean[tile.inside], mean_spectrum, some)

    def misfits(self, reduced: Reduced, specimen: Array) -> Array:
        """How the first few frames' residuals differ. What they share may be haze."""
        own = reduced.evidence[(..., *self.tile.inside)]
        return (own - own.mean(0)) * (len(own) / (len(own) - 1)) ** 0.5
