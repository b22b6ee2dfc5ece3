"""What every stage of one reconstruction shares."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

from ..backends.base import Backend
from ..optics import Optics
from ..planning.memory import Plan
from ..settings import Settings
from .damage import Damage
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
    damage: Damage
    progress: Progress = lambda _: None
    #: Figures that the stages take from the data.
    measurements: dict[str, float] = field(default_factory=dict)
    #: Takes a context and the summary. It is work for the host that the second pass leaves time for.
    meanwhile: Callable[[Context, Any], object] = lambda *_: None

    #: The optics as the user gave them, once `optics` are calibrated ones.
    _stated: Optics | None = None

    @property
    def stated(self) -> Optics:
        return self._stated or self.optics

    @property
    def xp(self) -> Any:
        return self.backend.xp

    @property
    def on_host(self) -> Context:
        """For the analysis of small arrays that have been fetched."""
        return replace(self, backend=self.backend.host)

    def under(self, optics: Optics) -> Context:
        """With calibrated optics. Their band lies within the stated one, so the plan still serves."""
        return replace(self, optics=optics, _stated=self.stated)
