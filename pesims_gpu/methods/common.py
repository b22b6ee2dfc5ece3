"""How every method starts, and what it ends with."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..arrays import Array
from ..dataflow.context import Context
from ..dataflow.stack import Stack
from ..result import DataWarning, JointFit
from ..settings import Regularizers
from ..stages.calibration import calibrate, lattice_of
from ..stages.covariance import Statistics
from ..stages.shading import finished
from ..stages.survey import Survey, survey_frames
from ..stages.widefield import Widefield, deconvolve_widefield


@dataclass(frozen=True)
class Outcome:
    """
    Attributes:
        image: of the field, in counts.
        regularizers: those that were used.
        statistics, shading: from the methods that estimate patterns.
        retune: for a tunable method, the outcome with another `xi` and `epsilon`, without reading the frames again.
        lattice: of the patterns, from a method that has no `statistics`.
        warnings: the method's own.
        modelled: the codes of the warnings that do not apply, because it has allowed for their causes.
        chosen: the method that did the work and why, if it was chosen from the data.
    """

    image: Array
    regularizers: Regularizers
    survey: Survey
    widefield: Widefield
    statistics: Statistics | None = None
    shading: Array | None = None
    retune: Callable[[Regularizers], Outcome] | None = None
    lattice: np.ndarray | None = None
    fit: JointFit | None = None
    warnings: tuple[DataWarning, ...] = ()
    modelled: tuple[str, ...] = ()
    chosen: tuple[str, str] | None = None


class UseInstead(Exception):
    """Raised by a method that hands the stack to another, which needs a plan of its own."""

    def __init__(self, method: str, reason: str, seconds: dict[str, float]) -> None:
        super().__init__(method, reason)
        self.method, self.reason, self.seconds = method, reason, sum(seconds.values())


def look(context: Context, stack: Stack, calibrating: bool = False) -> tuple[Survey, Widefield]:
    """Parts 1a and 1b of the paper: the widefield image, and its deconvolution."""
    with context.timed("widefield mean"):
        survey = survey_frames(context, stack)
    if calibrating:
        with context.timed("calibration"):
            survey = calibrate(context, stack, survey)
    with context.timed("widefield deconvolution"):
        return survey, deconvolve_widefield(context.under(survey.optics), survey, stack.count)


def unstructured(context: Context, stack: Stack, image: Callable[[Widefield], Array]) -> Outcome:
    """Of a method that gives one of the widefield images."""
    survey, widefield = look(context, stack)
    lattice = None if survey.drift() is None else lattice_of(context, stack, survey)
    own = image(widefield)[context.plan.canvas.field()].copy()
    return Outcome(own, Regularizers(beta=widefield.beta), survey, widefield, lattice=lattice)


def comparison(
    context: Context, stack: Stack, method: Callable[[Context, Stack, Survey, Widefield], tuple[Array, float]]
) -> Outcome:
    """Run a method that gives a levelled image of the canvas on any scale, and the `xi` that it used."""
    survey, widefield = look(context, stack)
    with context.timed(context.settings.method):
        image, xi = method(context, stack, survey, widefield)
        image = finished(context, image, widefield.gain, survey.signal)
    lattice = lattice_of(context, stack, survey)  # or the checks would take a scan for a drift, or for a few patterns
    return Outcome(image, Regularizers(beta=widefield.beta, xi=xi), survey, widefield, lattice=lattice)
