"""Which light explains the frames: each kind in turn is guessed and fitted on the calibration region."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass

from ..calibration import Calibration, Illumination
from ..dataflow.meter import Part
from ..planning.tiles import Tile
from ..settings import Settings
from .illumination import LIGHTS, Light, Rejection
from .parameters import Fitted
from .region import CalibrationRegion


@dataclass(frozen=True)
class RegionFit:
    """A light as it was fitted on the calibration region. `bounds`, `share` and `part` are that region's."""

    light: Light
    fitted: Fitted
    bounds: Tile
    share: float
    part: Part


@dataclass(frozen=True)
class NoFit:
    """The joint fit does not apply to these frames.

    Attributes:
        cause: why not.
        better: the method that does. Unless a light has been borne out, nothing but the mean is to be believed.
        may_be_a_jump: whether a jump of the stage could be to blame. Under a raster it cannot be told for sure, but a
            fit that explains the frames once it is undone bears it out.
    """

    cause: str
    better: str = "widefield-deconvolved"
    may_be_a_jump: bool = False


Guesses = Callable[[CalibrationRegion], Iterator[Light | Rejection]]


def insists(settings: Settings) -> bool:
    """Whether the user has asked for the fit, however poorly it does."""
    return settings.method == "joint" or settings.light != "auto"


def _kinds(settings: Settings, count: int) -> list[type[Light]]:
    if settings.known_patterns is not None:
        return [LIGHTS["known"]]
    if settings.light != "auto":
        return [LIGHTS[settings.light]]
    return sorted((kind for name, kind in LIGHTS.items() if name != "known"), key=lambda kind: -kind.precedence(count))


def _attempts(
    region: CalibrationRegion, kinds: list[Guesses], known: Illumination | None
) -> Iterator[RegionFit | Rejection]:
    """Each kind's guesses, fitted. A first guess that finds a large drift is made again from steadied frames."""
    for guesses_from in kinds:
        guesses, is_first = guesses_from(region), True
        while (guess := next(guesses, None)) is not None:
            if isinstance(guess, Rejection):
                yield guess
                continue
            light, fitted = guess.fit_region(region, known)
            if is_first and light.misled(region):
                region = region.starting_from(drifts=light.parameters.drifts)
                if isinstance(again := next(guesses := guesses_from(region)), Light):
                    light, fitted = again.fit_region(region, known)
            is_first = False
            yield RegionFit(light, fitted, region.tile.bounds, region.share, region.tile.part)


def _best(attempts: Iterator[RegionFit | Rejection], insist: bool) -> RegionFit | NoFit:
    """The first that explains the region. Failing that, and if told to `insist`, the one that comes nearest."""
    tried, causes = [], []
    for attempt in attempts:
        if isinstance(attempt, Rejection):
            causes.append(attempt.reason)
        elif attempt.light.is_of_use(attempt.fitted.misfit, attempt.fitted.power):
            if attempt.fitted.beaten_by and not insist:
                cause = "a simpler image predicts pixels that were not fitted better than the fit does"
                return NoFit(cause, attempt.fitted.beaten_by)
            return attempt
        elif math.isfinite(attempt.fitted.misfit):
            tried.append(attempt)
    if not tried:
        return NoFit(", ".join(causes) or "the fit does not settle", may_be_a_jump=not insist)
    nearest = min(tried, key=lambda each: each.fitted.misfit)
    cause = f"the nearest model of the light ({nearest.light.name}) leaves {nearest.fitted.misfit:.3g} times the noise"
    return nearest if insist else NoFit(cause, may_be_a_jump=True)


def recognise(region: CalibrationRegion, only: type[Light] | None = None) -> RegionFit | NoFit:
    """Find the light and fit it, with the pupil."""
    settings = region.context.settings
    kinds: list[Guesses] = [kind.guesses for kind in ([only] if only else _kinds(settings, region.tile.count))]
    return _best(_attempts(region, kinds, None), insists(settings))


def resume(region: CalibrationRegion, calibration: Calibration) -> RegionFit | NoFit:
    """Fit only what changes from stack to stack: phases or shifts, brightness, drift and background."""
    known = calibration.light
    assert known is not None
    terms = region.field.terms_of(calibration)
    guesses = functools.partial(LIGHTS[known.kind].resumed, known=known)
    return _best(_attempts(region.starting_from(pupil=terms), [guesses], known), insist=True)
