"""What is known of a microscope: its camera, its pupil and its light."""

from __future__ import annotations

import dataclasses
import json
import math
import os
from collections.abc import Sequence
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
        waves, modulation: each wave's frequency in cycles per camera pixel, and its modulation depth. A scan has them
            if its pattern is a lattice.
        coherence: of each wave's band with the widefield image. It is near 1 unless the fringes bend or things move.
        phases: of each wave in each frame, in radians, or None where a frame lacks it. Only their steps are used again.
    """

    kind: str
    frames: int
    contrast: float
    shifts: tuple[Pair | None, ...] = ()
    waves: tuple[Pair, ...] = ()
    modulation: tuple[float, ...] = ()
    coherence: tuple[float, ...] = ()
    phases: tuple[tuple[float | None, ...], ...] = ()

    def of_frames(self, frames: Sequence[int]) -> Illumination:
        """For a stack of these frames, in this order."""
        shifts = tuple(self.shifts[each] for each in frames) if self.shifts else ()
        phases = tuple(self.phases[each] for each in frames) if self.phases else ()
        return self._replace(frames=len(frames), shifts=shifts, phases=phases)


class Alignment(NamedTuple):
    """Where a channel shows what the first one shows at a place: at matrix @ place + shift, in camera pixels (y, x).

    Attributes:
        field: of the slide on which it was measured, from whose first pixel the places count.
        error_nm: the misplacement that was left on that slide, rms.
        depth_nm: by how much further on in a focal series the channel shows the same objects.
    """

    matrix: tuple[Pair, Pair]
    shift: Pair
    field: tuple[int, int]
    error_nm: float = 0.0
    depth_nm: float = 0.0


def stored_phases(phases: Any) -> tuple[tuple[float | None, ...], ...]:
    """From an array that has NaN in the place of None."""
    return tuple(tuple(None if math.isnan(each) else round(each, 4) for each in row) for row in phases.tolist())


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
        alignment: to the first channel, from `pesims calibrate --align-channels`. It is applied to files' channels.
    """

    optics: Optics
    measured_psf: bool = False
    camera: Camera
    pupil: Pupil | None = None
    light: Illumination | None = None
    pupil_in_depth: Pupil | None = None
    alignment: Alignment | None = None

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a JSON file, which appears whole or not at all. It replaces a file of that name."""
        save_channels([self], path)

    @staticmethod
    def load(path: str | os.PathLike[str], channel: int | None = None) -> Calibration:
        """Read a file that `save` or `pesims calibrate` wrote, in this release or an earlier one.

        Args:
            channel: counting from 0. It is needed only if the file holds several.
        """
        channels = load_channels(path)
        if channel not in range(len(channels)) and (channel is not None or len(channels) > 1):
            raise InputError(
                f"the calibration {path} holds {len(channels)} channel{'s' * (len(channels) > 1)}; "
                f"give channel= from 0 to {len(channels) - 1}"
            )
        return channels[channel or 0]


def as_stored(calibration: Calibration) -> dict[str, Any]:
    """As JSON can hold it."""
    parts = {name: part._asdict() if hasattr(part, "_asdict") else part for name, part in vars(calibration).items()}
    return parts | {"optics": {name: getattr(calibration.optics, name) for name in _STATED}}


def save_channels(channels: Sequence[Calibration], path: str | os.PathLike[str], overwrite: bool = True) -> None:
    """One line for each part of each channel."""
    entries = (
        ",\n".join(f"  {json.dumps(k)}: {json.dumps(v)}" for k, v in as_stored(each).items()) for each in channels
    )
    text = (
        f'{{\n "format": "{FORMAT}",\n "version": {VERSION},\n "channels": [{{\n'
        + "\n }, {\n".join(entries)
        + "\n }]\n}\n"
    )
    atomic.require_writable(Path(path), overwrite)
    atomic.write_bytes(Path(path), text.encode(), overwrite)


def load_channels(path: str | os.PathLike[str]) -> list[Calibration]:
    remedy = "give a file that `pesims calibrate` or Calibration.save wrote"
    try:
        with Path(path).open("rb") as file:
            stored = json.loads(file.read(LARGEST_FILE))
    except OSError as error:
        raise InputError(f"the calibration {path} cannot be read ({error.strerror}); check the path") from None
    except ValueError as error:
        raise InputError(f"{path} is not a calibration, since it is not JSON ({error}); {remedy}") from None
    if not isinstance(stored, dict) or stored.get("format") != FORMAT:
        raise InputError(f"{path} is not a calibration; {remedy}")
    if (version := stored.get("version")) != VERSION:
        raise InputError(
            f"the calibration {path} has version {version!r}, and this release reads {VERSION}; upgrade pesims-gpu"
        )
    try:
        if not stored["channels"]:
            raise ValueError("it has no channels")
        return list(map(_parsed, stored["channels"]))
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
        tuple(tuple(None if each is None else _number("phase", each) for each in row) for row in stored["phases"]),
    )
    if light.kind not in KINDS:
        raise ValueError(f"its light is {light.kind!r}, and not one of {', '.join(KINDS)}")
    if len(light.shifts) not in (0, light.frames):
        raise ValueError(f"it has {len(light.shifts)} shifts for {light.frames} frames")
    has_waves = bool(light.waves) and all(map(any, light.waves))
    is_due = light.kind == "waves" or (light.kind == "scan" and bool(light.waves))
    if {len(light.modulation), len(light.coherence)} != {len(light.waves)} or is_due != has_waves:
        raise ValueError(f"it has {len(light.waves)} waves for light that is {light.kind}, or not one depth for each")
    if light.phases and (len(light.phases) != light.frames or set(map(len, light.phases)) != {len(light.waves)}):
        raise ValueError(
            f"it has not one phase for each of its {len(light.waves)} waves in each of {light.frames} frames"
        )
    return light


def _alignment(stored: dict[str, Any]) -> Alignment:
    (a, b), (c, d) = rows = tuple(_pair("matrix's row", each) for each in stored["matrix"])
    _number("ratio of the channels' areas", abs(a * d - b * c), 0.25, 4)
    height, width = (int(_number("field", each, 1)) for each in stored["field"])
    lengths = (_number(name, stored[name]) for name in ("error_nm", "depth_nm"))
    return Alignment((rows[0], rows[1]), _pair("shift", stored["shift"]), (height, width), *lengths)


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
        alignment=None if stored["alignment"] is None else _alignment(stored["alignment"]),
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
