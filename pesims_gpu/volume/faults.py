"""Series that are no focal series, though they come as one."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import scipy.ndimage

from ..arrays import on_host
from ..optics.focus import Focus
from ..result import DataWarning
from .steadying import Detail

#: Over `STUCK_DEPTH` axial widths, detail that is `CLEAR` times the noise changes by more than `STUCK` of its power.
STUCK_DEPTH, CLEAR, STUCK = 1.0, 10.0, 0.015
#: The axes are compared on at most so many planes and frames. Neighbouring frames must be alike by `SMOOTH`, and by
#: `SMOOTHER` more than neighbouring planes are.
SAMPLED, SMOOTH, SMOOTHER = 8, 0.3, 0.15


def stuck_stage(detail: Detail, mean: np.ndarray, focus: Focus, first: int) -> Iterator[DataWarning]:
    """`first` is the plane at which the `detail` starts."""
    spectra, stuck = detail.of(mean)[:, detail.radii > 0.25], list[int]()
    length = max(math.ceil(STUCK_DEPTH * focus.axial_width_nm / focus.z_step_nm) + 1, 3)
    for z in range(len(spectra) - length + 1 if spectra.size else 0):
        own = spectra[z : z + length]
        power = float((abs(own) ** 2).mean()) - 1
        if detail.lit[z : z + length].all() and power > CLEAR and own.var(0, ddof=1).mean() - 1.3 < STUCK * power:
            stuck += [first + z, first + z + length - 1]
    if stuck:
        yield DataWarning(
            "not-a-volume",
            f"planes {stuck[0]} to {stuck[-1]} show the same focus, as if the z stage was stuck",
            "check that the stage moves, that the z step is right, and that this axis is not time",
        )


def _alike(changes: np.ndarray, axis: int) -> float:
    """The correlation of neighbours along an axis."""
    changes = np.moveaxis(changes - changes.mean(axis, keepdims=True), axis, 0)
    return float((changes[1:] * changes[:-1]).mean() / ((changes**2).mean() + 1e-30))


def swapped_axes(planes: Sequence[Any], region: tuple[slice, ...], focus: Focus) -> Iterator[DataWarning]:
    """An image changes smoothly through focus, and jumps from one pattern to the next."""
    count = min(len(planes), planes[0].shape[0], SAMPLED)
    z, frame = ((n - count) // 2 for n in (len(planes), planes[0].shape[0]))
    if count < 4:
        return
    block = np.array(
        [on_host(planes[z + each][frame : frame + count])[:, region[1], region[2]] for each in range(count)]
    )
    block, width = np.nan_to_num(block.astype(np.float32), posinf=0, neginf=0), 1 / focus.optics.detection_cutoff
    fine, coarse = (scipy.ndimage.gaussian_filter(block, each * width, axes=(2, 3)) for each in (0.25, 0.7))
    through_planes, through_frames = (_alike(fine - coarse, axis) for axis in (0, 1))
    if through_frames > max(SMOOTH, through_planes + SMOOTHER):
        yield DataWarning(
            "not-a-volume",
            "the z axis and the frames' axis seem to be swapped: the focus changes from frame to frame, and the "
            "pattern from plane to plane",
            "give the series as (z, frames, y, x), or name its axes with --axes",
        )
