"""The last step for a stack: its checks, its calibration, and the images as the caller gets them."""

from __future__ import annotations

import dataclasses
from typing import Any

import numpy as np

from ..arrays import Array
from ..backends import fourier
from ..backends.base import Backend
from ..calibration import Calibration, Camera, as_stated
from ..checks.inspection import Inspection
from ..dataflow.context import Context
from ..dataflow.damage import EVERYWHERE
from ..methods.common import Outcome
from ..optics.pupil import Pupil
from ..pesims.shading import unlevelled
from ..result import DataWarning, Result


def _delivered(backend: Backend, wanted: dict[str, Array], on_device: bool) -> dict[str, Any]:
    images = {name: image for name, image in wanted.items() if image is not None}
    arrays = list(images.values())
    if not on_device:
        backend, arrays = backend.host, backend.fetch(*arrays)
    return dict(zip(images, map(backend.handed_over, arrays), strict=True))


def without_the_blank(context: Context, image: Array) -> Array:
    if context.damage.blank is None:
        return image
    rows, columns = (np.arange(n) // context.plan.canvas.upsampling for n in image.shape)
    return image * context.backend.gather(context.backend.upload(1.0 - context.damage.blank[EVERYWHERE]), rows, columns)


def _each_kind_once(mended: tuple[DataWarning, ...], found: tuple[DataWarning, ...]) -> tuple[DataWarning, ...]:
    """What was mended is told in one warning of each kind. Of other kinds the last counts, which is the method's."""
    first: dict[str, DataWarning] = {}
    for each in mended:
        before = first.get(each.code)
        first[each.code] = dataclasses.replace(each, message=f"{before.message}. {each.message}") if before else each
    once = {each.code: each for each in found if each.code not in first or each.code == "bad-frames"}
    return *first.values(), *once.values()


def _calibration(context: Context, outcome: Outcome, measured: dict[str, Any]) -> Calibration:
    """What was given, with whatever this stack has added to it."""
    optics, offset, fit, given = context.optics, context.settings.offset, outcome.fit, context.settings.calibration
    pupil, light = None, None
    if fit is not None:
        pupil, light = Pupil(**fit.pupil), outcome.light
    elif "aperture" in context.measurements:
        pupil = Pupil(float(context.measurements["aperture"]))
    if given is not None and (given.light is not None or (fit is None and given.pupil is not None)):
        return given
    figures = (float(measured[name]) for name in ("camera_gain", "camera_dark_variance", "mean_counts"))
    camera = Camera(None if offset is None or np.ndim(offset) else float(offset), *figures)
    return Calibration(
        optics=as_stated(optics), measured_psf=optics.psf is not None, camera=camera, pupil=pupil, light=light
    )


def report(context: Context, outcome: Outcome, inspection: Inspection, on_device: bool) -> Result:
    backend, canvas, damage = context.backend, context.plan.canvas, context.damage
    widefield, statistics = outcome.widefield, outcome.statistics
    field, fit, noise, method = canvas.field(), outcome.fit, outcome.summary.noise, context.settings.method

    with context.timed("checks"):
        warnings = inspection.warnings(context, outcome.summary, statistics, outcome.lattice, outcome.modelled)
    with context.timed("results"):
        wanted = {"widefield": widefield.image[field], "widefield_deconvolved": widefield.deconvolved[field]}
        if statistics is not None:
            covariance = fourier.resample(backend, statistics.covariance, canvas.output_shape)[field]
            wanted["covariance"] = backend.pointwise(unlevelled, covariance, widefield.gain[field], 1.0)
            del covariance
            if statistics.patterns is not None:
                wanted["patterns"] = damage.for_all_frames(statistics.patterns, 0, backend.xp)
        wanted |= {
            "image": without_the_blank(context, outcome.image),
            "shading": None if outcome.shading is None else outcome.shading[field],
        }
        if fit is not None:
            wanted |= {"pattern": fit.pattern, "residual_map": fit.residual_map}
        images = dict.fromkeys(("covariance", "shading", "patterns")) | _delivered(backend, wanted, on_device)
        if fit is not None:
            fit = dataclasses.replace(fit, pattern=images.pop("pattern"), residual_map=images.pop("residual_map"))
    camera = {
        "camera_gain": noise.gain,
        "camera_dark_variance": noise.dark,
        "noise_counts": noise.level**0.5,
        "tiles": len(context.plan.tiles),
        "mean_counts": float(outcome.summary.moments.levels.mean(dtype=float)) - outcome.summary.mean_offset,
        "frames_left_out": damage.count - len(damage.kept),
    }
    return Result(
        **images,
        pixel_size_nm=context.optics.pixel_size_nm / canvas.upsampling,
        optics=context.optics,
        settings=dataclasses.replace(
            context.settings,
            method="joint" if fit and method != "linear" else method,
            regularizers=outcome.regularizers,
        ),
        device=backend.device_name,
        backend_reason=backend.reason,
        timings=context.timed.seconds(),
        measurements=context.measurements | camera,
        warnings=_each_kind_once(damage.warnings, (*warnings, *outcome.warnings)),
        method_reason=outcome.reason,
        fit=fit,
        calibration=_calibration(context, outcome, camera),
    )
