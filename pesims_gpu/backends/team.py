"""The threads of a CPU back end.

The calling thread is one of them. If it only handed out work, it would take the core of a thread that does some each
time it woke, and every small operation would wait for two threads to be woken in turn.
"""

from __future__ import annotations

import contextlib
import contextvars
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

Item = TypeVar("Item")
Outcome = TypeVar("Outcome")

#: What the calling thread does every `PATIENCE_S` seconds, while it waits for a task of another.
WHILE_WAITING = contextvars.ContextVar[Callable[[], None]]("while_waiting", default=lambda: None)
PATIENCE_S = 0.2


class _Thread(threading.local):
    in_a_task = False


class _Task:
    """Far lighter than a `Future`, whose cost showed in tasks of a few milliseconds."""

    def __init__(self, item: Any) -> None:
        self.item, self.outcome, self.pending = item, None, threading.Lock()
        self.pending.acquire()

    def wait(self, meanwhile: Callable[[], None] = lambda: None) -> None:
        while not self.pending.acquire(timeout=PATIENCE_S):
            meanwhile()
        self.pending.release()


class _Round:
    """The tasks of one call of `Team.map`. Each thread takes the next as it comes free."""

    def __init__(self, function: Callable[[Any], Any], this: _Thread, helpers: int) -> None:
        self.function, self.this = function, this
        #: The tasks whose outcomes have not been taken, and of those the ones that no thread has started.
        self.queue, self.waiting = deque[_Task](), deque[_Task]()
        self.idle, self.errors = [None] * helpers, list[BaseException]()

    def _do_one(self) -> bool:
        try:
            task = self.waiting.popleft()
        except IndexError:
            return False
        self.this.in_a_task = True
        try:
            task.outcome = None if self.errors else self.function(task.item)
        except BaseException as error:
            self.errors.append(error)
        finally:
            task.item, self.this.in_a_task = None, False
            task.pending.release()
        return True

    def help_out(self) -> None:
        while self._do_one():
            pass
        self.idle.append(None)

    def next_outcome(self) -> Any:
        while self.queue[0].pending.locked() and self._do_one():
            pass
        self.queue[0].wait(WHILE_WAITING.get())
        if self.errors:
            raise self.errors[0]
        return self.queue.popleft().outcome

    def end(self) -> None:
        """Returns once no task runs, because a kernel must not outlive the arrays that it was given."""
        with contextlib.suppress(IndexError):
            while True:
                self.waiting.popleft().pending.release()
        while self.queue:
            self.queue.popleft().wait()
        self.errors.clear()  # their tracebacks lead back here, and the cycle would hold the arrays


class Team:
    def __init__(self, size: int) -> None:
        self._size, self._this = size, _Thread()
        self._helpers = ThreadPoolExecutor(max(size - 1, 1), "pesims")

    @property
    def free(self) -> int:
        """Work that starts within a task stays on that task's thread."""
        return 1 if self._this.in_a_task else self._size

    def map(self, function: Callable[[Item], Outcome], items: Iterable[Item], ahead: int = 0) -> Iterator[Outcome]:
        """Outcomes in order. Items are drawn on the calling thread, by default two for each thread `ahead`."""
        if self.free == 1:
            yield from map(function, items)
            return
        tasks = _Round(function, self._this, self._size - 1)
        try:
            for item in items:
                tasks.waiting.append(task := _Task(item))
                tasks.queue.append(task)
                if tasks.idle:
                    tasks.idle.pop()
                    # NumPy's handling of floating-point errors belongs to the context.
                    self._helpers.submit(contextvars.copy_context().run, tasks.help_out)
                if len(tasks.queue) > (ahead or 2 * self._size):
                    yield tasks.next_outcome()
            while tasks.queue:
                yield tasks.next_outcome()
        finally:
            tasks.end()

    def close(self) -> None:
        self._helpers.shutdown(cancel_futures=True)
