"""The joint fit's steps: calibrate on one region of the field, and then solve all of its tiles."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from ..calibration import Calibration
from ..dataflow.context import Context
from ..methods.common import Outcome
from ..optics import pupil
from ..preprocess.aperture import with_aperture
from ..result import PSF_SIDE, DataWarning, JointFit
from . import tuning
from .field import Field
from .illumination import LIGHTS, Light
from .illumination.waves import OF_BEAMS
from .mosaic import Mosaic, fit_field
from .recognition import NoFit, RegionFit, insists, recognise, resume
from .region import CalibrationRegion

__all__ = ["OF_BEAMS", "Field", "NoFit", "RegionFit", "calibrate", "insists", "refit", "solve"]

#: In the order in which the result lists them.
TERMS = ("pattern", "optics", "drift", "haze", "warp")


def _haze(field: Field, mosaic: Mosaic) -> float:
    if "haze" not in mosaic.terms:
        return 0.0
    light = float(field.summary.signal.mean())
    return min(max(1 - float(mosaic.image.mean()) / light, 0.0), 1.0) if light > 0 else 0.0


def described_pupil(context: Context, terms: np.ndarray, widening: float) -> dict[str, Any]:
    """The fields of `JointFit`, from terms under optics whose cutoff is `widening` times the stated one."""
    terms = pupil.restated(terms, 1 / widening)
    terms[0] = min(terms[0], pupil.MOST[0])
    psf, ideal = (
        pupil.psf(each, context.stated, PSF_SIDE, context.plan.canvas.upsampling) for each in (terms, pupil.IDEAL)
    )
    return {"psf": psf, "ideal_psf": ideal, "pupil": dict(zip(pupil.TERMS, terms.tolist(), strict=True))}


def _describe(field: Field, light: Light, mosaic: Mosaic) -> JointFit:
    parameters, optics, damage = light.parameters, field.context.stated, field.context.damage
    gains, own = parameters.gains * damage.gains, light.description()
    if "phases" in own:
        own["phases"] = damage.for_all_frames(own["phases"], math.nan)
    return JointFit(
        light=light.name,
        pattern=mosaic.pattern,
        shifts_nm=damage.for_all_frames(parameters.shifts + parameters.drifts, 0) * optics.pixel_size_nm,
        drift_nm=damage.for_all_frames(parameters.drifts, 0) * optics.pixel_size_nm,
        brightness=damage.for_all_frames(gains / gains.mean(), 0),
        contrast=parameters.contrast,
        residual=float(mosaic.residual.mean()),
        residual_map=mosaic.residual,
        terms=tuple(name for name in TERMS if name in mosaic.terms or (name == "optics" and field.widening > 1)),
        steps=mosaic.steps,
        haze=_haze(field, mosaic),
        **described_pupil(field.context, parameters.pupil, field.widening),
        **own,
    )


def _warnings(found: RegionFit, residual: float, has_noise: bool) -> tuple[DataWarning, ...]:
    light, warnings = found.light, tuple(found.light.warnings(residual))
    if found.fitted.beaten_by:
        message = "the joint fit predicts pixels that it has not seen worse than a simpler image does"
        return *warnings, DataWarning("residual", message, f"use --method {found.fitted.beaten_by}")
    if not light.explains(residual, found.fitted.power) or (has_noise and residual > tuning.NOTABLE_RESIDUAL):
        remedy = "look for motion or light from other depths in the report's residual map, and check the stated optics"
        return *warnings, DataWarning("residual", light.complaint(residual), remedy)
    return warnings


def mismatch(aperture: float) -> Iterator[DataWarning]:
    """The fit has allowed for it, but a wrong pixel size would also make every length in the image wrong."""
    if not tuning.PLAUSIBLE_APERTURES[0] <= aperture <= tuning.PLAUSIBLE_APERTURES[1]:
        yield DataWarning(
            "optics-mismatch",
            f"the frames contradict the stated NA or pixel size: their band is {aperture:.1f} times as wide, which "
            "the fit has allowed for",
            "check the NA, the wavelength and the pixel size, with the magnification and any binning",
        )


def calibrate(field: Field, only: str | None = None) -> RegionFit | NoFit:
    """Any kind of light is tried, or `only` the one of that name."""
    with field.context.timed("calibration"):
        return recognise(CalibrationRegion.of(field), LIGHTS[only] if only else None)


def refit(field: Field, calibration: Calibration) -> RegionFit | NoFit:
    """Under a calibration of another stack, only what changes between stacks is fitted."""
    with field.context.timed("joint fit"):
        return resume(CalibrationRegion.of(field), calibration)


def solve(field: Field, found: RegionFit) -> Outcome | NoFit:
    context = field.context
    with context.timed("joint fit"):
        with field.meter.reporting():
            mosaic = fit_field(field, found)
        light, fit = found.light, _describe(field, found.light, mosaic)
    if not math.isfinite(fit.residual):
        return NoFit("the fit does not settle")
    context.progress(1.0)
    reason = f"{light.words} the frames, leaving {fit.residual:.3g} times the noise"
    return Outcome(
        mosaic.image,
        light.parameters.regularizers,
        dataclasses.replace(field.summary, optics=with_aperture(context.stated, fit.pupil["aperture"])),
        field.widefield,
        lattice=light.parameters.lattice,
        fit=fit,
        light=light.calibration(context.damage),
        warnings=(*mismatch(fit.pupil["aperture"]), *_warnings(found, fit.residual, field.has_noise)),
        modelled=("bleaching", *(light.measured if context.settings.calibrate else ()), *light.allowed_for()),
        reason=reason if context.settings.method == "auto" else Outcome.reason,
    )
