"""A batch from start to end: the folder's lock, the items, the log and the summary."""

from __future__ import annotations

import collections
import itertools
import logging
import threading
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Protocol

from ..result import warning_text
from ..series.request import Options
from .items import Batch, Item, assign
from .lock import exclusive
from .outcome import Outcome
from .summary import Summary

log = logging.getLogger(__name__)

#: Called with the number of inputs that are dealt with, and the number in all.
Count = Callable[[int, int], None]


class Runner(Protocol):
    def run(self, items: list[Item], scratch: Path, stop: threading.Event) -> Iterator[Outcome]: ...

    def close(self) -> None: ...


def note_passed_over(summary: Summary, files: dict[Path, str]) -> None:
    news = summary.pass_over(files)
    for (_, reason), group in itertools.groupby(news, lambda path: (path.parent, news[path])):
        first, *more = group
        log.info("passed over %s%s: %s", first, f" and {len(more)} more" * bool(more), reason)


def run_once(
    batch: Batch,
    sources: dict[Path, Options],
    runner: Runner,
    stop: threading.Event,
    count: Count = lambda *_: None,
    summary: Summary | None = None,
    seen: Callable[[Outcome], None] = lambda _: None,
) -> dict[Path, str]:
    """Returns each source's status: done, skipped, failed, or pending if the batch was stopped."""
    statuses, summary = dict.fromkeys(sources, "pending"), summary or Summary(batch.folder)
    with exclusive(batch.folder, stop) as scratch:
        if scratch is None:
            return statuses
        summary.require_readable()
        items = assign(batch, sources)
        for item in items:
            statuses[item.source] = "skipped" if item.finished else "pending"
            summary.add(item, statuses[item.source], item.finished)
            if item.finished:
                log.info("skipped %s: %s is up to date", item.source, item.output)
                seen(Outcome(item, item.finished, None, 0))
        to_do = [item for item in items if not item.finished]
        try:
            for number, outcome in enumerate(runner.run(to_do, scratch, stop), 1):
                item, error = outcome.item, outcome.failure.text if outcome.failure else None
                statuses[item.source] = "done" if outcome.record else "failed"
                summary.add(item, statuses[item.source], outcome.record, error, outcome.seconds)
                summary.save_now_and_then(scratch)
                if outcome.record is None:
                    log.error("failed %s: %s", item.source, error)
                else:
                    log.info("done %s -> %s in %.2f s", item.source, item.output, outcome.seconds)
                    for warning in outcome.record["warnings"]:
                        log.warning("%s: %s", item.source, warning_text(warning))
                seen(outcome)
                count(number, len(to_do))
        finally:
            summary.save(scratch)
    return statuses


def tally(statuses: dict[Path, str]) -> str:
    counts = collections.Counter(statuses.values())
    return ", ".join(
        f"{counts[each]} {each}" for each in ("done", "skipped", "failed", "pending") if counts[each] or each == "done"
    )
