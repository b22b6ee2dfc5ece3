"""The light on one piece: a pattern that is fitted, or patterns that are known."""

from __future__ import annotations

from typing import Any

import numpy as np

from ..arrays import Array, Shape
from ..backends import fourier
from ..backends.base import Backend
from ..optics import Optics
from ..planning.grids import fast_length
from ..planning.pieces import PieceGrids
from ..stages.transfer import illumination_otf
from .positive import LEAST_FACTOR, Positive

#: The pattern is a positive image, blurred by the illumination's OTF to a power. A power of 1 would be incoherent
#: light, and could not make the zeros of coherent speckle. A low one rings, which unsettles the dark between spots.
#: So the power rises from the first pair's to the second's, with the light's contrast.
CONTRASTS, SOFTNESS = (1.3, 3.5), (0.3, 0.65)
#: That image has this many samples to the light's finest period.
RATE = 2.6
#: Samples of the fine grid by which the shifts may still move, the spline's own reach included.
ROOM = 5
#: Even light has far to go, so its first steps may lower the root by this factor.
BOLD = 0.45


def spline_response(backend: Backend, shape: Shape) -> Array:
    """What evaluating a cubic B-spline does to each frequency of its coefficients."""
    return fourier.outer(backend, *(np.sinc(f) ** 4 for f in fourier.frequencies(shape, shape)))


class FittedLight:
    """`origin` is where the fine grid starts in the pattern of a frame with no shift."""

    def __init__(
        self, backend: Backend, grids: PieceGrids, optics: Optics, shifts: np.ndarray, contrast: float
    ) -> None:
        self.backend, self.grids = backend, grids
        self.origin = np.ceil(shifts.max(0) / grids.pitch) + ROOM
        self.shape: Any = tuple(map(fast_length, self.origin - shifts.min(0) / grids.pitch + grids.fine + ROOM))
        self.extent: Any = tuple(self.shape * grids.pitch)
        self._coarse: Any = tuple(fast_length(RATE * optics.illumination_cutoff * n) for n in self.extent)
        self._otf = backend.xp.maximum(illumination_otf(backend, optics, self.shape, self.extent), 0)
        self.source = Positive(backend, backend.xp.ones(self._coarse, backend.real))
        self.suit(contrast)

    def suit(self, contrast: float) -> None:
        blur = self._otf ** float(np.interp(contrast, CONTRASTS, SOFTNESS)) / spline_response(self.backend, self.shape)
        self._blur = fourier.regrid(self.backend, blur, self.shape, self._coarse)
        self.pattern = self._blurred()

    def corners(self, shifts: np.ndarray) -> np.ndarray:
        return np.asarray(
            (self.origin - shifts / self.grids.pitch).clip(1, np.subtract(self.shape, self.grids.fine) - 3)
        )

    def _blurred(self) -> Array:
        spectrum = self.backend.rfft2(self.source.image) * self._blur
        return self.backend.irfft2(spectrum, self.shape, self._coarse)

    def to_source(self, gradient: Array) -> Array:
        return self.backend.irfft2(self.backend.rfft2(gradient, self._coarse) * self._blur, self._coarse)

    def step(self, descent: Array, length: float, momentum: float, bold: bool) -> None:
        self.source.step(self.to_source(descent), length, momentum, least=BOLD if bold else LEAST_FACTOR)
        self.pattern = self._blurred()

    def settle(self) -> None:
        self.source.settle()
        self.pattern = self._blurred()

    def mean_over(self, shifts: np.ndarray, gains: np.ndarray, power: int = 1) -> Array:
        """The mean of the light at some shifts, or of a power of it, on the fine grid."""
        backend, axes = self.backend, fourier.frequencies(self.shape, self.shape)
        turns = (np.outer(f, c) for f, c in zip(axes, self.corners(shifts).T, strict=True))
        angles = ((2 * np.pi * (each - np.rint(each))).astype(backend.real) for each in turns)
        down, across = (np.stack([np.cos(a), np.sin(a)], -1).view(backend.complex)[..., 0] for a in angles)
        comb = backend.upload((down * (gains / len(gains)).astype(backend.real)) @ across.T)
        light = fourier.filtered(backend, self.pattern, spline_response(backend, self.shape))
        light = fourier.filtered(backend, light**power, comb)
        return light[: self.grids.fine[0], : self.grids.fine[1]]


class KnownLight:
    """`pedestal` is what the measured patterns are taken to hold beyond the light, such as a camera's offset."""

    def __init__(self, backend: Backend, grids: PieceGrids, patterns: Array, pedestal: float) -> None:
        """`patterns` are binned like the frames, and average 1 over the field."""
        self.backend, self.grids, self.pedestal = backend, grids, pedestal
        wrapped = [np.arange(-2 * ROOM, n + 2 * ROOM) % n for n in grids.fine]
        self.pattern = backend.xp.zeros((len(patterns), *map(len, wrapped)), backend.real)
        response = spline_response(backend, grids.fine)
        for index in range(len(patterns)):
            image = fourier.filtered(backend, onto_fine_grid(backend, grids, patterns[index]), 1 / response)
            self.pattern[index] = (fourier.take(backend, image, *wrapped) - pedestal) / (1 - pedestal)

    def corners(self, shifts: np.ndarray) -> np.ndarray:
        """The patterns may have been measured a little off, and a specimen that drifts moves against them."""
        return np.asarray((2 * ROOM - shifts / self.grids.pitch).clip(1, 4 * ROOM - 3))

    def set_pedestal(self, pedestal: float) -> None:
        self.pattern = (self.pattern * (1 - self.pedestal) + (self.pedestal - pedestal)) / (1 - pedestal)
        self.pedestal = pedestal

    def mean_over(self, shifts: np.ndarray, gains: np.ndarray, power: int = 1) -> Array:
        """Of as many patterns as there are shifts, from the first on."""
        return (self.pattern[: len(shifts)] ** power).mean(0)[2 * ROOM : -2 * ROOM, 2 * ROOM : -2 * ROOM]


def onto_fine_grid(backend: Backend, grids: PieceGrids, image: Array, binned: bool = True) -> Array:
    """An image of the recorded part, mirrored into the margin. A binned pixel lies at the centre of its own."""
    samples = len(image) // grids.recorded[0]
    margins = (
        np.pad(np.arange(n), (grids.before * samples, (e // grids.binning - grids.before) * samples - n), "symmetric")
        for n, e in zip(image.shape, grids.extent, strict=True)
    )
    whole = fourier.take(backend, image, *margins)
    spectrum = backend.rfft2(whole, grids.fine)
    ramps = (
        np.exp(-1j * np.pi * (grids.binning - 1) * binned * f) for f in fourier.frequencies(grids.fine, grids.extent)
    )
    return backend.irfft2(spectrum * fourier.outer(backend, *(r.astype(backend.complex) for r in ramps)), grids.fine)
