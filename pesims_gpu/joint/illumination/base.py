"""What the joint fit asks of a kind of light."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, ClassVar, Self

from ...calibration import Illumination
from ...dataflow.damage import Damage
from ...result import DataWarning
from .. import tuning
from ..field import Field, TileFrames
from ..parameters import Fitted, Parameters
from ..region import CalibrationRegion


@dataclass(frozen=True)
class Rejection:
    """Why the frames do not show a kind of light."""

    reason: str


@dataclass(frozen=True)
class Light(ABC):
    """What is known of the light of a whole field, and of the microscope under it."""

    #: As `result.fit.light` has it, and as a sentence's subject.
    name: ClassVar[str]
    words: ClassVar[str]
    #: The codes of the warnings that do not apply, because it allows for their causes.
    modelled: ClassVar[tuple[str, ...]] = ()
    #: Those that do not apply if it may calibrate.
    measured: ClassVar[tuple[str, ...]] = ("drift",)

    parameters: Parameters

    @classmethod
    def precedence(cls, count: int) -> int:
        """For a stack of so many frames. Kinds are tried from the highest down."""
        return 1

    @classmethod
    @abstractmethod
    def guesses(cls, region: CalibrationRegion) -> Iterator[Self | Rejection]:
        """The likeliest first. The next is drawn only if the last does not explain the frames."""

    @classmethod
    def resumed(cls, region: CalibrationRegion, known: Illumination) -> Iterator[Self | Rejection]:
        """Like `guesses`, for light that a calibration describes."""
        return cls.guesses(region)

    @abstractmethod
    def fit_region(self, region: CalibrationRegion, known: Illumination | None) -> tuple[Self, Fitted]:
        """Fit the numbers that all tiles share. The pupil and the light's contrast stay, if the light is `known`."""

    @abstractmethod
    def fit(self, field: Field, recorded: TileFrames, on_region: Fitted) -> Fitted:
        """One tile, once the region has been fitted."""

    @property
    def finest(self) -> float:
        """Its highest frequency in cycles per camera pixel, if that has been measured."""
        return 0.0

    def misled(self, region: CalibrationRegion) -> bool:
        """Whether the region's fit shows that the initial estimate ignored too much of the drift."""
        return False

    def is_of_use(self, misfit: float, power: float) -> bool:
        """Whether its image is worth having, if need be with a warning. The figures are those of `Fitted`."""
        return self.explains(misfit, power)

    def explains(self, misfit: float, power: float) -> bool:
        """The figures are those of `Fitted`."""
        return misfit < max(tuning.MOST_RESIDUAL, 1 + tuning.MOST_UNEXPLAINED * power)

    def complaint(self, misfit: float) -> str:
        """For frames that it does not explain."""
        return f"the joint fit leaves {misfit:.3g} times the noise unexplained, so its model does not hold"

    def allowed_for(self) -> tuple[str, ...]:
        """The codes of the warnings whose causes this fit has modelled."""
        return self.modelled

    def description(self) -> dict[str, Any]:
        """The fields of `JointFit` that only this kind has."""
        return {}

    def calibration(self, damage: Damage) -> Illumination:
        """What another stack under this light may take from it."""
        return Illumination(self.name, damage.count, float(self.parameters.contrast))

    def warnings(self, misfit: float) -> Iterator[DataWarning]:
        """Its own, for a field that was left with that misfit."""
        yield from ()
