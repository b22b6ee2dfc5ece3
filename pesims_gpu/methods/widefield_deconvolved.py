"""The mean of the frames, deconvolved: Part 1b of the paper."""

from __future__ import annotations

from ..dataflow.context import Context
from ..dataflow.stack import Stack
from .common import Outcome, unstructured


def reconstruct(context: Context, stack: Stack) -> Outcome:
    return unstructured(context, stack, lambda widefield: widefield.deconvolved)
