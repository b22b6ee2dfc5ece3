"""What the first pass tells of the stack: its noise, defects and drift. The camera's corrections start here."""

from __future__ import annotations

import dataclasses
import functools
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..arrays import Array, largest_magnitude, on_host
from ..backends.base import Frames
from ..dataflow.blocks import SUMMARY
from ..dataflow.context import Context
from ..dataflow.damage import Damage, Mended
from ..dataflow.stack import Stack
from ..errors import InputError, NoSignalError, SettingsError
from ..optics import Optics
from . import camera, drift, noise
from .defects import defect_repair
from .moments import Moments, measure_moments, require_finite, summarised_again
from .noise import Noise, Sample
from .screening import frames, pixels
from .screening.saturation import is_a_pile

#: A large field is judged by a patch of at most this many camera pixels a side.
PATCH = 256
#: Below this share of its mean, a flat field would only amplify noise.
BLACK = 0.03


@dataclass(frozen=True)
class Survey:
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
        runs: the signal in each quarter of the frames, on a bright patch.
        at_peak, near_peak: how many pixels reach the highest count, and how many more come within 2% of it.
        followable: whether the runs have the structure to show a drift.
        drift: what they show if the light is random, unless it has been corrected.
    """

    moments: Moments
    offset: Array
    mean_offset: float
    response: Array
    signal: Array
    optics: Optics
    sample: Sample
    noise: Noise
    wide_patch: tuple[slice, slice]
    wide_changes: np.ndarray
    wide_mean: np.ndarray
    bright_patch: np.ndarray
    runs: np.ndarray
    at_peak: float
    near_peak: float
    followable: bool
    drift: drift.LazyDrift


def above_offset(context: Context, mean: Array, offset: Array, response: Array) -> Array:
    return context.backend.pointwise(
        lambda _, mean, offset, response: (mean - offset) * response, mean, offset, response
    )


def _map(name: str, image: Any, stack: Stack) -> Any:
    """A number, or a calibration image on the host. A stack of them is averaged."""
    try:
        image = np.asarray(on_host(image), float)
    except (TypeError, ValueError):
        raise SettingsError(f"the {name} is {image!r}; give numbers") from None
    if image.ndim and image.shape[-2:] != stack.shape:
        raise SettingsError(f"the {name} has shape {image.shape} but the frames have {stack.shape}; crop both alike")
    if not np.isfinite(image).all():
        raise SettingsError(f"the {name} holds NaN or infinity; give finite counts")
    return image.reshape(-1, *stack.shape).mean(0) if image.ndim else float(image)


def _response(context: Context, stack: Stack) -> tuple[Array, np.ndarray | None]:
    """The reciprocal of the flat field, and where that is black, if anywhere."""
    if context.settings.flat_field is None:
        return 1.0, None
    flat = _map("flat field", context.settings.flat_field, stack)
    black = np.asarray(flat <= BLACK * abs(np.mean(flat)))
    if isinstance(flat, float) or black.all() or (black.any() and not context.settings.repair):
        raise SettingsError("the flat field must be an image that is bright; crop or repair its dark pixels")
    level = flat[~black].mean()
    return context.backend.upload(level / np.where(black, level, flat)), black if black.any() else None


def _require_signal(moments: Moments, offset: float) -> None:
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
    unit = largest_magnitude(runs)
    low, high = (each * context.optics.detection_cutoff for each in drift.BAND)
    band = (sample.frequency > low) & (sample.frequency < high)
    logs = np.log(noise.mean_power(sample.spectra[:, band] / unit) + 1e-30)
    modulation = math.exp(logs.sum() / (band.sum() + 1e-6)) * unit**2
    return drift.follow(context.backend, runs, count, modulation, context.optics)


def _look_closer(
    context: Context, stack: Stack, moments: Moments, offset: Array, mean_offset: float, response: Array
) -> Survey:
    """Fetch the patches that the thumbnail points to, for one wait, and judge them on the host."""
    backend, host, shape = context.backend, context.on_host, stack.shape
    root = np.sqrt(np.maximum(moments.thumbnail, 0))  # so that one outlier does not decide
    patch, bright = (noise.brightest_patch(host, root, side, shape) for side in (noise.SAMPLE_SIDE, PATCH))
    wide, followed = noise.sharpest_patch(host, root, shape), noise.around(patch, PATCH, shape)
    signal = above_offset(context, moments.mean, offset, response)
    batches = stack.batches(min(context.plan.survey_batch, noise.SAMPLE_FRAMES), 0, noise.SAMPLE_FRAMES)
    parts = [backend.as_real(batch[(slice(None), *each)]) for _, batch in batches for each in (patch, wide)]
    levels = moments.highest, moments.highest - 0.02 * abs(moments.highest - mean_offset)
    maps = [each for each in (offset, response) if not isinstance(each, float)]
    at_peak, near, bright_patch, runs, mean, wide_mean, *rest = backend.fetch(
        *(backend.reduce_blocks(SUMMARY, "sum", moments.peak, level, of=_reaches) for level in levels),
        signal[bright],
        moments.runs[(slice(None), *followed)],
        moments.mean[patch],
        moments.mean[wide],
        *(each[part] for each in maps for part in (patch, followed)),
        *parts,
    )
    (dark, dark_of_runs), (_, response_of_runs) = (
        (each, each) if isinstance(each, float) else (rest.pop(0), rest.pop(0)) for each in (offset, response)
    )
    lengths = np.diff(drift.run_edges(stack.count)).astype(backend.real)[:, None, None]
    runs = runs / lengths
    runs -= dark_of_runs
    runs *= response_of_runs
    changes, widely = (parts[0] if len(parts) == 1 else np.concatenate(parts) for parts in (rest[::2], rest[1::2]))
    changes -= mean
    widely -= wide_mean
    sample = noise.sample_of(host, changes, mean - dark, stack.count)
    followable, moved = _drift_of(host, runs, sample, stack.count)
    return Survey(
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
        at_peak=float(at_peak.sum()),
        near_peak=float(near.sum() - at_peak.sum()),
        followable=followable,
        drift=moved,
    )


def _reaches(xp: Any, peak: Array, level: float) -> Array:
    return (peak >= level).astype(np.float32)


def screen(context: Context, kind: str, examine: Callable[[Context], tuple[Frames, Damage] | None]) -> None:
    """Each kind of screening is done once."""
    if context.settings.repair and kind not in (damage := context.damage).examined:
        damage = dataclasses.replace(damage, examined=damage.examined | {kind})
        if mended := examine(dataclasses.replace(context, damage=damage)):
            raise Mended(*mended)


def survey_frames(context: Context, stack: Stack) -> Survey:
    """Also attaches to `stack` the corrections that later passes need.

    Raises:
        Mended: if the stack has bad pixels or frames.
    """
    settings = context.settings
    offset = _map("offset", 0 if settings.offset is None else settings.offset, stack)
    mean_offset, (response, black) = float(np.mean(offset)), _response(context, stack)
    offset = offset if isinstance(offset, float) else context.backend.upload(offset)
    moments = first = measure_moments(context, stack, offset)
    of_pixels = functools.partial(pixels.examine, frames=stack.source, moments=first, offset=mean_offset, black=black)
    looked = settings.repair and (
        black is not None or pixels.are_suspect(context, first, np.dtype(stack.source.dtype), mean_offset)
    )
    if looked:
        screen(context, "pixels", of_pixels)
    _require_signal(require_finite(moments), mean_offset)
    screen(context, "frames", lambda context: frames.examine(context, stack.source, first, offset))
    if settings.equalize != "none":
        stack.correct(camera.equalizer(context, moments.levels - mean_offset, offset))
        moments = measure_moments(context, stack, offset)
        _require_signal(moments, mean_offset)

    survey = _look_closer(context, stack, moments, offset, mean_offset, response)
    # A few saturated pixels make no frame overexposed. The checks report them, and the joint fit finds them itself.
    matters = survey.at_peak > pixels.OVEREXPOSED[1] * first.mean.size
    unseen = not (looked or context.damage.examined)
    if matters and unseen and is_a_pile(moments.highest, survey.at_peak, survey.near_peak):
        screen(context, "pixels", of_pixels)
    if settings.hot_pixels and (
        repair := defect_repair(context, moments.mean, offset, moments.bends, survey.noise, stack.count)
    ):
        stack.correct(repair, in_place=True)
        for images in (moments.mean[None], moments.peak[None], moments.runs):
            repair(images, 0)
        if not isinstance(offset, float):
            repair(offset[None], 0)
        moments = summarised_again(context, moments, offset)
        _require_signal(moments, mean_offset)
        survey = _look_closer(context, stack, moments, offset, mean_offset, response)
    return dataclasses.replace(survey, moments=dataclasses.replace(moments, runs=None))
