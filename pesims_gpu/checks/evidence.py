"""The few small summaries of a stack that the checks judge."""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from ..dataflow.context import Context
from ..preprocess.drift import LazyDrift, of_all_frames
from ..preprocess.moments import Moments
from ..preprocess.noise import missing_offset
from ..preprocess.spectra import mean_power
from ..preprocess.summary import StackSummary
from ..result import DataWarning

Findings = Iterator[DataWarning]


@dataclass(frozen=True)
class Evidence:
    """
    Attributes:
        runs: a bright patch of the mean of each quarter of the frames, above the offset.
        levels: each frame's mean above the offset.
        sample: a smaller patch of the first few frames, above the offset.
        sample_power, sample_frequency: the power spectrum of their changes, and its frequencies per pixel.
        moments, excess_band: see `preprocess.summary.StackSummary`.
        subsamples: see `preprocess.moments.Moments`, but above the offset.
        peak, saturated: the highest count, and how many pixels clipped at it.
        peaks: the highest count in each block of `preprocess.defects`.
        negative_share: of the widefield pixels, those clearly below the offset.
        missing_offset: see `preprocess.noise.missing_offset`.
        gain, dark, noise_level: see `preprocess.noise.Noise`.
        pattern_power: the patterns' spectrum on the work grid, if they were estimated.
        lattice: see `pesims.scan_grid.find_lattice`.
        followable, drift, wide_changes, wide_mean: see `preprocess.summary.StackSummary`.
    """

    runs: np.ndarray
    levels: np.ndarray
    sample: np.ndarray
    sample_power: np.ndarray
    sample_frequency: np.ndarray
    wide_changes: np.ndarray
    wide_mean: np.ndarray
    moments: Moments
    excess_band: Callable[[Context], float | None]
    subsamples: np.ndarray
    peak: float
    saturated: int
    peaks: np.ndarray
    negative_share: float
    gain: float
    dark: float
    missing_offset: float
    noise_level: float
    followable: bool
    drift: LazyDrift
    pattern_power: np.ndarray | None = None
    lattice: np.ndarray | None = None

    @functools.cached_property
    def widefield(self) -> np.ndarray:
        return of_all_frames(self.runs, len(self.levels))


def gather(summary: StackSummary) -> Evidence:
    moments, noise, sample = summary.moments, summary.noise, summary.sample
    floor = 4 * (noise.level / len(moments.levels)) ** 0.5 + 0.01 * moments.brightest
    return Evidence(
        runs=summary.runs,
        levels=moments.levels - summary.mean_offset,
        sample=sample.signal,
        sample_power=mean_power(sample.spectra),
        sample_frequency=sample.frequency,
        wide_changes=summary.wide_changes,
        wide_mean=summary.wide_mean,
        moments=moments,
        excess_band=summary.excess_band,
        subsamples=moments.subsamples - summary.mean_offset,
        peak=moments.highest,
        saturated=summary.saturated,
        peaks=moments.peaks,
        negative_share=float((moments.thumbnail < -floor).mean()),
        gain=noise.gain,
        dark=noise.dark,
        missing_offset=missing_offset(sample, noise),
        noise_level=noise.level,
        followable=summary.followable,
        drift=summary.drift,
    )
