"""What every stage of one reconstruction shares."""

from __future__ import annotations

import collections
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

from ..backends.base import Backend, Tally
from ..optics import Optics
from ..planning.memory import Plan
from ..settings import Settings

#: Called with the fraction of the work that is done.
Progress = Callable[[float], None]


class Stopwatch:
    """Time per stage, by the device's own clock. Nothing waits for the device until `seconds`."""

    def __init__(self, backend: Backend) -> None:
        self._backend = backend
        self._stages: list[tuple[str, Any, Any]] = []
        #: For a stage whose parts run interleaved on several threads: how it divides among them.
        self.tallies: dict[str, Tally] = {}

    @contextmanager
    def __call__(self, stage: str) -> Iterator[None]:
        start = self._backend.mark()
        yield
        self._stages.append((stage, start, self._backend.mark()))

    def seconds(self) -> dict[str, float]:
        totals: dict[str, float] = collections.defaultdict(float)
        for stage, start, stop in self._stages:
            shares = self.tallies[stage].shares() if stage in self.tallies else {stage: 1.0}
            for part, share in shares.items():
                totals[part] += share * self._backend.seconds(start, stop)
        return dict(totals)


@dataclass(frozen=True)
class Job:
    backend: Backend
    optics: Optics
    settings: Settings
    plan: Plan
    timed: Stopwatch
    progress: Progress
    #: Figures that the stages take from the data.
    measurements: dict[str, float] = field(default_factory=dict)

    @property
    def xp(self) -> Any:
        return self.backend.xp
