"""The sampling grids of one tile. All cover the same area and share their first sample.

Frames and patterns are band-limited, so each stage runs on the coarsest grid that keeps
its products free of aliasing, however finely the camera sampled.
"""

from __future__ import annotations

import functools
import itertools
import math
from dataclasses import dataclass

import numpy as np

from ..arrays import Shape
from ..optics import Optics

#: The transfer functions all but vanish towards their cutoffs, so aliasing between the outer edges of
#: the bands is harmless, and a grid may fall short by these factors. On the work grid it changes the
#: patterns by 2e-5 with the smallest automatic delta, and by 6e-4 with a delta of 1e-5.
WORK_SLACK, FINE_SLACK = 0.88, 0.95
SMALLEST = 16
#: The widest vector holds `VECTOR` floats, and a grid or a band that just exceeds a multiple of it wastes most of one.
#: To avoid that, the work grid may shrink by `LEAST_WORK_SLACK`, which changes the image by up to 1e-3, and the band by
#: `BAND_SLACK`, beyond which the OTF is below 0.004.
VECTOR, LEAST_WORK_SLACK, BAND_SLACK = 16, 0.83, 0.98

#: Pixel reassignment weighs the shifts with a Gaussian of this width, in units of wavelength / 2NA,
SHIFT_WIDTH = 0.25
#: and ends at this many widths.
SHIFT_REACH = 2.3


def is_smooth(n: int) -> bool:
    """Whether it has no prime factor above 7, as a length must for a quick transform."""
    return pow(2 * 3 * 5 * 7, 32, n) == 0


def fast_length(least: float) -> int:
    """The first even, smooth length from `least` on."""
    return _smooth_from(max(math.ceil(least / 2) * 2, SMALLEST))


@functools.lru_cache(maxsize=1024)
def _smooth_from(start: int) -> int:
    return next(n for n in itertools.count(start, 2) if is_smooth(n))


def upsampling(optics: Optics) -> int:
    """Output pixels to a camera pixel: enough for the sum of the two bandwidths."""
    return math.ceil(2 * (optics.detection_cutoff + optics.illumination_cutoff) - 1e-9)


@dataclass(frozen=True)
class Grids:
    """
    Attributes:
        camera: the tile in camera pixels.
        work: where patterns are estimated; about 3 samples to the finest period that is detected.
        fine: where frames and patterns are multiplied; about 4 samples to that period.
        cutoff: the highest frequency of frames and patterns, in cycles per camera pixel.
    """

    camera: Shape
    work: Shape
    fine: Shape
    cutoff: float

    @staticmethod
    def of(camera: Shape, optics: Optics) -> Grids:
        detection, illumination = optics.detection_cutoff, optics.illumination_cutoff
        cutoff = max(detection, illumination)
        whole_vectors = (2 * math.ceil(cutoff * camera[0]) - 1) // VECTOR * VECTOR
        if (trimmed := (whole_vectors - 0.01) / (2 * camera[0])) > BAND_SLACK * cutoff:
            cutoff = trimmed

        def sampled(rate: float, least_rate: float) -> Shape:
            lengths = []
            for n in camera:
                usual, least = (fast_length(max(each * n, 2 * cutoff * n + 2)) for each in (rate, least_rate))
                lean = -(-least // VECTOR) * VECTOR
                lengths.append(lean if lean < usual and lean == fast_length(lean) else usual)
            return lengths[0], lengths[1]

        work, fine = 2 * detection + illumination, FINE_SLACK * 2 * (detection + illumination)
        return Grids(camera, sampled(WORK_SLACK * work, LEAST_WORK_SLACK * work), sampled(fine, fine), cutoff)

    @property
    def coarse(self) -> Shape:
        """The coarsest grid that holds the band."""
        return fast_length(2 * self.cutoff * self.camera[0] + 2), fast_length(2 * self.cutoff * self.camera[1] + 2)

    def widest(self) -> Grids:
        """The fine grid with all the frequencies that it can hold in every direction."""
        cutoff = min((fine - 1) / (2 * camera) for fine, camera in zip(self.fine, self.camera, strict=True))
        return Grids(self.camera, self.fine, self.fine, cutoff)


@dataclass(frozen=True)
class Reassignment:
    """The window of pixel reassignment: whole pixels (y, x) of the fine grid, and weights that sum to 1."""

    offsets: np.ndarray
    weights: np.ndarray

    @functools.cached_property
    def reach(self) -> int:
        return int(abs(self.offsets).max())

    @staticmethod
    def none() -> Reassignment:
        return Reassignment(np.zeros((1, 2), np.int64), np.ones(1))

    @staticmethod
    def of(grids: Grids, optics: Optics) -> Reassignment:
        """A window that is the same at the sample on any grid, so that tiles of any size agree."""
        width = SHIFT_WIDTH * 2 / (optics.detection_cutoff + optics.illumination_cutoff)
        pitch = np.divide(grids.camera, grids.fine) / width
        offsets = np.indices((9, 9)).reshape(2, -1).T - 4
        distance = np.hypot(*(offsets * pitch).T)
        inside = distance < SHIFT_REACH
        weights = np.exp(-(distance[inside] ** 2) / 2) - math.exp(-(SHIFT_REACH**2) / 2)
        return Reassignment(offsets[inside], weights / weights.sum())
