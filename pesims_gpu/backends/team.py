"""The threads of a CPU back end.

The calling thread is one of them. If it only handed out work, it would take the core of a thread that does some each
time it woke, and every small operation would wait for two threads to be woken in turn.
"""

from __future__ import annotations

import collections
import concurrent.futures
import contextvars
import threading
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, TypeVar

Item = TypeVar("Item")
Outcome = TypeVar("Outcome")


class _Thread(threading.local):
    in_a_task = False


class Team:
    def __init__(self, size: int) -> None:
        self._size, self._this = size, _Thread()
        self._helpers = ThreadPoolExecutor(max(size - 1, 1), "pesims")

    @property
    def free(self) -> int:
        """Work that starts within a task stays on that task's thread."""
        return 1 if self._this.in_a_task else self._size

    def _as_a_task(self, function: Callable[..., Outcome], *arguments: Any) -> Outcome:
        self._this.in_a_task = True
        try:
            return function(*arguments)
        finally:
            self._this.in_a_task = False

    def _submit(self, function: Callable[..., Outcome], *arguments: Any) -> Future[Outcome]:
        # NumPy's handling of floating-point errors belongs to the context.
        return self._helpers.submit(contextvars.copy_context().run, self._as_a_task, function, *arguments)

    def each(self, function: Callable[[Item], Outcome], items: Sequence[Item]) -> list[Outcome]:
        """All outcomes at once. Each thread takes the next item as it comes free, so items may be very small."""
        if min(self.free, len(items)) <= 1:
            return [function(item) for item in items]
        outcomes: list[Any] = [None] * len(items)
        waiting = collections.deque(enumerate(items))

        def work() -> None:
            try:
                while True:
                    try:
                        index, item = waiting.popleft()
                    except IndexError:
                        return
                    outcomes[index] = function(item)
            finally:
                waiting.clear()

        helpers = [self._submit(work) for _ in range(min(self._size, len(items)) - 1)]
        try:
            self._as_a_task(work)
        finally:  # kernels must not outlive the arrays that they were given
            errors = [helper.exception() for helper in helpers if not helper.cancel()]
        for error in filter(None, errors):
            raise error
        return outcomes

    def map(self, function: Callable[[Item], Outcome], items: Iterable[Item]) -> Iterator[Outcome]:
        """Outcomes in order. Items are drawn on the calling thread, and only a few ahead."""
        if self.free == 1:
            yield from map(function, items)
            return
        queue: collections.deque[list[Any]] = collections.deque()

        def next_outcome() -> Outcome:
            for entry in queue:
                if queue[0][0].done():
                    break
                if entry[0].cancel():  # no helper has started it
                    done: Future[Outcome] = Future()
                    done.set_result(self._as_a_task(function, entry[1]))
                    entry[0] = done
            outcome: Outcome = queue.popleft()[0].result()
            return outcome

        try:
            for item in items:
                queue.append([self._submit(function, item), item])
                if len(queue) > 2 * self._size:
                    yield next_outcome()
            while queue:
                yield next_outcome()
        finally:
            concurrent.futures.wait([future for future, _ in queue if not future.cancel()])

    def close(self) -> None:
        self._helpers.shutdown(cancel_futures=True)
