"""Where a camera clipped. Unclipped counts thin out towards the highest one; clipped ones pile up on it."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np

from ..arrays import on_host
from ..backends.base import Frames
from ..dataflow.damage import Mask
from ..result import DataWarning

#: A single pixel at the top of the 16-bit range has clipped.
FULL_SCALE = 65535
#: So many pixels on exactly one count are a pile, if they outnumber those within `NEAR` of the range below it.
FEWEST, NEAR = 6, 0.02
#: A dark image that was subtracted smears the pile over at most `NEAR`. Then it must be this many times as dense as the
#: counts down to `FAR` below it. Sinusoids without noise reach 3.5.
FAR, DENSER = 0.1, 6
#: Of each frame, this many of the highest counts are looked at.
HIGHEST = 1 << 16


def is_a_pile(highest: float, at_peak: float, near_peak: float) -> bool:
    return highest == FULL_SCALE or (at_peak >= FEWEST and at_peak > near_peak)


def pile(values: np.ndarray, highest: float, offset: float) -> float | None:
    """Where a smeared pile starts, among a sample of counts."""
    near, far = (highest - share * abs(highest - offset) for share in (NEAR, FAR))
    values = values[values >= far]
    top = values[values >= near]
    if len(top) < 4 * FEWEST or len(top) / NEAR < DENSER * (len(values) - len(top) + 1) / (FAR - NEAR):
        return None
    middle = float(np.median(top))
    return middle - 6 * float(np.median(abs(top - middle)))


def ceiling(frames: Iterable[np.ndarray], offset: float) -> float | None:
    """From each frame's sound counts."""
    tops, highest = [], -np.inf
    for values in frames:
        highest = max(highest, float(values.max(initial=-np.inf)))
        tops.append(values[values >= highest - FAR * abs(highest - offset)][:HIGHEST])
    values = np.concatenate(tops)
    at_peak, near = (values == highest).sum(), (values >= highest - NEAR * abs(highest - offset)).sum()
    return highest if is_a_pile(highest, at_peak, near - at_peak) else pile(values, highest, offset)


def masks(frames: Frames, count: float) -> dict[int, Mask]:
    """The pixels at that count, for each frame that has any."""
    found = ((index, np.asarray(on_host(frames[index : index + 1]))[0]) for index in range(frames.shape[0]))
    return {index: Mask(full) for index, frame in found if (full := frame == frame.dtype.type(count)).any()}


def warning(pixels: float, count: float) -> DataWarning:
    which = "1 pixel is" if round(pixels) == 1 else f"{pixels:.0f} pixels are"
    return DataWarning(
        "saturation",
        f"{which} saturated at {count:.5g} counts, which flattens the patterns there",
        "lower the exposure or the laser power",
    )
