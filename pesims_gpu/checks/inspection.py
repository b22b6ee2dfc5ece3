"""Running all checks on one stack. Most need only its summary, and can run while a device does the second pass."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable

import numpy as np

from ..dataflow.context import Context
from ..pesims.covariance import Statistics
from ..preprocess.summary import StackSummary
from ..result import DataWarning
from . import camera, data, evidence
from .evidence import Evidence, Findings
from .light import point_likeness
from .specimen import one_specimen

Check = Callable[[Context, Evidence], Findings]

#: In the order in which their warnings are given.
CHECKS: tuple[Check, ...] = (
    one_specimen, data.saturation, data.offset, data.uniformity, data.frame_count, data.modulation,
    point_likeness, data.drift, data.bleaching, data.sampling, data.bandwidth, camera.nonlinearity, camera.bands,
)  # fmt: skip
#: These also need what the second pass learns of the patterns.
OF_THE_PATTERNS = (data.uniformity, point_likeness, data.drift, data.bandwidth)
#: These warnings say that the patterns do not suit the paper's method, and so do not concern any other image.
OF_PATTERNS = ("few-frames", "pattern-covariance", "low-modulation")


class Inspection:
    def __init__(self) -> None:
        self._evidence: Evidence | None = None
        self._found: dict[Check, list[DataWarning]] = {}

    def begin(self, context: Context, summary: StackSummary) -> Evidence:
        """Only the first call does anything."""
        if self._evidence is None:
            seen, context = evidence.gather(summary), context.under(summary.optics)
            self._found = {check: list(check(context, seen)) for check in CHECKS if check not in OF_THE_PATTERNS}
            self._evidence = seen
        return self._evidence

    def warnings(
        self,
        context: Context,
        summary: StackSummary,
        statistics: Statistics | None,
        lattice: np.ndarray | None,
        modelled: tuple[str, ...],
    ) -> list[DataWarning]:
        """`lattice` is for a method that has no `statistics`. Warnings whose codes it has `modelled` are left out."""
        power, lattice = (None, lattice) if statistics is None else (statistics.pattern_power, statistics.lattice)
        seen = dataclasses.replace(self.begin(context, summary), pattern_power=power, lattice=lattice)
        if "drift" in modelled:  # this one is costly, so it is not run only to be left out
            self._found[data.drift] = []
        for check in set(CHECKS) - set(self._found):
            self._found[check] = list(check(context.under(summary.optics), seen))
        return [warning for check in CHECKS for warning in self._found[check] if warning.code not in modelled]
