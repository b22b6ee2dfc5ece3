"""From the time points of a movie to one `Movie`."""

from __future__ import annotations

import dataclasses
from collections import Counter
from collections.abc import Iterable
from typing import Any

import numpy as np

from ..arrays import on_host
from ..dataflow.scratch import Scratch
from ..errors import NoSignalError, with_flags
from ..planning import host
from ..result import DataWarning, Movie, Result, at_places

IMAGES = ("image", "widefield", "widefield_deconvolved")
#: The share of the free memory that its images may take. Longer movies lie in a scratch file.
IN_MEMORY = 0.3


def assembled(results: Iterable[Result | NoSignalError], count: int, has_limit: bool) -> Movie:
    """On the host. A blank time point is left at zero."""
    scratch, first = Scratch(0 if has_limit else IN_MEMORY * host.free_memory()), None
    images: dict[str, Any] = {}
    warnings, timings, brightness = dict[int, tuple[DataWarning, ...]](), Counter[str](), np.zeros(count)
    for index, result in enumerate(results):
        if isinstance(result, NoSignalError):
            cause, _, remedy = with_flags(result).partition("; ")
            warnings[index] = (DataWarning("blank-plane", f"the time point was left at zero: {cause}", remedy),)
            continue
        first, images = first or result, images or {name: scratch.new((count, *result.image.shape)) for name in IMAGES}
        for name, whole in images.items():
            whole[index] = on_host(getattr(result, name))
        warnings[index], brightness[index] = result.warnings, result.measurements["mean_counts"]
        timings.update(result.timings)
        scratch.evict()
    if first is None:
        raise NoSignalError("no time point of the series holds modulated light; check the offset and the frames' order")
    own: dict[str, Any] = {each.name: getattr(first, each.name) for each in dataclasses.fields(Result)} | images
    own |= {"timings": dict(timings), "warnings": at_places("time", warnings)}
    return Movie(**own, brightness=brightness)
