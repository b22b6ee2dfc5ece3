"""How every method starts, and what it ends with."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..arrays import Array
from ..calibration import Illumination
from ..dataflow.context import Context
from ..dataflow.stack import Stack
from ..pesims.aperture_and_drift import lattice_of
from ..pesims.covariance import Statistics
from ..pesims.shading import finished
from ..pesims.widefield import Widefield, deconvolve_widefield
from ..preprocess.summary import Screened, StackSummary
from ..result import DataWarning, JointFit
from ..settings import Regularizers


@dataclass(frozen=True)
class Outcome:
    """
    Attributes:
        image: of the field, in counts.
        regularizers: those that were used.
        statistics, shading: from the methods that estimate patterns.
        retune: for a tunable method, the outcome with another `xi` and `epsilon`, without reading the frames again.
        lattice: of the patterns, from a method that has no `statistics`.
        fit, light: what the joint fit found, for the user and for a calibration.
        warnings: the method's own.
        modelled: the codes of the warnings that do not apply, because it has allowed for their causes.
        reason: why this method did the work.
        model: from the reduced solver, for the stack that follows.
    """

    image: Array
    regularizers: Regularizers
    summary: StackSummary
    widefield: Widefield
    statistics: Statistics | None = None
    shading: Array | None = None
    retune: Callable[[Regularizers], Outcome] | None = None
    lattice: np.ndarray | None = None
    fit: JointFit | None = None
    light: Illumination | None = None
    warnings: tuple[DataWarning, ...] = ()
    modelled: tuple[str, ...] = ()
    reason: str = "as requested"
    model: Any = None


@dataclass(frozen=True)
class Initialised:
    """What every method starts from. Its context has the optics as far as they have been calibrated."""

    context: Context
    stack: Stack
    summary: StackSummary
    widefield: Widefield


def initialise(screened: Screened, levelled: bool = True) -> Initialised:
    """Part 1b of the paper: the deconvolution of the widefield image."""
    context, stack, summary = screened.context.under(screened.summary.optics), screened.stack, screened.summary
    with context.timed("widefield deconvolution"):
        return Initialised(context, stack, summary, deconvolve_widefield(context, summary, stack.count, levelled))


def unstructured(start: Initialised, image: Array) -> Outcome:
    """Of a method that gives one of the widefield images."""
    context, summary, widefield = start.context, start.summary, start.widefield
    lattice = None if summary.drift() is None else lattice_of(context, start.stack, summary)
    own = image[context.plan.canvas.field()].copy()
    return Outcome(own, Regularizers(beta=widefield.beta), summary, widefield, lattice=lattice)


def comparison(
    start: Initialised, method: Callable[[Context, Stack, StackSummary, Widefield], tuple[Array, float]]
) -> Outcome:
    """Run a method that gives a levelled image of the canvas on any scale, and the `xi` that it used."""
    context, stack, summary, widefield = start.context, start.stack, start.summary, start.widefield
    with context.timed(context.settings.method):
        image, xi = method(context, stack, summary, widefield)
        image = finished(context, image, widefield.gain, summary.signal)
    lattice = lattice_of(context, stack, summary)  # or the checks would take a scan for a drift, or for a few patterns
    return Outcome(image, Regularizers(beta=widefield.beta, xi=xi), summary, widefield, lattice=lattice)
