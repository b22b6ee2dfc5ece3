"""A focal series. The specimen moves through the focus, and the light stays with the objective.

frame(z) = camera( sum_d h_d * (specimen(z + d) light_d) )
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np
import scipy.fft
import scipy.ndimage

from ..arrays import Shape
from ..errors import SettingsError
from ..optics import Optics, nanometres, positive
from ..settings import one_of, whole_number
from ..vocabulary.choices import ILLUMINATIONS
from . import illumination as light
from .acquisition import photographed
from .slide import Slide

WATER_OPTICS = Optics(na=1.2, wavelength_nm=520, pixel_size_nm=70)
#: The specimen continues this many planes beyond the first and the last.
BEYOND = 4


@dataclass(frozen=True, eq=False)
class VolumeSimulation:
    """
    Attributes:
        frames: (z, frames, y, x) counts with the offset.
        truth: (z, y, x): the specimen in counts before it bleaches, on the grid that a reconstruction has.
    """

    frames: np.ndarray = field(repr=False)
    truth: np.ndarray = field(repr=False)
    optics: Optics
    z_step_nm: float
    refractive_index: float
    offset: float


def _specimen(slide: Slide, kind: str, depth: int, pitch: float, rng: np.random.Generator) -> np.ndarray:
    """`pitch` is the samples to a z step. Beads lie apart, on a shaken grid, and threads run every way."""
    size, image = np.array([depth * pitch, *slide.shape]), np.zeros((depth, *slide.shape), np.float32)
    if kind == "beads":
        cells = np.indices(counts := np.maximum(size[1:] // (5 * slide.unit), 1).astype(int)).reshape(2, -1).T
        across = (cells + rng.uniform(0.3, 0.7, cells.shape)) * size[1:] / counts
        places, weights = np.c_[rng.integers(0, depth, len(cells)) * pitch, across], rng.uniform(0.2, 1, len(cells))
    else:
        count, steps = max(round(size.prod() / (7.5 * slide.unit) ** 3), 3), round(120 * slide.unit)
        heading, climb = (rng.normal(0, 0.02 / slide.unit**0.5, (count, steps)).cumsum(1) for _ in range(2))
        heading, climb = heading + rng.uniform(0, 2 * np.pi, (count, 1)), climb + rng.normal(0, 0.3, (count, 1))
        moves = np.stack([np.sin(climb), np.cos(climb) * np.sin(heading), np.cos(climb) * np.cos(heading)], -1)
        places = (rng.random((count, 1, 3)) * size + 0.25 * moves.cumsum(1)).reshape(-1, 3)
        weights = rng.uniform(0.4, 1, count).repeat(steps)
    below, parts = np.divmod(places / (pitch, 1, 1), 1)
    for corner in np.ndindex(2, 2, 2):
        share = np.where(corner, parts, 1 - parts).prod(1)
        np.add.at(image, tuple(((below + corner).astype(int) % image.shape).T), weights * share)
    return np.asarray(scipy.ndimage.gaussian_filter(image, (0.3, *[slide.unit / 9] * 2), mode="wrap"))


class _Pupil:
    """On the slide's own frequencies, for light with that cutoff in cycles per camera pixel."""

    def __init__(self, slide: Slide, cutoff: float, wavelength_nm: float, index: float, depths_nm: np.ndarray) -> None:
        frequency = np.hypot(*slide.frequencies(half=False))
        self.r2 = (2 * frequency * slide.samples / cutoff) ** 2
        along = np.sqrt(((index / wavelength_nm) ** 2 - (frequency / slide.pixel_nm) ** 2).clip(0))
        self._delays = ((self.r2 <= 1) * np.exp(2j * np.pi * depths_nm[:, None, None] * along)).astype(np.complex64)

    def intensities(self, phase: np.ndarray) -> np.ndarray:
        """At each depth, with a mean of 1."""
        fields = abs(scipy.fft.ifft2(self._delays * np.exp(1j * phase).astype(np.complex64))) ** 2
        return np.asarray(fields / fields.mean((1, 2), keepdims=True))

    def transfers(self, spherical: float = 0) -> np.ndarray:
        phase = spherical * 5**0.5 * (6 * self.r2 * (self.r2 - 1) + 1)
        return np.asarray(scipy.fft.rfft2(self.intensities(phase), norm="forward").real)


def _steady_light(
    slide: Slide, kind: str, frames: int, pupil: _Pupil, lags: np.ndarray, modulation: float, rng: np.random.Generator
) -> Iterator[np.ndarray]:
    """Each frame's at all depths. `lags` are those of the beams at the side behind the one along the axis."""
    otf = light.illumination_otf(slide, 0, 0)
    if kind == "diffuser":
        spectra = scipy.fft.rfft2(pupil.intensities(rng.uniform(0, 2 * np.pi, slide.shape)))
        fy, fx = slide.frequencies()
        for y, x in rng.random((frames, 2)) * light.STEP * math.sqrt(frames) * slide.unit:
            yield scipy.fft.irfft2(spectra * np.exp(-2j * np.pi * (fy * y + fx * x)).astype(np.complex64), slide.shape)
    elif kind in ("spots", "dmd", "lines"):  # an image of a mask, which blurs as a specimen would
        fading = pupil.transfers() / (otf(*slide.frequencies()) + 1e-3).astype(np.float32) * (1 + 1e-3)
        sources = {
            "spots": lambda: light.spots(slide, frames, otf),
            "dmd": lambda: light.dmd(slide, frames, otf, 0.1, rng),
            "lines": lambda: light.waves(slide, kind, frames, modulation, otf, rng),
        }
        for pattern in sources[kind]():
            yield scipy.fft.irfft2(scipy.fft.rfft2(pattern.astype(np.float32)) * fading, slide.shape)
    else:
        for pattern in light.waves(slide, kind, frames, modulation, otf, rng, lags[:, None, None]):
            yield np.broadcast_to(pattern.astype(np.float32), (len(lags), *slide.shape))


def simulate_volume(
    optics: Optics = WATER_OPTICS,
    *,
    planes: int = 16,
    z_step_nm: float = 150,
    refractive_index: float = 1.33,
    specimen: str = "filaments",
    illumination: str = "three-beam",
    frames: int = 15,
    shape: Shape = (96, 96),
    photons: float | None = 2000,
    read_noise: float = 1.5,
    offset: float = 100,
    modulation: float = 0.9,
    spherical_rad: float = 0,
    bleaching: float = 0,
    periodic: bool = False,
    seed: int = 0,
) -> VolumeSimulation:
    """Simulate a focal series. The arguments that it shares with `simulate` mean the same.

    Args:
        specimen: "filaments" or "beads".
        spherical_rad: of the detection, in radians rms.
        bleaching: the share of the brightness that is lost from the first plane to the last.
    """
    one_of("illumination", illumination, ILLUMINATIONS)
    one_of("the specimen of a focal series", specimen, ("filaments", "beads"))
    planes = whole_number("planes", planes, 2, 1000)
    frames = whole_number("frames", frames, 1)
    step = nanometres("z step", z_step_nm, 10, 1e5)
    height, width = (whole_number("the size", n, 8, 4000) for n in shape)
    index, excitation = positive("the refractive index", refractive_index), optics.excitation_nm or optics.wavelength_nm
    if index < max(optics.na, optics.illumination_na or 0):
        raise SettingsError(f"the refractive index is {index:g}, less than the NA; give the immersion's")
    if not (0 <= bleaching < 1 and 0 <= modulation <= 1 and math.isfinite(spherical_rad)):
        raise SettingsError("bleaching and modulation are shares from 0 to 1, and the aberration a number of radians")
    for_specimen, for_light, for_noise = np.random.default_rng(whole_number("seed", seed, 0)).spawn(3)
    slide, depth = Slide.around((height, width), optics, periodic), planes + 2 * BEYOND
    truth = _specimen(slide, specimen, depth, step / slide.pixel_nm, for_specimen)
    depths = np.arange(-depth, depth) * step
    passed = _Pupil(slide, optics.detection_cutoff, optics.wavelength_nm, index, depths).transfers(spherical_rad)
    seen = [slice(depth - BEYOND - z, 2 * depth - BEYOND - z) for z in range(planes)]
    images = np.empty((planes, frames, height, width), np.float32)

    def expose(z: int, frame: int, lit: np.ndarray) -> None:
        whole = scipy.fft.irfft2((scipy.fft.rfft2(truth * lit) * passed[seen[z]]).sum(0), slide.shape)
        images[z, frame] = slide.crop(whole, slide.samples) * (1 - bleaching) ** (z / (planes - 1))

    if illumination == "speckle":
        for z in range(planes):
            pupil = _Pupil(slide, optics.illumination_cutoff, excitation, index, depths[seen[z]])
            for frame in range(frames):
                expose(z, frame, pupil.intensities(for_light.uniform(0, 2 * np.pi, slide.shape)))
    else:
        pupil = _Pupil(slide, optics.illumination_cutoff, excitation, index, depths)
        side = light.REACH * (optics.illumination_na or optics.na)
        lags = 2 * np.pi * depths * (index - math.sqrt(index**2 - side**2)) / excitation
        for frame, lit in enumerate(_steady_light(slide, illumination, frames, pupil, lags, modulation, for_light)):
            for z in range(planes):
                expose(z, frame, lit[seen[z]])
    counts, scale = photographed(images, photons, read_noise, offset, for_noise)
    inner = np.array([slide.crop(each) * scale for each in truth[BEYOND:-BEYOND]], np.float32)
    return VolumeSimulation(counts, inner, optics, step, index, offset)
