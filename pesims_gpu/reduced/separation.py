"""The reduced image under plane waves: the bands are separated, and their spectra are added where they belong.

    b(q) = sum_k H*(q + k) w(q + k) band_k(q + k) / v_k,        G(q) = sum_k |H(q + k)|^2 w(q + k) / v_k

Here v is a band's noise over one frame's, and w its weight. Each band is first freed of its envelope, and of the part
of its wave that falls between two coefficients, so that moving it is exact.
"""

from __future__ import annotations

import functools

import numpy as np

from ..arrays import Array
from ..backends import fourier
from ..backends.bands import Carriers
from .tile import Reduced, ReducedTile, Reducer, Weights
from .unmixing import sets_of, spare_rows, unmixing
from .waves import Exposure, PlaneWaves


def _carriers(tile: ReducedTile, light: PlaneWaves, places: np.ndarray, spare: int) -> Carriers:
    """For the central band with the mean, for each wave, and for so many `spare` pairs."""
    size, before = tile.grids.binning, tile.grids.before
    rows, columns = (span.start + size * each for span, each in zip(tile.bounds, tile.sources, strict=True))
    undone = np.pad(1 / light.envelopes, ((1, spare), (0, 0), (0, 0)), constant_values=1)
    waves, places = (np.pad(each, ((1, spare), (0, 0))) for each in (light.waves, places))
    down, across = (
        fade * np.exp(2j * np.pi * (np.outer(whole, np.arange(len(own)) / len(own)) - np.outer(k, own)))
        for k, whole, own, fade in zip(waves.T, places.T, (rows, columns), tile.fades, strict=True)
    )
    (above, _, lower), (left, right, later) = light.between_cells(rows, 0), light.between_cells(columns, 1)
    undone = undone.take(np.arange(above.min(), above.max() + 2), 1, mode="clip")
    across = (undone[..., left] * (1 - later) + undone[..., right] * later) * across[:, None]
    down = down[..., None] * np.c_[1 - lower, lower]
    return Carriers(
        tile.sources[0],
        tile.sources[1],
        before,
        above - above.min(),
        down.astype(np.complex64),
        across.astype(np.complex64),
    )


class Separator(Reducer):
    def __init__(self, tile: ReducedTile, light: PlaneWaves, weights: Weights, like: Separator | None = None) -> None:
        """`like` is that of another tile of the field, whose tables it shares."""
        self.tile, self._light, backend = tile, light, tile.backend
        self.places = np.rint(light.waves * tile.grids.extent).astype(int)
        amplitudes = light.phasors * light.modulation
        central, sides = unmixing(amplitudes)
        #: The reciprocal of each band's noise, the central one first.
        self.shares = 1 / (abs(np.vstack([central, sides])) ** 2 / (1 if light.gains is None else light.gains)).sum(1)
        self._rows = len(spare_rows(np.c_[amplitudes, light.others]))
        self.has_a_trend = self._rows > 0 and sets_of(amplitudes).shape[1] > 1
        self._spare = (self._rows + 1) // 2
        self._mix = backend.mixer(_carriers(tile, light, self.places, self._spare))
        self._weights, self._like = weights, like
        rows, columns = (self.places * np.where(self.places[:, 1:] < 0, -1, 1)).T
        inside = (2 * abs(rows) < tile.band[0]) & (columns < tile.otf.shape[1])
        self.strength = float(
            self.shares[0] + 2 * self.shares[1:][inside] @ abs(tile.otf[rows[inside], columns[inside]]) ** 2
        )

    @functools.cached_property
    def tables(self) -> Array:
        if self._like:
            return self._like.tables
        tile, weights = self.tile, self._weights
        return tile.table(tile.otf.conj() * np.array([tile.profile(weights.central), tile.profile(weights.side)]))

    def blur(self, shares: np.ndarray) -> Array:
        """G, if the bands had these `shares`."""
        backend, halves = self.tile.backend, np.c_[shares, 0 * shares].reshape(-1, 1, 1)
        spectra = backend.pointwise(fourier.product, self.tile.table(self.tile.otf)[None], backend.upload(halves))
        return backend.as_real(backend.assemble(spectra, self.tables, self.places, self.tile.grids.fine).real)

    @functools.cached_property
    def gain(self) -> Array:
        return self._like.gain if self._like else self.blur(self.shares)

    def bands(self, frames: Array, offset: float, unit: float, exposure: Exposure) -> Array:
        """The central band, the mean, each band's two parts and the spare rows. Bands are times their `shares`."""
        amplitudes, gains = exposure.phasors * self._light.modulation, exposure.gains
        central, sides = unmixing(amplitudes)
        spare = np.zeros((2 * self._spare, len(gains)))
        if self._rows:
            rows = spare_rows(np.hstack([amplitudes, self._light.others]), self._rows)
            spare[: self._rows] = rows / gains
        first = central * self.shares[0] / gains + 1j / len(gains)
        matrix = np.vstack([first, sides * self.shares[1:, None] / gains, spare[::2] + 1j * spare[1::2]])
        return self._mix(frames, offset, matrix / unit)

    def lights(self, exposure: Exposure) -> Array:
        tile, light, xp = self.tile, self._light, self.tile.xp
        (rows, columns), parts = tile.positions(), []
        # Each wave is a product of a few rows and their interpolation, so only those travel to a device.
        above, _, lower = light.between_cells(rows, 0)
        left, right, later = light.between_cells(columns, 1)
        cells = light.envelopes.take(np.arange(above.min(), above.max() + 2), 1, mode="clip")
        down = np.zeros((len(rows), cells.shape[1]))
        down[np.arange(len(rows))[:, None], (above - above.min())[:, None] + (0, 1)] = np.c_[1 - lower, lower]
        for (y, x), own in zip(light.waves, cells, strict=True):
            across = (own[:, left] * (1 - later) + own[:, right] * later) * np.exp(2j * np.pi * x * columns)
            carrier = tile.table(down * np.exp(2j * np.pi * y * rows)[:, None]) @ tile.table(across)
            parts += [carrier.real, carrier.imag]
        amplitudes = np.ascontiguousarray((exposure.phasors * light.modulation).conj()).view(float)
        return (tile.table(amplitudes) @ xp.stack(parts).reshape(len(parts), -1) + 1).reshape(-1, *tile.grids.fine)

    def parts(self, frames: Array, offset: float, unit: float, exposure: Exposure) -> tuple[Array, ...]:
        tile, backend, is_central = self.tile, self.tile.backend, np.arange(len(self.shares)) == 0
        images = self.bands(frames, offset, unit, exposure)
        spectra, found = backend.rfft2(images[: 2 + 2 * len(self.places)], tile.band), []
        for own in (is_central, ~is_central):
            chosen = backend.pointwise(fourier.product, spectra, backend.upload(own.repeat(2)[:, None, None] * 1.0))
            found += [backend.assemble(chosen, self.tables, self.places, tile.grids.fine), self.blur(self.shares * own)]
        return tuple(found)

    def reduce(self, frames: Array, offset: float, unit: float, exposure: Exposure) -> Reduced:
        tile, images = self.tile, self.bands(frames, offset, unit, exposure)
        spectra = tile.backend.rfft2(images[: 2 + 2 * len(self.places)], tile.band)
        spectrum = tile.backend.assemble(spectra, self.tables, self.places, tile.grids.fine)
        return Reduced(spectrum, images[1][tile.inside], spectra[1], images)

    @functools.cached_property
    def _witness(self) -> tuple[int, Array, Array]:
        """The wave whose phase steps slowest, and so takes up most of any motion; it on the fine grid; and the OTF."""
        tile, phasors = self.tile, self._light.phasors
        wave = int(abs((np.arange(len(phasors)) - (len(phasors) - 1) / 2) @ phasors).argmax())
        y, x = (
            np.exp(2j * np.pi * k * np.arange(n) / n) for k, n in zip(self.places[wave], tile.grids.fine, strict=True)
        )
        carrier = np.outer(y.astype(np.complex64), x.astype(np.complex64))
        return wave, tile.table(np.array([carrier.real, carrier.imag])), tile.table(tile.otf * self.shares[1 + wave])

    def misfits(self, reduced: Reduced, specimen: Array) -> Array:
        """The spare rows. If the bands take up all frames, one of them is held against the solution instead."""
        tile, backend, images = self.tile, self.tile.backend, reduced.evidence
        if self._spare:
            return images[2 + 2 * len(self.places) :][(slice(self._rows), *tile.inside)]
        wave, carrier, otf = self._witness
        seen = backend.filtered(carrier * backend.irfft2(specimen, tile.grids.fine), otf, tile.band, tile.binned_shape)
        left = (images[2 + 2 * wave : 4 + 2 * wave] - seen) * float(np.sqrt(2 / self.shares[1 + wave]))
        return left[(..., *tile.inside)]
