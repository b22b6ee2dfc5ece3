"""The few small summaries of a stack that the checks judge, brought to the host."""

from __future__ import annotations

import functools
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..backends import fourier
from ..result import DataWarning
from ..runtime.context import Context
from ..stages.covariance import Statistics
from ..stages.drift import Drift, of_all_frames
from ..stages.survey import Survey

Findings = Iterator[DataWarning]


@dataclass(frozen=True)
class Evidence:
    """
    Attributes:
        runs: a bright patch of the mean of each quarter of the frames, above the offset.
        raw_levels, levels: each frame's mean, and that above the offset.
        sample: a smaller patch of the first few frames, above the offset.
        sample_power, sample_frequency: the power spectrum of their changes, and its frequencies per pixel.
        products: of the first frames with each other, less their mean.
        peak, at_peak, near_peak: the highest count, and how many pixels reach it or come within 2%.
        negative_share: of the widefield pixels, those clearly below the offset.
        gain, dark, dark_error, noise_level: see `stages.noise.Noise`.
        pattern_covariance: of the patterns at each lag on the work grid, if they were estimated.
        lattice: see `stages.scan_grid.find_lattice`.
        followable, drift: see `stages.survey.Survey`.
    """

    runs: np.ndarray
    raw_levels: np.ndarray
    levels: np.ndarray
    sample: np.ndarray
    sample_power: np.ndarray
    sample_frequency: np.ndarray
    products: np.ndarray
    peak: float
    at_peak: float
    near_peak: float
    negative_share: float
    gain: float
    dark: float
    dark_error: float
    noise_level: float
    pattern_covariance: np.ndarray | None
    lattice: np.ndarray | None
    followable: bool
    drift: Drift | None

    @functools.cached_property
    def widefield(self) -> np.ndarray:
        return of_all_frames(self.runs, len(self.levels))


def gather(context: Context, survey: Survey, statistics: Statistics | None, lattice: np.ndarray | None) -> Evidence:
    xp, backend, moments, noise, sample = context.xp, context.backend, survey.moments, survey.noise, survey.sample
    offset = survey.offset if isinstance(survey.offset, float) else survey.offset.mean()

    peak = moments.peak.max()
    at_peak, near = (xp.count_nonzero(moments.peak >= level) for level in (peak, peak - 0.02 * abs(peak - offset)))
    floor = 4 * xp.sqrt(noise.level / len(moments.levels)) + 0.01 * survey.signal.max()
    negative = xp.count_nonzero(survey.signal < -floor) / survey.signal.size
    figures = [peak, at_peak, near - at_peak, negative, noise.gain, noise.dark, noise.dark_error, noise.level]
    scalars = backend.download(xp.stack([xp.asarray(each).astype(np.float64) for each in figures])).tolist()

    covariance = None
    if statistics is not None:
        work, pattern_power = context.plan.grids.work, statistics.pattern_power
        covariance = backend.download(backend.irfft2(fourier.regrid(backend, pattern_power, work, work), work))
    power = (sample.spectra.real**2 + sample.spectra.imag**2).mean(0)
    sketch = moments.sketch.reshape(len(moments.sketch), -1) / (abs(moments.sketch).max() + 1e-30)
    arrays = (moments.levels, moments.levels - offset, sample.signal, power, sample.frequency, sketch @ sketch.T)
    lattice = lattice if statistics is None else statistics.lattice
    parts: list[Any] = [
        survey.runs,
        *map(backend.download, arrays),
        *scalars,
        covariance,
        lattice,
        survey.followable,
        survey.drift,
    ]
    return Evidence(*parts)
