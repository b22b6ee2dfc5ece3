"""How much each pixel of an image would scatter if the same specimen were recorded again.

The frames are solved a few more times under the same calibration, each time with a little simulated noise added. To
first order, the images differ by that share of what the real noise does (a parametric bootstrap). So few of them give
a rough variance, which is therefore pooled over about a PSF.
"""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Iterable

import numpy as np
import scipy.ndimage

from ..arrays import on_host
from ..dataflow.damage import Derived
from ..preprocess.darks import read_variance
from ..preprocess.summary import Screened
from ..result import Result
from ..settings import Settings

#: The further solutions, and the added noise as a share of the camera's. With less, the solver's own jitter would show.
REPEATS, SHARE = 3, 0.5
#: In PSF widths: the Gaussian under which the variance is pooled.
POOLING = 0.6
#: Each frame's noise is a random stretch of one table, which is this much longer than a frame.
SPARE = 1 << 18


def held_fixed(result: Result) -> Settings:
    """The settings under which the repeats are solved. All that was chosen from the frames stays."""
    return dataclasses.replace(
        result.settings,
        calibration=result.calibration,
        method_origin="named",
        repair=False,
        keep_patterns=False,
    )


def noisier_frames(screened: Screened) -> Iterable[Derived]:
    stack, summary, rng = screened.stack, screened.summary, np.random.default_rng(0)
    offset, own = on_host(summary.offset), read_variance(screened.context.settings, stack.shape)
    # A dark variance below 0 only makes up for an offset that is too low.
    dark = summary.noise.dark + (0 if own is None else own - own.mean())
    slope, level = np.float32(summary.noise.gain), np.asarray(dark - summary.noise.gain * offset, np.float32)
    table = SHARE * rng.standard_normal(stack.shape[0] * stack.shape[1] + SPARE, np.float32)

    def add_noise(frame: np.ndarray, index: int, starts: np.ndarray) -> None:
        noise = np.maximum(slope * frame + level, np.maximum(dark, 0, dtype=np.float32))
        np.sqrt(noise, out=noise)
        noise *= table[starts[index] :][: frame.size].reshape(frame.shape)
        frame += noise

    for _ in range(REPEATS):
        starts = rng.integers(SPARE, size=stack.count)
        yield Derived(stack.source, np.arange(stack.count), functools.partial(add_noise, starts=starts))


def deviation(result: Result, repeats: list[np.ndarray]) -> np.ndarray:
    """On the host. Within the pool, the variance is shared out as shot noise would be: in proportion to the image."""
    width = POOLING * result.optics.resolution_nm / result.pixel_size_nm
    pooled = functools.partial(scipy.ndimage.gaussian_filter, sigma=width, truncate=3)
    image = np.asarray(on_host(result.image))
    unit = float(abs(image).max()) + 1e-30
    variance, light = np.var(np.divide(repeats, unit * SHARE), 0, ddof=1), abs(image) / unit
    light += 0.3 * pooled(light) + 1e-12
    return np.asarray(np.sqrt(pooled(variance) / pooled(light) * light) * unit, image.dtype)
