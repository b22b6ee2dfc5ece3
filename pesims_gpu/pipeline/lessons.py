"""One plane of a series or a stream. It is given what earlier ones have taught, unless it knows better."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np

from ..dataflow.context import Context, Shared, troubles_of
from ..errors import InputError, NoSignalError
from ..methods.common import Outcome
from ..result import DataWarning, Result

#: A plane with this many times the light of the one that taught would be smoothed too much.
BRIGHTER = 4.0
#: The patterns are compared on this many bright pixels, in stacks up to the second figure long.
PIXELS, MOST_FRAMES = 600, 1000
#: Frames show one pattern if their changes correlate by the first figure. They are out of step if the second share of
#: them show another frame's, and the third share follow in its order. A pattern that drifts reaches two thirds.
SAME_PATTERN, DISPLACED, IN_ORDER = 0.4, 0.2, 0.75

#: Takes what is shared, and a function that is shown the outcome.
Reconstruct = Callable[[Shared, Callable[..., None]], Result]


def _changes(glimpses: np.ndarray, pixels: np.ndarray) -> np.ndarray:
    """Of unit length. Frames that were left out are NaN before, and 0 after."""
    frames = glimpses[:, pixels] / glimpses.mean(1, keepdims=True).clip(1e-20)
    mean = np.nanmean(frames, 0)
    changes = np.nan_to_num((frames - mean) / (abs(mean) + abs(mean).mean() + 1e-30))
    return np.asarray(changes / (np.linalg.norm(changes, axis=1, keepdims=True) + 1e-30))


def _slip(before: np.ndarray, now: np.ndarray) -> int:
    """By how many frames the patterns come earlier than they did."""
    if before.shape != now.shape:
        return 0
    pixels = np.argsort(np.nanmean(before, 0))[-PIXELS:]
    likeness, frames = _changes(now, pixels) @ _changes(before, pixels).T, np.arange(len(now))
    best, match = likeness.max(1), likeness.argmax(1)
    displaced = ~np.isnan(before[:, 0]) & (best > SAME_PATTERN) & (likeness.diagonal() < 0.85 * best)
    followed = likeness[frames[1:], (match[:-1] + 1) % len(now)] > 0.85 * best[1:]
    if displaced.mean() < DISPLACED or followed[displaced[:-1]].mean() < IN_ORDER:
        return 0
    lag = int(np.bincount((match - frames)[displaced] % len(now)).argmax())
    return lag - len(now) * (2 * lag > len(now))


def _objection(shared: Shared, result: Result) -> str | None:
    troubles = troubles_of(result)
    if troubles < shared.troubles:
        return f"those were learnt on a plane with a fault ({', '.join(sorted(shared.troubles))})"
    if "residual" in troubles - shared.troubles:
        return "those do not fit it"
    if result.measurements["mean_counts"] > BRIGHTER * shared.level > 0:
        return "those were learnt on a much dimmer plane"
    return None


def reconstruct(one: Reconstruct, shared: Shared, phase: int | None = 0) -> tuple[Result, Shared]:
    """The result, and what the next plane is to be given. `phase` is the first frame's place in the patterns' cycle."""
    seen: list[np.ndarray] = []

    def keep(context: Context, outcome: Outcome, _: Any) -> None:
        glimpses = outcome.survey.moments.glimpses - outcome.survey.mean_offset
        seen[:] = [context.damage.for_all_frames(glimpses.reshape(len(glimpses), -1), np.nan)]

    fresh, before, more = Shared(shared.least_upsampling), shared.glimpses, []
    try:
        result = one(shared, keep)
        objection = shared.method and _objection(shared, result)
    except InputError as error:
        if shared.method is None or isinstance(error, NoSignalError):
            raise
        result, objection = None, "those do not fit it"
    if shared.method is None and result is not None:
        shared = shared.after(result)
    elif objection:
        own = one(fresh, keep)
        # A plane that no light explains is a poor teacher, and would have another brightness.
        if result is None or (troubles_of(own) <= shared.troubles and (own.fit or not result.fit)):
            result, shared = own, fresh.after(own)
            message = (
                f"the settings were learnt anew, because {objection}, so brightness may differ from earlier planes"
            )
            more.append(DataWarning("learnt-again", message, "compare brightness only on one side of this plane"))
    assert result is not None
    now = None if phase is None or len(seen[0]) > MOST_FRAMES else np.roll(seen[0], phase, 0)
    if before is not None and now is not None and (slip := _slip(before, now)):
        when = f"{abs(slip)} frame{'s' * (abs(slip) > 1)} {'earlier' if slip > 0 else 'later'}"
        message = (
            f"the patterns come {when} than in the image reconstructed before, so this one mixes two cycles of them"
        )
        more.append(DataWarning("out-of-step", message, "look for a dropped frame, and check the patterns per image"))
    return dataclasses.replace(result, warnings=(*result.warnings, *more)), dataclasses.replace(shared, glimpses=now)
