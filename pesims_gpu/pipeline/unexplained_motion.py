"""Whether motion is why no light explains the frames. It needs no model of the light, and runs on the host.

The first pass has kept the mean of each quarter of the frames, on one patch. What moves steadily leaves the mean
image's gradient in their rising sum, and hardly in their other sums. Fringes leave as much in all of them. But a
raster's light moves steadily too, so a stack that is long enough for one is not judged.
"""

from __future__ import annotations

import numpy as np
import scipy.ndimage

from ..preprocess.summary import Screened
from ..preprocess.wave_search import FEWEST_SPOTS
from ..reduced import motion
from ..reduced.travel import OTHER, SURE, explained_by_a_move
from ..result import DataWarning

#: Orthonormal sums of the quarters, of which the first rises steadily. A travel of 1 puts `RISE` gradients into it.
SUMS, RISE = np.array([[-3, -1, 1, 3], [1, -1, -1, 1], [-1, 3, -3, 1]]) / np.sqrt([[20], [4], [20]]), 20**0.5 / 8
#: In PSF widths: the Gaussians that keep out the noise and the haze, and that of a window.
NOISE, HAZE, WINDOW = 0.2, 1.5, 0.9


def warning(screened: Screened) -> DataWarning | None:
    summary, unit = screened.summary, 1 / screened.context.optics.detection_cutoff

    def smoothed(images: np.ndarray, width: float) -> np.ndarray:
        return np.asarray(scipy.ndimage.gaussian_filter(images, width * unit, axes=(-2, -1)))

    if not 2 * len(summary.runs) <= screened.stack.count < FEWEST_SPOTS:
        return None
    runs = smoothed(summary.runs, NOISE) - smoothed(summary.runs, HAZE)
    detail, sums = runs.mean(0), np.tensordot(SUMS, runs, 1)
    columns = np.array([detail, *np.gradient(detail, 1 / unit)])
    products = smoothed(columns[:, None] * np.concatenate([columns, sums]), WINDOW).transpose(2, 3, 0, 1)
    # What follows the detail itself is the light.
    products = products[..., 1:, 1:] - products[..., 1:, :1] * products[..., :1, 1:] / (products[..., :1, :1] + 1e-30)
    explained, per_square = explained_by_a_move(products[..., :2], products[..., 2:], without_drift=False)
    moved = explained[..., 0] - OTHER * explained[..., 1:].sum(2)
    variance = summary.noise.variance(np, smoothed(summary.runs.mean(0), WINDOW)) * len(runs) / screened.stack.count
    is_sure = moved * 4 * np.pi * (WINDOW * unit) ** 2 > SURE * variance
    travel = np.sqrt(moved.clip(0) * per_square) / RISE
    moving = np.zeros(screened.stack.shape, bool)
    moving[summary.runs_patch] = is_sure & (travel > motion.BEARABLE[0])
    return motion.warning(moving, unit, "record faster, or calibrate on a slide that keeps still")
