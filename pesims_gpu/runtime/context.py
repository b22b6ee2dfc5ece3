"""What every stage of one reconstruction shares."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

from ..backends.base import Backend
from ..optics import Optics
from ..planning.memory import Plan
from ..settings import Settings
from .stopwatch import Stopwatch

#: Called with the fraction of the work that is done.
Progress = Callable[[float], None]


@dataclass(frozen=True)
class Context:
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
