"""frame = camera( h * (specimen pattern) )."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ..arrays import Shape
from ..errors import SettingsError
from ..optics import Optics, positive
from ..settings import Lattice, one_of, whole_number
from ..vocabulary.choices import ILLUMINATIONS
from . import illumination as light
from . import specimens
from .flaws import Flaws, imaging, uneven
from .slide import Slide

#: The paper's microscope: 6.5 micrometre pixels behind 120x.
PAPER_OPTICS = Optics(na=0.8, wavelength_nm=605, pixel_size_nm=6500 / 120)
#: The brightest pixel of a noise-free stack, in counts.
NOISE_FREE_COUNTS = 10_000


@dataclass(frozen=True, eq=False)
class Simulation:
    """
    Attributes:
        frames: (frames, y, x) counts with the offset; uint16 if they fit, float32 if noise-free.
        truth: the specimen in counts, on the grid that a reconstruction has.
        patterns: the illumination on the camera's grid, with a mean near 1.
        lattice: the undistorted scan, if the illumination is spots.
    """

    frames: np.ndarray = field(repr=False)
    truth: np.ndarray = field(repr=False)
    patterns: np.ndarray = field(repr=False)
    optics: Optics
    offset: float
    lattice: Lattice | None

    @property
    def truth_pixel_size_nm(self) -> float:
        return float(self.optics.pixel_size_nm * self.frames.shape[1] / self.truth.shape[0])


def photographed(
    images: np.ndarray, photons: float | None, read_noise: float, offset: float, rng: np.random.Generator
) -> tuple[np.ndarray, float]:
    """The camera's counts, and the factor that was put on the light. `images` are overwritten."""
    if (photons is not None and positive("photons", photons) > 1e12) or not all(
        0 <= each < math.inf for each in (read_noise, offset)
    ):
        raise SettingsError("photons must be at most 1e12, and read noise and offset finite and 0 or more")
    scale = (photons or NOISE_FREE_COUNTS) / max(float(images.max()), 1e-30)
    for image in images:
        image *= scale
        if photons is not None:
            image[:] = np.rint(rng.poisson(image.clip(0)) + rng.normal(0, read_noise, image.shape))
        image += offset
    fits = photons is not None and images.min() >= 0 and images.max() < 65535 and float(offset).is_integer()
    return images.astype(np.uint16) if fits else images, scale


def patterns_of(
    slide: Slide, illumination: str, frames: int, otf: Any, fill: float, modulation: float, rng: np.random.Generator
) -> Iterator[np.ndarray]:
    if illumination == "spots":
        return light.spots(slide, frames, otf)
    if illumination == "dmd":
        return light.dmd(slide, frames, otf, fill, rng)
    if illumination in light.FEWEST_STEPS:
        return light.waves(slide, illumination, frames, modulation, otf, rng)
    return (light.speckle if illumination == "speckle" else light.diffuser)(slide, frames, rng)


def simulate(
    optics: Optics = PAPER_OPTICS,
    *,
    specimen: str | np.ndarray = "filaments",
    illumination: str = "spots",
    frames: int = 36,
    shape: Shape = (200, 200),
    photons: float | None = 1000,
    read_noise: float = 1.5,
    offset: float = 100,
    fill: float = 0.1,
    distortion_nm: float = 0,
    defocus_waves: float = 0,
    astigmatism_waves: float = 0,
    periodic: bool = False,
    seed: int = 0,
    flaws: Flaws | None = None,
    modulation: float = 0.8,
) -> Simulation:
    """Simulate a stack. The same arguments give the same stack.

    Args:
        specimen: "star", "beads", "filaments", "uniform", or a picture, which is stretched over the field.
        illumination: "dmd" (a shifted random pattern), "speckle" (coherent), "spots" (a multi-spot scan),
            "diffuser" (one coherent speckle, moved at random), "fringes" (two beams), "three-beam", "lines"
            (scanned), or a lattice of beams: "hexagonal" or "square".
        frames: a square number for "dmd" and "spots". From 9 for fringes and 15 for three beams or lines, in threes.
            From 7 for a hexagonal lattice, and 13 for a square one.
        photons: expected in the brightest pixel, at one count each; None for no noise at all.
        read_noise: in counts.
        fill: the share of the DMD's mirrors that are on.
        distortion_nm: root-mean-square displacement of the patterns.
        defocus_waves, astigmatism_waves: aberrations of the illumination, at the edge of its pupil.
        periodic: wrap the light round the field, instead of letting it enter from outside.
        flaws: what the microscope does that `optics` do not state.
        modulation: of fringes, lines and lattices: the share of their light that is not even.
    """
    one_of("illumination", illumination, ILLUMINATIONS)
    frames, seed = whole_number("frames", frames, 1), whole_number("seed", seed, 0)
    height, width = (whole_number("the size", n, 8, 20_000) for n in shape)
    if (photons is not None and positive("photons", photons) > 1e12) or not 0 < fill < 1:
        raise SettingsError(f"photons is {photons} and fill is {fill}; give at most 1e12, and a share between 0 and 1")
    if not 0 <= modulation <= 1:
        raise SettingsError(f"the modulation is {modulation}; give a share from 0 to 1")
    if min(read_noise, offset, distortion_nm) < 0 or not math.isfinite(
        read_noise + offset + distortion_nm + defocus_waves + astigmatism_waves
    ):
        raise SettingsError("read noise, offset and distortion must be finite and 0 or more, and aberrations finite")

    # Separate streams, so that changing one thing leaves the others as they were.
    for_specimen, for_light, for_distortion, for_noise, for_flaws = np.random.default_rng(seed).spawn(5)
    flaws = flaws or Flaws()
    slide = Slide.around((height, width), optics, periodic)
    truth = uneven(slide, specimens.draw(slide, specimen, for_specimen), flaws.unevenness)
    otf = light.illumination_otf(slide, defocus_waves, astigmatism_waves)
    source, lattice = patterns_of(slide, illumination, frames, otf, fill, modulation, for_light), None
    if illumination == "spots":
        side = light.scan_side(frames)
        lattice = Lattice(max(side * light.STEP / optics.detection_cutoff, 2), (side, side))

    detect = imaging(slide, truth, flaws, frames, for_flaws)
    images, patterns = np.empty((2, frames, height, width), np.float32)
    for index, pattern in enumerate(map(light.distortion(slide, distortion_nm, for_distortion), source)):
        patterns[index] = slide.crop(pattern, slide.samples)
        images[index] = slide.crop(detect(index, pattern), slide.samples)

    counts, scale = photographed(images, photons, read_noise, offset, for_noise)
    truth = (slide.crop(truth) * scale).astype(np.float32)
    return Simulation(counts, truth, patterns, optics, offset, lattice)
