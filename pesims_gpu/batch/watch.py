"""Taking up acquisitions as they arrive, for as long as it is left running."""

from __future__ import annotations

import logging
import threading
import time
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

from ..errors import with_flags
from ..series import fingerprint
from .items import Batch
from .lock import exclusive
from .outcome import Outcome
from .run import Runner, note_passed_over, run_once
from .summary import Summary

log = logging.getLogger(__name__)

#: After a failure that may pass, the wait before each further attempt doubles within these limits.
FIRST_RETRY_S, LAST_RETRY_S = 1.0, 120.0


@dataclass
class _Seen:
    """An input in one state. It is taken up from the time `due` on, and never if that is None."""

    state: str
    due: float | None
    attempts: int = 0


class Watch:
    """Each acquisition is taken up once it has not changed for `settle_s`, and again whenever it does."""

    def __init__(
        self, batch: Batch, runner: Runner, settle_s: float, told: Callable[[Outcome], None] = lambda _: None
    ) -> None:
        self._batch, self._runner, self._settle_s, self._told = batch, runner, settle_s, told
        self._seen: dict[Path, _Seen] = {}
        self._trouble = ""
        self.summary, self.statuses = Summary(batch.folder), dict[Path, str]()

    def _settle(self, outcome: Outcome, now: float) -> None:
        seen, source = self._seen[outcome.item.source], outcome.item.source
        self.statuses[source] = "skipped" if outcome.item.finished else "done" if outcome.record else "failed"
        seen.due, seen.attempts = None, seen.attempts + 1
        if outcome.failure and outcome.failure.passing:
            seen.due = now + outcome.seconds + min(FIRST_RETRY_S * 2 ** min(seen.attempts - 1, 20), LAST_RETRY_S)
        self._told(outcome)

    def _look(self, now: float, stop: threading.Event) -> None:
        sources, passed_over = self._batch.discover()
        before, self._seen = self._seen, {}
        for source, options in sources.items():
            if fingerprint.members(source):
                state = fingerprint.state(fingerprint.inputs_of(source, options))
                unchanged = source in before and before[source].state == state
                self._seen[source] = before[source] if unchanged else _Seen(state, now + max(self._settle_s, 1e-3))
        self.statuses = {
            path: status for path, status in self.statuses.items() if path in sources or status != "failed"
        }
        # The first frames of an acquisition are single pictures for a while.
        note_passed_over(self.summary, {path: why for path, why in passed_over.items() if self._is_still(path)})
        ready = {path: sources[path] for path, seen in self._seen.items() if seen.due is not None and seen.due <= now}
        if ready or self.summary.behind:
            statuses = run_once(
                self._batch, ready, self._runner, stop, summary=self.summary, seen=lambda each: self._settle(each, now)
            )
            self.statuses |= statuses

    def _is_still(self, path: Path) -> bool:
        try:
            return abs(time.time() - path.stat().st_mtime) >= self._settle_s
        except OSError:
            return False

    def step(self, now: float, stop: threading.Event) -> None:
        """Trouble with a disk may pass, so it is reported, once, and the watch goes on."""
        try:
            self._look(now, stop)
        except OSError as error:
            if with_flags(error) != self._trouble:
                log.warning("%s; trying again", with_flags(error))
            self._trouble = with_flags(error)
        else:
            self._trouble = ""

    def until(self, stop: threading.Event) -> dict[Path, str]:
        """A folder that cannot be used at all is an error at the start."""
        with exclusive(self._batch.folder, stop):
            self.summary.require_readable()
        while not stop.is_set():
            self.step(time.monotonic(), stop)
            stop.wait(min(max(self._settle_s / 3, 0.1), 5))
        return self.statuses
