"""What a reconstruction returns."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field

from .arrays import Array
from .optics import Optics
from .settings import Settings


@dataclass(frozen=True)
class DataWarning:
    """A reason to distrust an image. `code` is stable, for programs; the texts are for people."""

    code: str
    message: str
    remedy: str

    def __str__(self) -> str:
        return f"{self.message}; {self.remedy}"


@dataclass(frozen=True, eq=False, kw_only=True)
class Result:
    """All images cover exactly the input's field on one grid, whose first sample is the camera's.

    They are CuPy arrays if the frames were, and NumPy arrays otherwise.

    Attributes:
        image: the reconstruction, in camera counts above the offset.
        pixel_size_nm: the pitch of that grid.
        widefield: the mean of the frames, less the offset.
        widefield_deconvolved: Part 1b of the paper.
        covariance: the pattern-intensity covariance before deconvolution; None for other methods.
        shading: the patterns' variance, near 1 where the specimen is bright; None for other methods.
        patterns: if asked for, each pattern's departure from the mean pattern as a fraction of it,
            (frames, y, x) on the camera's grid.
        optics: as given.
        settings: as used, with the regularizers and the back end that were chosen.
        device: the processor or GPU that did the work.
        backend_reason: why that back end was used.
        timings: seconds in each stage.
        measurements: figures taken from the data along the way, such as the camera's gain.
        warnings: reasons to distrust the image, each with its remedy.
    """

    image: Array = field(repr=False)
    pixel_size_nm: float
    widefield: Array = field(repr=False)
    widefield_deconvolved: Array = field(repr=False)
    covariance: Array | None = field(repr=False)
    shading: Array | None = field(repr=False)
    patterns: Array | None = field(repr=False)
    optics: Optics
    settings: Settings
    device: str
    backend_reason: str
    timings: Mapping[str, float]
    measurements: Mapping[str, float]
    warnings: tuple[DataWarning, ...]
