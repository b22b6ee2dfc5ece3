"""The mean of the frames, deconvolved: Part 1b of the paper."""

from __future__ import annotations

from .common import Initialised, Outcome, unstructured


def solve(start: Initialised) -> Outcome:
    return unstructured(start, start.widefield.deconvolved)
