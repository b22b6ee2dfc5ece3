"""Pixels that carry no data. They are given the model's own values, so that they say nothing against it."""

from __future__ import annotations

import numpy as np

from ...arrays import Array
from ...backends.forward import GROUP, in_groups
from ..microscope import CLIPPED, MISSING, Gaps
from .base import Fit, Term

#: Groups of frames whose prediction is in memory at once.
RUN = 8


class Imputation(Term):
    def __init__(self, gaps: Gaps) -> None:
        self._gaps, self._groups = gaps, np.unique(np.array(list(gaps)) // GROUP)
        self._kinds: dict[int, Array] = {}
        self._clipped = {frame for frame, kinds in gaps.items() if (kinds == CLIPPED).any()}
        #: By frame, how far its saturated pixels have been raised.
        self._raised: dict[int, np.ndarray] = {}

    def prepare(self, fit: Fit, done: int) -> None:
        ground, model = fit.ground, fit.model
        for start in range(0, len(self._groups), RUN):
            frames = in_groups(self._groups[start : start + RUN], ground.count)
            misses = fit.operator.predict(model, frames) - fit.operator.frames(frames)
            for frame, miss in zip(frames.tolist(), misses, strict=True):
                if frame in self._gaps:
                    if frame not in self._kinds:
                        self._kinds[frame] = ground.backend.upload(self._gaps[frame])
                    kinds, before = self._kinds[frame], self._raised.get(frame, 0)
                    miss, change = miss[ground.grids.inside], ground.xp.zeros_like(miss)
                    raised = ground.xp.maximum(before + miss, 0) * (kinds == CLIPPED)
                    change[ground.grids.inside] = miss * (kinds == MISSING) + raised - before
                    fit.operator.subtract(frame, -change[None])
                    if frame in self._clipped:
                        self._raised[frame] = raised
