"""Light that is a few plane waves: the fringes and lattices of ordinary SIM, and scanned lines.

`stages.wave_search` finds them, `lighting` fits them, and `soundness` judges them.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from ....optics import Optics
from ....planning.pieces import LONGEST
from ....result import DataWarning
from ....stages.wave_search import FEWEST_SPOTS, are_sums, find_waves
from ... import tuning
from ...field import Excerpt, Patch
from ...ground import Ground
from ...terms.lighting import Lighting
from ..base import NotThisLightError
from ..explicit import Explicit
from . import soundness
from .amplitudes import directions
from .lighting import WaveLighting

#: Waves are sought in at most this many frames. With more, a scan is the likelier light.
SEARCHED_FRAMES = 32
#: The search needs less memory than the fit, so it takes a field whole up to this many times the longest piece.
#: Of a larger one it takes the second figure, which fixes a wave to a twentieth of a period across a piece.
WIDER = 1.2, 0.75
#: The light reaches this far beyond its stated cutoff if the excitation's wavelength was left out.
ECHO = 1.15
#: Three beams at three angles make this many waves. Among so few, one that is missed can make fringes pass for spots.
FRINGES = 6


def _search(patch: Patch, excerpt: Excerpt, may_be_spots: bool = False) -> np.ndarray:
    backend, size, optics = patch.context.backend, patch.ground.grids.binning, patch.context.optics
    some = np.unique(np.linspace(0, patch.ground.count - 1, SEARCHED_FRAMES).round().astype(int))
    frames, mean = backend.fetch(excerpt.frames.take(backend.upload(some), 0), excerpt.frames.mean(0))

    def are_spots(waves: np.ndarray) -> bool:
        return may_be_spots and _are_spots(_without_echoes(waves / size, optics), patch.ground.count)

    cutoff = optics.detection_cutoff * size
    waves = find_waves(backend.host, frames, mean, cutoff, suffice=lambda some: len(some) > FRINGES and are_spots(some))
    if are_spots(waves):
        raise NotThisLightError("the light is a lattice of spots")
    return _without_echoes(waves / size, optics)


def _without_echoes(waves: np.ndarray, optics: Optics) -> np.ndarray:
    """A wave that is left in the mean image echoes the others, also where no light can be."""
    return waves[~(are_sums(waves) & (np.hypot(*waves.T) > ECHO * optics.illumination_cutoff))]


def _are_spots(waves: np.ndarray, count: int) -> bool:
    """Fringes and lines have waves of one period and their multiples. Spots have sums in directions of their own."""
    if count < FEWEST_SPOTS or not len(waves):
        return False
    lengths, parallel = np.hypot(*waves.T), directions(waves)
    is_first = lengths <= np.where(parallel, lengths, np.inf).min(1)
    return bool((is_first & are_sums(waves) & (lengths > 1.2 * lengths.min())).any())


@dataclass(frozen=True)
class Waves(Explicit):
    """`waves` are (count, 2), in cycles per camera pixel. `amplitudes` are (frames, count), once calibrated."""

    name, words = "waves", "plane waves explain"
    modelled = ("few-frames", "pattern-covariance", "low-modulation", "non-uniform-illumination")
    sectioned = False

    waves: np.ndarray = dataclasses.field(kw_only=True)
    amplitudes: np.ndarray | None = None
    strengths: np.ndarray | None = None
    uneven: float = 0.0

    @classmethod
    def precedence(cls, count: int) -> int:
        return 2 if count <= SEARCHED_FRAMES else 0

    @classmethod
    def guesses(cls, patch: Patch) -> Iterator[Self]:
        context, shared, field = patch.context, patch.context.shared, patch.field
        if shared.waves is not None:
            yield cls(patch.microscope, waves=shared.waves, strengths=shared.modulation)
            return
        is_short, waves = patch.ground.count < FEWEST_SPOTS, np.empty((0, 2))
        if patch.is_whole or not is_short:
            waves = _search(patch, patch.excerpt, may_be_spots=context.settings.light == "auto")
        if not patch.is_whole and (len(waves) or is_short):  # a wider view shows fainter waves, and fixes all better
            longest = min(context.plan.longest_piece, LONGEST) / context.optics.detection_cutoff
            side = int(longest * WIDER[max(field.stack.shape) > WIDER[0] * longest])
            waves = _search(patch, field.load([field.busiest(*(min(side, n) for n in field.stack.shape))])[0])
        if not len(waves):
            raise NotThisLightError("no plane wave stands out")
        yield cls(patch.microscope, waves=waves)

    def lighting(self, ground: Ground, excerpt: Excerpt) -> Lighting:
        return WaveLighting(
            ground, self.first_contrast, excerpt.piece, self.waves, self.amplitudes, self.strengths, self.uneven
        )

    def learnt(self, lighting: WaveLighting) -> dict[str, Any]:
        amplitudes = lighting.mean_phases()
        strengths = abs(amplitudes).max(0)
        kept = (
            (strengths >= tuning.FAINTEST_WAVE * strengths.max()) | are_sums(self.waves) | (self.strengths is not None)
        )
        return {"waves": self.waves[kept], "amplitudes": amplitudes[:, kept], "uneven": lighting.uneven}

    @property
    def is_conclusive(self) -> bool:
        """The other kinds have the freedom to fit a few frames of anything."""
        return len(self.microscope.gains) < FEWEST_SPOTS

    def explains(self, misfit: float, power: float) -> bool:
        """Real fringes are bright, and no other model of them does better."""
        return misfit < max(tuning.MOST_RESIDUAL, 1 + tuning.WAVES_UNEXPLAINED * (power - 1))

    def description(self) -> dict[str, Any]:
        assert self.amplitudes is not None
        phases = np.where(self.amplitudes != 0, np.angle(self.amplitudes), np.nan)
        return {"waves": self.waves, "modulation": abs(self.amplitudes).max(0), "phases": phases}

    def warnings(self, misfit: float) -> Iterator[DataWarning]:
        assert self.amplitudes is not None
        return soundness.warnings(self.waves, self.amplitudes, self.uneven * (self.uneven > 2 * misfit))
