"""What a file says about the microscope, in the package's units."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Any

_NANOMETRES = {
    **dict.fromkeys(("nm", "nanometer", "nanometre"), 1.0),
    **dict.fromkeys(("um", "µm", "μm", "\\u00b5m", "micron", "micrometer", "micrometre"), 1e3),
    **dict.fromkeys(("mm", "millimeter", "millimetre"), 1e6),
    **dict.fromkeys(("cm", "centimeter", "centimetre"), 1e7),
    **dict.fromkeys(("m", "meter", "metre"), 1e9),
    **dict.fromkeys(("in", "inch"), 2.54e7),
    **dict.fromkeys(("å", "angstrom"), 0.1),
    **dict.fromkeys(("pm", "picometer"), 1e-3),
}
_SECONDS = {
    **dict.fromkeys(("s", "sec", "second"), 1.0),
    **dict.fromkeys(("ms", "msec", "millisecond"), 1e-3),
    **dict.fromkeys(("us", "µs", "μs", "microsecond"), 1e-6),
    **dict.fromkeys(("min", "minute"), 60.0),
    **dict.fromkeys(("h", "hr", "hour"), 3600.0),
}
_IMMERSIONS = {"air": 1.0, "dry": 1.0, "water": 1.333, "waterdipping": 1.333, "glycerol": 1.46, "oil": 1.518}
#: A larger pixel is a setting for printing (1200 dpi is 21 micrometres), not a calibration.
LARGEST_PIXEL_NM = 2e4


def number(value: Any) -> float | None:
    """A positive finite number, or None for anything else that a file may hold."""
    try:
        result = float(value.item() if hasattr(value, "item") else value)
    except (TypeError, ValueError):
        return None
    return result if 0 < result < math.inf else None


def _converted(value: Any, unit: Any, units: dict[str, float]) -> float | None:
    name = (unit.decode() if isinstance(unit, bytes) else str(unit)).strip().lower()
    factor, amount = units.get(name) or units.get(name.removesuffix("s")), number(value)
    return float(f"{amount * factor:.7g}") if amount and factor else None


def nanometres(value: Any, unit: Any) -> float | None:
    return _converted(value, unit, _NANOMETRES)


def seconds(value: Any, unit: Any) -> float | None:
    return _converted(value, unit, _SECONDS)


def refractive_index(stated: Any, immersion: Any = None) -> float | None:
    """The number that a file states, or that of the immersion which it names."""
    return number(stated) or _IMMERSIONS.get(str(immersion).strip().lower())


@dataclass(frozen=True)
class Metadata:
    """None stands for what the file does not say. Tuples have one entry per channel, or none.

    Attributes:
        origin: the part of the file that these came from, in words.
        pixel_height_nm: if the file states it apart from the width, `pixel_size_nm`.
    """

    origin: str = "the file"
    pixel_size_nm: float | None = None
    pixel_height_nm: float | None = None
    na: float | None = None
    wavelength_nm: tuple[float | None, ...] = ()
    excitation_nm: tuple[float | None, ...] = ()
    channel_names: tuple[str, ...] = ()
    z_step_nm: float | None = None
    time_step_s: float | None = None
    offset: float | None = None
    refractive_index: float | None = None

    def of_channel(self, channel: int) -> Metadata:
        own = {name: value[channel : channel + 1] for name, value in vars(self).items() if isinstance(value, tuple)}
        return replace(self, **own)  # type: ignore[arg-type]

    def __post_init__(self) -> None:
        for name in ("pixel_size_nm", "pixel_height_nm"):
            if (getattr(self, name) or 0) > LARGEST_PIXEL_NM:
                object.__setattr__(self, name, None)
