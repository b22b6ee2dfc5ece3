"""Whether frames change as light changes them, or as a specimen does that moves or leaves the focus.

Light multiplies the specimen, so the spectrum of its changes is the specimen's spread by the light's. For speckle, that
is highest at the lowest frequencies, once the OTF is divided out. Motion and defocus only move light about. Their
changes follow the specimen's gradient or its Laplacian, and so vanish towards the lowest frequencies.
"""

from __future__ import annotations

import numpy as np

from ....backends import fourier
from ....optics.pupil import pupil_otf
from ....preprocess.spectra import mean_power, taper
from ...region import CalibrationRegion

#: So many frames are looked at.
FRAMES = 24
#: The bands that are compared, in cutoffs.
LOW, MIDDLE = (0.02, 0.12), (0.25, 0.5)
#: Speckle has at least as much power in the low band, and 0.8 times under optics that are a quarter better than stated.
#: Simulated motion and defocus have up to 0.4 times.
LEAST_RATIO = 0.6


def conserves_light(region: CalibrationRegion) -> bool:
    """Whether the changes from one frame to the next clearly lack the low frequencies that speckle would give them."""
    host, grids = region.context.backend.host, region.tile.grids
    frames = (
        np.array(region.context.backend.download(region.recorded.frames[:FRAMES].copy())) / region.field.camera.level
    )
    mean, shape, unit = frames.mean(0), frames.shape[1:], grids.unit / grids.binning
    steps = np.diff(frames, axis=0)
    steps -= mean * ((steps * mean).sum((1, 2), keepdims=True) / ((mean * mean).sum() + 1e-30))  # a lamp's flicker
    power = mean_power(host.rfft2(steps * taper(shape, 2 * unit)))
    frequency = fourier.radial_frequency(host, shape, shape) * unit
    noise = power[frequency > min(1.2, 0.9 * frequency.max())].mean()
    # The taper and the flicker's removal empty the lowest two coefficients along each axis.
    bands = [(frequency > max(low, 2 * unit / min(shape))) & (frequency < high) for low, high in (LOW, MIDDLE)]
    if not all(each.any() for each in bands):
        return False
    low, middle = (((power - noise)[each] / pupil_otf(np, frequency[each]) ** 2).mean() for each in bands)
    error = 2 * power[bands[0]].mean() / np.sqrt(len(steps) * bands[0].sum())
    return bool(low + 3 * error < LEAST_RATIO * middle)
