"""Running a batch's items on Dask workers, which read and write the shared storage themselves.

For each input, one worker lays out the output and chooses the settings. Its other planes are
then shared out in runs, and this process finishes the output. Every step can be repeated, so
Dask may redo the task of a worker that was lost.
"""

from __future__ import annotations

import contextlib
import functools
import logging
import math
import os
import threading
import time
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from .. import __version__
from ..errors import BackendError, InputError, SettingsError
from ..executor import Executor
from ..files.acquisition import Acquisition, PlaneRecord
from ..files.series import Series
from ..io.planes import Plane
from ..io.readers import library
from ..io.writers import Output
from ..planning.host import usable_cores
from .items import Item
from .local import Outcome, begin, explain

log = logging.getLogger(__name__)

LOOPBACK = "127.0.0.1"
CONNECT_TIMEOUT_S = 20
#: The most planes in one task, which is also the most that a lost worker loses.
LONGEST_RUN = 8

_worker = threading.local()


def _on_worker(item: Item) -> tuple[Item, Executor]:
    """Each of a worker's threads keeps its own back end, and takes its share of the cores."""
    from distributed import get_worker

    if not hasattr(_worker, "executor"):
        _worker.executor = Executor()
    threads = int(os.environ.get("PESIMS_WORKER_THREADS") or max(usable_cores() // get_worker().state.nthreads, 1))
    return Item(item.source, {"threads": threads, **item.options}, item.output, None), _worker.executor


@dataclass
class _Started:
    output: Output
    records: list[PlaneRecord]
    report: bytes | None
    remaining: list[Plane]
    fingerprint: str | None


def _start(item: Item, scratch: Path, version: str) -> _Started:
    if version != __version__:
        raise BackendError(
            f"a worker has pesims-gpu {__version__} but the batch has {version}; install the same on both"
        )
    if not scratch.is_dir():
        raise BackendError(
            f"a worker cannot see {scratch.parent.parent}; put inputs and outputs on storage that all share"
        )
    item, executor = _on_worker(item)
    series = begin(item, scratch)
    with series.acquisition:
        try:
            series.choose_settings(executor)
        except BaseException:
            series.output.abandon()
            raise
        return _Started(
            series.output, series.records, series.report, series.remaining(), series.acquisition.fingerprint
        )


def _continue(item: Item, output: Output, chosen: list[PlaneRecord], planes: list[Plane]) -> list[PlaneRecord]:
    item, executor = _on_worker(item)
    with Acquisition(item.source, item.options) as acquisition:
        series = Series(acquisition, output, list(chosen))
        series.reconstruct(executor, planes)
    return series.records[len(chosen) :]


@dataclass
class _Progress:
    item: Item
    began: float = field(default_factory=time.perf_counter)
    started: _Started | None = None
    waiting: int = 1
    error: str | None = None

    def conclude(self) -> Outcome:
        record = None
        try:
            if self.started is not None and self.error is None:
                with Acquisition(self.item.source, self.item.options) as acquisition:
                    if acquisition.fingerprint != self.started.fingerprint:
                        raise InputError(f"{self.item.source} changed while it was being read; run the batch again")
                    record = Series(acquisition, self.started.output, self.started.records, self.started.report).finish(
                        overwrite=True
                    )
        except Exception as failure:
            self.error = explain(failure)
        if self.started is not None:
            self.started.output.abandon()
        return Outcome(self.item, record, self.error, time.perf_counter() - self.began)


def _distributed() -> Any:
    try:
        return library("distributed", "dask", "running on several devices or a cluster")
    except InputError as error:
        raise BackendError(str(error)) from None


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
        self._resources.close()

    def run(self, items: list[Item], scratch: Path, stop: threading.Event) -> Iterator[Outcome]:
        submit = functools.partial(self.client.submit, pure=False)
        queue, running = items[::-1], {}  # type: ignore[var-annotated]
        if items and not self.client.nthreads():
            log.info("Waiting for a Dask worker to join.")
        try:
            while (queue or running) and not stop.is_set():
                slots = max(sum(self.client.nthreads().values()), 1)
                while queue and len(running) < 2 * slots:
                    item = queue.pop()
                    running[submit(_start, item, scratch, __version__)] = _Progress(item)
                with contextlib.suppress(TimeoutError), self.client.as_current():
                    self._distributed.wait(list(running), timeout=0.5, return_when="FIRST_COMPLETED")
                for future in [each for each in running if each.done()]:
                    progress = running.pop(future)
                    progress.waiting -= 1
                    for planes in self._absorb(progress, future, slots):
                        assert progress.started is not None
                        chosen = progress.started.records[: progress.started.output.layers[0].shape[2]]
                        running[
                            submit(_continue, progress.item, progress.started.output, chosen, planes, priority=1)
                        ] = progress
                        progress.waiting += 1
                    if progress.waiting == 0:
                        yield progress.conclude()
        except OSError as error:
            raise BackendError(f"the Dask scheduler was lost ({error}); start it, and run the batch again") from error
        finally:
            with contextlib.suppress(Exception):
                self.client.cancel(list(running))

    def _absorb(self, progress: _Progress, future: Any, slots: int) -> list[list[Plane]]:
        """Take in a finished task. Returns the runs of planes that can now be started."""
        try:
            result = future.result()
        except self._distributed.KilledWorker:
            progress.error = "every worker that took it died; give the workers more memory, or set --memory-limit"
            return []
        except (Exception, self._distributed.CancelledError) as failure:
            progress.error = progress.error or explain(failure)
            return []
        finally:
            future.release()  # or Dask would run it again when its worker goes
        if progress.started is not None:
            progress.started.records += result
            return []
        progress.started = result
        length = max(min(math.ceil(len(result.remaining) / (2 * slots)), LONGEST_RUN), 1)
        return [result.remaining[start : start + length] for start in range(0, len(result.remaining), length)]
