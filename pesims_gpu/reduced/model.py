"""The reduced solver's model: what one stack shows beyond its calibration, which the stacks after it can use."""

from __future__ import annotations

import dataclasses
from dataclasses import dataclass

import numpy as np

from ..backends.base import Backend
from ..joint.parameters import NoiseModel
from ..optics import Optics
from ..planning.tiles import Tile
from . import brightness, tracking
from .framewise import Framewise, ScanPattern
from .separation import Separator
from .tile import ReducedTile, Reducer, Weights
from .unmixing import sets_of
from .waves import Exposure, PlaneWaves

#: The envelopes were measured where the specimen was. They serve while the blocks' light correlates with that by this.
SAME_SCENE = 0.9
#: The weights serve while the light is within this factor of what it was.
SAME_LIGHT = 4.0
#: The patch must fix the phases to the reciprocal of this, in radians, and keep `KEPT` of the significance that it had.
LEAST_SIGNIFICANCE, KEPT = 8.0, 0.5
#: In radians: by how much a wave's phase may have turned between the patch and the far side of the field.
MOST_TURN = 0.5


@dataclass(frozen=True, eq=False)
class ReducedModel:
    """It holds a few small arrays, and can be sent to a worker.

    Attributes:
        optics, pupil: that the tiles work under, and the terms of `optics.pupil`.
        haze: the share of the light that does not follow the pattern.
        scene: the mean of each block of the frames, in counts.
        patch, significance: on which the phases are tracked, if any shows them well enough, and how well it did.
        rest: the shifts that the patch showed then, which are its own errors.
    """

    optics: Optics
    pupil: np.ndarray
    light: PlaneWaves | ScanPattern
    weights: Weights
    haze: float
    scene: np.ndarray
    patch: tracking.Patch | None = None
    significance: float = 0.0
    rest: np.ndarray | None = None

    @property
    def patch_bounds(self) -> Tile | None:
        return None if self.patch is None else self.patch.bounds

    def rolled(self, frames: int) -> ReducedModel:
        """For a stack that starts so many frames further on in the cycle."""
        rest = None if self.rest is None else np.roll(self.rest, -frames, 0)
        return dataclasses.replace(self, light=self.light.rolled(frames), rest=rest)

    def reducer(self, backend: Backend, bounds: Tile, like: Reducer | None = None) -> Reducer:
        """`like` is that of a tile of the same size, whose tables it shares."""
        tile = (
            like.tile.moved_to(bounds)
            if like
            else ReducedTile(backend, self.optics, bounds, self.pupil, self.light.finest)
        )
        if isinstance(self.light, PlaneWaves):
            return Separator(tile, self.light, self.weights, like if isinstance(like, Separator) else None)
        return Framewise(tile, self.light, self.weights, like if isinstance(like, Framewise) else None)

    def is_as_bright(self, scene: np.ndarray) -> bool:
        return bool(self.scene.mean() / SAME_LIGHT < scene.mean() < self.scene.mean() * SAME_LIGHT)

    def follow(
        self, host: Backend, blocks: np.ndarray, frames: np.ndarray | None, camera: NoiseModel
    ) -> Exposure | None:
        """Another stack's phases and brightness, from its block statistics. None if it needs a model of its own."""
        light, scene = self.light, blocks.mean(0)
        if scene.shape != self.scene.shape or len(blocks) != len(light.phasors) or not self.is_as_bright(scene):
            return None
        # An even scene has no contrast to correlate, so a part of the light itself counts too.
        now, then = (each - 0.8 * each.mean() for each in (scene, self.scene))
        if not np.vdot(now, then) > SAME_SCENE * np.linalg.norm(now) * np.linalg.norm(then):
            return None
        gains = brightness.gains_of(blocks, sets_of(light.phasors))
        if isinstance(light, ScanPattern):
            return Exposure(gains, light.phasors, 0 * light.shifts)
        if self.patch is None or frames is None:
            return None
        found = tracking.track(host, self.patch, frames, gains, light, camera)
        is_sure = found.significance > max(LEAST_SIGNIFICANCE, KEPT * self.significance)
        if not is_sure or found.slope * self.patch.reach > MOST_TURN:
            return None
        return light.exposed(gains, found.shifts - (0 if self.rest is None else self.rest))
