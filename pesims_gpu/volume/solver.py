"""The positive volume that explains some views of it, by Douglas-Rachford splitting.

    minimise  sum_views weight (image - filter * s - smooth)^2 / 2  +  roughness(s)  +  s^2 / (its own local mean)

Each view is split off with its weights, which are 0 in the margin, and so is positivity. What is left is diagonal in
the three-dimensional spectrum, and is solved outright, so a few tens of steps are enough. Volumes are in a unit in
which the specimen's detail has a power of 1, and the constants were chosen by trial on simulated series.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.linalg

from ..arrays import Array
from .box import Box

#: The weights of the roughness, and of the last term, which lets structure grow only where there is some.
ROUGHNESS, SPARSITY = 0.5, 3.0
#: The weight of the positive twin, and the factor by which each step overshoots.
PULL, RELAXATION = 40.0, 1.7
#: The local mean is first taken at this step, and then at every so many.
ADAPTING = 7, 3
#: The brightness is corrected at nodes so many PSF widths apart, and raised by at most `MOST_RAISING` of itself.
NEIGHBOURHOOD, MOST_RAISING = 2.0, 1.5
#: That rests on the frequencies below `SMOOTH` cutoffs, and is not believed below a chi squared of `DOUBT`.
SMOOTH, DOUBT = 0.15, 3.0
#: This share of a shortfall may be the error of the PSF's far skirt, which a box cuts off.
PSF_ERROR = 0.03


@dataclass(frozen=True)
class View:
    """
    Attributes:
        image: a volume of the box.
        trust: likewise, each sample's share of `weight`, the reciprocal of a usual sample's variance.
        filter: from `Box.filter`.
        smooth: at each lateral frequency, the power of a background that the view may hold, over its noise's.
    """

    image: Array
    trust: Array
    weight: float
    filter: Array
    smooth: np.ndarray


def _reflected(xp: Any, state: Array, image: Array, share: Array) -> Array:
    return state + 2 * share * (image - state)


def _advanced(xp: Any, state: Array, solved: Array, reflected: Array) -> Array:
    return state + RELAXATION * (solved - 0.5 * (reflected + state))


def _mirrored(xp: Any, state: Array, kept: Array) -> Array:
    return 2 * kept * xp.maximum(state, 0) - state


def _gathered(xp: Any, total: Array, spectrum: Array, back: Array, before: float, after: Array) -> Array:
    return (total * before + spectrum * back) * after


def _followed(xp: Any, spectrum: Array, solved: Array, filter: Array, followed: Array) -> Array:
    return spectrum + (filter * solved - spectrum) * followed


class _Split:
    def __init__(self, box: Box, view: View, state: Array) -> None:
        self.view, self.state, self.share = view, state, view.trust / (view.trust + 1)
        self.followed = box.backend.upload(1 / (1 + view.smooth))
        self.back = view.filter.conj() * (self.followed * view.weight)


class Solver:
    """Views may be added on the way."""

    def __init__(self, box: Box, axial_cutoff: float) -> None:
        self._box, self._state, self._done = box, box.backend.zeros(box.shape), 0
        self._splits: list[_Split] = []
        self._kept = self._state + 1
        axial = box.backend.upload((box.axial[:, None, None] / (2 * axial_cutoff)) ** 2)
        self._curvature = PULL + ROUGHNESS * (box.backend.upload(box.frequency**2) + axial)

    @property
    def specimen(self) -> Array:
        return self._box.xp.maximum(self._state, 0) * self._kept

    @property
    def debiased(self) -> Array:
        """The specimen with its light whole. The last term dims whatever is not far above the noise.

        So the shape is kept, and the brightness of each neighbourhood is fitted anew to the first view, by least
        squares.
        """
        box, split, specimen = self._box, self._splits[0], self.specimen
        seen = self.seen(split.view.filter)
        is_recorded = split.view.trust > 0
        nodes = box.nodes(box.grids.fine, NEIGHBOURHOOD)
        # Only the smooth part counts, where an image that is too blurred has the right light all the same.
        back = split.back * box.backend.upload(np.exp(-((box.frequency / SMOOTH) ** 2)))
        sums = (
            nodes.gather(specimen * box.volume(box.spectrum(each * is_recorded) * back))
            for each in (split.view.image - seen, seen)
        )
        along = box.backend.upload(np.exp(-0.5 * (scipy.linalg.circulant(box.depths) / box.reach) ** 2))
        pull, sureness = ((along @ each.reshape(len(along), -1)).reshape(each.shape) for each in sums)
        weight = box.xp.maximum(sureness, 0) + DOUBT  # so that an empty node does not raise the object beside it
        raising = (pull / weight - PSF_ERROR).clip(0, MOST_RAISING)
        return specimen * (1 + nodes.spread(raising * weight) / nodes.spread(weight))

    def seen(self, filter: Array) -> Array:
        return self._box.volume(self._box.spectrum(self.specimen) * filter)

    def add(self, view: View) -> None:
        start = self._box.xp.where(view.trust > 0, view.image, self.seen(view.filter)) if self._done else view.image
        self._splits.append(split := _Split(self._box, view, start))
        self._curvature = self._curvature + (split.back * view.filter).real

    def _adapt(self) -> None:
        xp, local = self._box.xp, self.specimen
        for axis in (0, 1, 1, 2, 2):
            beside = xp.roll(local, 1, axis) + xp.roll(local, -1, axis)
            local = local + beside * (0.5 if axis else 0.25)
        local = local * (1 / 24) + 0.002
        self._kept = local / (local + SPARSITY / PULL)

    def advance(self, steps: int) -> None:
        box, splits, inverse = self._box, self._splits, 1 / self._curvature
        for _ in range(steps):
            self._done += 1
            box.part.step()
            if self._done >= ADAPTING[0] and (self._done - ADAPTING[0]) % ADAPTING[1] == 0:
                self._adapt()
            mirrored = box.each(_mirrored, self._state, self._kept)
            reflected = [box.each(_reflected, each.state, each.view.image, each.share) for each in splits]
            spectra, solved = list(map(box.spectrum, reflected)), box.spectrum(mirrored)
            for split, spectrum in zip(splits, spectra, strict=True):
                factors = PULL if split is splits[0] else 1.0, inverse if split is splits[-1] else 1.0
                solved = box.backend.pointwise(_gathered, solved, spectrum, split.back, *factors)
            self._state = box.each(_advanced, self._state, box.volume(solved), mirrored)
            for split, spectrum, image in zip(splits, spectra, reflected, strict=True):
                moved = box.backend.pointwise(_followed, spectrum, solved, split.view.filter, split.followed)
                split.state = box.each(_advanced, split.state, box.volume(moved), image)
