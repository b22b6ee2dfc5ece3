"""Light as plane waves over a whole field: fringes, or the harmonics of a scanned lattice.

    light_l(r) = 1 + sum_k modulation_k Re(phasor_lk envelope_k(r) exp(2 pi i k.r))

Places count in camera pixels from the field's corner.
"""

from __future__ import annotations

import dataclasses
from dataclasses import dataclass

import numpy as np

from ..calibration import Illumination
from ..joint.illumination.waves.sets import FEWEST_PHASES
from .unmixing import separable


@dataclass(frozen=True, eq=False)
class Exposure:
    """What changes from stack to stack.

    Attributes:
        gains: each frame's brightness, about 1.
        phasors: (frames, waves), of size 1, or 0 where a frame lacks a wave.
        shifts: of the pattern in each frame, from where the calibration has it.
    """

    gains: np.ndarray
    phasors: np.ndarray
    shifts: np.ndarray


@dataclass(frozen=True, eq=False)
class PlaneWaves:
    """
    Attributes:
        waves: (count, 2), in cycles per camera pixel.
        phasors: as in `Exposure`. Only their steps from frame to frame are taken to last.
        others, other_waves: the amplitudes, (frames, count), of further waves whose bands the frames cannot separate.
        envelopes: (count, y, x), complex, at the centres of square cells of `cell` pixels.
        gains: the frames' usual brightness, by which the bands are weighed.
    """

    waves: np.ndarray
    modulation: np.ndarray
    phasors: np.ndarray
    others: np.ndarray
    other_waves: np.ndarray
    envelopes: np.ndarray
    cell: float = 1.0
    gains: np.ndarray | None = None

    @staticmethod
    def of(light: Illumination, kept: np.ndarray) -> PlaneWaves | None:
        """The waves that these frames separate, or None if the calibration lacks their phases."""
        if not light.phases:
            return None
        phases = np.array(light.phases, float)[kept]
        phasors, modulation = np.nan_to_num(np.exp(1j * phases)), np.array(light.modulation)
        # A whole angle may show no fringes. Fewer frames without a phase were left out of the calibration.
        if 0 < (~phasors.any(1)).sum() < FEWEST_PHASES or not (own := separable(phasors * modulation)).any():
            return None
        waves = np.array(light.waves)
        others, flat = (phasors * modulation)[:, ~own], np.ones((own.sum(), 1, 1), complex)
        return PlaneWaves(waves[own], modulation[own], phasors[:, own], others, waves[~own], flat)

    @property
    def finest(self) -> float:
        return float(np.hypot(*self.waves.T).max())

    @property
    def coarsest(self) -> float:
        return float(np.hypot(*self.waves.T).min())

    @property
    def contrast(self) -> float:
        return float((abs(self.phasors * self.modulation) ** 2).sum(1).mean() / 2)

    def rolled(self, frames: int) -> PlaneWaves:
        """For a stack that starts so many frames further on in the cycle."""
        gains = None if self.gains is None else np.roll(self.gains, -frames)
        return dataclasses.replace(
            self, gains=gains, phasors=np.roll(self.phasors, -frames, 0), others=np.roll(self.others, -frames, 0)
        )

    def exposed(self, gains: np.ndarray, shifts: np.ndarray) -> Exposure:
        return Exposure(gains, self.phasors * np.exp(-2j * np.pi * shifts @ self.waves.T), shifts)

    def between_cells(self, places: np.ndarray, axis: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """For linear interpolation along an axis: the cells before and after each place, and the latter's share."""
        last = self.envelopes.shape[1 + axis] - 1
        at = ((places + 0.5) / self.cell - 0.5).clip(0, last)
        before = np.minimum(at.astype(int), max(last - 1, 0))
        return before, np.minimum(before + 1, last), at - before

    def carriers(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """(count, y, x): each wave under its envelope, at these places."""
        values = self.envelopes.astype(np.complex64)
        for axis, places in ((1, columns), (0, rows)):
            before, after, share = self.between_cells(places, axis)
            turns = np.exp(2j * np.pi * np.outer(self.waves[:, axis], places))
            first, second = (
                np.expand_dims((turns * each).astype(np.complex64), 2 - axis) for each in (1 - share, share)
            )
            values = values.take(before, 1 + axis) * first + values.take(after, 1 + axis) * second
        return values
