"""The calibration region: the tile on which the light is recognised, and all that tiles share is fitted."""

from __future__ import annotations

import dataclasses
import functools
import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..backends import fourier
from ..dataflow.context import Context
from ..dataflow.meter import Part
from ..methods.common import Outcome
from ..optics import pupil
from ..planning import fit_tiles
from ..planning.tiles import Tile
from ..preprocess.spectra import mean_power
from .field import REGION_STEPS, TILE_STEPS, Field, TileFrames
from .parameters import Parameters
from .subsets import even_subsets
from .tile import FitTile

#: So many frames are looked at to tell whether the light is modulated at all.
MODULATED_FRAMES = 16
#: A search needs less memory than a fit, so it takes a field whole up to `SEARCHED_WHOLE` times the longest tile. Of a
#: larger one it takes `SEARCHED_PART` times that, which fixes a wave to a twentieth of a period across a tile.
SEARCHED_WHOLE, SEARCHED_PART = 1.2, 0.75


@dataclass(frozen=True)
class CalibrationRegion:
    """
    Attributes:
        parameters: from which every light's fit starts.
        share: of the whole work. It is 1 if the region is the whole field.
    """

    field: Field
    recorded: TileFrames
    tile: FitTile
    parameters: Parameters
    share: float

    @staticmethod
    def of(field: Field) -> CalibrationRegion:
        context, count, damage = field.context, field.stack.count, field.context.damage
        bounds = field.most_structured(*fit_tiles.region_size(field.stack.shape, count, context.optics))
        area, whole = bounds[0].length * bounds[1].length, math.prod(field.stack.shape)
        share = 1.0 if area == whole else area / (area + whole * TILE_STEPS / REGION_STEPS)
        recorded = dataclasses.replace(field.load([bounds])[0], part=Part(field.meter, share, REGION_STEPS))
        parameters = Parameters(
            shifts=np.zeros((count, 2)),
            gains=np.ones(count),
            drifts=np.zeros((count, 2)),
            pupil=pupil.IDEAL,
            subsets=even_subsets(context.backend, recorded.frames),
            regularizers=dataclasses.replace(context.settings.regularizers, beta=field.widefield.beta),
            jump=damage.jump and int(np.searchsorted(damage.kept, damage.jump)),
        )
        return CalibrationRegion(field, recorded, field.tile(recorded), parameters, share)

    @property
    def context(self) -> Context:
        return self.field.context

    @property
    def is_whole(self) -> bool:
        return self.share == 1

    def wider(self) -> Tile:
        """A larger part of the field, for a search that the region is too small for."""
        shape = self.field.stack.shape
        longest = min(self.context.plan.longest_tile, fit_tiles.LONGEST) / self.context.optics.detection_cutoff
        side = int(longest * (SEARCHED_PART if max(shape) > SEARCHED_WHOLE * longest else SEARCHED_WHOLE))
        return self.field.most_structured(*(min(side, n) for n in shape))

    def starting_from(self, **changes: Any) -> CalibrationRegion:
        """With other parameters, and so with an initial estimate of its own."""
        return dataclasses.replace(self, parameters=dataclasses.replace(self.parameters, **changes))

    def holding(self, aperture: float, light: float) -> CalibrationRegion:
        """With grids that are fine enough for optics and light that exceed the stated ones. See `Field.tile`."""
        stated = self.context.optics.illumination_cutoff
        if aperture <= 1 and light <= stated:
            return self
        return dataclasses.replace(self, tile=self.field.tile(self.recorded, max(aperture, 1), max(light, stated)))

    @functools.cached_property
    def estimate(self) -> Outcome | None:
        """It is made when a light first asks for it, since waves do without."""
        return self.field.estimate(self.recorded, self.tile, self.parameters, self.recorded.known is None)

    def informed(self, parameters: Parameters) -> Parameters:
        """With what the initial estimate has shown."""
        if (estimate := self.estimate) is None or estimate.statistics is None:
            return parameters
        lattice = None if estimate.statistics.lattice is None else estimate.statistics.lattice / self.tile.grids.binning
        return dataclasses.replace(parameters, regularizers=estimate.regularizers, lattice=lattice)

    def modulation(self) -> float:
        """The power of the frames' changes in the microscope's band over the noise's, less 1, without flicker."""
        backend, frames, camera, grids = self.context.backend, self.recorded.frames, self.field.camera, self.tile.grids
        some, mean = (each / camera.level for each in backend.fetch(frames[:MODULATED_FRAMES], frames.mean(0)))
        changes = some - mean * ((some * mean).sum((1, 2), keepdims=True) / ((mean * mean).sum() + 1e-30))
        changes /= np.sqrt(camera.dark + camera.gain * mean.clip(0))
        power = mean_power(backend.host.rfft2(changes - changes.mean(0)))
        frequency = fourier.radial_frequency(backend.host, mean.shape, mean.shape) * grids.unit / grids.binning
        inside, beyond = (frequency > 0.05) & (frequency < 0.5), frequency > min(1.0, 0.85 * frequency.max())
        return float(power[inside].mean() / (power[beyond].mean() + 1e-30) - 1) if inside.any() else 0.0
