"""Where to believe an image: where the patterns showed, nothing moved, and the noise is small beside the detail."""

from __future__ import annotations

import dataclasses
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.ndimage
from matplotlib.figure import Figure

from ..arrays import on_host
from ..dataflow.context import Progress
from ..pipeline import one_stack
from ..pipeline.executor import Executor
from ..pipeline.planner import Role
from ..planning.tiles import rise
from ..result import Result
from . import figures
from .parts import busiest_part
from .resolution import why_unclaimed

#: In PSF widths: the largest square that is judged, and the Gaussian over which each place is.
SIDE, REACH = 150, 1.0
#: Trust is whole from this share of the usual modulation on, and from this ratio of the image to its noise.
ENOUGH_MODULATION, ENOUGH_SIGNAL = 0.5, 5.0
#: What moves too little for a warning still leaves a misfit. Trust falls between these multiples of the usual one.
MISFIT = 2.0, 5.0


@dataclass(frozen=True)
class Trust:
    """Maps on the camera's grid, of a `place` in the field.

    Attributes:
        modulation: by how much the frames change beyond their noise, rms, over their mean.
        motion: from 0 where the image bears it, to 1. Any other local misfit counts too. None without a fit.
        uncertainty: the standard deviation from noise, over the image's brightness.
        overall: from 0 to 1: the least of what the three allow.
    """

    place: tuple[slice, ...]
    image: np.ndarray
    modulation: np.ndarray
    motion: np.ndarray | None
    uncertainty: np.ndarray
    overall: np.ndarray


def measure(executor: Executor, frames: Any, result: Result, progress: Progress | None = None) -> Trust:
    part, fit, measured = busiest_part(executor, frames, result, SIDE), result.fit, result.measurements
    fine = tuple(slice(each.start * part.samples, each.stop * part.samples) for each in part.place)

    def around(image: np.ndarray) -> np.ndarray:
        step = len(image) // part.signal.shape[1]
        coarse = image.reshape(len(image) // step, step, -1, step).mean((1, 3))
        return np.asarray(scipy.ndimage.gaussian_filter(coarse, REACH / result.optics.detection_cutoff))

    if result.uncertainty is None:
        settings, role = dataclasses.replace(part.settings, uncertainty=True), Role("lone", confirms=False)
        backend = executor.backend(settings)
        again = one_stack.reconstruct_on(
            backend, part.signal, result.optics, settings, progress, part.samples, None, role
        )
        deviation = on_host(again.uncertainty)
    else:
        deviation = on_host(result.uncertainty)[fine]
    levels = part.signal.mean((1, 2)) if fit is None or len(fit.brightness) != len(part.signal) else fit.brightness
    evened = part.signal * (levels.mean() / np.where(levels > 0, levels, np.inf))[:, None, None].astype(np.float32)
    mean, image = around(evened.mean(0)).clip(0), on_host(result.image)[fine]
    noise = measured["camera_dark_variance"] + measured["camera_gain"] * mean
    modulation = np.sqrt((around(evened.var(0, ddof=1)) - noise).clip(0)) / (mean + 0.02 * mean.max() + 1e-30)
    uncertainty = np.sqrt(around(deviation**2) / (around(image**2) + 1e-30))
    motion = None
    if fit is not None:
        misfit = around(on_host(fit.residual_map)[part.place])
        motion = rise((misfit / max(float(np.median(misfit)), 1) - MISFIT[0]) / (MISFIT[1] - MISFIT[0]))
        motion = motion if fit.motion_map is None else np.maximum(motion, fit.motion_map[part.place].clip(0, 1))
    usual = np.average(modulation, weights=mean + 1e-30) + 1e-30
    overall = np.minimum(modulation / (ENOUGH_MODULATION * usual), 1 / (ENOUGH_SIGNAL * uncertainty + 1e-30))
    overall = np.minimum(overall, 1 if motion is None else 1 - motion) * (why_unclaimed(result) is None)
    return Trust(part.place, image, modulation, motion, uncertainty, overall)


def figure(trust: Trust, pixel_size_nm: float) -> Figure:
    drawn, ((tinted, modulation), (motion, uncertainty)) = figures.grid(2, 2, 4.4)
    figures.show(tinted, "The image, red where it is not to be believed", trust.image, pixel_size_nm)
    red = np.stack(np.broadcast_arrays(1, 0.1, 0.1, 0.45 * (1 - trust.overall)), -1)
    tinted.imshow(red, extent=(0, trust.image.shape[1], trust.image.shape[0], 0))
    for axes, title, values, most in (
        (modulation, "Modulation: high is good", trust.modulation, np.percentile(trust.modulation, 99.5) + 1e-6),
        (motion, "Motion or misfit: 1 is too much", trust.motion, 1),
        (uncertainty, "Uncertainty over brightness: low is good", trust.uncertainty, 0.5),
    ):
        axes.set_axis_off()
        axes.set_title(title if values is not None else "Motion is mapped by auto and linear", fontsize=10)
        if values is not None:
            drawn.colorbar(axes.imshow(values, cmap="viridis", vmin=0, vmax=most), shrink=0.75)
    return drawn
