"""Where the time of a reconstruction goes."""

from __future__ import annotations

import collections
import itertools
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from ..backends.base import Backend


class Tally:
    """How the time of many tasks divides among their consecutive parts."""

    #: Tasks left unread, so that reading a GPU's clock seldom has to wait for it.
    BACKLOG = 16

    def __init__(self, backend: Backend, parts: tuple[str, ...]) -> None:
        self._backend, self._seconds = backend, dict.fromkeys(parts, 0.0)
        self._unread: collections.deque[list[Any]] = collections.deque()

    def _read(self, keep: int) -> None:
        while len(self._unread) > keep:
            for part, marks in zip(self._seconds, itertools.pairwise(self._unread.popleft()), strict=True):
                self._seconds[part] += self._backend.seconds(*marks)

    def add(self, marks: list[Any]) -> None:
        self._unread.append(marks)
        if len(self._unread) > 2 * self.BACKLOG:  # several at once take much less time than one by one
            self._read(self.BACKLOG)

    def shares(self) -> dict[str, float]:
        self._read(0)
        return {part: seconds / (sum(self._seconds.values()) or 1) for part, seconds in self._seconds.items()}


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
