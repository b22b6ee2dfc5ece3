"""Work off the viewer's thread, with progress and a way to cancel it."""

from __future__ import annotations

import threading
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

from qtpy.QtCore import QObject, Signal

from ..batch.outcome import Failure
from ..dataflow.context import Progress


class Cancelled(BaseException):
    """Raised in the work by its next report of progress."""


class Tasks(QObject):
    """One piece of work at a time. A piece that is asked for meanwhile waits, in place of any that was waiting."""

    progressed, failed, busy_changed, cancelled = Signal(float), Signal(str), Signal(bool), Signal()
    _ended = Signal(object)

    def __init__(self, parent: QObject) -> None:
        super().__init__(parent)
        self._thread, self._stop = ThreadPoolExecutor(1, "pesims-viewer"), threading.Event()
        self._waiting: tuple[Callable[[Progress], Any], Callable[[Any], None]] | None = None
        self.busy = False
        self._ended.connect(self._end)

    def start(self, work: Callable[[Progress], Any], then: Callable[[Any], None]) -> None:
        """`then` gets the outcome, on the viewer's thread."""
        if self.busy:
            self._waiting = work, then
            return
        self.busy, self._stop = True, threading.Event()
        self.busy_changed.emit(True)
        self._thread.submit(self._do, work, then, self._stop)

    def cancel(self) -> None:
        self._waiting = None
        self._stop.set()

    def _do(self, work: Callable[[Progress], Any], then: Callable[[Any], None], stop: threading.Event) -> None:
        def progress(done: float) -> None:
            if stop.is_set():
                raise Cancelled
            self.progressed.emit(done)

        try:
            outcome = work(progress)
            self._ended.emit(lambda: then(outcome))
        except Cancelled:
            self._ended.emit(self.cancelled.emit)
        except Exception as error:
            message = Failure.of(error).text
            self._ended.emit(lambda: self.failed.emit(message))

    def _end(self, conclude: Callable[[], None]) -> None:
        self.busy, waiting, self._waiting = False, self._waiting, None
        try:
            conclude()
        except Exception as error:  # or the panel would go on saying that it works
            self.failed.emit(Failure.of(error).text)
        if waiting is not None:
            self.start(*waiting)
        self.busy_changed.emit(self.busy)

    def stop_and(self, last: Callable[[], None]) -> None:
        """Cancel, and do `last` on the work's thread once that has ended. It does not wait."""
        self.cancel()
        self._thread.submit(last)

    def closer(self, last: Callable[[], None]) -> Callable[[], None]:
        """What cancels the work and then does `last`. It touches nothing of Qt's, which may be gone by then."""

        def close() -> None:
            self._stop.set()
            self._thread.shutdown()
            last()

        return close
