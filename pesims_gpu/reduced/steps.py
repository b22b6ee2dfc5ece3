"""The reduced solver's steps for a screened stack: describe its light, measure its model, and solve."""

from __future__ import annotations

import dataclasses
import math

import numpy as np

from ..arrays import Array
from ..backends.bands import BLOCK
from ..backends.base import Backend
from ..calibration import Illumination, stored_phases
from ..dataflow.damage import Damage
from ..joint import steps as joint
from ..joint import tuning
from ..joint.field import Field
from ..joint.illumination import LIGHTS
from ..joint.illumination.waves import soundness
from ..joint.recognition import RegionFit
from ..methods.common import Outcome
from ..planning import fit_tiles
from ..preprocess.aperture import with_aperture
from ..result import DataWarning, JointFit
from . import lattice, mosaic, motion, solvers
from .framewise import ScanPattern
from .measurement import Measurement, measure
from .model import ReducedModel
from .residual import Residual, residual_of
from .source import Source
from .waves import Exposure, PlaneWaves

#: In PSF widths rms. From this drift on, which costs the fidelity 0.01, the whole model earns its time.
DRIFTING = 0.05
#: The same for a scan or a lattice, in PSF widths from the first frame to the last.
DRIFTING_SCAN = 0.15
#: It also does if the reduced one leaves this share of the mean image's detail, or `FAR_ABOVE` times the noise and a
#: fifth of that share. Sound real stacks leave up to 0.27 of the detail, and 5 times the noise.
NOTABLE, FAR_ABOVE = 0.5, 8.0
#: Motion is looked for only if some block leaves this many times the noise.
RESTLESS = 1.6


def described(field: Field, found: RegionFit) -> Illumination:
    """The light that a region's fit has found, with the harmonics of a scan if it is a lattice."""
    context, light = field.context, found.light.calibration(field.context.damage)
    if light.kind != "scan":
        return light
    place = tuple(slice(span.start, span.start + span.length) for span in found.bounds)
    pattern, widefield = context.backend.fetch(found.fitted.pattern, field.summary.signal[place])
    shifts = found.light.parameters.on_the_camera + [span.start for span in found.bounds]
    if (own := lattice.harmonics(pattern, widefield, shifts, context.optics.illumination_cutoff)) is None:
        return light
    return light._replace(
        waves=tuple(map(tuple, own[0].tolist())),
        modulation=tuple(abs(own[1][0]).tolist()),
        coherence=(1.0,) * len(own[0]),
        phases=stored_phases(context.damage.for_all_frames(np.angle(own[1]), math.nan)),
    )


def steadied(light: Illumination, drifts: np.ndarray, damage: Damage) -> Illumination:
    """The light of frames that have each been moved back by their drift."""
    turns = 2 * np.pi * damage.for_all_frames(drifts, 0) @ np.array(light.waves).T
    return light._replace(phases=stored_phases(np.array(light.phases, float) + turns))


def source_of(field: Field) -> Source:
    return Source(field.context, field.stack, field.summary.offset, field.summary.response)


def under_waves(
    field: Field, terms: np.ndarray, light: Illumination, earlier: ReducedModel | None, keeps_weights: bool = False
) -> Measurement | None:
    """The `earlier` model if it still serves, or a new one. None unless the light is known as plane waves."""
    context, source = field.context, source_of(field)
    with context.timed("phases"):
        if earlier is not None and len(context.damage.kept) == context.damage.count:
            blocks, _, patch = source.block_statistics(earlier.patch_bounds)
            if (exposure := earlier.follow(context.backend.host, blocks, patch, field.camera)) is not None:
                return Measurement(earlier, exposure)
        waves = PlaneWaves.of(light, context.damage.kept)
        return None if waves is None else measure(field, source, terms, waves, earlier, keeps_weights)


def under_a_pattern(field: Field, terms: np.ndarray, fit: JointFit, earlier: ReducedModel | None) -> Measurement:
    """For a scan that is no lattice, from the whole field's fit."""
    context = field.context
    with context.timed("phases"):
        shifts = fit.shifts_nm[context.damage.kept] / context.optics.pixel_size_nm
        pattern = context.backend.download(fit.pattern)
        light = ScanPattern(pattern + (1 - float(pattern.mean())), shifts, fit.contrast, fit.haze > 0)
        return measure(field, source_of(field), terms, light, earlier)


def _first_light(backend: Backend, waves: np.ndarray, amplitudes: np.ndarray, shape: tuple[int, ...]) -> Array:
    """On the camera's grid, without the envelopes."""
    parts: list[np.ndarray] = []
    for length, frequencies, phases in zip(shape, waves.T, (-np.angle(amplitudes), 0 * amplitudes.real), strict=True):
        angles = ((np.outer(np.arange(length), frequencies) % 1) * (2 * np.pi * (1 if parts else -1)) + phases).astype(
            np.float32
        )
        parts.append(np.hstack([np.cos(angles), np.sin(angles), np.ones((length, 1), np.float32)]))
    return backend.expand(parts[0], np.diag(np.r_[abs(amplitudes), abs(amplitudes), 1]), parts[1])


def changing(
    backend: Backend,
    model: ReducedModel,
    light: Illumination,
    exposure: Exposure,
    residual: Residual,
    kept: np.ndarray,
    shape: tuple[int, ...],
) -> dict[str, object]:
    """The fields of `JointFit` that change from stack to stack. Its images are the `backend`'s."""
    own, count = model.light, light.frames

    def for_all_frames(values: np.ndarray, fill: float) -> np.ndarray:
        out = np.full((count, *values.shape[1:]), fill)
        out[kept] = values
        return out

    shifts = np.zeros((len(kept), 2))
    if isinstance(own, PlaneWaves):
        turned = exposure.phasors * np.exp(1j * np.angle(own.envelopes.sum((1, 2))))
        if light.kind == "scan":
            shifts = np.array([light.shifts[frame] for frame in kept]) + exposure.shifts - exposure.shifts.mean(0)
        first = turned[0] * own.modulation * np.exp(2j * np.pi * own.waves @ shifts[0])
        pattern = _first_light(backend, own.waves, first, shape)
    else:
        shifts, pattern = own.shifts, backend.upload(own.pattern)
    found = {
        "pattern": pattern,
        "shifts_nm": for_all_frames(shifts, 0.0) * model.optics.pixel_size_nm,
        "brightness": for_all_frames(exposure.gains, 0.0),
        "residual": float(residual.misfit.mean()),
        "residual_map": backend.gather(
            backend.upload(residual.misfit), np.arange(shape[0]) // BLOCK, np.arange(shape[1]) // BLOCK
        ),
    }
    if isinstance(own, PlaneWaves) and light.kind == "waves":
        phases = for_all_frames(np.where(turned != 0, np.angle(turned), np.nan), math.nan)
        found |= {"waves": own.waves, "modulation": own.modulation, "phases": phases}
    return found


def complaints(residual: Residual) -> tuple[DataWarning, ...]:
    misfit = float(residual.misfit.mean())
    if residual.unexplained < (NOTABLE / 5 if misfit > FAR_ABOVE else NOTABLE) or misfit < tuning.MOST_RESIDUAL:
        return ()
    message = f"the calibrated light leaves {misfit:.3g} times the noise unexplained, so the linear image may mislead"
    return (
        DataWarning("residual", message, "use --method auto, which also fits drift and differences between the angles"),
    )


def with_motion(field: Field, outcome: Outcome, found: Measurement | None) -> Outcome:
    """With a warning if things moved. A fit's image is also blurred there, and the linear one stays what it is."""
    context, source, is_linear = field.context, source_of(field), field.context.settings.method == "linear"
    if found is None or not found.is_complete:
        return outcome
    with context.timed("motion"):
        # The weights may be those of a dimmer stack, in which the model's errors hid under the noise.
        misfit = max(found.model.weights.misfit, outcome.fit.residual if outcome.fit else 1)
        without_drift = context.settings.calibrate and not is_linear
        moving = motion.measure(source, found.model, found.exposure, field.camera, misfit, without_drift)
        remedy = "record faster, or use --movie on a time series"
        if not (warning := motion.warning(moving, 1 / context.optics.detection_cutoff, remedy)):
            return outcome
        image = outcome.image if is_linear else motion.blurred(source, outcome.image, moving)
    effect = "so they may look split there" if is_linear else "so it was blurred there"
    warning = dataclasses.replace(warning, message=f"{warning.message}, {effect}")
    return warned_of_motion(dataclasses.replace(outcome, image=image), moving, warning)


def warned_of_motion(outcome: Outcome, moving: np.ndarray, warning: DataWarning) -> Outcome:
    fit = outcome.fit and dataclasses.replace(outcome.fit, motion_map=moving)
    # The checks would take the same changes for another specimen, or for a rolling shutter's bands.
    modelled = (*outcome.modelled, *joint.OF_BEAMS)
    return dataclasses.replace(outcome, fit=fit, warnings=(*outcome.warnings, warning), modelled=modelled)


def outcome_of(field: Field, found: Measurement, light: Illumination, image: Array, residual: Residual) -> Outcome:
    context, model, is_linear = field.context, found.model, field.context.settings.method == "linear"
    backend, damage, kind = context.backend, context.damage, LIGHTS[light.kind]
    exposure = dataclasses.replace(found.exposure, gains=(gains := found.exposure.gains * damage.gains) / gains.mean())
    widening = model.optics.detection_cutoff / context.stated.detection_cutoff
    fit = JointFit(
        light=light.kind,
        drift_nm=np.zeros((damage.count, 2)),
        contrast=light.contrast,
        terms=("pattern",) * (light.kind == "scan") + ("haze",) * (model.haze > 0),
        steps=0 if is_linear else sum(solvers.rounds(model.light.contrast)),
        haze=model.haze,
        **joint.described_pupil(context, model.pupil, widening),
        **changing(backend, model, light, exposure, residual, damage.kept, field.stack.shape),  # type: ignore[arg-type]
    )
    warnings = [*joint.mismatch(fit.pupil["aperture"])]
    modelled = ("bleaching", *kind.measured, *kind.modelled)
    if light.kind == "waves":
        warnings += soundness.warnings(
            fit.waves, fit.modulation, exposure.phasors, 0.0, float(np.mean(light.coherence))
        )
        assert isinstance(model.light, PlaneWaves)
        modelled += joint.OF_BEAMS * bool(abs(model.light.envelopes).std() > tuning.EVEN_BEAMS)
    reason = f"{kind.words} the frames, leaving {fit.residual:.3g} times the noise"
    return Outcome(
        image,
        dataclasses.replace(context.settings.regularizers, beta=field.widefield.beta),
        dataclasses.replace(field.summary, optics=with_aperture(context.stated, fit.pupil["aperture"])),
        field.widefield,
        lattice=lattice.basis_of(np.array(light.waves)) if light.kind == "scan" and light.waves else None,
        fit=fit,
        light=light,
        warnings=tuple(warnings),
        modelled=modelled,
        reason=Outcome.reason if is_linear else reason,
        model=model,
    )


def judged(
    field: Field, found: Measurement, light: Illumination, image: Array, residual: Residual, insist: bool = False
) -> Outcome | None:
    """None if the whole model would do better, unless told to `insist`."""
    travel = motion.drift(source_of(field), found.model, found.exposure, field.camera)
    is_drifting = residual.drift > DRIFTING and residual.misfit.mean() > tuning.MOST_RESIDUAL
    if (is_drifting or travel > DRIFTING_SCAN or complaints(residual)) and not insist:
        return None
    outcome = outcome_of(field, found, light, image, residual)
    outcome = dataclasses.replace(outcome, warnings=(*outcome.warnings, *complaints(residual)))
    is_restless = residual.misfit.max() > RESTLESS or travel > motion.BEARABLE[0]
    return with_motion(field, outcome, found) if is_restless else outcome


def solve(field: Field, found: Measurement, light: Illumination, share: float, insist: bool = False) -> Outcome | None:
    """See `judged`. It has that `share` of the progress bar."""
    context, model, is_linear = field.context, found.model, field.context.settings.method == "linear"
    backend = context.backend
    with context.timed("linear filter" if is_linear else "reduced fit"), field.meter.reporting():
        solved = mosaic.solve(
            source_of(field),
            model,
            found.exposure,
            field.camera,
            None if is_linear else field.prior,
            field.meter,
            share,
        )
        residual = residual_of(
            solved.tiles,
            backend.fetch(*solved.moments),
            fit_tiles.binning(model.optics),
            field.stack.count,
            field.camera,
        )
    outcome = judged(field, found, light, solved.images[0], residual, is_linear or insist)
    if outcome is not None:
        context.progress(1.0)
    return outcome
