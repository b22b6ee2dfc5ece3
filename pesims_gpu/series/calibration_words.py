"""A calibration in words, and what has changed between two."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ..analysis.methods_text import LIGHTS
from ..calibration import Calibration


class Fact(NamedTuple):
    """`form` has a place for the value. A change of up to `tolerance` may be the measurement's own scatter."""

    value: float | str
    form: str = "{}"
    tolerance: float = 0.0
    period: float = np.inf

    def __str__(self) -> str:
        return self.form.format(self.value)

    def differs_from(self, other: Fact) -> bool:
        if isinstance(self.value, str) or isinstance(other.value, str):
            return self.value != other.value
        apart = abs(self.value - other.value)
        return min(apart, self.period - apart) > self.tolerance


def _waves(calibration: Calibration, like: Calibration) -> list[tuple[np.ndarray, float]]:
    """In cycles per nanometre, with their modulation. Each comes at the place of the wave in `like` that is nearest."""

    def of(each: Calibration) -> list[tuple[np.ndarray, float]]:
        own = zip(each.light.waves, each.light.modulation, strict=True) if each.light else ()
        found = [(np.array(wave) / each.optics.pixel_size_nm, depth) for wave, depth in own]
        return sorted(found, key=lambda item: (round(np.degrees(np.arctan2(*item[0])) % 180 / 5), np.hypot(*item[0])))

    left, ordered = of(calibration), []
    for wave, _ in of(like)[: len(left)]:
        apart = [min(np.hypot(*(each - wave)), np.hypot(*(each + wave))) for each, _ in left]
        ordered.append(left.pop(int(np.argmin(apart))))
    return ordered + left


def facts(calibration: Calibration, like: Calibration | None = None) -> dict[str, Fact]:
    optics, camera, light = calibration.optics, calibration.camera, calibration.light
    found = {
        "stated NA": Fact(optics.na, "{:g}"),
        "wavelength": Fact(optics.wavelength_nm, "{:g} nm"),
        "pixel size": Fact(optics.pixel_size_nm, "{:.4g} nm", 0.005 * optics.pixel_size_nm),
        "offset": Fact("not known") if camera.offset is None else Fact(camera.offset, "{:.1f} counts", 1),
        "gain": Fact(camera.gain, "{:.2f} counts to a photon", 0.2 * abs(camera.gain)),
        "brightness": Fact(camera.mean_counts, "{:.0f} counts", 0.2 * abs(camera.mean_counts)),
    }
    if pupil := calibration.pupil:
        found["effective NA"] = Fact(optics.na * pupil.aperture, "{:.2f}", 0.05 * optics.na)
    if pupil := calibration.pupil_in_depth:
        found["spherical aberration"] = Fact(pupil.spherical, "{:.2f} rad", 0.15)
    if light is not None:
        found |= {"light": Fact(LIGHTS[light.kind]), "frames": Fact(light.frames)}
    if light is not None and light.kind != "waves":
        found["contrast"] = Fact(light.contrast, "{:.2f}", 0.25 * light.contrast)
    for number, (wave, depth) in enumerate(_waves(calibration, like or calibration), 1):
        period = 1 / float(np.hypot(*wave))
        found[f"wave {number} period"] = Fact(period, "{:.1f} nm", 0.005 * period)
        found[f"wave {number} angle"] = Fact(float(np.degrees(np.arctan2(*wave))) % 180, "{:.1f} degrees", 0.3, 180)
        found[f"wave {number} modulation"] = Fact(depth, "{:.2f}", 0.08)
    if own := calibration.alignment:
        matrix, middle = np.array(own.matrix), (np.array(own.field) - 1) / 2
        down, across = (matrix @ middle + own.shift - middle) * optics.pixel_size_nm
        found |= {
            "shift down": Fact(down, "{:.0f} nm", 15),
            "shift across": Fact(across, "{:.0f} nm", 15),
            "shift in depth": Fact(own.depth_nm, "{:.0f} nm", 40),
            "scale": Fact(abs(np.linalg.det(matrix)) ** 0.5, "{:.4f}", 0.001),
            "turn": Fact(float(np.degrees(np.arctan2(matrix[1, 0], matrix[0, 0]))), "{:.2f} degrees", 0.06, 360),
            "mirrored": Fact("yes" if np.linalg.det(matrix) < 0 else "no"),
        }
    return found


def changes(before: Calibration, after: Calibration) -> Iterator[tuple[str, str]]:
    """Names and lines."""
    old, new, absent = facts(before), facts(after, before), Fact("none")
    for name in old | new:
        if (one := old.get(name, absent)).differs_from(other := new.get(name, absent)):
            yield name, f"from {one} to {other}"
