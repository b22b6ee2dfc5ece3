"""Running a batch's items on Dask workers, which read and write the shared storage themselves.

For each input, one worker lays out the output and chooses the settings. Its other planes are
then shared out in runs, and this process finishes the output. Every step can be repeated, so
Dask may redo the task of a worker that was lost.
"""

from __future__ import annotations

import asyncio
import collections
import contextlib
import dataclasses
import functools
import logging
import math
import os
import pickle
import threading
import time
import uuid
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from .. import __version__
from ..errors import BackendError, InputError, SettingsError, with_flags
from ..io.readers import library
from ..planning.host import usable_cores
from ..series.acquisition import Acquisition
from ..series.reconstruction import Series
from . import worker
from .items import Item
from .outcome import Failure, Outcome, conclude

log = logging.getLogger(__name__)

LOOPBACK = "127.0.0.1"
CONNECT_TIMEOUT_S = 20
#: The most planes in one task, which is also the most that a lost worker loses.
LONGEST_RUN = 8


@dataclass
class _Progress:
    item: Item
    #: Whether it runs with nothing beside it, because a worker died when it did not.
    alone: bool = False
    began: float = field(default_factory=time.perf_counter)
    started: worker.Started | None = None
    waiting: int = 1
    failure: Failure | None = None
    killed: bool = False

    def series(self) -> Series:
        if (started := self.started) is None:
            raise RuntimeError("it was never begun")
        try:
            acquisition = Acquisition(self.item.source, self.item.options)
        except BaseException:
            started.output.abandon()
            raise
        acquisition.settings = [
            dataclasses.replace(each, memory_limit=started.memory_limit) for each in acquisition.settings
        ]
        return Series(acquisition, started.output, self.item.page, started.state, started.records, started.sections)


def _opaque() -> Callable[[bytes], bytes]:
    """A scheduler unpacks every task, and need not have this package. A nested function travels as its own code."""

    def call(task: bytes) -> bytes:
        import pickle

        return pickle.dumps(pickle.loads(task)())

    return call


def _distributed() -> Any:
    try:
        return library("distributed", "dask", "running on several devices or a cluster")
    except InputError as error:
        raise BackendError(with_flags(error)) from None


def one_worker_per_gpu(devices: list[int]) -> Any:
    """A cluster on this machine. Everything in it listens on loopback only."""
    distributed, visible = _distributed(), os.environ.get("CUDA_VISIBLE_DEVICES")
    names = visible.split(",") if visible else [str(i) for i in range(max(devices) + 1)]
    if max(devices) >= len(names):
        raise SettingsError(f"there is no GPU {max(devices)}; CUDA_VISIBLE_DEVICES shows {len(names)}")
    private = {"host": LOOPBACK, "dashboard": False, "dashboard_address": f"{LOOPBACK}:0"}
    threads = str(max(usable_cores() // len(devices), 1))
    workers = {
        f"gpu-{device}": {
            "cls": distributed.Nanny,
            "options": private
            | {"nthreads": 1, "memory_limit": 0, "silence_logs": logging.ERROR}
            | {"env": {"CUDA_VISIBLE_DEVICES": names[device], "PESIMS_WORKER_THREADS": threads}},
        }
        for device in devices
    }
    scheduler = {"cls": distributed.Scheduler, "options": private | {"port": 0}}
    return distributed.SpecCluster(workers, scheduler, silence_logs=logging.ERROR)


class DaskRunner:
    def __init__(self, scheduler: str | None = None, devices: list[int] | None = None) -> None:
        self._distributed, self._resources = _distributed(), contextlib.ExitStack()
        # The client logs tracebacks of its own when it loses the scheduler. That is reported here, in one line.
        for theirs in map(logging.getLogger, ("distributed.client", "distributed.batched")):
            self._resources.callback(theirs.setLevel, theirs.level)
            theirs.setLevel(logging.CRITICAL)
        target = self._resources.enter_context(one_worker_per_gpu(devices)) if devices else scheduler
        try:
            self.client = self._distributed.Client(target, timeout=CONNECT_TIMEOUT_S, set_as_default=False)
        except (OSError, ValueError) as error:
            self.close()
            raise BackendError(
                f"no Dask scheduler answers at {scheduler}; give its address, such as tcp://head:8786"
            ) from error
        self._resources.callback(self.client.close)

    def close(self) -> None:
        with contextlib.suppress(OSError, RuntimeError):  # a scheduler that was lost has been reported
            self._resources.close()

    def _submit(self, step: Callable[..., Any], *arguments: Any, priority: int = 0) -> Any:
        task, key = pickle.dumps(functools.partial(worker.attempt, step, *arguments)), f"{step.__name__}-{uuid.uuid4()}"
        return self.client.submit(_opaque(), task, key=key, priority=priority)

    def run(self, items: list[Item], scratch: Path, stop: threading.Event) -> Iterator[Outcome]:
        queue, running = collections.deque(map(_Progress, items)), dict[Any, _Progress]()
        try:
            if items and not self.client.nthreads():
                log.info("Waiting for a Dask worker to join.")
            while (queue or running) and not stop.is_set():
                slots = max(sum(self.client.nthreads().values()), 1)
                while queue and len(running) < (
                    1 if any(each.alone for each in (queue[0], *running.values())) else 2 * slots
                ):
                    progress = queue.popleft()
                    running[self._submit(worker.start, progress.item, scratch, __version__)] = progress
                with contextlib.suppress(TimeoutError), self.client.as_current():
                    self._distributed.wait(list(running), timeout=0.5, return_when="FIRST_COMPLETED")
                for future in [each for each in running if each.done()]:
                    progress = running.pop(future)
                    running |= dict.fromkeys(self._absorb(progress, future, slots), progress)
                    if progress.waiting == 0:
                        outcome = conclude(progress.item, progress.series, progress.failure, progress.began)
                        if progress.killed and not progress.alone:  # Dask blames every task of a worker that died
                            queue.append(_Progress(progress.item, alone=True))
                        else:
                            yield outcome
        except (OSError, RuntimeError, self._distributed.CancelledError, asyncio.CancelledError) as error:
            if isinstance(error, BackendError):
                raise
            raise BackendError("the Dask scheduler was lost; start it, and run the batch again") from error
        finally:
            if self.client.status == "running":
                with contextlib.suppress(Exception):
                    self.client.cancel(list(running))

    def _absorb(self, progress: _Progress, future: Any, slots: int) -> list[Any]:
        """Take in a finished task. Returns the tasks that follow from it."""
        progress.waiting -= 1
        try:
            result = pickle.loads(future.result())
        except self._distributed.KilledWorker:
            result = Failure("every worker that took it died; give the workers more memory, or set --memory-limit")
            progress.killed = True
        except ImportError as error:
            raise BackendError(f"a Dask worker lacks pesims-gpu {__version__} ({error}); install it there") from error
        finally:
            future.release()  # or Dask would run it again when its worker goes
        if isinstance(result, Failure):
            progress.failure = progress.failure or result
            return []
        if progress.started is not None:
            progress.started.records += result
            return []
        progress.started, planes = result, result.remaining
        length = max(min(math.ceil(len(planes) / (2 * slots)), LONGEST_RUN), 1)
        runs = [planes[start : start + length] for start in range(0, len(planes), length)]
        progress.waiting += len(runs)
        known = dataclasses.replace(result, sections=[], remaining=[])
        return [self._submit(worker.continue_with, progress.item, known, run, priority=1) for run in runs]
