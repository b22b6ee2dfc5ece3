"""A reconstruction whose last two regularizers can be changed without reading the frames again."""

from __future__ import annotations

import dataclasses
from typing import Any

from ..backends.base import Backend
from ..checks.inspection import Inspection
from ..dataflow import blas
from ..dataflow.context import Progress
from ..dataflow.stopwatch import Stopwatch
from ..methods.common import Outcome
from ..optics import Optics
from ..pipeline import one_stack
from ..pipeline.planner import Role
from ..pipeline.reporting import report
from ..preprocess.summary import Screened
from ..result import Result
from ..settings import Settings


class Preview:
    def __init__(self, backend: Backend, frames: Any, optics: Optics, settings: Settings, progress: Progress) -> None:
        self._given = settings.regularizers
        self.result = one_stack.reconstruct_on(
            backend, frames, optics, settings, progress, keep=self._keep, role=Role.of(settings, True)
        )

    def _keep(self, screened: Screened, outcome: Outcome, inspection: Inspection) -> None:
        self._context, self._retune, self._inspection = screened.context, outcome.retune, inspection

    @property
    def tunable(self) -> bool:
        return self._retune is not None

    def retuned(self, xi: float | None, epsilon: float | None) -> Result:
        """What a new reconstruction with these would give. None stands for automatic."""
        assert self._retune is not None
        context = dataclasses.replace(self._context, timed=Stopwatch(self._context.backend))
        with context.backend.active(), blas.one_thread():
            outcome = self._retune(dataclasses.replace(self._given, xi=xi, epsilon=epsilon))
            result = report(context, outcome, self._inspection, on_device=False)
        self.result = dataclasses.replace(result, method_reason=self.result.method_reason)
        return self.result
