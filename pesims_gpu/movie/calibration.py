"""The light of a time series.

The frames of one phase are averaged over time, so a series may be too dim for any stack.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..arrays import on_host
from ..errors import NoSignalError
from ..reduced.model import ReducedModel
from ..result import Result

#: At most this many time points, evenly spread, are read for it.
MOST_POINTS = 48
#: If the phases do not last for the whole series, they may for so many stacks in a row.
FEW_POINTS = 4
#: A time point with less than this share of its neighbours' light, or with a frame so much off, is left out.
ODD = 0.5
#: An average of time points is believed if it keeps this share of the contrast that fewer of them show.
STEADY = 0.7


@dataclass(frozen=True)
class Known:
    """What holds for the whole series.

    Attributes:
        reference, model: of the averaged stack. There is no model unless the light is waves or a scan.
        fading: each time point's light over the first one's, along a smooth curve.
    """

    reference: Result
    model: ReducedModel | None
    fading: np.ndarray


def _mean(stacks: Sequence[Any], points: Sequence[int]) -> np.ndarray:
    total = np.zeros(stacks[0].shape, np.float32)
    for point in points:
        for frame, own in enumerate(total):
            own += on_host(stacks[point][frame : frame + 1])[0]
    total /= len(points)
    return total


def _levels(stack: Any, offset: float) -> np.ndarray:
    with np.errstate(all="ignore"):
        return (
            np.array([on_host(stack[frame : frame + 1]).mean(dtype=float) for frame in range(stack.shape[0])]) - offset
        )


def _sound(levels: np.ndarray) -> np.ndarray:
    """`levels` are (time points, frames)."""
    finite = np.isfinite(levels).all(1)
    means = np.where(finite, np.nan_to_num(levels).mean(1), 0)
    around = np.array([np.median(means[max(index - 2, 0) : index + 3]) for index in range(len(means))])
    sound = finite & (means > ODD * around) & (ODD * means < around) & (np.nan_to_num(levels).min(1) > ODD / 2 * means)
    return np.asarray(sound if sound.any() else finite | ~finite.any())


def _candidates(points: np.ndarray, brightest: int, count: int) -> Iterator[list[int]]:
    yield points.tolist()
    near = [
        each
        for each in range(brightest, min(brightest + FEW_POINTS, count))
        if each in points or len(points) == MOST_POINTS
    ]
    if 1 < len(near) < len(points):
        yield near
    if len(points) > 1:
        yield [brightest]


def _depth(attempt: tuple[Result, ReducedModel | None]) -> float:
    """How clear the pattern is. Phases that wander average it away."""
    fit = attempt[0].fit
    return 0.0 if attempt[1] is None or fit is None else float(fit.contrast)


def calibrate(
    stacks: Sequence[Any], offset: Any, reconstruct: Callable[[np.ndarray], tuple[Result, ReducedModel | None]]
) -> Known:
    points = np.unique(np.linspace(0, len(stacks) - 1, MOST_POINTS).round().astype(int))
    levels = np.array(
        [_levels(stacks[each], float(np.mean(on_host(offset) if offset is not None else 0))) for each in points]
    )
    points, means = points[sound := _sound(levels)], np.nan_to_num(levels[sound]).mean(1)
    attempts, failure = [], None
    for some in _candidates(points, int(points[means.argmax()]), len(stacks)):
        try:
            attempts.append(reconstruct(_mean(stacks, some)))
        except NoSignalError as error:
            failure = error
            continue
        if attempts[-1][0].fit is not None and attempts[-1][0].fit.light == "speckle":
            break
    if not attempts:
        assert failure is not None
        raise failure
    # The more time points the better, unless fewer show a clearly deeper pattern.
    deepest = max(map(_depth, attempts))
    reference, model = next((each for each in attempts if _depth(each) >= STEADY * deepest > 0), attempts[-1])
    # An average has little noise, and whatever moves is smeared in it. Beside that, every leak would pass for a spike.
    if model is not None and (fewest := next(each for _, each in attempts[::-1] if each is not None)) is not model:
        model = dataclasses.replace(model, weights=dataclasses.replace(model.weights, spikes=fewest.weights.spikes))
    curve = (
        np.polynomial.Polynomial.fit(points, np.log(means.clip(1e-6)), min(2, len(points) // 3 + (len(points) > 1)))
        if len(points) > 1
        else lambda t: 0.0 * t
    )
    fading = np.exp(curve(np.arange(len(stacks))))
    return Known(
        dataclasses.replace(reference, image=None, widefield=None, widefield_deconvolved=None),
        model,
        fading / fading[0],
    )
