"""What the first pass tells of the stack: its mean, its noise, its saturation and its drift."""

from __future__ import annotations

import dataclasses
import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..arrays import Array, largest_magnitude
from ..dataflow.context import Context
from ..dataflow.stack import Stack
from ..errors import InputError, NoSignalError
from ..optics import Optics
from . import aperture, drift, noise
from .blocks import SUMMARY
from .moments import Moments, measure_moments, require_finite
from .noise import Noise, Sample
from .saturation import NEAR, is_a_pile
from .spectra import mean_power

#: A large field is judged by a patch of at most this many camera pixels a side.
PATCH = 256


@dataclass(frozen=True)
class StackSummary:
    """
    Attributes:
        moments: after the corrections that are applied to the frames.
        offset: a number or an image. `mean_offset` is a number.
        response: the reciprocal of the flat field, or 1.
        signal: the widefield image, (mean - offset) * response.
        optics: as stated, or as calibrated.
        wide_patch, wide_changes, wide_mean: a wider patch than the sample's, and there frame - mean and the mean
            above the offset, on the host like all that follows.
        bright_patch: of the signal.
        runs, runs_patch: the signal in each quarter of the frames, on a bright patch, and where that is.
        saturated: how many pixels clipped at the highest count, in any frame.
        followable: whether the runs have the structure to show a drift.
        drift: what they show if the light is random, unless it has been corrected.
        whole_mean: on the host, if it was asked for.
    """

    moments: Moments
    offset: Array
    mean_offset: float
    response: Array
    signal: Array
    optics: Optics
    sample: Sample
    noise: Noise
    wide_patch: tuple[slice, ...]
    wide_changes: np.ndarray
    wide_mean: np.ndarray
    bright_patch: np.ndarray
    runs: np.ndarray
    runs_patch: tuple[slice, ...]
    saturated: int
    followable: bool
    drift: drift.LazyDrift
    whole_mean: np.ndarray | None = None

    def excess_band(self, context: Context) -> float | None:
        """The true cutoff over that of the context's optics, if it is clearly higher. Clipped counts have harmonics."""
        if self.saturated or context.damage.clipped:
            return None
        power = noise.wide_power(context.on_host, self.wide_changes)
        return aperture.excess_band(power, self.wide_changes.shape, context.optics)


@dataclass(frozen=True)
class Screened:
    """A stack that is sound, or has been mended. It applies the camera's corrections as it is read.

    `defects` are the flat indices of the hot and dead pixels that those replace.
    """

    context: Context
    stack: Stack
    summary: StackSummary
    defects: np.ndarray | None = None


def above_offset(context: Context, mean: Array, offset: Array, response: Array) -> Array:
    return context.backend.pointwise(
        lambda _, mean, offset, response: (mean - offset) * response, mean, offset, response
    )


def require_signal(moments: Moments, offset: float) -> None:
    raw, variation, brightest = float(moments.levels.mean(dtype=float)), moments.variation, moments.brightest
    largest, average = max(abs(moments.highest), abs(raw)), raw - offset
    if variation <= 1e-5 * largest:
        raise NoSignalError(
            "the frames do not vary, so they are not a stack of patterns; "
            "check that the illumination changed between them"
        )
    if not 1e-13 < largest < 1e14:  # their squares must fit float32
        raise InputError(
            f"the frames reach {largest:.3g}, which are not camera counts; rescale them, or check the file"
        )
    if brightest <= 0 or (average <= 0 and brightest < -20 * average):
        raise NoSignalError(
            f"the offset ({raw - average:.4g}) lies above the signal (the frames average {raw:.4g}); "
            "give the camera's dark level in counts"
        )


def _drift_of(context: Context, runs: np.ndarray, sample: Sample, count: int) -> tuple[bool, drift.LazyDrift]:
    if count < drift.RUNS:
        return False, drift.no_drift
    unit = largest_magnitude(runs)
    low, high = (each * context.optics.detection_cutoff for each in drift.BAND)
    band = (sample.frequency > low) & (sample.frequency < high)
    logs = np.log(mean_power(sample.spectra[:, band] / unit) + 1e-30)
    modulation = math.exp(logs.sum() / (band.sum() + 1e-6)) * unit**2
    return drift.follow(context.backend, runs, count, modulation, context.optics)


def look_closer(
    context: Context,
    stack: Stack,
    moments: Moments,
    offset: Array,
    mean_offset: float,
    response: Array,
    whole: bool = False,
) -> StackSummary:
    """Fetch the patches that the thumbnail points to, and perhaps the `whole` mean, for one wait.

    Judge them on the host.
    """
    backend, host, shape = context.backend, context.on_host, stack.shape
    root = np.sqrt(np.maximum(moments.thumbnail, 0))  # so that one outlier does not decide
    patch, bright = (noise.brightest_patch(root, side, shape) for side in (noise.SAMPLE_SIDE, PATCH))
    wide, followed = noise.sharpest_patch(host, root, shape), noise.around(patch, PATCH, shape)
    signal = above_offset(context, moments.mean, offset, response)
    batches = stack.batches(min(context.plan.summary_batch, noise.SAMPLE_FRAMES), 0, noise.SAMPLE_FRAMES)
    parts = [backend.as_real(batch[(slice(None), *each)]) for _, batch in batches for each in (patch, wide)]
    levels = moments.highest, moments.highest - NEAR * abs(moments.highest - mean_offset)
    maps = [each for each in (offset, response) if not isinstance(each, float)]
    at_peak, near, bright_patch, runs, mean, wide_mean, *rest = backend.fetch(
        *(backend.reduce_blocks(SUMMARY, "sum", moments.peak, level, of=_reaches) for level in levels),
        signal[bright],
        moments.runs[(slice(None), *followed)],
        moments.mean[patch],
        moments.mean[wide],
        *(each[part] for each in maps for part in (patch, followed)),
        *parts,
        *[moments.mean] * whole,
    )
    whole_mean = rest.pop() if whole else None
    (dark, dark_of_runs), (_, response_of_runs) = (
        (each, each) if isinstance(each, float) else (rest.pop(0), rest.pop(0)) for each in (offset, response)
    )
    lengths = np.diff(drift.run_edges(stack.count)).astype(backend.real)[:, None, None].clip(1)
    runs = runs / lengths
    runs -= dark_of_runs
    runs *= response_of_runs
    changes, widely = (parts[0] if len(parts) == 1 else np.concatenate(parts) for parts in (rest[::2], rest[1::2]))
    changes -= mean
    widely -= wide_mean
    sample = noise.sample_of(host, patch, changes, mean - dark, stack.count)
    followable, moved = _drift_of(host, runs, sample, stack.count)
    return StackSummary(
        moments=moments,
        offset=offset,
        mean_offset=mean_offset,
        response=response,
        signal=signal,
        optics=context.optics,
        sample=sample,
        noise=noise.measure_noise(host, sample),
        wide_patch=wide,
        wide_changes=widely,
        wide_mean=wide_mean - mean_offset,
        bright_patch=bright_patch.copy(),
        runs=runs,
        runs_patch=followed,
        saturated=int(at_peak.sum()) * is_a_pile(moments.highest, int(at_peak.sum()), int(near.sum() - at_peak.sum())),
        followable=followable,
        drift=moved,
        whole_mean=whole_mean,
    )


def _reaches(xp: Any, peak: Array, level: float) -> Array:
    return (peak >= level).astype(np.float32)


def without_runs(summary: StackSummary) -> StackSummary:
    """The sums over each quarter of the frames are large, and of no further use."""
    return dataclasses.replace(summary, moments=dataclasses.replace(summary.moments, runs=None), whole_mean=None)


def summarise(context: Context, stack: Stack) -> StackSummary:
    """Of frames that have already been screened and corrected, and have no offset, as a tile's have."""
    moments = require_finite(measure_moments(context, stack, 0.0))
    require_signal(moments, 0.0)
    return without_runs(look_closer(context, stack, moments, 0.0, 0.0, 1.0))
