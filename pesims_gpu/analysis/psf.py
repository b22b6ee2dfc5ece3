"""Measures of a point-spread function."""

import numpy as np
import scipy.ndimage


def psf_width(psf: np.ndarray) -> float:
    """The diameter, in pixels, of a disc as large as the part above half the maximum."""
    fine = scipy.ndimage.zoom(psf, 8, order=3, grid_mode=True, mode="nearest")
    return float(2 * np.sqrt((fine > fine.max() / 2).sum() / np.pi) / 8)
