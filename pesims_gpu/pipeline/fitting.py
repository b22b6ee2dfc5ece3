"""Calibrating and solving under a model of the light: on the reduced image where that does, or by the whole model."""

from __future__ import annotations

import dataclasses

import numpy as np

from ..calibration import Calibration, Illumination
from ..errors import InputError
from ..joint import steps as joint
from ..joint.steps import Field, NoFit, RegionFit
from ..methods.common import Outcome
from ..reduced import steps as reduced
from ..reduced.survey import SAME_WAVE, Survey
from ..result import DataWarning
from ..settings import NOT_LINEAR
from .planner import Sequel

#: Times the noise, over two PSF widths. Simulated fringes at rest reach 1.2, and the real scan 1.8.
RESTLESS = {"waves": 1.3, "scan": 2.0}
NOT_THERE = NoFit("the calibrated pattern is not in the frames")
UNCONFIRMED = DataWarning(
    "unconfirmed-light",
    "the frames are too dim or too empty to show the calibrated pattern, which was used all the same",
    "if the microscope may have changed, calibrate again on a bright slide",
)


def _reduced(field: Field, sequel: Sequel, surveyed: Survey | None, light: Illumination, done: float) -> Outcome | None:
    is_linear, insist = field.context.settings.method == "linear", sequel.solver in ("reduced", "movie")
    if surveyed is None or not (
        is_linear or insist or (sequel.solver != "whole" and field.is_plain and surveyed.is_complete)
    ):
        return None
    return reduced.solve(field, surveyed, light, 1 - done, insist)


def _is_restless(field: Field, found: RegionFit, whole: Outcome) -> bool:
    """Whether the whole model has left enough, anywhere, for motion to be worth looking for."""
    assert whole.fit is not None
    backend, size = field.context.backend, max(round(2 / field.context.optics.detection_cutoff), 1)
    worst = backend.download(backend.reduce_blocks(size, "sum", whole.fit.residual_map)).max() / size**2
    return bool(worst > RESTLESS[found.light.name])


def _solved(
    field: Field, sequel: Sequel, found: RegionFit, light: Illumination, surveyed: Survey | None
) -> Outcome | NoFit:
    """Once the region has been fitted."""
    is_linear = field.context.settings.method == "linear"
    if is_linear and light.kind == "speckle":
        raise InputError(NOT_LINEAR)
    if is_linear and surveyed is None and light.kind != "scan":
        return NoFit("the light has no pattern" if light.kind == "even" else "the phases do not separate the waves")
    if outcome := _reduced(field, sequel, surveyed, light, min(found.share, 0.9)):
        return outcome
    whole = joint.solve(field, found)
    if (is_linear or sequel.solver == "movie") and light.kind == "scan" and isinstance(whole, Outcome) and whole.fit:
        surveyed = reduced.under_a_pattern(field, found.light.parameters.pupil, whole.fit, sequel.profile)
        return _reduced(field, sequel, surveyed, light, 1.0) or whole
    if isinstance(whole, NoFit):
        return whole
    if sequel.confirms and light.phases and _is_restless(field, found, whole):
        surveyed = surveyed or reduced.under_waves(field, found.light.parameters.pupil, light, None)
        whole = reduced.with_motion(field, whole, surveyed)
    return dataclasses.replace(whole, light=light)


def _on_its_own(field: Field, sequel: Sequel, only: str | None) -> Outcome | NoFit:
    if isinstance(found := joint.calibrate(field, only), NoFit):
        return found
    light, surveyed = reduced.described(field, found), None
    if (
        field.context.settings.method == "linear"
        or sequel.solver == "movie"
        or (sequel.solver == "either" and field.is_plain)
    ):
        surveyed = reduced.under_waves(field, found.light.parameters.pupil, light, None)
    return _solved(field, sequel, found, light, surveyed)


def _are_the_same(given: Illumination, found: Illumination, cutoff: float) -> bool:
    """Whether the strongest of the waves that were found is one of those that were given."""
    wave = np.array(found.waves[int(np.argmax(found.modulation))])
    return bool(min(np.hypot(*(np.array(given.waves) - each).T).min() for each in (wave, -wave)) < SAME_WAVE * cutoff)


def _under(field: Field, sequel: Sequel, given: Calibration, light: Illumination) -> Outcome | NoFit:
    terms, surveyed = field.terms_of(given), None
    if sequel.confirms or sequel.solver != "whole":
        surveyed = reduced.under_waves(field, terms, light, sequel.profile)
    outcome = _surveyed(field, sequel, given, light, surveyed)
    if isinstance(outcome, Outcome) and surveyed is not None and surveyed.too_dim and sequel.confirms:
        return dataclasses.replace(outcome, warnings=(*outcome.warnings, UNCONFIRMED))
    return outcome


def _surveyed(
    field: Field, sequel: Sequel, given: Calibration, light: Illumination, surveyed: Survey | None
) -> Outcome | NoFit:
    """If the calibrated phases do not show the waves, they are fitted anew. The waves themselves must be there."""
    is_confirmed = surveyed is not None and (surveyed.is_confirmed or surveyed.too_dim or not sequel.confirms)
    if is_confirmed and (outcome := _reduced(field, sequel, surveyed, light, 0.0)):
        return outcome
    if isinstance(found := joint.refit(field, given), NoFit):
        return found
    if is_confirmed or not (sequel.confirms and light.waves):
        return _solved(field, sequel, found, light, None)
    own, was_tried = reduced.described(field, found), surveyed is not None
    surveyed, cutoff = (
        reduced.under_waves(field, field.terms_of(given), own, None),
        field.context.optics.detection_cutoff,
    )
    is_there = (
        surveyed is not None and surveyed.is_confirmed and surveyed.is_complete and _are_the_same(light, own, cutoff)
    )
    # Without phases that separate any wave there is nothing to confirm by, and the fit's residual must judge.
    return _solved(field, sequel, found, own, surveyed) if is_there or not was_tried else NOT_THERE


def fitted(field: Field, sequel: Sequel, only: str | None = None) -> Outcome | NoFit:
    """It calibrates only if it has not been given the light, and then tries any kind, or `only` the one named."""
    given = field.context.settings.calibration
    return _under(field, sequel, given, given.light) if given and given.light else _on_its_own(field, sequel, only)
