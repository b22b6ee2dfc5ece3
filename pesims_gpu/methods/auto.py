"""The joint fit where the frames bear it out on a patch of the field, and otherwise the refined method."""

from __future__ import annotations

import dataclasses

from ..runtime.context import Context
from ..runtime.stack import Stack
from . import joint
from .common import Outcome, UseInstead, look


def reconstruct(context: Context, stack: Stack) -> Outcome:
    try:
        outcome = joint.fit(context, stack, *look(context, stack), insist=False)
    except joint.NotOnePatternError as error:
        raise UseInstead("refined", error.cause, context.timed.seconds()) from None
    assert outcome.fit is not None
    light = "one shifted pattern explains" if context.settings.known_patterns is None else "the known patterns explain"
    reason = f"{light} the frames, leaving {outcome.fit.residual:.3g} times the noise"
    return dataclasses.replace(outcome, chosen=("joint", reason))
