"""Fitting one stack's work into the memory of a back end."""

from __future__ import annotations

import dataclasses
import itertools
import logging
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Literal, TypeVar

import numpy as np

from ..backends.base import Backend, Frames
from ..dataflow import blas
from ..dataflow.context import Context
from ..dataflow.damage import Damage
from ..dataflow.meter import Onward
from ..dataflow.stack import Stack
from ..dataflow.stopwatch import Stopwatch
from ..errors import BackendError
from ..optics import Optics
from ..planning.budget import plans_that_fit
from ..planning.memory import Plan, Workload
from ..preprocess.summary import Screened
from ..reduced.model import ReducedModel
from ..settings import Settings
from ..vocabulary.method_table import METHODS

log = logging.getLogger(__name__)
Answer = TypeVar("Answer")


@dataclass(frozen=True)
class Role:
    """A stack's part in a run. Stacks whose images will be compared must be solved in the same way.

    Attributes:
        solver: how `auto` chooses between the reduced image and the whole model.
            "whole" and "reduced" always take that one.
            "either", for a series, takes the reduced image if it explains the frames.
            "lone" does likewise, but only under a given calibration, since calibrating fits the whole model anyway.
            "movie" always takes the reduced image, even under a scan that is no lattice.
        model: the reduced model of an earlier stack, which is used again if it still holds.
        confirms: whether a calibration's waves must show in the frames.
    """

    solver: Literal["lone", "either", "reduced", "movie", "whole"] = "whole"
    model: ReducedModel | None = None
    confirms: bool = True

    @staticmethod
    def of(settings: Settings, is_lone: bool) -> Role:
        """`joint` always takes the whole model."""
        return Role("whole" if settings.method == "joint" else "lone" if is_lone else "either")


@dataclass(frozen=True)
class Planner:
    """
    Attributes:
        least_upsampling: of the output grid, which all channels of a series share.
        failures: how often the memory has run out. So many of the best plans are passed over.
    """

    backend: Backend
    optics: Optics
    settings: Settings
    progress: Onward
    timed: Stopwatch
    least_upsampling: int = 1
    role: Role = Role()
    failures: int = 0

    def _plans(self, frames: Frames, settings: Settings) -> Iterator[Plan]:
        backend, optics = self.backend, self.optics
        shape, dtype = tuple(frames.shape), np.dtype(frames.dtype).newbyteorder("=")
        # Another method's plans and buffers are of use again for the next stack, unless they would break a limit.
        method = settings.method if settings.memory_limit is not None else None
        backend.begin((shape, dtype, optics.detection_cutoff, optics.illumination_cutoff, method))
        backend.limit_memory(settings.memory_limit if isinstance(settings.memory_limit, int) else None)
        free = backend.free_device_memory()
        workload = Workload(
            shape, dtype, optics, settings, free is not None, backend.holds(frames), self.least_upsampling
        )
        return itertools.islice(plans_that_fit(workload, free), self.failures, None)

    def _plan(self, frames: Frames, settings: Settings) -> Plan:
        for plan in self._plans(frames, settings):
            self.backend.reserve(plan.bytes)
            return plan
        raise BackendError(
            f"{self.backend.device_name} ran out of memory even with the smallest batches; close other programs that "
            "use it, or reconstruct a part of the field (--region)"
        )

    def open(self, frames: Frames, damage: Damage) -> tuple[Context, Stack]:
        plan = self._plan(frames, self.settings)
        context = Context(self.backend, self.optics, self.settings, plan, self.timed, damage, self.progress)
        return context, Stack(self.backend, frames, plan.resident)

    def has_room_for(self, method: str, screened: Screened) -> bool:
        try:
            return any(self._plans(screened.stack.frames, dataclasses.replace(self.settings, method=method)))
        except BackendError:
            return False

    def handed_to(self, method: str, screened: Screened, origin: str = "auto") -> Screened:
        """The same stack under a plan for another method, which fills what is left of the progress bar."""
        self.progress.again()
        settings = screened.context.settings
        known = settings.known_patterns if "known_patterns" in METHODS[method].takes else None
        settings = dataclasses.replace(
            settings, method=method, known_patterns=known, light="auto", method_origin=origin
        )
        context = dataclasses.replace(
            screened.context, settings=settings, plan=self._plan(screened.stack.frames, settings)
        )
        return dataclasses.replace(screened, context=context)

    def within_memory(self, work: Callable[[Planner], Answer]) -> Answer:
        """If the allocator fails in spite of the plan, the work is done with half the batch, or with smaller tiles."""
        planner = self
        with self.backend.active(), blas.one_thread():
            while True:
                try:
                    return work(planner)
                except Exception as error:
                    if not self.backend.is_out_of_memory(error):
                        raise
                self.backend.release()
                log.info("Memory ran out; going on with smaller batches.")
                planner = dataclasses.replace(planner, failures=planner.failures + 1)
