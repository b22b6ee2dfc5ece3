"""The joint fit where one of its lights explains a patch of the field, and otherwise a simpler method."""

from __future__ import annotations

from ..dataflow.context import Context
from ..dataflow.stack import Stack
from . import joint
from .common import Outcome, UseInstead


def reconstruct(context: Context, stack: Stack) -> Outcome:
    try:
        return joint.fit(context, stack, insist=context.settings.light != "auto")
    except joint.NoFitError as error:
        if context.settings.light != "auto":
            raise
        raise UseInstead(error.better, error.cause, context.timed.seconds()) from None
