"""How many pairs of frames take their FISTA steps together.

A whole batch needs the fewest launches, but streams through the card's memory at every step. A chunk that fits the
second-level cache does not. Which wins depends on the card and the host, so it is tried there, once for each grid.
The pairs are independent, so the image is the same either way.
"""

from __future__ import annotations

import hashlib
import json
import math
from collections.abc import Callable
from typing import Any

from ...arrays import Shape
from .. import cache
from ..base import Backend

#: FISTA holds four complex64 images for each pair.
BYTES_PER_SAMPLE = 32
#: The shares of the cache that a chunk may fill.
FILLS = (0.9, 0.45)
#: Chunks must take less than this share of the whole batch's time, so that noise in the timing does not decide.
CLEARLY_FASTER = 0.9
TRIAL_STEPS = 4


class Chunks:
    def __init__(self, backend: Backend, cache_bytes: int, versions: dict[str, Any], tidy: Callable[[], None]) -> None:
        self._backend, self._cache_bytes, self._versions, self._tidy = backend, cache_bytes, versions, tidy
        #: For each grid that was met: the seconds per pair of each candidate, where 0 stands for the whole batch.
        self.trials: dict[Shape, dict[int, float]] = {}

    def _seconds(self, run: Callable[[int, int], object], size: int) -> float:
        run(size, 1)  # makes the plans
        start = self._backend.mark()
        run(size, TRIAL_STEPS)
        seconds = self._backend.seconds(start, self._backend.mark())
        self._tidy()
        return seconds

    def size(self, grid: Shape, pairs: int, run: Callable[[int, int], object]) -> int:
        """`run(size, steps)` takes so many steps on the whole batch, in chunks of that size."""
        fitting = [int(fill * self._cache_bytes / (BYTES_PER_SAMPLE * math.prod(grid))) for fill in FILLS]
        if not 0 < fitting[0] < pairs:
            return pairs
        if grid not in self.trials:
            key = json.dumps([self._versions, grid, fitting]).encode()
            name = f"chunks-{hashlib.sha256(key).hexdigest()[:20]}"
            if (stored := cache.read(name)) is None:
                tried = [(size, self._seconds(run, size or pairs) / pairs) for size in dict.fromkeys([0, *fitting])]
                cache.write(name, stored := json.dumps(tried).encode())
            self.trials[grid] = dict(json.loads(stored))
        return self.chosen(grid) or pairs

    def chosen(self, grid: Shape) -> int:
        seconds = self.trials[grid]
        return min(seconds, key=lambda size: seconds[size] * (1 if size else CLEARLY_FASTER))
