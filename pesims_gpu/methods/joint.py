"""The joint fit: recognise the light and calibrate the microscope on one patch, then fit every piece of the field.

`joint/` has the parts.
"""

from __future__ import annotations

import contextlib
import dataclasses
import math
from collections.abc import Iterator

from ..dataflow.context import Context
from ..dataflow.stack import Stack
from ..errors import InputError
from ..joint import pupil
from ..joint.field import Field, Patch
from ..joint.lights import LIGHTS, Light, NotThisLightError
from ..joint.microscope import Fitted
from ..joint.mosaic import Mosaic, fit_field
from ..result import PSF_SIDE, DataWarning, JointFit
from ..stages.aperture import with_aperture
from ..stages.screening import jumps
from ..stages.survey import screen
from . import refined
from .common import Outcome, look

#: In the order in which the result lists them.
TERMS = ("pattern", "optics", "drift", "haze", "warp")


class NoFitError(InputError):
    """The joint fit does not apply to these frames. `cause` says why, and `better` is the method that does."""

    def __init__(self, cause: str, better: str = "refined") -> None:
        super().__init__(f"{cause}, so the joint fit does not apply; use --method {better}, or auto to have it chosen")
        self.cause, self.better = cause, better


def _kinds(context: Context, count: int) -> list[type[Light]]:
    if context.settings.known_patterns is not None:
        return [LIGHTS["known"]]
    if forced := context.settings.light if context.settings.light != "auto" else context.shared.light:
        return [LIGHTS[forced]]
    return sorted((kind for name, kind in LIGHTS.items() if name != "known"), key=lambda kind: -kind.precedence(count))


def _calibrated(kind: type[Light], patch: Patch) -> Iterator[tuple[Light, Fitted]]:
    """Each guess in turn. The first that finds a large drift is guessed again, from frames that have been steadied."""
    for index, guess in enumerate(kind.guesses(patch)):
        light, fitted = guess.calibrate(patch)
        if index == 0 and light.misled(patch):
            patch.allow_for(light.microscope.drifts)
            with contextlib.suppress(NotThisLightError):
                light, fitted = next(kind.guesses(patch)).calibrate(patch)
        yield light, fitted


def _calibrate(patch: Patch, insist: bool) -> tuple[Light, Fitted]:
    """The first light that explains the patch. Failing that, and if told to `insist`, the one that comes nearest."""
    context, tried, causes = patch.context, [], []
    for kind in _kinds(context, patch.ground.count):
        try:
            for light, fitted in _calibrated(kind, patch):
                if light.explains(fitted.misfit, fitted.power) or light.is_conclusive:
                    return light, fitted
                tried += [(light, fitted)] * math.isfinite(fitted.misfit)
        except NotThisLightError as error:
            causes.append(str(error))
    if not tried:
        raise NoFitError(" and ".join(causes) or "the fit does not settle")
    light, fitted = min(tried, key=lambda each: each[1].misfit)
    if not insist:
        raise NoFitError(f"the nearest model of the light ({light.name}) leaves {fitted.misfit:.3g} times the noise")
    return light, fitted


def _haze(field: Field, mosaic: Mosaic) -> float:
    if "haze" not in mosaic.terms:
        return 0.0
    light = float(field.survey.signal.mean())
    return min(max(1 - float(mosaic.image.mean()) / light, 0.0), 1.0) if light > 0 else 0.0


def _describe(field: Field, light: Light, mosaic: Mosaic) -> JointFit:
    microscope, optics, upsampling = light.microscope, field.context.optics, field.context.plan.canvas.upsampling
    psf, ideal = (pupil.psf(terms, optics, PSF_SIDE, upsampling) for terms in (microscope.pupil, pupil.IDEAL))
    damage = field.context.damage
    gains, own = microscope.gains * damage.gains, light.description()
    if "phases" in own:
        own["phases"] = damage.for_all_frames(own["phases"], math.nan)
    return JointFit(
        light=light.name,
        pattern=mosaic.pattern,
        shifts_nm=damage.for_all_frames(microscope.shifts + microscope.drifts, 0) * optics.pixel_size_nm,
        drift_nm=damage.for_all_frames(microscope.drifts, 0) * optics.pixel_size_nm,
        brightness=damage.for_all_frames(gains / gains.mean(), 0),
        contrast=microscope.contrast,
        psf=psf,
        ideal_psf=ideal,
        pupil=dict(zip(pupil.TERMS, microscope.pupil.tolist(), strict=True)),
        residual=float(mosaic.residual.mean()),
        residual_map=mosaic.residual,
        terms=tuple(name for name in TERMS if name in mosaic.terms),
        steps=mosaic.steps,
        haze=_haze(field, mosaic),
        **own,
    )


def fit(context: Context, stack: Stack, insist: bool) -> Outcome:
    """Unless told to `insist`, give up after the patch if no light explains it."""
    survey, widefield = look(context, stack)
    with context.timed("calibration"):
        field = Field(context, stack, survey, widefield, refined.reconstruct)
        patch = Patch(field)
        try:
            light, on_patch = _calibrate(patch, insist)
        except NoFitError:
            # Under a raster a jump cannot be told for sure, but a fit that then explains the frames bears it out.
            if not insist:
                screen(context, "jump", lambda c: jumps.examine(c, stack.source, survey.moments, survey.offset, False))
            raise
        lattice = patch.lattice
    if on_patch.beaten_by and not insist:
        raise NoFitError(
            "a simpler image predicts pixels that were not fitted better than the fit does", on_patch.beaten_by
        )
    with context.timed("joint fit"), field.meter.reporting():
        mosaic = fit_field(patch, light, on_patch)
        learnt = _describe(field, light, mosaic)
    if not math.isfinite(learnt.residual):
        raise NoFitError("the fit does not settle")
    context.progress(1.0)
    warnings = list(light.warnings(learnt.residual))
    if on_patch.beaten_by:
        message = "the joint fit predicts pixels that it has not seen worse than a simpler image does"
        warnings.append(DataWarning("residual", message, f"use --method {on_patch.beaten_by}"))
    elif not light.explains(learnt.residual, on_patch.power):
        remedy = "see where in the report's residual map, or use --method refined"
        warnings.append(DataWarning("residual", light.complaint(learnt.residual), remedy))
    return Outcome(
        mosaic.image,
        field.regularizers,
        dataclasses.replace(survey, optics=with_aperture(context.optics, learnt.pupil["aperture"])),
        widefield,
        lattice=lattice,
        fit=learnt,
        warnings=tuple(warnings),
        modelled=("bleaching", *["drift"] * context.settings.calibrate, *light.modelled),
        chosen=("joint", f"{light.words} the frames, leaving {learnt.residual:.3g} times the noise"),
    )


def reconstruct(context: Context, stack: Stack) -> Outcome:
    return dataclasses.replace(fit(context, stack, insist=True), chosen=None)
