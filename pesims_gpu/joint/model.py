"""The joint fit's objective, for light that is stated frame by frame: a scan, waves, known patterns or even light.

Frame l is expected to be

    m_l = g_l (T_l h * (s p_l) + b) + c_l

with the specimen s >= 0, the light p_l, the detection's PSF h, the drift T_l, the frame's brightness g_l, a background
b that all frames share, and a background c_l of the frame's own, whose mean over the frames is 0. The fit minimises

    sum_l sum_r w_lr D(y_lr, m_lr) / 2 + R(s)

where y are the frames as recorded, D is the deviance of shot noise plus read noise, and R is the `prior`. The weight w
is 0 where a pixel is missing or held out, and where it is saturated and m lies above it. Elsewhere it is 1.

This is penalised maximum likelihood. `solver` minimises it by block coordinate descent: a scaled gradient method with
Nesterov's momentum and ordered subsets for s, a scan's pattern and b, and Gauss-Newton steps for the few numbers of
the pupil, the drift, the exposures and the waves. Speckle has another likelihood, in `illumination.speckle`.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from ..arrays import Array
from ..backends.forward import GROUP, LABELS, Model, Recording, in_groups
from .parameters import CLIPPED, MISSING, Gaps
from .tile import FitTile

#: The pixels' random labels repeat after this many, so that a large tile's are soon made.
LABEL_PERIOD = 256
#: Frames that are in memory at once.
RUN = 8

#: Gives one part of c_l, on the data grid, for some frames.
FrameBackground = Callable[[np.ndarray], Array]


def _labels(tile: FitTile) -> Array:
    """Each recorded pixel's label, which says in which frames it can be held out."""
    grids = tile.grids
    labels = np.random.default_rng(0).integers(1, LABELS + 1, np.minimum(grids.recorded, LABEL_PERIOD))
    rows, columns = places = [np.full(n, -1) for n in grids.data]
    for place, inside, recorded in zip(places, grids.inside, grids.recorded, strict=True):
        place[inside] = np.arange(recorded) % LABEL_PERIOD
    return tile.backend.gather(tile.backend.constant(labels.astype(float)), rows, columns)


class DataTerm:
    """The objective's sum over one tile's frames. The recorded frames are never changed.

    The operator's kernels know neither c nor the gaps. So they are given the complete data of expectation-maximisation:
    y - c, with the model's own value wherever w is 0. That copy is always made anew from the recorded frames.

    Attributes:
        dark: the part of a pixel's variance that does not follow the model.
        holds_out: whether a sixteenth of each frame's pixels is kept from the fit, to judge it by.
    """

    def __init__(self, tile: FitTile, frames: Array, gaps: Gaps | None, extra_variance: Array = 0.0) -> None:
        self._tile, self._frames, self._gaps, self._labels = tile, frames, gaps or {}, _labels(tile)
        self._backgrounds: dict[str, FrameBackground] = {}
        self._uploaded_gaps: dict[int, Array] = {}
        self.dark, self.holds_out = tile.backend.zeros(tile.grids.data) + (tile.dark + extra_variance), False
        recording = Recording(tile.on_data_grid(frames), self._labels, self.dark, tile.camera.gain)
        self.operator = tile.backend.operator(tile.grids, recording)

    def _less_background(self, which: np.ndarray) -> Array:
        """y - c."""
        frames = self._tile.on_data_grid(self._frames.take(self._tile.backend.constant(which), 0))
        for background in self._backgrounds.values():
            frames -= background(which)
        return frames

    def _kinds(self, frame: int) -> Array:
        if frame not in self._uploaded_gaps:
            self._uploaded_gaps[frame] = self._tile.backend.upload(self._gaps[frame])
        return self._uploaded_gaps[frame]

    def _complete(self, model: Model, which: np.ndarray) -> None:
        """For a run of neighbouring frames."""
        frames, xp, inside = self._less_background(which), self._tile.xp, self._tile.grids.inside
        if with_gaps := [index for index, frame in enumerate(which.tolist()) if frame in self._gaps]:
            expected = self.operator.predict(model, which)
            for index in with_gaps:
                own, kinds = frames[index][inside], self._kinds(int(which[index]))
                miss = expected[index][inside] - own
                own += miss * (kinds == MISSING) + xp.maximum(miss, 0) * (kinds == CLIPPED)
        self.operator.load(int(which[0]), frames)

    def runs(self) -> list[np.ndarray]:
        """All frames, a few at a time."""
        count, run = self._tile.count, self._tile.run(RUN)
        return [np.arange(first, min(first + run, count)) for first in range(0, count, run)]

    def fill_gaps(self, model: Model) -> None:
        """The expectation step."""
        groups = np.unique(np.array(list(self._gaps), int) // GROUP)
        for neighbours in np.split(groups, np.flatnonzero(np.diff(groups) > 1) + 1):
            for first in range(0, len(neighbours), RUN):
                self._complete(model, in_groups(neighbours[first : first + RUN], self._tile.count))

    def set_background(self, name: str, background: FrameBackground, model: Model) -> None:
        """Put a new estimate in the place of the part of c that has this name."""
        self._backgrounds[name] = background
        self._tile.backend.each(lambda which: self._complete(model, which), self.runs())

    def fitted_residual(self, model: Model, which: np.ndarray) -> Array:
        """y - m for the steps on c, which must not see the pixels that are held out."""
        residual = self.operator.frames(which)
        residual -= self.operator.predict(model, which)
        if self.holds_out:
            residual *= self._labels != self._tile.backend.constant(which[:, None, None] % LABELS + 1.0)
            residual *= LABELS / (LABELS - 1)
        return residual

    def residual(self, expected: Array, which: np.ndarray) -> Array:
        """y - m as it is reported, given m - c. It is 0 in the gaps."""
        residual = self._less_background(which) - expected
        for index, frame in enumerate(which.tolist()):
            if frame in self._gaps:
                residual[index][self._tile.grids.inside] *= self._kinds(frame) == 0
        return residual

    def coverage(self, which: np.ndarray) -> Array:
        """At each pixel, the share of these frames that have data there."""
        gaps = [self._gaps[frame] != 0 for frame in which.tolist() if frame in self._gaps]
        if not gaps:
            return self._tile.inside
        share = self._tile.inside.copy()
        share[self._tile.grids.inside] -= self._tile.backend.upload(np.sum(gaps, 0) / len(which))
        return share
