"""What a reconstruction returns."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from .arrays import Array
from .calibration import Calibration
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


def at_places(axis: str, warnings: Mapping[int, Sequence[DataWarning]]) -> tuple[DataWarning, ...]:
    """Each kind once, in the words of the first place along an axis that drew it, and with all the places that did."""
    places: dict[str, list[int]] = {}
    first: dict[str, DataWarning] = {}
    for place, each in ((place, each) for place, some in sorted(warnings.items()) for each in some):
        first.setdefault(each.code, each)
        places.setdefault(each.code, []).append(place)
    return tuple(
        replace(each, message=f"at {axis} {', '.join(map(str, dict.fromkeys(places[code])))}: {each.message}")
        for code, each in first.items()
    )


def warning_text(stored: Mapping[str, str]) -> str:
    """Of a warning as the provenance holds it, with the planes that drew it."""
    where = f"{stored['where']}: " if stored.get("where") else ""
    return f"{where}{DataWarning(stored['code'], stored['message'], stored['remedy'])}"


#: Of a fitted PSF's image.
PSF_SIDE = 65


@dataclass(frozen=True, eq=False, kw_only=True)
class JointFit:
    """What the joint fit learnt of the microscope. Pairs of coordinates are (y, x).

    Attributes:
        pattern: the light at the scan's centre, on the camera's grid. It means little where the specimen is dark.
            With known patterns, it is the first of them.
        shifts_nm: the pattern's position in each frame, about the mean. A lattice fixes it only up to its period.
        drift_nm: the specimen's, likewise.
        brightness: of each frame's light, about 1. It is 0 for a frame that was left out, like its shift and drift.
        contrast: the light's variance over its squared mean.
        psf, ideal_psf: the detection's as fitted, and as stated; centred, on the image's grid.
        pupil: the terms of that PSF. docs/joint.md lists them.
        residual: the mean square of frame - model, over the variance of the camera's noise. 1 is a perfect fit.
        residual_map: the same for each place, on the camera's grid.
        terms: those that the data supported, among "pattern", "optics", "drift", "haze" and "warp".
        steps: the most that a tile of the field took.
        light: the kind that was fitted: "scan", "waves", "speckle", "known", or "even" if none had structure.
        waves: (count, 2), in cycles per camera pixel and of either sign. Empty for other light, like the next two.
        modulation: of each wave: its amplitude over the mean light.
        haze: the share of the widefield image's light that was taken for out of focus, and is not in the image.
        phases: (frames, count), in radians at the field's first pixel. NaN where a frame lacks the wave.
        motion_map: on the camera's grid and on the host, up to 1 where things moved. None unless `motion` was warned
            of.
    """

    pattern: Array = field(repr=False)
    shifts_nm: np.ndarray = field(repr=False)
    drift_nm: np.ndarray = field(repr=False)
    brightness: np.ndarray = field(repr=False)
    contrast: float
    psf: np.ndarray = field(repr=False)
    ideal_psf: np.ndarray = field(repr=False)
    pupil: Mapping[str, float]
    residual: float
    residual_map: Array = field(repr=False)
    terms: tuple[str, ...]
    steps: int
    light: str = "scan"
    waves: np.ndarray = field(default_factory=lambda: np.empty((0, 2)), repr=False)
    modulation: np.ndarray = field(default_factory=lambda: np.empty(0), repr=False)
    phases: np.ndarray = field(default_factory=lambda: np.empty((0, 0)), repr=False)

    haze: float = 0.0
    motion_map: np.ndarray | None = field(default=None, repr=False)

    def __setstate__(self, state: dict[str, Any]) -> None:
        """A pickle of an earlier release lacks the later fields."""
        light = "scan" if "pattern" in state["terms"] else "known"
        vars(self).update(vars(JointFit(**{"light": light, **state})))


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
        method_reason: why `settings.method` was used.
        fit: what the joint fit learnt; None for other methods.
        calibration: what was measured of the microscope, or given. It is None only in an earlier release's pickle.
        uncertainty: if asked for, by how much noise would make each pixel of `image` scatter: its standard deviation.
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
    method_reason: str = "as requested"
    fit: JointFit | None = None
    calibration: Calibration | None = field(default=None, repr=False)
    uncertainty: Array | None = field(default=None, repr=False)


@dataclass(frozen=True, eq=False, kw_only=True)
class Volume(Result):
    """A result whose images are (z, y, x), with the series' own planes, and without their bleaching.

    A voxel holds its own light, so the sum of `image` over z is about one plane of `widefield`.
    `widefield_deconvolved` is deconvolved in three dimensions. `settings`, `measurements` and `fit` are those of the
    stack on which the light was recognised.

    Attributes:
        spherical_rad: the detection's spherical aberration as it was used, in radians rms.
        plane_brightness: of each plane as it was recorded: 1 before any bleaching, and 0 if it was blank.
    """

    z_step_nm: float
    refractive_index: float
    spherical_rad: float
    plane_brightness: np.ndarray = field(repr=False)


@dataclass(frozen=True, eq=False, kw_only=True)
class Movie(Result):
    """A result whose images are (time, y, x), on the host.

    `settings`, `measurements` and `fit` are the first time point's.

    Attributes:
        brightness: each time point's mean counts as they were recorded, or 0 if it was blank.
    """

    brightness: np.ndarray = field(repr=False)
