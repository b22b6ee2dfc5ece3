"""Which axes of a dataset hold the patterns. Where that is in doubt, it is asked."""

from __future__ import annotations

import itertools
import math

import numpy as np

from ..arrays import FEWEST_FRAMES, FEWEST_GUESSED
from ..errors import InputError, SettingsError
from .dataset import AXIS_NAMES, UNNAMED, Dataset

#: So many entries are more than any set of dyes, and enough for a scan.
PLAUSIBLE = 9
#: The orientation of an unlabelled array is judged on a block of side `PROBED`, along axes from `SHORTEST_SIDE` on.
PROBED, SHORTEST_SIDE = 32, 8
#: A frame is about as rough along y as along x. Two axes are alike within the factor `ALIKE`, and not beyond `UNLIKE`.
ALIKE, UNLIKE = 1.25, 1.6


def describe(sizes: dict[str, int]) -> str:
    return ", ".join(f"{axis} {size}" for axis, size in sizes.items())


def _named_axes(dataset: Dataset, wanted: str) -> str:
    words = {name: letter for letter, name in AXIS_NAMES.items()} | {
        str(i): each for i, each in enumerate(dataset.axes)
    }
    letters = words.get(wanted.strip().lower(), wanted.strip().upper())
    if not letters or len(set(letters)) < len(letters) or not set(letters) <= set(dataset.axes) - set("YX"):
        raise SettingsError(
            f"the pattern axis {wanted!r} is not one of {dataset.name} ({describe(dataset.sizes)}); give its letter"
        )
    return "".join(axis for axis in dataset.axes if axis in letters)


def _roughness(dataset: Dataset, axes: list[str]) -> dict[str, float]:
    """The log of the mean squared step along each axis, in the middle of the array."""
    sides = {axis: PROBED * (4 if axis in "YX" else 1) if axis in axes[-3:] else 2 for axis in axes}
    middles = {axis: max((n - sides.get(axis, 1)) // 2, 0) for axis, n in dataset.sizes.items()}
    block = dataset[tuple(slice(at, at + sides[axis]) if axis in axes else at for axis, at in middles.items())]
    if block.dtype.kind == "f":
        block = np.nan_to_num(block.astype(float), posinf=0, neginf=0)
    block = block.astype(np.result_type(block.dtype, np.float32), copy=False)
    steps = (np.diff(block, axis=i).ravel() for i in range(len(axes)))
    sums = ((float(np.einsum("i,i", each, each)), each.size) for each in steps)
    return {axis: math.log(total / count + 1e-30) for axis, (total, count) in zip(axes, sums, strict=True)}


def require_frames_as_assumed(dataset: Dataset) -> None:
    """An array without labels may have its frames first, last or in between."""
    sizes = {axis: n for axis, n in dataset.sizes.items() if axis != "S"}
    long = [axis for axis, n in sizes.items() if n >= SHORTEST_SIDE]
    others = [axis for axis in long if axis not in "YX"]
    if not dataset._guessed or not others or len(long) + (len(sizes) > len(long)) < 3:
        return
    doubtful = len(long) == 2  # a side of the frame is too short to be one
    usual = sizes["Y"] == sizes["X"] > 2 * PROBED  # so that a field of parallel fibres is not asked about
    if not doubtful and not usual and {"Y", "X"} <= set(long):
        rough = _roughness(dataset, long)
        gaps = {pair: np.exp(abs(rough[pair[0]] - rough[pair[1]])) for pair in itertools.combinations(long, 2)}
        own = next(gaps.pop(pair) for pair in list(gaps) if set(pair) == {"Y", "X"})
        rivals = [gap for pair, gap in gaps.items() if set(pair) & {"Y", "X"}]
        # Frames are seldom more numerous than their sides are long, and often square.
        odd = sizes["Y"] != sizes["X"] and max(sizes[axis] for axis in others) > min(sizes["Y"], sizes["X"])
        confirmed = own < ALIKE and min(rivals) > ALIKE * own
        doubtful = own > max(UNLIKE, ALIKE * min(rivals)) or (odd and not confirmed)
    if doubtful:
        spare = UNNAMED[: len(dataset.axes) - 2]
        raise InputError(
            f"{dataset.name} does not label its axes ({' x '.join(map(str, dataset.shape))}), and it is in doubt which "
            f"are the frame's; give --axes {spare}YX if the frames come first, or --axes YX{spare} if they come last"
        )


def find_pattern_axes(dataset: Dataset, wanted: str | None = None, flat: bool = False, volume: bool = False) -> str:
    """The axes along which the pattern changes. `flat` says that the user knows them to hold patterns."""
    require_frames_as_assumed(dataset)
    if wanted is not None:
        return _named_axes(dataset, wanted)
    if dataset._question:
        raise InputError(dataset._question)
    sizes = {axis: n for axis, n in dataset.sizes.items() if n > 1 and axis not in "YXS"}
    said = [axis for axis, given in zip(dataset.axes, dataset._stated, strict=True) if given in UNNAMED]
    long = [axis for axis, n in sizes.items() if n >= FEWEST_GUESSED]
    long = long or [axis for axis, n in sizes.items() if n == FEWEST_FRAMES and len(sizes) == 1 and axis not in "CP"]
    if stated := "".join(axis for axis in sizes if axis in "HA"):
        return stated
    # Programs with no notion of patterns file them under time or z, and the plainest under channels.
    found = [axis for axis in long if axis in said] or [
        axis for axis in long if axis != "P" and (axis != "C" or len(sizes) == 1 or sizes[axis] >= PLAUSIBLE)
    ]
    if found and not said and sizes[found[0]] < PLAUSIBLE <= sizes.get("P", 0):
        found.append("P")
    if len(found) > 1 and "Z" in found and volume:
        found.remove("Z")
    if len(found) > 1:
        together = f", or {''.join(found)} if together they do" * (set(found) <= set(UNNAMED))
        raise InputError(
            f"the pattern axis of {dataset.name} ({describe(sizes)}) is ambiguous; "
            f"give --pattern-axis {' or '.join(found)} for the one that holds the patterns{together}"
        )
    if found == ["Z"] and not flat and dataset.format in ("ND2", "DV", "CZI", "LIF") and dataset.metadata.z_step_nm:
        raise InputError(
            f"{dataset.name} is a focal series ({describe(sizes)}), not a stack of patterns; if its sections do "
            "hold the patterns, give --pattern-axis Z or --patterns-per-image, or for an OMX series --layout A3,Z,H5"
        )
    if found:
        return found[0]
    if long:
        raise InputError(
            f"{dataset.name} has {sizes[long[0]]} {AXIS_NAMES[long[0]]}s ({describe(sizes)}), so it is not a stack of "
            f"patterns; if they do hold the patterns, give --pattern-axis {long[0]}"
        )
    what = f"has too few frames along any axis ({describe(sizes)})" if sizes else "is a single picture"
    cure = " (for one file per frame, give their folder; for SIM frames side by side, --layout 3x3 or 3x5)"
    if len(sizes) > 1:
        cure = f" (--pattern-axis takes several axes together: give {''.join(sizes)[-2:]} if those are angle and phase)"
    raise InputError(
        f"{dataset.name} {what}, so it is not a stack of patterns; "
        f"the method needs at least {FEWEST_FRAMES} frames{cure}"
    )
