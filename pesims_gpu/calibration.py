"""What is known of a microscope: its camera, its pupil and its light."""

from __future__ import annotations

import dataclasses
import json
import math
import os
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

from . import atomic
from .errors import InputError, SettingsError
from .optics import Optics
from .optics.pupil import LEAST, MOST, Pupil

FORMAT, VERSION = "pesims-gpu calibration", 1
#: The kinds of light, and those of them whose frames follow a fixed sequence.
KINDS, SEQUENCES = ("scan", "waves", "speckle", "known", "even"), ("scan", "waves")
#: Optics that agree to this share are the same. A file's metadata are often rounded.
SAME_OPTICS = 0.005
#: In bytes. The shifts of a scan of 100,000 frames fit, and an image that was named by mistake mostly does not.
LARGEST_FILE = 10_000_000

#: A calibration stores these fields of `Optics`, and its errors name them in these words.
_STATED = {
    "na": "an NA of {:g}",
    "wavelength_nm": "a wavelength of {:g} nm",
    "pixel_size_nm": "a pixel size of {:g} nm",
    "excitation_nm": "an excitation of {:g} nm",
    "illumination_na": "an illumination NA of {:g}",
}
Pair = tuple[float, float]


class Camera(NamedTuple):
    """A pixel's variance is `dark_variance + gain * counts`, with its counts taken above the offset.

    Attributes:
        offset: in counts. It is None if an image was given for it, or nothing.
        mean_counts: of the stack on which the calibration was measured.
    """

    offset: float | None
    gain: float
    dark_variance: float
    mean_counts: float


class Illumination(NamedTuple):
    """Pairs are (y, x).

    Attributes:
        kind: as in `JointFit.light`.
        frames: in a stack.
        contrast: the light's variance over its squared mean.
        shifts: of a scan's pattern in each frame, in camera pixels. A frame that was left out has None.
        waves, modulation: each wave's frequency in cycles per camera pixel, and its modulation depth.
        coherence: of each wave's band with the widefield image. It is near 1 unless the fringes bend or things move.
    """

    kind: str
    frames: int
    contrast: float
    shifts: tuple[Pair | None, ...] = ()
    waves: tuple[Pair, ...] = ()
    modulation: tuple[float, ...] = ()
    coherence: tuple[float, ...] = ()


@dataclass(frozen=True, kw_only=True)
class Calibration:
    """What a reconstruction has measured of the microscope. Give it to another one as `calibration=`.

    Attributes:
        optics: as they were stated, without any measured PSF.
        measured_psf: whether one was given. The pupil's terms then apply on top of it.
        camera: its offset and its noise.
        pupil: as one plane shows it. None if the method did not measure it.
        light: None unless the joint fit explained the frames.
        pupil_in_depth: as a focal series shows it. None unless a volume was reconstructed.
    """

    optics: Optics
    measured_psf: bool = False
    camera: Camera
    pupil: Pupil | None = None
    light: Illumination | None = None
    pupil_in_depth: Pupil | None = None

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a JSON file, which appears whole or not at all. It replaces a file of that name."""
        parts = {name: part._asdict() if hasattr(part, "_asdict") else part for name, part in vars(self).items()}
        parts["optics"] = {name: getattr(self.optics, name) for name in _STATED}
        lines = (
            f" {json.dumps(k)}: {json.dumps(v)}" for k, v in {"format": FORMAT, "version": VERSION, **parts}.items()
        )
        atomic.require_writable(Path(path), overwrite=True)
        atomic.write_bytes(Path(path), ("{\n" + ",\n".join(lines) + "\n}\n").encode())

    @staticmethod
    def load(path: str | os.PathLike[str]) -> Calibration:
        """Read a file that `save` wrote, in this release or an earlier one."""
        remedy = "give a file that Calibration.save wrote"
        try:
            with Path(path).open("rb") as file:
                stored = json.loads(file.read(LARGEST_FILE))
        except OSError as error:
            raise InputError(f"the calibration {path} cannot be read ({error.strerror}); check the path") from None
        except ValueError as error:
            raise InputError(f"{path} is not a calibration, since it is not JSON ({error}); {remedy}") from None
        if not isinstance(stored, dict) or stored.pop("format", None) != FORMAT:
            raise InputError(f"{path} is not a calibration; {remedy}")
        if (version := stored.pop("version", None)) != VERSION:
            raise InputError(
                f"the calibration {path} has version {version!r}, and this release reads {VERSION}; upgrade pesims-gpu"
            )
        try:
            return _parsed(stored)
        except (KeyError, TypeError, ValueError, AttributeError) as error:
            cause = f"it lacks {error}" if isinstance(error, KeyError) else str(error).partition(";")[0]
            raise InputError(f"the calibration {path} is damaged: {cause}; {remedy}") from None


def _number(name: str, value: Any, least: float = -math.inf, most: float = math.inf) -> float:
    if isinstance(value, bool) or not isinstance(value, int | float) or not math.isfinite(value):
        raise ValueError(f"its {name} is {value!r}, and not a number")
    if not least <= value <= most:
        raise ValueError(f"its {name} is {value!r}, and not from {least:g} to {most:g}")
    return float(value)


def _pair(name: str, values: Any) -> Pair:
    if not isinstance(values, list) or len(values) != 2:
        raise ValueError(f"its {name} is {values!r}, and not two numbers")
    return _number(name, values[0]), _number(name, values[1])


def _pupil(stored: dict[str, Any] | None) -> Pupil | None:
    if stored is None:
        return None
    limits = zip(Pupil._fields, (*LEAST - 1e-9, -1.5), (*MOST + 1e-9, 1.5), strict=True)
    return Pupil(*(_number(name, stored[name], least, most) for name, least, most in limits))


def _light(stored: dict[str, Any]) -> Illumination:
    light = Illumination(
        stored["kind"],
        int(_number("count of frames", stored["frames"], 1)),
        _number("contrast", stored["contrast"], 1e-30),
        tuple(None if each is None else _pair("shift", each) for each in stored["shifts"]),
        tuple(_pair("wave", each) for each in stored["waves"]),
        tuple(_number("modulation", each, 0, 3) for each in stored["modulation"]),
        tuple(_number("coherence", each, 0.01, 1) for each in stored["coherence"]),
    )
    if light.kind not in KINDS:
        raise ValueError(f"its light is {light.kind!r}, and not one of {', '.join(KINDS)}")
    if len(light.shifts) not in (0, light.frames):
        raise ValueError(f"it has {len(light.shifts)} shifts for {light.frames} frames")
    if {len(light.modulation), len(light.coherence)} != {len(light.waves)} or (light.kind == "waves") != any(
        map(any, light.waves)
    ):
        raise ValueError(f"it has {len(light.waves)} waves for light that is {light.kind}, or not one depth for each")
    return light


def _parsed(stored: dict[str, Any]) -> Calibration:
    offset, camera = stored["camera"]["offset"], stored["camera"]
    return Calibration(
        optics=Optics(**{name: stored["optics"][name] for name in _STATED}),
        measured_psf=bool(stored["measured_psf"]),
        camera=Camera(
            None if offset is None else _number("offset", offset),
            *(_number(name, camera[name]) for name in Camera._fields[1:]),
        ),
        pupil=_pupil(stored["pupil"]),
        light=None if stored["light"] is None else _light(stored["light"]),
        pupil_in_depth=_pupil(stored["pupil_in_depth"]),
    )


def as_stated(optics: Optics) -> Optics:
    """The numbers alone."""
    return dataclasses.replace(optics, psf=None, illumination_psf=None)


def require_suited(calibration: Calibration, optics: Optics, frames: int) -> None:
    """Refuse a calibration that was measured under other optics, or on another sequence of frames."""
    remedy = "calibrate again, or leave the calibration out"
    for name, words in _STATED.items():
        then, now = getattr(calibration.optics, name), getattr(optics, name)
        if then is not None and now is not None and not math.isclose(then, now, rel_tol=SAME_OPTICS):
            raise SettingsError(
                f"the calibration was measured with {words.format(then)}, but these frames have {words.format(now)}; "
                f"state the same optics, {remedy}"
            )
    if calibration.measured_psf != (optics.psf is not None):
        which = "with" if calibration.measured_psf else "without"
        raise SettingsError(f"the calibration was made {which} a measured PSF; do the same here, {remedy}")
    if (light := calibration.light) is not None and light.kind in SEQUENCES and light.frames != frames:
        raise SettingsError(
            f"the calibration is of {light.kind} in {light.frames} frames, but this stack has {frames}; "
            f"give the same sequence of patterns, {remedy}"
        )
