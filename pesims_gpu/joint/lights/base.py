"""What the joint fit asks of a kind of light."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, ClassVar, Self

from ...result import DataWarning
from .. import tuning
from ..field import Excerpt, Field, Patch
from ..microscope import Fitted, Microscope


class NotThisLightError(Exception):
    """Its message says what the frames lack."""


@dataclass(frozen=True)
class Light(ABC):
    """What is known of the light of a whole field, and of the microscope under it."""

    #: As `result.fit.light` has it, and as a sentence's subject.
    name: ClassVar[str]
    words: ClassVar[str]
    #: The codes of the warnings that do not apply, because it allows for their causes.
    modelled: ClassVar[tuple[str, ...]] = ()

    microscope: Microscope

    @classmethod
    def precedence(cls, count: int) -> int:
        """For a stack of so many frames. Kinds are tried from the highest down."""
        return 1

    @classmethod
    @abstractmethod
    def guesses(cls, patch: Patch) -> Iterator[Self]:
        """The likeliest first. The next is drawn only if the last does not explain the frames.

        Raises:
            NotThisLightError: if the patch does not show this kind.
        """

    @abstractmethod
    def calibrate(self, patch: Patch) -> tuple[Self, Fitted]:
        """Fit everything on the patch."""

    @abstractmethod
    def fit(self, field: Field, excerpt: Excerpt, on_patch: Fitted) -> Fitted:
        """One piece, once calibrated."""

    def misled(self, patch: Patch) -> bool:
        """Once calibrated: whether it was guessed from a sketch that ignored too much of the drift."""
        return False

    @property
    def is_conclusive(self) -> bool:
        """Whether finding it rules out the other kinds, however well it then fits."""
        return False

    def explains(self, misfit: float, power: float) -> bool:
        """The figures are those of `Fitted`."""
        return misfit < max(tuning.MOST_RESIDUAL, 1 + tuning.MOST_UNEXPLAINED * power)

    def complaint(self, misfit: float) -> str:
        """For frames that it does not explain."""
        return f"the joint fit leaves {misfit:.3g} times the noise unexplained, so its model does not hold"

    def description(self) -> dict[str, Any]:
        """The fields of `JointFit` that only this kind has."""
        return {}

    def warnings(self, misfit: float) -> Iterator[DataWarning]:
        """Its own, for a field that was left with that misfit."""
        yield from ()
