"""The mean of the frames, deconvolved: Part 1b of the paper."""

from __future__ import annotations

from ..dataflow.context import Context
from ..dataflow.stack import Stack
from ..settings import Regularizers
from .common import Outcome, look


def reconstruct(context: Context, stack: Stack) -> Outcome:
    survey, widefield = look(context, stack)
    image = widefield.deconvolved[context.plan.canvas.field()].copy()
    return Outcome(image, Regularizers(beta=widefield.beta), survey, widefield)
