"""The two images that are made of a reduced one, on one tile.

The linear image is Wiener's, s = b / (G + regularizer). The positive one starts from it, and takes the steps of the
joint fit under the same prior, with (b - G s) / variance in place of the likelihood's gradient.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..arrays import Array
from ..backends import fourier
from ..backends.forward import Sums
from ..backends.images import often
from ..dataflow.meter import Part
from ..joint import tuning
from ..joint.parameters import NoiseModel
from ..joint.prior import Prior
from ..joint.terms.base import Pace
from ..joint.terms.specimen import Specimen
from ..optics import pupil
from . import spectra
from .tile import Column, Reducer, Weights

#: The steps of each round, before which the prior is renewed. By trial; twice as many gain under 0.001.
ROUNDS = (6, 7, 7)
#: Spots allow less boost, and gain 0.006 from these too.
MORE_ROUNDS = (10, 10)
#: In PSF widths: the Gaussian under which the mean image gives the noise's variance, and that of the start's floor.
SMOOTHING = 0.5
#: In cutoffs. Beyond this, the mean image's gradient is mostly noise.
STEEPEST = 0.6
#: The start is raised by this share of the smooth image, since a positive image cannot grow from nothing.
FLOOR = 0.1


def rounds(contrast: float) -> tuple[int, ...]:
    return ROUNDS + MORE_ROUNDS * (contrast > 2 * tuning.LOW_CONTRAST)


def _wiener(xp: Any, gain: Array, regularizer: Array, notch: Array) -> Array:
    return (gain >= 1e-9).astype(gain.dtype) * notch / (gain + regularizer + 1e-12)


@dataclass(frozen=True)
class Filters:
    """What all tiles of a field share. The first three are on the fine grid, and the others are on the band's.

    Attributes:
        notch, gain: the weight of each coefficient of b, and G under it.
        wiener: takes b to the linear image.
        centring, deconvolving, smoothing: of the mean image. The first only undoes the shift that binning gives it.
        slopes: its change over a PSF width along y and x.
    """

    notch: Array
    gain: Array
    wiener: Array
    centring: Array
    deconvolving: Array
    smoothing: Array
    slopes: Array

    @staticmethod
    def of(reducer: Reducer, weights: Weights) -> Filters:
        tile = reducer.tile
        regularizer = tile.table(tile.profile(weights.regularizer, tile.grids.fine))
        y, x = fourier.frequencies(tile.band, tile.grids.extent)
        notch = tile.table(spectra.notch(tile, weights.spikes))
        gain = tile.backend.pointwise(fourier.product, reducer.gain, notch)
        stated = tile.otf_on(np.r_[weights.widefield[1], pupil.IDEAL[1:]], tile.band, tile.grids.extent)
        return Filters(
            notch,
            gain,
            tile.backend.pointwise(_wiener, gain, regularizer, notch),
            tile.table(np.exp(-1j * np.pi * (tile.grids.binning - 1) * np.add.outer(y, x))),
            tile.table(stated.conj() / (abs(stated) ** 2 + weights.widefield[0])),
            tile.table(np.exp(-2 * (np.pi * SMOOTHING * tile.radius) ** 2)),
            tile.table(
                2j * np.pi * tile.grids.unit * np.array(np.meshgrid(y, x, indexing="ij")) * (tile.radius < STEEPEST)
            ),
        )


def _start(xp: Any, linear: Array, smooth: Array, share: float) -> Array:
    return xp.maximum(linear, 0) + share * xp.maximum(smooth, 0) + 2e-3


def _weight(xp: Any, smooth: Array, dark: float, gain: float, share: Array) -> Array:
    return 1 / (share * (dark + gain * xp.maximum(smooth, 0)))


@often
def _descent(xp: Any, reduced: Array, blurred: Array, weight: Array) -> Array:
    return (reduced - blurred) * weight


def _curvature(xp: Any, smooth: Array, weight: Array, gain: float, least: float, share: Array) -> Array:
    return gain * xp.maximum(smooth * weight, least / share)


class PositiveFit:
    """The fit of one tile, whose reduced image and weight may be renewed before each round.

    That tile of several time points can be fitted at once. Their images then stand one above the other.
    """

    def __init__(
        self,
        reducer: Reducer,
        filters: Filters,
        spectrum: Array,
        mean_spectrum: Array,
        camera: NoiseModel,
        light: tuple[float, float],
        prior: Prior,
    ) -> None:
        """The spectra are those of `Reduced`, or stacks of them.

        `light` is its contrast, and the share that is in focus.
        """
        tile, backend, fine = reducer.tile, reducer.tile.backend, reducer.tile.grids.fine
        self._reducer, self._filters, self._camera, self._light, self._age = reducer, filters, camera, light, 0
        self._shape = (*spectrum.shape[:-2], *fine)
        linear = backend.irfft2(backend.pointwise(fourier.product, spectrum, filters.wiener), fine)
        smooth = backend.irfft2(backend.pointwise(fourier.product, mean_spectrum, filters.smoothing), fine, tile.band)
        start = backend.pointwise(_start, linear, smooth, FLOOR * light[1])
        in_focus = smooth if light[1] == 1 else backend.filtered(start, filters.smoothing, tile.band, fine)
        start, self._smooth, self._in_focus = (each.reshape(-1, fine[1]) for each in (start, smooth, in_focus))
        self.specimen = Specimen(tile if spectrum.ndim == 2 else Column(tile, len(spectrum)), start, prior, floor=1e-3)

    def blurred(self) -> Array:
        """G s."""
        image = self.specimen.image
        return fourier.filtered(self._reducer.tile.backend, image.reshape(self._shape), self._filters.gain).reshape(
            image.shape
        )

    def aim_at(self, image: Array, share: Array) -> None:
        """`image` is b under the notch. `share` is its noise's variance over one stack's: a number, or an image."""
        backend, camera = self._reducer.tile.backend, self._camera
        self._image, self._weight = image, backend.pointwise(_weight, self._smooth, camera.dark, camera.gain, share)
        least = tuning.CAUTION * self._light[1] / (camera.gain + camera.dark)
        self.specimen.take_curvature(
            backend.pointwise(_curvature, self._in_focus, self._weight, self._reducer.strength, least, share)
        )

    def take_round(self, steps: int, part: Part) -> None:
        self.specimen.measure_smoothing(self._light[0], 1.0, 1.0, 1.0)
        for _ in range(steps):
            descent = self._reducer.tile.backend.pointwise(_descent, self._image, self.blurred(), self._weight)
            momentum = min(self._age / (self._age + 2), tuning.MOST_MOMENTUM[0])
            self.specimen.step(Sums(descent, None, None, None), Pace(1.0, momentum))
            self._age += 1
            part.step()
