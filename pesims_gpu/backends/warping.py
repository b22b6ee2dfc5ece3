"""Reading an image at displaced places, through a cubic B-spline: the portable twin of the kernels that do it."""

from __future__ import annotations

import numpy as np
import scipy.ndimage


def warped(coefficients: np.ndarray, flow: np.ndarray, times: np.ndarray) -> np.ndarray:
    """See `Backend.warped`."""
    places, out = np.indices(flow.shape[1:], flow.dtype), np.empty((len(times), *flow.shape[1:]), coefficients.dtype)
    for index, time in enumerate(times.tolist()):
        own = coefficients[index % len(coefficients)]
        scipy.ndimage.map_coordinates(own, places + time * flow, out[index], mode="grid-wrap", prefilter=False)
    return out
