"""The specimen: a positive image, smoothed where the data are weak.

    minimise  deviance(frames, model) / 2 + lambda(r) |grad sqrt(specimen)|^2 / 2

The smoothing has no setting. Where the estimate is rough the specimen evidently is, so lambda is a constant over the
local mean of that very term (MacKay's rule). Against it stands the camera's noise, so dim light is smoothed more.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from ...arrays import Array
from ...backends import fourier
from ...backends.forward import Model, Sums
from .. import pupil, tuning
from ..ground import Ground
from ..microscope import Microscope
from ..positive import Positive
from .base import Pace, Term
from .optics import sharpenings


def smear(microscope: Microscope, allowed: Array, unit: float) -> float:
    """In PSF widths: below this scale, a fit under the stated optics and an `allowed` drift is wrong."""
    travel = float(np.hypot(*np.ptp(microscope.drifts - allowed, axis=0))) / unit
    return math.hypot(tuning.DRIFT_SMEAR * travel, tuning.OPTICS_SMEAR * pupil.softening(microscope.pupil))


def loosened(ground: Ground, image: Array, sigma: float) -> Array:
    """Without its detail below `sigma` PSF widths, and free to grow everywhere."""
    image = ground.xp.maximum(ground.smoothed(image, sigma) if sigma else image, 0)
    return image + tuning.FLOOR * ground.local.mean(image, ground.seen)


def starting_image(ground: Ground, image: Array, microscope: Microscope, allowed: Array) -> Array:
    """From an estimate that `smear` describes, on any scale. Its mean is 1."""
    image = loosened(ground, image, smear(microscope, allowed, ground.grids.unit))
    image += 2e-3 * image.mean() + 1e-20
    return image / image.mean()


def _on_a_parabola(xp: Any, image: Array, before: Array, after: Array, move: Array, steps: int) -> Array:
    part = move / steps
    return image + part / 2 * (before - after + part * (before + after - 2 * image))


def displaced(ground: Ground, image: Array, move: Array) -> Array:
    """image(r - move), by parabolas through three samples, in steps of at most one."""
    backend, steps = ground.backend, math.ceil(float(abs(move).max()) + 1e-9)
    for axis in (0, 1) * steps:
        before, after = (fourier.rolled(backend, image, axis, step) for step in (1, -1))
        image = backend.pointwise(_on_a_parabola, image, before, after, move[axis], steps)
    return image


def _roughness(xp: Any, root: Array, above: Array, left: Array) -> Array:
    """Even a featureless specimen is allowed to change by a tenth over a PSF width."""
    return xp.square(above - root) + xp.square(left - root) + 6e-4 * root * root


def _balanced(xp: Any, roughness: Array, pull: Array, factor: float, evidence: float) -> Array:
    least = weight = evidence / roughness
    for _ in range(3):
        weight = least * xp.log(1.5 + factor * pull / weight)
    return weight


def smoothing_weight(ground: Ground, root: Array, curvature: Array, factor: float, evidence: float) -> Array:
    """Lambda at the nodes of local means. `factor` times `curvature` is the data's, along the root.

    The data determine more of the samples the further they outweigh the smoothing, so it solves for both.
    """
    backend = ground.backend
    squares = backend.pointwise(_roughness, root, *(fourier.rolled(backend, root, axis, 1) for axis in (0, 1)))
    roughness, pull = (ground.local.means(each, ground.seen) for each in (squares, curvature))
    return backend.pointwise(_balanced, roughness, pull, factor, evidence)


def _stiffness(xp: Any, boost: Array, slack: Array, curvature: Array, factor: float) -> Array:
    return (boost + 1) * factor / (slack * curvature)


class Specimen(Term):
    def __init__(self, ground: Ground, image: Array) -> None:
        self._ground, self._positive = ground, Positive(ground.backend, image)

    @property
    def root(self) -> Array:
        return self._positive.root

    @property
    def image(self) -> Array:
        return self._positive.image

    def parts(self) -> dict[str, Any]:
        return {"specimen": self.image}

    def trade_offs(self, model: Model) -> list[dict[str, Array]]:
        sharper = sharpenings(self._ground, self.image, self._ground.grids.extent)
        return [{"specimen": each} for each in (1.1 * self.image, *sharper)]

    def restart(self, image: Array) -> None:
        self._positive = Positive(self._ground.backend, image)

    def replace(self, image: Array) -> None:
        """It keeps its momentum."""
        self._positive.scale(image / self.image)

    def displace(self, move: Array) -> None:
        """By (2, y, x) samples. It loses its momentum."""
        self.restart(displaced(self._ground, self.root, move) ** 2 + 1e-12)

    def measure_curvature(self, subsets: list[tuple[Sums, float]], restraint: float) -> None:
        most = functools.reduce(self._ground.xp.maximum, (sums.specimen * scale for sums, scale in subsets))
        most = self._ground.xp.maximum(most, 0)
        self._curvature = most + (0.02 * most.mean() + 1e-20)

    def measure_smoothing(self, contrast: float, misfit: float, restraint: float, wariness: float) -> None:
        ground, nodes = self._ground, self._ground.local
        # Light of low contrast needs more boost. But while the model's own errors show, it would only amplify them.
        more = min(tuning.BOOST / (contrast + 1e-6), tuning.MOST_BOOST - tuning.BOOST)
        boost = tuning.BOOST + min(more, 2) + max(more - 2, 0) / max(misfit, 1) ** 2
        self._boost = max(restraint * boost - 1, 0) * ground.seen

        samples = math.prod(ground.grids.data) / math.prod(ground.grids.fine)
        modulated = 2 * samples * contrast / (1 + contrast)
        slack = nodes.spread(
            1 / smoothing_weight(ground, self.root, self._curvature, modulated, tuning.EVIDENCE * wariness)
        )
        factor = 2 * tuning.SPECIMEN_STEP / samples
        self._stiffness = ground.backend.pointwise(_stiffness, self._boost, slack, self._curvature, factor)

    def step(self, sums: Sums, pace: Pace) -> None:
        length = tuning.SPECIMEN_STEP * pace.scale
        self._positive.step(sums.specimen, self._curvature, length, pace.momentum, self._boost, self._stiffness)

    def way_back(self) -> Callable[[], None]:
        return self._positive.way_back()

    def settle(self) -> None:
        self._positive.settle()
