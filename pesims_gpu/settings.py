"""The options of a reconstruction."""

from __future__ import annotations

import dataclasses
import difflib
import math
import numbers
import re
from collections.abc import Collection, Iterable
from dataclasses import dataclass, field
from typing import Any

from .calibration import Calibration
from .errors import SettingsError
from .optics import positive
from .vocabulary.choices import BACKENDS, BORDERS, EQUALIZATIONS, LIGHTS, PATTERN_COVARIANCES, PRECISIONS
from .vocabulary.method_table import DEFAULT_METHOD, METHODS

NOT_LINEAR = (
    "the light is speckle, which changes at random, so no calibration gives a linear filter for it; "
    "use --method auto, or refined for a quick look"
)
_BYTE_UNITS = {"": 1, **{prefix: 1000 ** (i + 1) for i, prefix in enumerate("kmgt")}}
_BYTE_UNITS |= {f"{prefix}i": 1024 ** (i + 1) for i, prefix in enumerate("kmgt")}


def suggestion(word: object, known: Iterable[str]) -> str:
    """The end of a message about a word that is not among the known ones."""
    known = list(known)
    close = difflib.get_close_matches(str(word).lower(), known, 1)
    return f"did you mean {close[0]!r}?" if close else f"choose from {', '.join(known)}"


def one_of(name: str, value: object, known: Collection[str]) -> None:
    if not isinstance(value, str) or value not in known:
        raise SettingsError(f"{name} {value!r} is unknown; {suggestion(value, known)}")


def whole_number(name: str, value: object, least: int, most: float = math.inf) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or not least <= int(value) <= most:
        allowed = f"{least} or more" if most == math.inf else f"from {least} to {most}"
        raise SettingsError(f"{name} is {value!r}; give a whole number, {allowed}")
    return int(value)


def size_in_bytes(name: str, size: object) -> int:
    """A number of bytes, or text such as "2GB" or "512 MiB"."""
    if not isinstance(size, str):
        return int(positive(name, size))
    match = re.fullmatch(r"\s*(\d+\.?\d*|\.\d+)\s*([kmgt]i?)?b?\s*", size.lower())
    if match is None or float(match[1]) == 0:
        raise SettingsError(f"{name} {size!r} is not a size; write it like 2GB, 1.5GiB or 500MB")
    return int(float(match[1]) * _BYTE_UNITS[match[2] or ""])


def frame_numbers(given: Any) -> tuple[int, ...]:
    """A number, several, or text in which 3-5 includes 5, and 3:5 does not."""
    if not isinstance(given, str):
        given = given if isinstance(given, Iterable) else [given]
        return tuple(sorted({whole_number("a frame to skip", each, 0) for each in given}))
    chosen: set[int] = set()
    for part in re.findall(r"[^\s,;]+", re.sub(r"\s*([-:])\s*", r"\1", given.replace("\N{EN DASH}", "-"))):
        match = re.fullmatch(r"(\d{1,6})(?:([-:])(\d{1,6}))?", part)
        if not (match and (run := range(int(match[1]), int(match[3] or match[1]) + (match[2] != ":")))):
            raise SettingsError(f"the frames to skip, {given!r}, are not understood; write them like 0,7,20-24")
        chosen.update(run)
    return tuple(sorted(chosen))


@dataclass(frozen=True)
class Regularizers:
    """The paper's four regularizers. Each one left unset is chosen from the stack.

    They are dimensionless, against transfer functions that are 1 at zero frequency.

    Attributes:
        beta: deconvolution of the widefield image.
        delta: soft edge of the patterns' band.
        xi: deconvolution of the covariance image. Smaller is sharper and noisier.
        epsilon: shading correction.
    """

    beta: float | None = None
    delta: float | None = None
    xi: float | None = None
    epsilon: float | None = None

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            if value is not None:
                if not 1e-12 <= positive(name, value) <= 1e3:
                    raise SettingsError(f"{name} is {value:g}; useful values lie between 1e-9 and 1")
                object.__setattr__(self, name, float(value))

    def __str__(self) -> str:
        return ", ".join(f"{name} {value:g}" for name, value in vars(self).items() if value is not None)


@dataclass(frozen=True, kw_only=True)
class Settings:
    """The keywords of `reconstruct`. A result holds them with every automatic choice filled in.

    Attributes:
        method: "pe-sims-pr", "auto", "linear", "joint", "refined", "pe-sims", or one of those that the paper compares.
        regularizers: those to fix; the rest are chosen from the stack.
        iterations: FISTA steps of pattern estimation.
        borders: "open" if the specimen may continue past the field, or "periodic".
        pattern_covariance: "incoherent", "coherent", or "measured" from the estimated patterns.
        offset: the camera's dark level in counts, as a number, an image or a stack of darks.
        read_noise: each pixel's standard deviation in the dark, in counts. A stack of darks gives it too.
        flat_field: the image of a uniform sample, without offset, on any scale.
        hot_pixels: whether to find hot pixels and replace them from their neighbours.
        equalize: "bleaching" divides out a steady fade, and "flicker" each frame's own total.
        known_patterns: measured patterns (frames, y, x), used in place of estimated ones.
        lattice: the scan of a multi-spot stack, for "msim". With neither this nor `known_patterns`,
            it is measured from the frames.
        keep_patterns: whether the result holds the estimated patterns.
        uncertainty: whether the result holds each pixel's standard deviation from noise.
        backend: "auto", "cuda", "cpu" or "numpy".
        device: the GPU's index.
        threads: CPU threads; by default every core that the process may use.
        precision: "float32", or "float64" on the numpy back end.
        memory_limit: bytes, or text such as "2GB"; by default what is free.
        calibrate: whether to measure the optics and the drift from the stack, or take them as stated.
        light: for "auto", "linear" and "joint", the kind to fit: "scan", "waves" or "speckle". By default it is
            recognised.
        repair: whether to find bad frames and pixels, and correct them or leave them out.
        skip_frames: frames to leave out, counting from 0: numbers, or text such as "0,7,20-24".
        calibration: that of an earlier result, in place of measuring the microscope on this stack.
        method_origin: "named"; "default" if no method was named, so that fringes go to "auto"; or "auto" if that
            chose the method. It is filled in for you.
    """

    method: str = DEFAULT_METHOD
    regularizers: Regularizers = field(default_factory=Regularizers)
    iterations: int = 50
    borders: str = "open"
    pattern_covariance: str = "incoherent"
    offset: Any = None
    flat_field: Any = field(default=None, repr=False)
    hot_pixels: bool = True
    equalize: str = "none"
    known_patterns: Any = field(default=None, repr=False)
    lattice: Lattice | None = None
    keep_patterns: bool = False
    backend: str = "auto"
    device: int | None = None
    threads: int | None = None
    precision: str = "float32"
    memory_limit: int | str | None = None
    calibrate: bool = True
    light: str = "auto"
    repair: bool = True
    skip_frames: Any = ()
    calibration: Calibration | None = field(default=None, repr=False)
    read_noise: Any = field(default=None, repr=False)
    uncertainty: bool = False
    method_origin: str = field(default="named", compare=False)

    def __post_init__(self) -> None:
        for name, known in _CHOICES.items():
            one_of(name.replace("_", " "), getattr(self, name), known)
        if not isinstance(self.regularizers, Regularizers):
            raise SettingsError(f"regularizers is {self.regularizers!r}; give Regularizers(xi=...) or leave it out")
        if not isinstance(self.lattice, Lattice | None):
            raise SettingsError(f"lattice is {self.lattice!r}; give a Lattice(pitch_px=..., steps=...)")
        for name, least, most in (("iterations", 1, 500), ("threads", 1, 4096), ("device", 0, 1024)):
            if getattr(self, name) is not None or name == "iterations":
                object.__setattr__(self, name, whole_number(name, getattr(self, name), least, most))
        object.__setattr__(self, "skip_frames", frame_numbers(self.skip_frames))
        if self.memory_limit is not None:
            object.__setattr__(self, "memory_limit", size_in_bytes("memory limit", self.memory_limit))
        if self.precision == "float64" and self.backend in ("cpu", "cuda"):
            raise SettingsError(f"the {self.backend} back end computes in float32; use the numpy back end for float64")
        if self.device is not None and (self.backend in ("cpu", "numpy") or self.precision == "float64"):
            raise SettingsError("a device is a GPU, but these settings run on the CPU; leave the device out")
        if self.known_patterns is not None and "known_patterns" not in METHODS[self.method].takes:
            raise SettingsError(f"{self.method} makes no use of known patterns; leave them out or use pe-sims-pr")
        if self.light != "auto" and "light" not in METHODS[self.method].takes:
            raise SettingsError(f"{self.method} does not fit a kind of light; leave the light out or use --method auto")
        if self.light != "auto" and self.known_patterns is not None:
            raise SettingsError(
                f"known patterns are the light, so it cannot also be {self.light}; leave one of them out"
            )
        self._require_a_usable_calibration()
        given = self.calibration and self.calibration.light
        if self.method == "linear" and "speckle" in (self.light, given and given.kind):
            raise SettingsError(NOT_LINEAR)

    def _require_a_usable_calibration(self) -> None:
        if not isinstance(self.calibration, Calibration | None):
            raise SettingsError(
                f"the calibration is a {type(self.calibration).__name__}; "
                "give a result's calibration, or Calibration.load(path)"
            )
        light = self.calibration and self.calibration.light
        asked = "known" if self.known_patterns is not None else self.light
        if light and "light" in METHODS[self.method].takes and asked != light.kind:
            if light.kind == "known":
                raise SettingsError("the calibration was made with known patterns; give them too, or leave it out")
            if asked != "auto":
                raise SettingsError(f"the calibration's light is {light.kind}, not {asked}; leave one of them out")

    @staticmethod
    def from_keywords(keywords: dict[str, Any]) -> Settings:
        """None stands for the default of any keyword."""
        known = [each.name for each in dataclasses.fields(Settings)]
        for name in keywords:
            one_of("option", name, known)
        given = {name: value for name, value in keywords.items() if value is not None}
        return Settings(**{"method_origin": "named" if "method" in given else "default", **given})

    @property
    def is_automatic(self) -> bool:
        """Whether the joint fit has had its turn at the frames."""
        return self.method in ("auto", "linear", "joint") or self.method_origin == "auto"

    def with_regularizers(self, **values: float | None) -> Settings:
        return dataclasses.replace(self, regularizers=dataclasses.replace(self.regularizers, **values))


@dataclass(frozen=True)
class Lattice:
    """A square lattice of spots, scanned over one cell in equal steps, x fastest.

    Attributes:
        pitch_px: the distance between spots, in camera pixels.
        steps: scan positions (y, x); their product is the number of frames.
        origin_px: the position (y, x) of any spot in the first frame.
        step_px: the move (y, x) between scan positions; by default `pitch_px / steps`.
        angle_deg: the turn of the lattice and its scan from the x axis towards the y axis.
    """

    pitch_px: float
    steps: tuple[int, int]
    origin_px: tuple[float, float] = (0.0, 0.0)
    step_px: tuple[float, float] | None = None
    angle_deg: float = 0.0

    def __post_init__(self) -> None:
        if positive("the lattice's pitch", self.pitch_px) < 2:
            raise SettingsError(f"the lattice's pitch is {self.pitch_px:g}; give it in camera pixels, 2 or more")
        for name in ("steps", "origin_px", "step_px"):
            pair = getattr(self, name)
            if pair is not None and not (isinstance(pair, Collection) and len(pair) == 2):
                raise SettingsError(f"the lattice's {name} is {pair!r}; give two numbers, y then x")
        object.__setattr__(self, "steps", tuple(whole_number("the lattice's steps", n, 1) for n in self.steps))
        if not all(map(math.isfinite, (*self.origin_px, *(self.step_px or ()), self.angle_deg))):
            raise SettingsError("the lattice's origin, step and angle must be finite numbers")


_CHOICES: dict[str, Collection[str]] = {
    "method": METHODS,
    "method_origin": ("named", "default", "auto"),
    "borders": BORDERS,
    "light": LIGHTS,
    "pattern_covariance": PATTERN_COVARIANCES,
    "equalize": EQUALIZATIONS,
    "backend": BACKENDS,
    "precision": PRECISIONS,
}
