"""A batch from start to end: the folder's lock, the items, the log and the summary. Also watching for more."""

from __future__ import annotations

import collections
import contextlib
import logging
import threading
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Protocol

import filelock

from ..files import fingerprint
from ..files.request import Options
from ..io import atomic
from .items import Batch, Item, assign
from .local import Outcome
from .summary import Summary

log = logging.getLogger(__name__)

#: Called with the number of inputs that are dealt with, and the number in all.
Count = Callable[[int, int], None]


class Runner(Protocol):
    def run(self, items: list[Item], scratch: Path, stop: threading.Event) -> Iterator[Outcome]: ...

    def close(self) -> None: ...


@contextlib.contextmanager
def _exclusive(folder: Path, stop: threading.Event) -> Iterator[Path | None]:
    """An empty scratch folder, once no other batch is writing to `folder`. None if asked to stop first.

    The system frees the lock when its holder dies, and what that run left half-written is removed here.
    """
    home = folder / ".pesims"
    atomic.make_folder(home)
    lock, patience = filelock.FileLock(home / "lock"), 0.0
    with atomic.writing(folder):
        while not lock.is_locked and not stop.is_set():
            try:
                lock.acquire(timeout=patience)
            except filelock.Timeout:
                if not patience:
                    log.info("Waiting for another batch that is writing to %s.", folder)
                patience = 0.5
    if not lock.is_locked:
        yield None
        return
    try:
        atomic.discard(home / "partial")
        atomic.make_folder(home / "partial")
        yield home / "partial"
    finally:
        atomic.discard(home / "partial")
        lock.release()


def run_once(
    batch: Batch, sources: dict[Path, Options], runner: Runner, stop: threading.Event, count: Count = lambda *_: None
) -> dict[Path, str]:
    """Returns each source's status: done, skipped, failed, or pending if the batch was stopped."""
    statuses = dict.fromkeys(sources, "pending")
    with _exclusive(batch.folder, stop) as scratch:
        if scratch is None:
            return statuses
        items, summary = assign(batch, sources), Summary(batch.folder, scratch)
        for item in items:
            statuses[item.source] = "skipped" if item.finished else "pending"
            summary.add(item, statuses[item.source], item.finished)
            if item.finished:
                log.info("skipped %s: %s is up to date", item.source, item.output)
        to_do = [item for item in items if not item.finished]
        try:
            for number, outcome in enumerate(runner.run(to_do, scratch, stop), 1):
                item = outcome.item
                statuses[item.source] = "done" if outcome.record else "failed"
                summary.add(item, statuses[item.source], outcome.record, outcome.error, outcome.seconds)
                if outcome.record is None:
                    log.error("failed %s: %s", item.source, outcome.error)
                else:
                    log.info("done %s -> %s in %.2f s", item.source, item.output, outcome.seconds)
                    for warning in outcome.record["warnings"]:
                        log.warning("%s: %s; %s", item.source, warning["message"], warning["remedy"])
                count(number, len(to_do))
        finally:
            summary.save()
    return statuses


def watch(batch: Batch, runner: Runner, stop: threading.Event, settle_s: float) -> dict[Path, str]:
    """Take up each acquisition once it has not changed for `settle_s`, and again whenever it does, until stopped."""
    seen: dict[Path, tuple[str, float]] = {}
    handled: dict[Path, str] = {}
    statuses: dict[Path, str] = {}
    while not stop.is_set():
        sources = {source: options for source, options in batch.sources().items() if fingerprint.members(source)}
        now, before, seen = time.monotonic(), seen, {}
        for source in sources:
            state = fingerprint.of_input(source)
            seen[source] = before[source] if before.get(source, ("",))[0] == state else (state, now)
        ready = [
            s
            for s, (state, since) in seen.items()
            if now > since and now - since >= settle_s and handled.get(s) != state
        ]
        if ready:
            statuses |= run_once(batch, {source: sources[source] for source in ready}, runner, stop)
            handled |= {source: seen[source][0] for source in ready}
        stop.wait(min(max(settle_s / 3, 0.1), 5))
    return statuses


def tally(statuses: dict[Path, str]) -> str:
    counts = collections.Counter(statuses.values())
    return ", ".join(
        f"{counts[each]} {each}" for each in ("done", "skipped", "failed", "pending") if counts[each] or each == "done"
    )
