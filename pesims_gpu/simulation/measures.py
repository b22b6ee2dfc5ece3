"""How an image compares with the specimen that was simulated."""

from __future__ import annotations

import numpy as np
import scipy.fft
import scipy.ndimage

from ..errors import InputError
from .specimens import SPOKES

#: The paper's criterion: features are resolved while their contrast is at least this.
THRESHOLD = 0.01


def contrast_curve(image: np.ndarray, pixel_size_nm: float) -> tuple[np.ndarray, np.ndarray]:
    """The contrast of a Siemens star centred on sample (height // 2, width // 2), ring by ring.

    Returns the spokes' period in nanometres, from coarse to fine, and their amplitude over the
    ring's mean. Only the part in phase with the true spokes counts, so noise gives none and
    reversed spokes give less than none.
    """
    image = np.asarray(image, float)
    if image.ndim != 2 or min(image.shape) < 48:
        raise InputError(f"the star has shape {image.shape}; give one image of at least 48 x 48 pixels")
    radii = np.arange(0.38 * min(image.shape), 4, -0.05)
    angles = np.arange(16 * SPOKES) * (2 * np.pi / (16 * SPOKES))
    centre = np.array(image.shape)[:, None, None] // 2
    rings = scipy.ndimage.map_coordinates(
        image, centre + radii[:, None] * np.array([[np.sin(angles)], [np.cos(angles)]]), order=5
    )
    contrast = 2 * rings @ np.cos(SPOKES * angles) / np.maximum(rings.sum(1), 1e-30)
    return 2 * np.pi * radii / SPOKES * pixel_size_nm, contrast


def star_resolution(image: np.ndarray, pixel_size_nm: float, threshold: float = THRESHOLD) -> float:
    """The finest period, in nanometres, down to which the contrast never falls below `threshold`.

    Infinite if even the outermost ring is not resolved.
    """
    periods, contrast = contrast_curve(image, pixel_size_nm)
    lost = np.append(contrast, -1) < threshold
    return float(periods[lost.argmax() - 1]) if not lost[0] else float("inf")


def fidelity(image: np.ndarray, truth: np.ndarray, pixel_size_nm: float, resolution_nm: float) -> float:
    """The correlation of an image with the specimen, band-limited to twice the widefield cutoff.

    Both are on one grid of `pixel_size_nm`. `resolution_nm` is wavelength / 2NA.
    """
    if np.shape(image) != np.shape(truth):
        raise InputError(f"the image has shape {np.shape(image)} but the truth has {np.shape(truth)}; use one grid")
    y, x = (np.arange(n) / (2 * n * pixel_size_nm) for n in truth.shape)
    seen = scipy.fft.idctn(scipy.fft.dctn(np.asarray(truth, float)) * (np.hypot(y[:, None], x) < 2 / resolution_nm))
    return float(np.corrcoef(np.ravel(image), seen.ravel())[0, 1])
