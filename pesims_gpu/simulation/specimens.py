"""Fluorescent test objects, drawn on a `Slide`."""

from __future__ import annotations

import numpy as np
import scipy.fft
import scipy.ndimage
import scipy.special

from ..errors import InputError
from ..settings import one_of
from ..vocabulary.choices import SPECIMENS
from .slide import Slide

SPOKES = 40


def star(slide: Slide) -> np.ndarray:
    """1 + cos(40 theta) about the field's centre, fading to its mean where the grid could not hold the spokes."""
    y, x = (along - n // 2 for along, n in zip(slide.positions(), slide.field, strict=True))
    radius = np.hypot(y[:, None], x)
    period = 2 * np.pi * radius / SPOKES
    spokes = ((period - 2) / 0.4).clip(0, 1) * np.cos(SPOKES * np.arctan2(y[:, None], x))
    edge = ((min(slide.field) / 2 - slide.unit - radius) / 2).clip(0, 1)
    return np.asarray((1 + spokes) * edge)


def spheres(slide: Slide, centres: np.ndarray, brightness: np.ndarray, diameter_nm: float) -> np.ndarray:
    """Evenly stained beads at (y, x), in samples from the field's first, seen from above."""
    fy, fx = slide.frequencies()
    angle = np.maximum(np.pi * np.hypot(fy, fx) * diameter_nm / slide.pixel_nm, 1e-6)
    y, x = (centres + slide.margin).T
    places = (np.exp(-2j * np.pi * fy * y) * brightness) @ np.exp(-2j * np.pi * np.outer(x, fx))
    form = 3 * scipy.special.spherical_jn(1, angle) / angle * np.exp(-((np.hypot(fy, fx) / 0.45) ** 4))
    return np.asarray(scipy.fft.irfft2(places * form, slide.shape)).clip(0)


def beads(slide: Slide, rng: np.random.Generator) -> np.ndarray:
    count = max(round(np.prod(slide.shape) / (3.5 * slide.unit) ** 2), 2)
    centres = rng.random((count, 2)) * slide.shape - slide.margin
    return spheres(slide, centres, rng.uniform(0.5, 1, count), slide.optics.resolution_nm / 3)


def filaments(slide: Slide, rng: np.random.Generator) -> np.ndarray:
    """Gently waving threads, much thinner than the PSF."""
    image = np.zeros(slide.shape)
    along = np.arange(0, 30 * slide.unit, 0.25)
    for _ in range(max(round(image.size / (4.5 * slide.unit) ** 2), 3)):
        waves = rng.uniform(15, 60, (3, 1)) * slide.unit, rng.random((3, 1))
        direction = 2 * np.pi * rng.random() + 0.2 * np.sin(2 * np.pi * (along / waves[0] + waves[1])).sum(0)
        path = complex(*rng.random(2) * slide.shape) + 0.25 * np.exp(1j * direction).cumsum()
        (y, dy), (x, dx) = (np.divmod(each, 1) for each in (path.real, path.imag))
        brightness = rng.uniform(0.3, 1)
        for i, j in np.ndindex(2, 2):
            share = (dy if i else 1 - dy) * (dx if j else 1 - dx)
            np.add.at(
                image, ((y.astype(int) + i) % slide.shape[0], (x.astype(int) + j) % slide.shape[1]), brightness * share
            )
    return np.asarray(scipy.ndimage.gaussian_filter(image, slide.unit / 14, mode="wrap"))


def picture(slide: Slide, image: np.ndarray) -> np.ndarray:
    """A user's picture, stretched over the field and mirrored beyond it."""
    image = np.asarray(image, float)
    if image.ndim == 3 and image.shape[2] in (3, 4):
        image = image[..., :3].mean(2)
    if image.ndim != 2 or not np.isfinite(image).all() or image.max() <= 0:
        raise InputError(f"the specimen has shape {image.shape} or is blank; give one picture with positive values")
    if image.shape != slide.field:
        zoom = np.divide(slide.field, image.shape)
        smooth = scipy.ndimage.gaussian_filter(image, (0.5 / zoom - 0.5).clip(0))
        image = scipy.ndimage.zoom(smooth, zoom, order=1, mode="reflect", grid_mode=True)
    padding = [(slide.margin, n - slide.margin - m) for n, m in zip(slide.shape, slide.field, strict=True)]
    return np.pad(image.clip(0), padding, "symmetric")


def draw(slide: Slide, specimen: str | np.ndarray, rng: np.random.Generator) -> np.ndarray:
    if not isinstance(specimen, str):
        return picture(slide, specimen)
    one_of("specimen", specimen, SPECIMENS)
    if specimen == "uniform":
        return np.ones(slide.shape)
    return star(slide) if specimen == "star" else (beads if specimen == "beads" else filaments)(slide, rng)
