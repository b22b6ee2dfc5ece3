"""The steps of a batch that run on a Dask worker. Each can be repeated."""

from __future__ import annotations

import dataclasses
import functools
import os
import threading
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import psutil

from .. import __version__
from ..backends.recycling import undo_eager_trimming
from ..errors import BackendError
from ..io.planes import Plane
from ..io.writers import Output
from ..pipeline.executor import Executor
from ..planning.budget import BASELINE
from ..planning.host import usable_cores
from ..series.acquisition import Acquisition
from ..series.reconstruction import Series
from ..series.records import PlaneRecord
from ..series.request import plain_settings
from .items import Item
from .outcome import Failure, begin

#: Dask pauses a worker at 80% of its memory limit, and kills it at 95%.
USABLE_SHARE = 0.75

_own = threading.local()


@functools.cache
def _memory_for_a_thread(limit: int, threads: int) -> int:
    """Taken once, so that every task of this worker is planned alike."""
    spare = max(USABLE_SHARE * limit - psutil.Process().memory_info().rss, 0.1 * limit) / threads
    return int(spare + min(BASELINE, spare / 3))


def _fitted(item: Item) -> tuple[Item, Executor]:
    """Each of a worker's threads keeps its own back end, and takes its share of the cores and the memory."""
    from distributed import get_worker

    worker = get_worker()
    if not hasattr(_own, "executor"):
        _own.executor = Executor()
        undo_eager_trimming()
    threads = int(os.environ.get("PESIMS_WORKER_THREADS") or max(usable_cores() // worker.state.nthreads, 1))
    options = {"threads": threads, **item.options}
    settings = plain_settings(options)
    if _own.executor.backend(settings).name != "cuda" and (limit := worker.memory_manager.memory_limit):
        share = _memory_for_a_thread(limit, worker.state.nthreads)
        options["memory_limit"] = min(share, int(settings.memory_limit or share))
    return dataclasses.replace(item, options=options), _own.executor


@dataclass
class Started:
    output: Output
    state: str
    records: list[PlaneRecord]
    sections: list[dict[str, Any]]
    remaining: list[Plane]
    memory_limit: Any


def attempt(step: Callable[..., Any], *arguments: Any) -> Any:
    try:
        return step(*arguments)
    except Exception as error:
        return Failure.of(error)


def start(item: Item, scratch: Path, version: str) -> Started:
    if version != __version__:
        raise BackendError(
            f"a worker has pesims-gpu {__version__} but the batch has {version}; install the same on both"
        )
    if not scratch.is_dir():
        raise BackendError(
            f"a worker cannot see {item.output.parent}; put inputs and outputs on storage that all share"
        )
    item, executor = _fitted(item)
    series = begin(item, scratch)
    with series.acquisition:
        try:
            series.choose_settings(executor)
        except BaseException:
            series.output.abandon()
            raise
        limit = series.acquisition.settings[0].memory_limit
        return Started(series.output, series.state, series.records, series.sections, series.remaining(), limit)


def continue_with(item: Item, started: Started, planes: list[Plane]) -> list[PlaneRecord]:
    item, executor = _fitted(item)
    with Acquisition(item.source, item.options) as acquisition:
        series = Series(acquisition, started.output, None, started.state, list(started.records))
        series.reconstruct(executor, planes)
    return series.records[len(started.records) :]
