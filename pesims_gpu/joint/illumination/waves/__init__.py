"""Light that is a few plane waves: the fringes and lattices of ordinary SIM, and scanned lines.

`preprocess.wave_search` finds them, `sets` says which frames hold which, `overlap` measures their depth and the OTF
from their `bands`, `lighting` fits their phases, and `soundness` judges them.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from ....calibration import Illumination, stored_phases
from ....dataflow.damage import Damage
from ....errors import BackendError
from ....planning import budget
from ....planning.fit_tiles import binned
from ....preprocess.wave_search import FEWEST_SPOTS, are_sums, find_waves, third_angle
from ....result import DataWarning
from ... import tuning
from ...field import TileFrames
from ...region import CalibrationRegion
from ...terms.lighting import Lighting
from ...tile import FitTile
from ..base import Rejection
from ..explicit import Explicit
from . import overlap, soundness
from .lighting import WaveLighting
from .sets import directions

#: Waves are sought in at most this many frames. With more, a scan is the likelier light.
SEARCHED_FRAMES = 32
#: Three beams at three angles make this many waves. Among so few, one that is missed can make fringes pass for spots.
FRINGES = 6
#: The optics are measured from the bands' overlap only on a view that has data in all but this share.
MOST_BLANK = 0.1
#: To the checks, each angle's own beam looks like another specimen, or like a rolling shutter's bands.
OF_BEAMS = ("mixed-specimens", "bad-frames")


def _some_frames(region: CalibrationRegion, recorded: TileFrames) -> tuple[np.ndarray, np.ndarray]:
    """On the host, with the mean of all."""
    backend, some = region.context.backend, np.linspace(0, region.tile.count - 1, SEARCHED_FRAMES).round().astype(int)
    frames, mean = backend.fetch(recorded.frames.take(backend.upload(np.unique(some)), 0), recorded.frames.mean(0))
    return frames, mean


def _search(region: CalibrationRegion, frames: np.ndarray, mean: np.ndarray, may_be_spots: bool) -> np.ndarray | None:
    """The waves in cycles per binned pixel, or None if they are those of a lattice of spots."""
    optics = binned(region.context.optics)

    def are_spots(waves: np.ndarray) -> bool:
        return may_be_spots and _are_spots(waves, region.tile.count)

    waves = find_waves(
        region.context.backend.host,
        frames,
        mean,
        optics.detection_cutoff,
        optics.illumination_cutoff,
        suffice=lambda some: len(some) > FRINGES and are_spots(some),
    )
    return None if are_spots(waves) else waves


def _are_spots(waves: np.ndarray, count: int) -> bool:
    """Fringes and lines have waves of one period and their multiples. Spots have sums in directions of their own."""
    if count < FEWEST_SPOTS or not len(waves):
        return False
    lengths, parallel = np.hypot(*waves.T), directions(waves)
    is_first = lengths <= np.where(parallel, lengths, np.inf).min(1)
    return bool((is_first & are_sums(waves) & (lengths > 1.2 * lengths.min())).any())


def _measured(
    region: CalibrationRegion, frames: np.ndarray, waves: np.ndarray, fit_pupil: bool
) -> tuple[np.ndarray, overlap.Overlap]:
    """An angle that is too faint for the search may still show at the one place where the other two put it."""
    host, optics = region.context.backend.host, binned(region.context.optics)
    measured = overlap.measure(host, frames, waves, optics, fit_pupil)
    real = waves[measured.significance > tuning.LEAST_SIGNIFICANCE]
    if len(real) < FRINGES and len(missing := third_angle(real)):
        completed = overlap.measure(host, frames, np.r_[real, missing], optics, fit_pupil)
        if (completed.significance > tuning.LEAST_SIGNIFICANCE).sum() > len(real):
            return np.r_[real, missing], completed
    return waves, measured


def _require_room(region: CalibrationRegion) -> None:
    """The memory plan is made before the light is known, and allows for a usual number of frames under waves."""
    context, count = region.context, region.tile.count
    extra = budget.long_wave_bytes(count, region.tile.grids, np.dtype(context.backend.real).itemsize)
    needed, limit = context.plan.bytes + extra + budget.BASELINE, context.settings.memory_limit
    if extra and isinstance(limit, int) and needed > limit:
        raise BackendError(
            f"{count} frames of fringes need {needed / 1e6:,.0f} MB as one image, more than the memory limit; "
            f"raise that, or {soundness.AS_A_SERIES}"
        )


@dataclass(frozen=True)
class Waves(Explicit):
    """
    Attributes:
        waves: (count, 2), in cycles per camera pixel.
        modulation, coherence: see `overlap.Overlap`. The region's fit gives any depth that is NaN.
        held: (frames, count): which frames hold which waves, if a wider view than the region has shown that.
        amplitudes: (frames, count), complex, once the region has been fitted.
        uneven, has_beams: what that fit has found of the differences between the angles. See `WaveLighting`.
    """

    name, words = "waves", "plane waves explain"
    modelled = ("few-frames", "pattern-covariance", "low-modulation", "non-uniform-illumination")
    measured = ("drift", "optics-mismatch")
    sectioned = False

    waves: np.ndarray = dataclasses.field(kw_only=True)
    modulation: np.ndarray = dataclasses.field(kw_only=True)
    coherence: np.ndarray = dataclasses.field(kw_only=True)
    held: np.ndarray | None = None
    amplitudes: np.ndarray | None = None
    uneven: float = 0.0
    has_beams: bool = False

    @classmethod
    def precedence(cls, count: int) -> int:
        return 2 if count <= SEARCHED_FRAMES else 0

    @classmethod
    def guesses(cls, region: CalibrationRegion) -> Iterator[Self | Rejection]:
        context, field, is_short = region.context, region.field, region.tile.count < FEWEST_SPOTS
        waves: np.ndarray | None = np.empty((0, 2))
        view = region.tile.bounds
        if region.is_whole or not is_short:
            frames, mean = _some_frames(region, region.recorded)
            waves = _search(region, frames, mean, may_be_spots=context.settings.light == "auto")
        if waves is not None and not region.is_whole and (len(waves) or is_short):
            # A wider view shows fainter waves, and fixes all of them better.
            frames, mean = _some_frames(region, field.load([view := region.wider()])[0])
            waves = _search(region, frames, mean, may_be_spots=False)
        if waves is None or not len(waves):
            yield Rejection("the light is a lattice of spots" if waves is None else "no plane wave stands out")
            return
        # What was filled into a hole does not follow the light, and its edge would pass for a wider band.
        blank, place = context.damage.blank, tuple(slice(each.start, each.start + each.length) for each in view)
        is_sound = blank is None or blank[place].mean() < MOST_BLANK
        fit_pupil = context.settings.calibrate and bool(is_sound)
        waves, measured = _measured(region, frames, waves, fit_pupil)
        if not (real := measured.significance > tuning.LEAST_SIGNIFICANCE).any():
            yield Rejection("no plane wave carries the specimen's detail")
            return
        _require_room(region)
        parameters = dataclasses.replace(region.parameters, pupil=measured.pupil)
        yield cls(
            parameters,
            waves=waves[real] / region.tile.grids.binning,
            modulation=np.where(is_sound, measured.modulation, np.nan)[real],
            coherence=measured.coherence[real],
            held=None if measured.held is None or len(frames) < region.tile.count else measured.held[:, real],
        )

    @classmethod
    def resumed(cls, region: CalibrationRegion, known: Illumination) -> Iterator[Self]:
        yield cls(
            region.parameters,
            waves=np.array(known.waves),
            modulation=np.array(known.modulation),
            coherence=np.array(known.coherence),
        )

    def lighting(self, tile: FitTile, recorded: TileFrames) -> Lighting:
        return WaveLighting(
            tile,
            self.first_contrast,
            self.waves,
            self.amplitudes,
            self.modulation,
            self.held,
            float(self.coherence.mean()),
            self.uneven,
        )

    def learnt(self, lighting: WaveLighting) -> dict[str, Any]:
        amplitudes = lighting.mean_phases()
        modulation = np.where(np.isnan(self.modulation), abs(amplitudes).max(0), self.modulation)
        has_beams = lighting.beams is not None
        return {"amplitudes": amplitudes, "modulation": modulation, "uneven": lighting.uneven, "has_beams": has_beams}

    def allowed_for(self) -> tuple[str, ...]:
        return self.modelled + OF_BEAMS * self.has_beams

    @property
    def finest(self) -> float:
        return float(np.hypot(*self.waves.T).max())

    def is_of_use(self, misfit: float, power: float) -> bool:
        """A few frames have no other model. In a longer stack another light may do better, and if the stack is dim,
        a small residual says little. So there the waves must also account for most of what changes."""
        is_most = misfit < 1 + tuning.WAVES_USEFUL * (power - 1)
        if len(self.parameters.gains) < FEWEST_SPOTS:
            return is_most or self.explains(misfit, power)
        return is_most and self.explains(misfit, power)

    def explains(self, misfit: float, power: float) -> bool:
        """Real fringes are bright, and no other model of them does better."""
        return misfit < max(tuning.MOST_RESIDUAL, 1 + tuning.WAVES_UNEXPLAINED * (power - 1))

    def description(self) -> dict[str, Any]:
        assert self.amplitudes is not None
        phases = np.where(self.amplitudes != 0, np.angle(self.amplitudes), np.nan)
        return {"waves": self.waves, "modulation": self.modulation, "phases": phases}

    def calibration(self, damage: Damage) -> Illumination:
        waves, modulation, coherence = (each.tolist() for each in (self.waves, self.modulation, self.coherence))
        # The model's drift carries the light along, and a calibration holds the phases that the camera saw.
        seen = self.description()["phases"] - 2 * np.pi * self.parameters.drifts @ self.waves.T
        phases = stored_phases(damage.for_all_frames(seen, np.nan))
        known = super().calibration(damage)._replace(phases=phases)
        return known._replace(waves=tuple(map(tuple, waves)), modulation=tuple(modulation), coherence=tuple(coherence))

    def warnings(self, misfit: float) -> Iterator[DataWarning]:
        assert self.amplitudes is not None
        return soundness.warnings(
            self.waves, self.modulation, self.amplitudes, self.uneven, float(self.coherence.mean())
        )
