"""The grid on which light is simulated."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import scipy.fft

from ..arrays import Shape
from ..optics import Optics
from ..planning.grids import fast_length, upsampling

#: Light from this far outside the field enters it, in units of wavelength / 2NA.
SURROUND = 5


@dataclass(frozen=True)
class Slide:
    """A periodic grid with the pitch of a reconstruction. The field starts at sample `margin` of each axis."""

    optics: Optics
    shape: Shape
    field: Shape
    margin: int
    samples: int  # to a camera pixel

    @staticmethod
    def around(camera: Shape, optics: Optics, periodic: bool) -> Slide:
        samples = upsampling(optics)
        field = camera[0] * samples, camera[1] * samples
        margin = 0 if periodic else round(SURROUND * samples / optics.detection_cutoff)
        shape = field if periodic else (fast_length(field[0] + 2 * margin), fast_length(field[1] + 2 * margin))
        return Slide(optics, shape, field, margin, samples)

    @property
    def pixel_nm(self) -> float:
        return self.optics.pixel_size_nm / self.samples

    @property
    def unit(self) -> float:
        """Samples to wavelength / 2NA."""
        return self.optics.resolution_nm / self.pixel_nm

    def positions(self) -> list[np.ndarray]:
        """Along y and x, in samples from the field's first."""
        return [np.arange(n) - self.margin for n in self.shape]

    def frequencies(self, half: bool = True) -> tuple[np.ndarray, np.ndarray]:
        """A column of y and a row of x, in cycles per sample."""
        return np.fft.fftfreq(self.shape[0])[:, None], (np.fft.rfftfreq if half else np.fft.fftfreq)(self.shape[1])

    def filtered(self, image: np.ndarray, transfer: np.ndarray) -> np.ndarray:
        return np.asarray(scipy.fft.irfft2(scipy.fft.rfft2(image) * transfer, self.shape))

    def crop(self, image: np.ndarray, step: int = 1) -> np.ndarray:
        return image[tuple(slice(self.margin, self.margin + n, step) for n in self.field)]
