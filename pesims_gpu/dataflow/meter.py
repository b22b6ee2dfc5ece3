"""Progress of work that runs on several threads, and whose length is known only roughly."""

from __future__ import annotations

import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from ..backends import team

#: A part has come this far when it has taken the steps that were expected of it. It only creeps on from there.
EXPECTED = 0.9


class Meter:
    """Only the thread that made it reports. If the report raises, as when a user cancels, so do the other threads."""

    def __init__(self, report: Callable[[float], None]) -> None:
        self._report, self._owner, self._lock = report, threading.get_ident(), threading.Lock()
        self._done, self._error = 0.0, list[BaseException]()

    def add(self, share: float = 0.0) -> None:
        with self._lock:
            self._done += share
        if self._error:
            raise self._error[0]
        if threading.get_ident() == self._owner:
            try:
                self._report(min(self._done, 1.0))
            except BaseException as error:
                self._error.append(error)
                raise

    @contextmanager
    def reporting(self) -> Iterator[None]:
        """Also while its thread only waits for the others."""
        token = team.WHILE_WAITING.set(self.add)
        try:
            yield
        finally:
            team.WHILE_WAITING.reset(token)
            self._error.clear()


class Part:
    """A `share` of the whole, which one thread does in about so many `steps`."""

    def __init__(self, meter: Meter | None = None, share: float = 0.0, steps: float = 1.0) -> None:
        self._meter, self._share, self._steps = meter or Meter(lambda _: None), share, steps
        self._taken = self._done = 0.0

    def divided(self, count: int, steps: float) -> Part:
        """One of `count` equal parts of it."""
        return Part(self._meter, self._share / count, steps)

    def _reach(self, done: float) -> None:
        before, self._done = self._done, max(done, self._done)
        self._meter.add(self._share * (self._done - before))

    def step(self, count: float = 1) -> None:
        self._taken += count
        ratio = self._taken / self._steps
        self._reach(EXPECTED * ratio if ratio < 1 else 1 - (1 - EXPECTED) / ratio)

    def poll(self, _: float = 0) -> None:
        """Gives a user who has cancelled the chance to stop the work. Any thread may call it."""
        self._meter.add()

    def finish(self) -> None:
        self._reach(1.0)


class Onward:
    """Progress that never goes back. Work that starts again fills what is left."""

    def __init__(self, report: Callable[[float], None] | None) -> None:
        self._report, self._base, self._reached = report or (lambda _: None), 0.0, 0.0

    def __call__(self, done: float) -> None:
        self._reached = max(self._reached, 1.0 if done >= 1 else self._base + (1 - self._base) * done)
        self._report(self._reached)

    def again(self) -> None:
        self._base = self._reached
