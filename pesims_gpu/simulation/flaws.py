"""What a real microscope adds to the ideal one. The right answer stays the specimen in focus, at its mean position."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import scipy.fft

from ..errors import SettingsError
from ..optics.pupil import pupil_otf
from .slide import Slide

#: The defocus of the layers that make haze, in radians rms.
LAYERS = (2.5, 6.0)


@dataclass(frozen=True, kw_only=True)
class Flaws:
    """
    Attributes:
        aperture: the detection's true NA over the stated one.
        aberration_rad: the detection's defocus, astigmatism, coma and spherical aberration, in radians rms.
        drift_nm: the specimen's steady travel (y, x) from the first frame to the last.
        haze: the light from layers out of focus, over that from the specimen.
        flicker: the light's rms change from frame to frame.
        unevenness: the specimen's brightness at the right edge over that at the left.
    """

    aperture: float = 1.0
    aberration_rad: tuple[float, float, float, float] = (0.0, 0.0, 0.0, 0.0)
    drift_nm: tuple[float, float] = (0.0, 0.0)
    haze: float = 0.0
    flicker: float = 0.0
    unevenness: float = 1.0

    def __post_init__(self) -> None:
        limits = {"aperture": (0.2, 1), "haze": (0, 100), "flicker": (0, 0.5), "unevenness": (1e-4, 1e4)}
        for name, (least, most) in limits.items():
            if not least <= getattr(self, name) <= most:
                raise SettingsError(f"the {name} is {getattr(self, name):g}; give a value from {least:g} to {most:g}")
        for name, count in (("aberration_rad", 4), ("drift_nm", 2)):
            if np.shape(values := getattr(self, name)) != (count,) or not all(map(math.isfinite, values)):
                raise SettingsError(f"the {name.partition('_')[0]} is {values!r}; give {count} finite numbers")
            object.__setattr__(self, name, tuple(map(float, values)))


def detection(slide: Slide, aperture: float, aberration: tuple[float, ...]) -> np.ndarray:
    if not any(aberration):
        return np.asarray(pupil_otf(np, np.hypot(*slide.frequencies()) * slide.unit / aperture))
    y, x = (each * (2 * slide.unit / aperture) for each in slide.frequencies(half=False))
    r2 = y * y + x * x
    zernike = (
        3**0.5 * (2 * r2 - 1),
        6**0.5 * (x * x - y * y),
        8**0.5 * (3 * r2 - 2) * x,
        5**0.5 * (6 * r2 * (r2 - 1) + 1),
    )
    phase = sum(amount * mode for amount, mode in zip(aberration, zernike, strict=True))
    psf = abs(scipy.fft.ifft2((r2 < 1) * np.exp(1j * phase))) ** 2
    return np.asarray(scipy.fft.rfft2(psf / psf.sum()))


def uneven(slide: Slide, specimen: np.ndarray, ratio: float) -> np.ndarray:
    return np.asarray(specimen * ratio ** (slide.positions()[1] / slide.field[1]).clip(0, 1))


def imaging(
    slide: Slide, truth: np.ndarray, flaws: Flaws, count: int, rng: np.random.Generator
) -> Callable[[int, np.ndarray], np.ndarray]:
    """Gives the light that reaches the camera, from a frame's index and its pattern."""
    transfer, (fy, fx) = detection(slide, flaws.aperture, flaws.aberration_rad), slide.frequencies()
    path = np.linspace(-0.5, 0.5, count)[:, None] * flaws.drift_nm / slide.pixel_nm
    gains = (1 + flaws.flicker * rng.normal(size=count)).clip(0.05)
    layers = [
        (np.roll(truth[::-1], rng.integers(slide.shape), (0, 1)), detection(slide, flaws.aperture, (defocus, 0, 0, 0)))
        for defocus in (LAYERS if flaws.haze else ())
    ]

    def image(index: int, pattern: np.ndarray) -> np.ndarray:
        y, x = path[index]
        specimen = slide.filtered(truth, np.exp(-2j * np.pi * (fy * y + fx * x))) if y or x else truth
        light = slide.filtered(specimen * pattern, transfer)
        for layer, blur in layers:
            light += flaws.haze / len(layers) * slide.filtered(layer * slide.filtered(pattern, blur), blur)
        return np.asarray(light * gains[index])

    return image
