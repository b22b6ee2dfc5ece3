"""The few small summaries of a stack that the checks judge."""

from __future__ import annotations

import functools
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ..arrays import largest_magnitude
from ..result import DataWarning
from ..stages.drift import LazyDrift, of_all_frames
from ..stages.noise import mean_power
from ..stages.survey import Survey

Findings = Iterator[DataWarning]


@dataclass(frozen=True)
class Evidence:
    """
    Attributes:
        runs: a bright patch of the mean of each quarter of the frames, above the offset.
        levels: each frame's mean above the offset.
        sample: a smaller patch of the first few frames, above the offset.
        sample_power, sample_frequency: the power spectrum of their changes, and its frequencies per pixel.
        products: of the first frames with each other, less their mean.
        glimpses: see `stages.moments.Moments`, but above the offset.
        peak, at_peak, near_peak: the highest count, and how many pixels reach it or come within 2%.
        peaks: the highest count in each block of `stages.defects`.
        negative_share: of the widefield pixels, those clearly below the offset.
        gain, dark, dark_error, noise_level: see `stages.noise.Noise`.
        pattern_power: the patterns' spectrum on the work grid, if they were estimated.
        lattice: see `stages.scan_grid.find_lattice`.
        followable, drift, wide_changes, wide_mean: see `stages.survey.Survey`.
    """

    runs: np.ndarray
    levels: np.ndarray
    sample: np.ndarray
    sample_power: np.ndarray
    sample_frequency: np.ndarray
    wide_changes: np.ndarray
    wide_mean: np.ndarray
    products: np.ndarray
    glimpses: np.ndarray
    peak: float
    at_peak: float
    near_peak: float
    peaks: np.ndarray
    negative_share: float
    gain: float
    dark: float
    dark_error: float
    noise_level: float
    followable: bool
    drift: LazyDrift
    pattern_power: np.ndarray | None = None
    lattice: np.ndarray | None = None

    @functools.cached_property
    def widefield(self) -> np.ndarray:
        return of_all_frames(self.runs, len(self.levels))


def gather(survey: Survey) -> Evidence:
    moments, noise, sample = survey.moments, survey.noise, survey.sample
    floor = 4 * (noise.level / len(moments.levels)) ** 0.5 + 0.01 * moments.brightest
    sketch = moments.sketch.reshape(len(moments.sketch), -1) / largest_magnitude(moments.sketch)
    return Evidence(
        runs=survey.runs,
        levels=moments.levels - survey.mean_offset,
        sample=sample.signal,
        sample_power=mean_power(sample.spectra),
        sample_frequency=sample.frequency,
        wide_changes=survey.wide_changes,
        wide_mean=survey.wide_mean,
        products=sketch @ sketch.T,
        glimpses=moments.glimpses - survey.mean_offset,
        peak=moments.highest,
        at_peak=survey.at_peak,
        near_peak=survey.near_peak,
        peaks=moments.peaks,
        negative_share=float((moments.thumbnail < -floor).mean()),
        gain=noise.gain,
        dark=noise.dark,
        dark_error=noise.dark_error,
        noise_level=noise.level,
        followable=survey.followable,
        drift=survey.drift,
    )
