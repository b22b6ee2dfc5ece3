"""Running a batch's items on one device. The next input is read, and the last one written, meanwhile."""

from __future__ import annotations

import collections
import contextlib
import functools
import logging
import threading
import time
from collections.abc import Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from pathlib import Path

from ..pipeline.executor import Executor
from ..series.ahead import WriteBehind
from ..series.reconstruction import Series
from ..series.request import Options, plain_settings
from .items import Item
from .outcome import Failure, Outcome, begin, conclude

log = logging.getLogger(__name__)


class Stopped(BaseException):
    """The batch was asked to stop."""


class LocalRunner:
    def __init__(self, options: Options) -> None:
        """Opens the back end of `options` at once, because one that cannot run would fail every input."""
        self._executor = Executor()
        backend = self._executor.backend(plain_settings(options))
        log.info("Back end: %s on %s (%s)", backend.name, backend.device_name, backend.reason)

    def close(self) -> None:
        self._executor.close()

    def run(self, items: list[Item], scratch: Path, stop: threading.Event) -> Iterator[Outcome]:
        def read(item: Item) -> Series:
            series = begin(item, scratch)
            # Whatever goes wrong here will go wrong again when the frames are needed, and is reported then.
            with contextlib.suppress(Exception):
                series.acquisition.read_ahead(series.acquisition.representatives[0])
            return series

        reading: dict[int, Future[Series]] = {}

        def opened(index: int) -> Future[Series]:
            if index not in reading:
                reading[index] = reader.submit(read, items[index])
            return reading[index]

        def on_progress(index: int, _: float) -> None:
            """Opening the next input needs Python's lock, and the work on this one leaves it free from here on."""
            if stop.is_set():
                raise Stopped
            if index + 1 < len(items):
                opened(index + 1)

        def end(
            item: Item, series: Future[Series], writes: WriteBehind, failure: Failure | None, began: float
        ) -> Outcome:
            try:
                writes.wait()
            except Exception as error:
                failure = failure or Failure.of(error)
            return conclude(item, series.result, failure, began)

        with ThreadPoolExecutor(1, "pesims-read") as reader, ThreadPoolExecutor(1, "pesims-write") as writer:
            concluding: collections.deque[Future[Outcome]] = collections.deque()
            for index, item in enumerate(items):
                writes, began, failure = WriteBehind(writer), time.perf_counter(), None
                try:
                    if stop.is_set():
                        raise Stopped
                    series = opened(index).result()
                    series.write, series.progress = writes, functools.partial(on_progress, index)
                    series.choose_settings(self._executor)
                    series.reconstruct(self._executor, series.remaining())
                except Exception as error:
                    failure = Failure.of(error)
                except Stopped:
                    for each in reading.values():
                        writer.submit(end, item, each, writes, Failure("stopped"), began)
                    break
                concluding.append(writer.submit(end, item, reading.pop(index), writes, failure, began))
                while concluding and (len(concluding) > 1 or concluding[0].done()):
                    yield concluding.popleft().result()
            yield from (each.result() for each in concluding)
