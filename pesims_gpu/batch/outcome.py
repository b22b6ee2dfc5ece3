"""How the work on one input begins and ends, wherever it runs."""

from __future__ import annotations

import time
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from ..errors import BackendError, ChangedError, PesimsError, with_flags
from ..series.acquisition import Acquisition
from ..series.reconstruction import Series
from .items import Item


@dataclass(frozen=True)
class Failure:
    """`passing` says that the same input may well succeed later: its cause lies with the disk or the machine."""

    text: str
    passing: bool = False

    @staticmethod
    def of(error: BaseException) -> Failure:
        text = " ".join(with_flags(error).split())
        passing = isinstance(error, OSError | MemoryError | BackendError | ChangedError)
        passing |= isinstance(cause := error.__cause__, OSError) and cause.errno is not None
        return Failure(
            text if isinstance(error, PesimsError) else f"unexpected {type(error).__name__}: {text}", passing
        )


@dataclass(frozen=True)
class Outcome:
    """Of one item: its provenance, or the reason why there is none."""

    item: Item
    record: dict[str, Any] | None
    failure: Failure | None
    seconds: float


def begin(item: Item, scratch: Path) -> Series:
    acquisition = Acquisition(item.source, item.options)
    try:
        return Series.begin(acquisition, item.output, item.page, scratch)
    except BaseException:
        acquisition.close()
        raise


def conclude(item: Item, written: Callable[[], Series], failure: Failure | None, began: float) -> Outcome:
    """`written` gives the series once all of its planes are on the disk. Whatever happens, nothing partial stays."""
    record = series = None
    try:
        series = written()
        record = None if failure else series.finish(overwrite=True)
    except Exception as error:
        failure = failure or Failure.of(error)
    finally:
        if series is not None:
            series.output.abandon()
            series.acquisition.close()
    return Outcome(item, record, failure, time.perf_counter() - began)
