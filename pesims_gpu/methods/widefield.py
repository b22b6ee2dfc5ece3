"""The mean of the frames: what the microscope shows without structured light."""

from __future__ import annotations

from .common import Initialised, Outcome, unstructured


def solve(start: Initialised) -> Outcome:
    return unstructured(start, start.widefield.image)
