"""The first pass over the frames: Part 1a, the widefield mean, and the camera's corrections."""

from __future__ import annotations

import dataclasses
import itertools
import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..arrays import Array
from ..errors import InputError, NoSignalError, SettingsError
from ..optics import Optics
from ..runtime.context import Context
from ..runtime.stack import Stack
from . import camera, drift
from .defects import defect_repair
from .noise import Noise, Sample, around, measure_noise, take_sample

#: The side of the patch on which the runs of frames are compared, in camera pixels.
PATCH = 256
#: The first frames are kept at about this many pixels each, to count how many independent patterns they hold.
SKETCHED_FRAMES, SKETCHED_PIXELS = 20, 8192


@dataclass(frozen=True)
class Moments:
    """
    Attributes:
        mean: of each pixel, in raw counts.
        peak: each pixel's maximum.
        levels: each frame's mean.
        runs: the mean of each quarter of the frames, while it is needed.
        sketch: a sparse grid of pixels of the first frames, less their mean.
    """

    mean: Array
    peak: Array
    levels: Array
    runs: Array
    sketch: Array


@dataclass(frozen=True)
class Survey:
    """
    Attributes:
        moments: after the corrections that are applied to the frames.
        offset: a number or an image.
        response: the reciprocal of the flat field, or 1.
        signal: the widefield image, (mean - offset) * response.
        optics: as stated, or as calibrated.
        runs: on the host, that signal in each quarter of the frames, on a bright patch.
        followable: whether those have the structure to show a drift.
        drift: what those show if the light is random, unless it has been corrected.
    """

    moments: Moments
    offset: Array
    response: Array
    signal: Array
    sample: Sample
    noise: Noise
    optics: Optics
    runs: np.ndarray
    followable: bool
    drift: drift.Drift | None


def _sparse(images: Array) -> Array:
    step = max(round((images.shape[-2] * images.shape[-1] / SKETCHED_PIXELS) ** 0.5), 1)
    return images[..., ::step, ::step]


def measure_moments(context: Context, stack: Stack) -> Moments:
    xp, real, edges = context.xp, context.backend.real, drift.run_edges(stack.count)
    runs, peak, totals, sketch = xp.zeros((drift.RUNS, *stack.shape), real), None, [], []
    with np.errstate(all="ignore"):  # what is not finite is reported below
        for run, (start, stop) in enumerate(itertools.pairwise(edges)):
            for first, batch in stack.batches(context.plan.survey_batch, start, stop):
                sums, peaks, batch_totals = context.backend.moments(batch)
                runs[run] += sums
                peak = peaks if peak is None else xp.maximum(peak, peaks, out=peak)
                totals.append(batch_totals)
                if first < SKETCHED_FRAMES:
                    sketch.append(_sparse(batch[: SKETCHED_FRAMES - first]).astype(real))
        levels, mean = xp.concatenate(totals) / (stack.shape[0] * stack.shape[1]), runs.sum(0) / stack.count
        runs /= context.backend.upload(np.diff(edges)[:, None, None] * 1.0)
        moments = Moments(mean, peak, levels, runs, xp.concatenate(sketch) - _sparse(mean))
    finite = xp.isfinite(levels)
    if not bool(finite.all()):
        raise InputError(
            f"frame {int(finite.argmin())} (counting from 0) holds NaN, infinity or values too large for camera "
            "counts; replace those pixels or leave the frame out"
        )
    return moments


def _map(context: Context, name: str, image: Any, stack: Stack) -> Array:
    """A calibration image on the device. A stack of them is averaged."""
    try:
        image = np.asarray(context.backend.download(image), float)
    except (TypeError, ValueError):
        raise SettingsError(f"the {name} is {image!r}; give numbers") from None
    if image.ndim and image.shape[-2:] != stack.shape:
        raise SettingsError(f"the {name} has shape {image.shape} but the frames have {stack.shape}; crop both alike")
    if not np.isfinite(image).all():
        raise SettingsError(f"the {name} holds NaN or infinity; give finite counts")
    return context.backend.upload(image.reshape(-1, *stack.shape).mean(0)) if image.ndim else float(image)


def _response(context: Context, stack: Stack) -> Array:
    if context.settings.flat_field is None:
        return 1.0
    flat = _map(context, "flat field", context.settings.flat_field, stack)
    if isinstance(flat, float) or not bool(flat.min() > 0.01 * abs(flat.mean())):
        raise SettingsError("the flat field must be an image that is bright everywhere; crop or repair its dark pixels")
    return flat.mean() / flat


def _require_signal(context: Context, moments: Moments, offset: Array) -> None:
    xp, signal = context.xp, moments.mean - offset
    figures = [
        (moments.peak - moments.mean).max(),
        abs(moments.peak).max(),
        signal.mean(),
        signal.max(),
        moments.mean.mean(),
    ]
    variation, largest, average, brightest, raw = context.backend.download(xp.stack(figures)).tolist()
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


def _runs_and_drift(
    context: Context, moments: Moments, offset: Array, response: Array, sample: Sample
) -> tuple[np.ndarray, bool, drift.Drift | None]:
    patch = around(sample.patch, PATCH, moments.mean.shape)
    offset, response = (each if isinstance(each, float) else each[patch] for each in (offset, response))
    runs = context.backend.download((moments.runs[(slice(None), *patch)] - offset) * response)
    unit = float(abs(runs).max()) + 1e-30
    low, high = (each * context.optics.detection_cutoff for each in drift.BAND)
    band = ((sample.frequency > low) & (sample.frequency < high)).astype(context.backend.real)
    logs = context.xp.log((abs(sample.spectra / unit) ** 2).mean(0) + 1e-30)
    modulation = math.exp(float((logs * band).sum() / (band.sum() + 1e-6))) * unit**2
    count = len(moments.levels)
    followable = drift.has_structure(runs, count, modulation, context.optics)
    return runs, followable, drift.under_random_light(runs, count, context.optics) if followable else None


def survey_frames(context: Context, stack: Stack) -> Survey:
    """Also attaches to `stack` the corrections that later passes need."""
    settings = context.settings
    offset = _map(context, "offset", 0 if settings.offset is None else settings.offset, stack)
    response = _response(context, stack)
    moments = measure_moments(context, stack)
    _require_signal(context, moments, offset)
    if settings.equalize != "none":
        stack.correct(camera.equalizer(context, moments.levels, offset))
        moments = measure_moments(context, stack)
        _require_signal(context, moments, offset)

    sample = take_sample(context, stack, moments.mean, offset)
    noise = measure_noise(context, sample)
    if settings.hot_pixels and (repair := defect_repair(context, moments.mean - offset, noise, stack.count)):
        stack.correct(repair, in_place=True)
        for images in (moments.mean[None], moments.peak[None], moments.runs):
            repair(images, 0)
        _require_signal(context, moments, offset)
        if not isinstance(offset, float):
            repair(offset[None], 0)
        sample = take_sample(context, stack, moments.mean, offset)
        noise = measure_noise(context, sample)
    runs, followable, moved = _runs_and_drift(context, moments, offset, response, sample)
    moments, signal = dataclasses.replace(moments, runs=None), (moments.mean - offset) * response
    return Survey(moments, offset, response, signal, sample, noise, context.optics, runs, followable, moved)
