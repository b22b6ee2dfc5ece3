"""Time series of a living specimen: it flows, vesicles travel across it, and spots flash for one time point."""

from __future__ import annotations

import math
from dataclasses import dataclass, field

import numpy as np
import scipy.ndimage

from ..arrays import Shape
from ..errors import SettingsError
from ..optics import Optics
from ..settings import one_of, whole_number
from ..vocabulary.choices import ILLUMINATIONS
from . import illumination as light
from . import specimens
from .acquisition import patterns_of, photographed
from .flaws import detection
from .slide import Slide

USUAL_OPTICS = Optics(1.2, 520, 65)
#: In PSF widths: the size of the flow's eddies, and the standard deviation of a vesicle or a flash.
EDDIES, DOT = 4.0, 0.2
#: In radians a time point: how fast the flow turns.
TURNING = 0.4


@dataclass(frozen=True, eq=False)
class MovieSimulation:
    """
    Attributes:
        frames: (time, frames, y, x) counts with the offset.
        truth: (time, y, x): the specimen in counts at the middle of each stack, on the grid that a reconstruction has.
        vesicles: (time, count, 2): their places (y, x) on that grid. Some may lie outside the field.
        flashes: (count, 3): each one's time point, and its place likewise.
    """

    frames: np.ndarray = field(repr=False)
    truth: np.ndarray = field(repr=False)
    vesicles: np.ndarray = field(repr=False)
    flashes: np.ndarray = field(repr=False)
    optics: Optics
    offset: float

    @property
    def truth_pixel_size_nm(self) -> float:
        return float(self.optics.pixel_size_nm * self.frames.shape[2] / self.truth.shape[1])


def _dots(slide: Slide, places: np.ndarray) -> np.ndarray:
    """Each of height 1, on the periodic slide."""
    down, across = (
        np.exp(-0.5 * (((own - at[:, None] + n / 2) % n - n / 2) / (DOT * slide.unit)) ** 2)
        for own, at, n in zip(slide.positions(), places.T, slide.shape, strict=True)
    )
    return np.asarray(down.T @ across)


def simulate_movie(
    optics: Optics = USUAL_OPTICS,
    *,
    time_points: int = 9,
    specimen: str | np.ndarray = "filaments",
    illumination: str = "fringes",
    frames: int = 9,
    shape: Shape = (128, 128),
    photons: float = 60,
    flow_nm: float = 40,
    vesicles: int = 20,
    travel_nm: float = 80,
    flashes: int = 0,
    pause: float = 0,
    bleaching: float = 0.2,
    read_noise: float = 1.5,
    offset: float = 100,
    modulation: float = 0.8,
    seed: int = 0,
) -> MovieSimulation:
    """Simulate a time series, in which things move between the frames of a stack too. See also `simulate`.

    Args:
        flow_nm, travel_nm: how far the specimen flows, rms, and the vesicles travel, from one time point to the next.
        pause: the share of that time in which no frames are taken.
        bleaching: the share of the light that is lost over the series.
    """
    one_of("illumination", illumination, ILLUMINATIONS)
    count, frames = whole_number("time points", time_points, 1), whole_number("frames", frames, 1)
    vesicles, flashes = whole_number("vesicles", vesicles, 0), whole_number("flashes", flashes, 0)
    height, width = (whole_number("the size", n, 8, 20_000) for n in shape)
    if not (0 <= pause < 1 and 0 <= bleaching < 1 and 0 <= modulation <= 1 and math.isfinite(flow_nm + travel_nm)):
        raise SettingsError("the pause, the bleaching and the modulation are shares below 1, and the moves are finite")
    for_specimen, for_light, rng, for_noise = np.random.default_rng(whole_number("seed", seed, 0)).spawn(4)
    slide = Slide.around((height, width), optics, periodic=False)
    network = specimens.draw(slide, specimen, for_specimen)
    spline, brightness = scipy.ndimage.spline_filter(network, mode="grid-wrap"), 1.5 * np.quantile(network, 0.995)
    currents = scipy.ndimage.gaussian_filter(
        rng.normal(size=(2, 2, *slide.shape)), EDDIES * slide.unit, mode="wrap", axes=(2, 3)
    )
    currents *= flow_nm / slide.pixel_nm / np.sqrt(2 * (currents**2).mean())
    starts, headings = rng.random((vesicles, 2)) * slide.field, rng.uniform(0, 2 * np.pi, vesicles)
    speeds = travel_nm / slide.pixel_nm * np.c_[np.sin(headings), np.cos(headings)]
    lit = np.c_[rng.integers(count, size=flashes), (rng.uniform(0.1, 0.9, (flashes, 2)) * slide.field).astype(int)]

    def at(point: int, time: float) -> np.ndarray:
        since = time - (count - 1) / 2
        moved = (currents[0] * np.sin(TURNING * since) + currents[1] * (1 - np.cos(TURNING * since))) / TURNING
        image = scipy.ndimage.map_coordinates(
            spline, np.indices(slide.shape) + moved, mode="grid-wrap", prefilter=False
        )
        dots = _dots(slide, starts + since * speeds) + 2 * _dots(slide, lit[lit[:, 0] == point, 1:])
        return np.asarray((image.clip(0) + brightness * dots) * (1 - bleaching) ** (time / max(count - 1, 1)))

    otf, transfer = light.illumination_otf(slide, 0, 0), detection(slide, 1, ())
    images, patterns = np.empty((count, frames, height, width), np.float32), list[np.ndarray]()
    for point in range(count):
        if illumination == "speckle" or not patterns:
            patterns = list(patterns_of(slide, illumination, frames, otf, 0.1, modulation, for_light))
        for index, pattern in enumerate(patterns):
            glow = pattern * at(point, point + (1 - pause) * ((index + 0.5) / frames - 0.5))
            images[point, index] = slide.crop(slide.filtered(glow, transfer), slide.samples)
    counts, scale = photographed(images, photons, read_noise, offset, for_noise)
    truth = np.array([slide.crop(at(point, point)) * scale for point in range(count)], np.float32)
    places = starts + (np.arange(count) - (count - 1) / 2)[:, None, None] * speeds
    return MovieSimulation(counts, truth, places, lit, optics, offset)
