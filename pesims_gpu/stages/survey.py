"""The first pass over the frames: Part 1a, the widefield mean, and the camera's corrections."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..arrays import Array
from ..errors import InputError, NoSignalError, SettingsError
from ..runtime.context import Context
from ..runtime.stack import Stack
from . import camera
from .noise import Noise, Sample, measure_noise, take_sample


@dataclass(frozen=True)
class Moments:
    """
    Attributes:
        mean: of each pixel, in raw counts.
        early: the same for the first half of the frames.
        peak: each pixel's maximum.
        levels: each frame's mean.
    """

    mean: Array
    early: Array
    peak: Array
    levels: Array


@dataclass(frozen=True)
class Survey:
    """
    Attributes:
        moments: after the corrections that are applied to the frames.
        offset: a number or an image.
        response: the reciprocal of the flat field, or 1.
        signal: the widefield image, (mean - offset) * response.
    """

    moments: Moments
    offset: Array
    response: Array
    signal: Array
    sample: Sample
    noise: Noise


def measure_moments(context: Context, stack: Stack) -> Moments:
    xp, half = context.xp, stack.count // 2
    halves, peak, totals = [], None, []
    with np.errstate(all="ignore"):  # what is not finite is reported below
        for start, stop in ((0, half), (half, stack.count)):
            halves.append(xp.zeros(stack.shape, context.backend.real))
            for _, batch in stack.batches(context.plan.survey_batch, start, stop):
                sums, peaks, batch_totals = context.backend.moments(batch)
                halves[-1] += sums
                peak = peaks if peak is None else xp.maximum(peak, peaks, out=peak)
                totals.append(batch_totals)
        levels = xp.concatenate(totals) / (stack.shape[0] * stack.shape[1])
        moments = Moments((halves[0] + halves[1]) / stack.count, halves[0] / half, peak, levels)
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


def survey_frames(context: Context, stack: Stack) -> Survey:
    """Also attaches to `stack` the corrections that later passes need."""
    settings = context.settings
    offset = _map(context, "offset", 0 if settings.offset is None else settings.offset, stack)
    response = _response(context, stack)
    moments = measure_moments(context, stack)
    _require_signal(context, moments, offset)
    if settings.equalize != "none":
        stack.corrections.append(camera.equalizer(context, moments.levels, offset))
        moments = measure_moments(context, stack)
        _require_signal(context, moments, offset)

    sample = take_sample(context, stack, moments.mean, offset)
    noise = measure_noise(context, sample)
    if settings.hot_pixels and (repair := camera.hot_pixel_repair(context, moments.mean - offset, noise, stack)):
        stack.corrections.append(repair)
        mean, early, peak = repair(context.xp.stack([moments.mean, moments.early, moments.peak]), 0)
        moments = Moments(mean, early, peak, moments.levels)
        _require_signal(context, moments, offset)
        if not isinstance(offset, float):
            offset = repair(offset[None], 0)[0]
        sample = take_sample(context, stack, moments.mean, offset)
        noise = measure_noise(context, sample)
    return Survey(moments, offset, response, (moments.mean - offset) * response, sample, noise)
