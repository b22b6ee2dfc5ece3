"""Each pixel's own read noise, from dark frames. On an sCMOS camera a few pixels have many times the usual."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np

from ..arrays import Shape, on_host
from ..errors import SettingsError
from ..settings import Settings

#: Fewer darks than this say too little of any one pixel.
FEWEST_DARKS = 8
#: Each pixel's variance is drawn towards the usual one, as if so many more darks had shown that.
PRIOR_DARKS = 4


def mean_and_noise(images: Iterable[np.ndarray]) -> tuple[np.ndarray, np.ndarray | None]:
    """Their mean, and each pixel's standard deviation if there are enough. A baseline that wanders does not count."""
    total, squares, count = np.zeros(()), np.zeros(()), 0
    for each in images:
        image = np.asarray(each, float)
        total, squares, count = total + image, squares + (image - image.mean()) ** 2, count + 1
    mean = total / count
    if count < FEWEST_DARKS:
        return mean, None
    scatter = (squares - count * (mean - mean.mean()) ** 2).clip(0)
    usual = np.median(scatter) / (count - 5 / 3)  # by the median of a chi squared
    return mean, np.sqrt((scatter + PRIOR_DARKS * usual) / (count - 1 + PRIOR_DARKS))


def read_variance(settings: Settings, shape: Shape) -> np.ndarray | None:
    """In squared counts, on the host: of `read_noise`, or else of an `offset` that is a stack. None if neither is."""
    if settings.read_noise is None:
        darks = np.asarray(on_host(settings.offset))
        noise = mean_and_noise(darks.reshape(-1, *shape))[1] if darks.ndim > 2 else None
    else:
        noise = np.asarray(on_host(settings.read_noise))
        if noise.shape != shape or noise.dtype.kind not in "iuf" or not (np.isfinite(noise) & (noise >= 0)).all():
            raise SettingsError(
                f"the read noise must be an image of the frames' shape {shape}, with no negative or missing value; "
                "give each pixel's standard deviation in counts, or a stack of darks as the offset"
            )
    return None if noise is None else np.square(noise, dtype=np.float32)
