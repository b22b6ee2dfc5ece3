"""The model's backgrounds b and c: haze from out of focus, which is smooth and does not follow the pattern."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from ...arrays import Array
from ...backends.forward import Model, Sums
from ...planning.tiles import rise
from ...tiling.nodes import UNDER_A_BELL
from .. import tuning
from ..tile import FitTile
from .base import Fit, Pace, Term
from .lighting import Lighting


def _stepped(xp: Any, values: Array, pull: Array, length: float, curvature: Array, light: Array) -> Array:
    """It takes its own share of the light's step, as the specimen does."""
    return xp.maximum(values + xp.minimum(xp.maximum(values / light, 0.1), 1) * length * pull / curvature, 0)


class Background(Term):
    name = "haze"

    def __init__(self, tile: FitTile, in_focus: float, restless: bool, lighting: Lighting) -> None:
        self._tile, self.in_focus, self.restless, self._lighting = tile, in_focus, restless, lighting
        self._nodes = tile.nodes(tile.grids.data, tuning.HAZE_SPACING)
        self._area = self._nodes.gather(tile.inside) + 1e-3
        self.image: Array = None
        self._of_each_frame: Array = 0.0

    def parts(self) -> dict[str, Any]:
        return {"background": self.image}

    def learnt(self) -> dict[str, Any]:
        return {"in_focus": self.in_focus, "restless": self.restless}

    def trade_offs(self, model: Model) -> list[dict[str, Array]]:
        return [] if self.image is None else [{"background": 1.1 * self.image}]

    def _set(self, values: Array) -> None:
        self._values, self.in_use = self._tile.xp.maximum(values, 0), self.in_focus < tuning.IN_FOCUS
        self.image = self._nodes.spread(self._values)

    def begin(self, in_focus: float) -> None:
        """From nothing."""
        self.in_focus = in_focus
        self._set(0 * self._area)

    def add(self, image: Array) -> None:
        self._set(self._values + self._nodes.gather(image * self._tile.inside) / self._area)

    def look_for(self, seen: Array) -> float:
        """`seen` is what is in focus as the camera would show it, with all of the mean's light. Returns its share."""
        tile, inside, before = self._tile, self._tile.inside, self.in_focus
        ours, theirs = ((each - self._nodes.mean(each, inside)) * inside for each in (seen, tile.mean))
        figures = tile.xp.stack([(ours * theirs).sum(), (ours * ours).sum(), (theirs * theirs).sum()])
        both, own, other = tile.backend.download(figures).tolist()
        # The less structure the two have in common, the more it rests on what was known before.
        trust = float(rise(np.array(both / (math.sqrt(own * other) + 1e-30) - 0.4) / 0.35))
        share = before + trust * (min(max(both / (own + 1e-30), 0.05), 1) - before)
        if min(before, share) >= tuning.IN_FOCUS:
            return 1.0
        self.in_focus = min(share, np.nextafter(tuning.IN_FOCUS, 0))
        self._set(self._nodes.gather((tile.mean - share * seen) * inside) / self._area)
        return share

    @functools.cached_property
    def _curvature_and_light(self) -> tuple[Array, Array]:
        tile, nodes = self._tile, self._nodes
        curvature = nodes.gather(tile.count * tile.inside / tile.variance())
        return curvature + 0.01 * curvature.mean(), tile.xp.maximum(nodes.gather(tile.mean) / self._area, 1e-6)

    def step(self, sums: Sums, pace: Pace) -> None:
        if self.image is not None:
            move = self._nodes.gather(sums.background), tuning.HAZE_STEP * pace.scale
            self._set(self._tile.backend.pointwise(_stepped, self._values, *move, *self._curvature_and_light))

    def way_back(self) -> Callable[[], None]:
        return super().way_back() if self.image is None else functools.partial(self._set, self._values)

    def prepare(self, fit: Fit, done: int) -> None:
        """Haze is not quite steady, and a slow change of it would pass for a grid in the specimen, at one of the
        light's frequencies. So each frame has a smooth background of its own, which takes a Newton step here.
        """
        if self.image is None or done not in self._lighting.haze_rounds:
            return
        tile, model = self._tile, fit.model
        nodes, weight = tile.nodes(tile.grids.data, self._lighting.restless), tile.inside / tile.variance()
        total = nodes.gather(weight)
        sums = tile.backend.map(
            lambda run: nodes.gather(fit.data.fitted_residual(model, run) * weight), fit.data.runs()
        )
        step = tile.xp.concatenate(list(sums))
        step = (step - step.mean(0)) / (total + 1e-3 * total.mean())
        if done and not (self.restless or self.in_use):
            self.restless = float((step * step * total).mean()) > tuning.RESTLESS * UNDER_A_BELL * min(fit.misfit, 1)
        self._of_each_frame = values = self._of_each_frame + step
        fit.data.set_background(self.name, lambda run: nodes.spread(values.take(tile.backend.constant(run), 0)), model)
