"""The first pass over a stack, which finds its bad pixels and bad frames.

A sound stack is cleared on what that pass gathers anyway. A damaged one is replaced by frames that are mended as they
are read, and those are screened in their turn.
"""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from ...arrays import Array, on_host
from ...dataflow.context import Context
from ...dataflow.damage import Mended
from ...dataflow.stack import Stack
from ...errors import SettingsError
from ...result import DataWarning
from .. import camera
from ..defects import defects_of, repair_of
from ..moments import measure_moments, require_finite, summarised_again
from ..noise import missing_offset
from ..summary import Screened, look_closer, require_signal, without_runs
from . import frames, jumps, pixels

#: Below this share of its mean, a flat field would only amplify noise.
BLACK = 0.03
#: A pixel that stands out by this share of the brightest light is surely hot.
GLARING = 0.05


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


def _once(context: Context, kind: str, examine: Callable[[Context], Mended | None]) -> Mended | None:
    """Frames that one kind of examination has mended are not put through it again."""
    if not context.settings.repair or kind in (damage := context.damage).examined:
        return None
    return examine(dataclasses.replace(context, damage=dataclasses.replace(damage, examined=damage.examined | {kind})))


def _with_an_estimated_offset(context: Context, offset: float) -> Context:
    warning = DataWarning(
        "offset",
        f"no offset was given, so {offset:g} counts were taken for it, which is where the noise vanishes",
        "give the camera's dark level as the offset, as a number or a dark image",
    )
    damage = dataclasses.replace(context.damage, warnings=(*context.damage.warnings, warning))
    return dataclasses.replace(context, settings=dataclasses.replace(context.settings, offset=offset), damage=damage)


def screen(context: Context, stack: Stack) -> Screened | Mended:
    """A sound stack gets the camera's corrections attached to it. A damaged one gives the frames to use instead."""
    settings = context.settings
    offset = _map("offset", 0 if settings.offset is None else settings.offset, stack)
    mean_offset, (response, black) = float(np.mean(offset)), _response(context, stack)
    offset = offset if isinstance(offset, float) else context.backend.upload(offset)
    moments = first = measure_moments(context, stack, offset)
    of_pixels = functools.partial(pixels.examine, frames=stack.source, moments=first, offset=mean_offset, black=black)
    looked = settings.repair and (
        black is not None or pixels.are_suspect(context, first, np.dtype(stack.source.dtype), mean_offset)
    )
    if looked and (mended := _once(context, "pixels", of_pixels)):
        return mended
    require_signal(require_finite(moments), mean_offset)
    if mended := _once(context, "frames", lambda context: frames.examine(context, stack.source, first, offset)):
        return mended
    if settings.equalize != "none":
        stack.correct(camera.equalizer(context, moments.levels - mean_offset, offset))
        moments = measure_moments(context, stack, offset)
        require_signal(moments, mean_offset)

    # The search for hot pixels would need the mean on the host, and so cost a GPU another wait.
    has_glaring = (
        settings.hot_pixels and isinstance(offset, float) and moments.bends.max() > GLARING * moments.brightest
    )
    summary = look_closer(context, stack, moments, offset, mean_offset, response, bool(has_glaring))
    if settings.offset is None and (estimate := float(f"{missing_offset(summary.sample, summary.noise):.4g}")):
        context, offset, mean_offset = _with_an_estimated_offset(context, estimate), estimate, estimate
        moments = summarised_again(context, moments, offset)
        summary = look_closer(context, stack, moments, offset, mean_offset, response)
    # A few saturated pixels make no frame overexposed. The checks report them, and the joint fit leaves them out.
    overexposed = summary.saturated > pixels.OVEREXPOSED_AREA * first.mean.size
    if overexposed and not (looked or context.damage.examined) and (mended := _once(context, "pixels", of_pixels)):
        return mended
    defects = (
        defects_of(
            context,
            moments.mean if summary.whole_mean is None else summary.whole_mean,
            offset,
            moments.bends,
            summary.noise,
            stack.count,
        )
        if settings.hot_pixels
        else None
    )
    if defects is not None:
        stack.correct(repair := repair_of(context, stack.shape, defects), in_place=True)
        for images in (moments.mean[None], moments.peak[None], moments.runs):
            repair(images, 0)
        if not isinstance(offset, float):
            repair(offset[None], 0)
        moments = summarised_again(context, moments, offset)
        require_signal(moments, mean_offset)
        summary = look_closer(context, stack, moments, offset, mean_offset, response)
    return Screened(context, stack, without_runs(summary), defects)


def doubtful_jump(screened: Screened) -> Mended | None:
    """The frames with a jump of the stage undone, even if a raster's stripes could have passed for it."""
    source, summary = screened.stack.source, screened.summary
    return _once(
        screened.context, "jump", lambda own: jumps.examine(own, source, summary.moments, summary.offset, False)
    )
