"""Calibrating and solving under a model of the light: on the reduced image where that does, or by the whole model."""

from __future__ import annotations

import dataclasses

import numpy as np

from ..calibration import Calibration, Illumination
from ..errors import InputError
from ..joint import steps as joint
from ..joint import tuning
from ..joint.steps import Field, NoFit, RegionFit
from ..methods.common import Outcome
from ..reduced import steps as reduced
from ..reduced.measurement import SAME_WAVE, Measurement
from ..result import DataWarning
from ..settings import NOT_LINEAR
from .planner import Role

#: Times the noise, over two PSF widths. At rest, simulated fringes reach 1.15, and real or simulated scans 1.9.
RESTLESS = {"waves": 1.25, "scan": 2.0}
#: Without haze, a scan at rest stays below this, or else leaves a negligible share of what the light changes.
RESTLESS_CLEAR_SCAN = 1.4
NOT_THERE = NoFit("the calibrated pattern is not in the frames")
UNCONFIRMED = DataWarning(
    "unconfirmed-light",
    "the frames are too dim or too empty to show the calibrated pattern, which was used all the same",
    "if the microscope may have changed, calibrate again on a bright slide",
)


def _on_the_reduced_image(
    field: Field, role: Role, measured: Measurement | None, light: Illumination, done: float
) -> Outcome | None:
    """None if the whole model must be fitted instead. `done` is the share of the work that lies behind."""
    if measured is None:
        return None
    insist = role.solver in ("reduced", "movie")
    is_required = insist or field.context.settings.method == "linear"
    is_enough = role.solver != "whole" and field.is_plain and measured.is_complete
    return reduced.solve(field, measured, light, 1 - done, insist) if is_required or is_enough else None


def _is_restless(field: Field, found: RegionFit, whole: Outcome) -> bool:
    """Whether the whole model has left enough for motion to be worth looking for.

    The rim does not count, since light from outside the field raises its residual.
    """
    assert whole.fit is not None
    backend, size = field.context.backend, max(round(2 / field.context.optics.detection_cutoff), 1)
    blocks = backend.download(backend.reduce_blocks(size, "sum", whole.fit.residual_map)) / size**2
    most = RESTLESS[found.light.name]
    if not found.light.parameters.hazy:
        most = min(most, max(RESTLESS_CLEAR_SCAN, 1 + tuning.MOST_UNEXPLAINED * found.fitted.power))
    return bool(blocks[1:-1, 1:-1].max(initial=0) > most)


def _solved_after_calibrating(
    field: Field, role: Role, found: RegionFit, light: Illumination, measured: Measurement | None
) -> Outcome | NoFit:
    """The whole field, under the light that was `found` on the calibration region.

    A scan that is no lattice can be reduced only once the whole model has given its pattern everywhere.
    """
    is_linear = field.context.settings.method == "linear"
    if is_linear and light.kind == "speckle":
        raise InputError(NOT_LINEAR)
    if is_linear and measured is None and light.kind != "scan":
        return NoFit("the light has no pattern" if light.kind == "even" else "the phases do not separate the waves")
    if outcome := _on_the_reduced_image(field, role, measured, light, min(found.share, 0.9)):
        return outcome
    whole = joint.solve(field, found)
    if (is_linear or role.solver == "movie") and light.kind == "scan" and isinstance(whole, Outcome) and whole.fit:
        measured = reduced.under_a_pattern(field, found.light.parameters.pupil, whole.fit, role.model)
        return _on_the_reduced_image(field, role, measured, light, 1.0) or whole
    if isinstance(whole, NoFit):
        return whole
    if role.confirms and light.phases and _is_restless(field, found, whole):
        seen = light
        if light.kind == "scan" and (drifts := found.light.parameters.drifts).any():
            # The image has allowed for the drift, so only what moves apart from it counts.
            field, measured, seen = field.steadied(drifts), None, reduced.steadied(light, drifts, field.context.damage)
        measured = measured or reduced.under_waves(field, found.light.parameters.pupil, seen, None)
        whole = reduced.with_motion(field, whole, measured)
    return dataclasses.replace(whole, light=light)


def _without_a_calibration(field: Field, role: Role, only: str | None) -> Outcome | NoFit:
    if isinstance(found := joint.calibrate(field, only), NoFit):
        return found
    light, measured = reduced.described(field, found), None
    is_required = field.context.settings.method == "linear" or role.solver == "movie"
    if is_required or (role.solver == "either" and field.is_plain):
        measured = reduced.under_waves(field, found.light.parameters.pupil, light, None)
    return _solved_after_calibrating(field, role, found, light, measured)


def _are_the_same(given: Illumination, found: Illumination, cutoff: float) -> bool:
    """Whether the strongest of the waves that were found is one of those that were given."""
    wave = np.array(found.waves[int(np.argmax(found.modulation))])
    return bool(min(np.hypot(*(np.array(given.waves) - each).T).min() for each in (wave, -wave)) < SAME_WAVE * cutoff)


def _under_a_calibration(field: Field, role: Role, given: Calibration, light: Illumination) -> Outcome | NoFit:
    terms, measured = field.terms_of(given), None
    if role.confirms or role.solver != "whole":
        measured = reduced.under_waves(field, terms, light, role.model)
    outcome = _confirmed_and_solved(field, role, given, light, measured)
    if isinstance(outcome, Outcome) and measured is not None and measured.too_dim and role.confirms:
        return dataclasses.replace(outcome, warnings=(*outcome.warnings, UNCONFIRMED))
    return outcome


def _confirmed_and_solved(
    field: Field, role: Role, given: Calibration, light: Illumination, measured: Measurement | None
) -> Outcome | NoFit:
    """If the calibrated phases do not show the waves, they are fitted anew. The waves themselves must be there."""
    is_confirmed = measured is not None and (measured.is_confirmed or measured.too_dim or not role.confirms)
    if is_confirmed and (outcome := _on_the_reduced_image(field, role, measured, light, 0.0)):
        return outcome
    if isinstance(found := joint.refit(field, given), NoFit):
        return found
    if is_confirmed or not (role.confirms and light.waves):
        return _solved_after_calibrating(field, role, found, light, None)
    own, was_tried = reduced.described(field, found), measured is not None
    measured = reduced.under_waves(field, field.terms_of(given), own, None)
    cutoff = field.context.optics.detection_cutoff
    is_there = (
        measured is not None and measured.is_confirmed and measured.is_complete and _are_the_same(light, own, cutoff)
    )
    # Without phases that separate any wave there is nothing to confirm by, and the fit's residual must judge.
    return _solved_after_calibrating(field, role, found, own, measured) if is_there or not was_tried else NOT_THERE


def fitted(field: Field, role: Role, only: str | None = None) -> Outcome | NoFit:
    """It calibrates only if it has not been given the light, and then tries any kind, or `only` the one named."""
    given = field.context.settings.calibration
    return (
        _under_a_calibration(field, role, given, given.light)
        if given and given.light
        else _without_a_calibration(field, role, only)
    )
