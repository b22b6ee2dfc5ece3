"""Measures of a point-spread function."""

import numpy as np
import scipy.ndimage


def fwhm(psf: np.ndarray) -> float:
    """The full width at half maximum, in pixels: the diameter of a disc as large as the part above half the maximum."""
    fine = scipy.ndimage.zoom(psf, 8, order=3, grid_mode=True, mode="nearest")
    return float(2 * np.sqrt((fine > fine.max() / 2).sum() / np.pi) / 8)
