"""Running a batch's items on one device. The next input is read, and the last one written, meanwhile."""

from __future__ import annotations

import collections
import contextlib
import logging
import threading
import time
from collections.abc import Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from ..errors import PesimsError
from ..executor import Executor
from ..files.acquisition import Acquisition
from ..files.ahead import WriteBehind
from ..files.request import Options, plain_settings
from ..files.series import Series
from .items import Item

log = logging.getLogger(__name__)


class Stopped(BaseException):
    """The batch was asked to stop."""


@dataclass(frozen=True)
class Outcome:
    """Of one item: its provenance, or the reason why there is none."""

    item: Item
    record: dict[str, Any] | None
    error: str | None
    seconds: float


def explain(error: BaseException) -> str:
    text = " ".join(str(error).split())
    return text if isinstance(error, PesimsError) else f"unexpected {type(error).__name__}: {text}"


def begin(item: Item, scratch: Path) -> Series:
    acquisition = Acquisition(item.source, item.options)
    try:
        return Series(acquisition, acquisition.create_output(item.output, scratch))
    except BaseException:
        acquisition.close()
        raise


def discard(series: Series) -> None:
    series.output.abandon()
    series.acquisition.close()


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

        def check_stop(_: float) -> None:
            if stop.is_set():
                raise Stopped

        def conclude(
            item: Item,
            opened: Future[Series],
            writes: WriteBehind,
            error: str | None,
            started: float,
        ) -> Outcome:
            record = None
            try:
                writes.wait()
                record = None if error else opened.result().finish(overwrite=True)
            except Exception as failure:
                error = error or explain(failure)
            finally:
                if opened.exception() is None:
                    discard(opened.result())
            return Outcome(item, record, error, time.perf_counter() - started)

        with ThreadPoolExecutor(1, "pesims-read") as reader, ThreadPoolExecutor(1, "pesims-write") as writer:
            ahead = reader.submit(read, items[0]) if items else None
            concluding: collections.deque[Future[Outcome]] = collections.deque()
            for index, item in enumerate(items):
                assert ahead is not None
                opened, ahead = ahead, reader.submit(read, items[index + 1]) if index + 1 < len(items) else None
                writes = WriteBehind(writer)
                started, error = time.perf_counter(), None
                try:
                    check_stop(0)
                    series = opened.result()
                    series.write, series.progress = writes, check_stop
                    series.choose_settings(self._executor)
                    series.reconstruct(self._executor, series.remaining())
                except Exception as failure:
                    error = explain(failure)
                except Stopped:
                    for each in filter(None, (opened, ahead)):
                        writer.submit(conclude, item, each, writes, "stopped", started)
                    break
                concluding.append(writer.submit(conclude, item, opened, writes, error, started))
                while concluding and (len(concluding) > 1 or concluding[0].done()):
                    yield concluding.popleft().result()
            yield from (each.result() for each in concluding)
