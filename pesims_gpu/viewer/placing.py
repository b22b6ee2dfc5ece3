"""Where a layer must lie to cover another's pixels, and what a layer's scale says of its pixel size."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from ..io.metadata import nanometres

#: Many readers give micrometres and name no unit. A scale between these is taken for that.
MICROMETRES = 0.01, 0.8


def placed(
    over: Any, steps: Sequence[float | None], corner: tuple[int, int] = (0, 0), pitch: float = 1
) -> dict[str, Any]:
    """A new layer's keywords. First samples coincide, as napari's pixel centres do.

    `corner` and `pitch` are in the pixels of `over`. So are `steps`, one for each axis before y and x; None stands for
    an axis that `over` has too.
    """
    count = len(steps) + 2
    lacking, own = max(count - over.ndim, 0), slice(-min(count, over.ndim), None)

    def square(matrix: np.ndarray) -> np.ndarray:
        whole = np.eye(lacking + len(matrix))
        whole[lacking:, lacking:] = matrix
        return whole

    scale, translate = (np.r_[[fill] * lacking, each[own]] for fill, each in ((1, over.scale), (0, over.translate)))
    units, rotate = ["pixel"] * lacking + list(over.units[own]), square(over.rotate[own, own])
    shear = np.eye(over.ndim)
    shear[np.triu_indices(over.ndim, 1)] = over.shear
    shear = square(shear[own, own])
    translate = translate + rotate @ shear @ (scale * np.r_[[0] * len(steps), corner])
    for axis, step in enumerate(steps):
        if step is not None:
            scale[axis], units[axis] = step * scale[-1], units[-1]
    scale[-2:] *= pitch
    affine = square(over.affine.affine_matrix[own.start - 1 :, own.start - 1 :])
    return {
        "scale": scale,
        "translate": translate,
        "rotate": rotate,
        "shear": shear[np.triu_indices(count, 1)],
        "affine": affine,
        "units": units,
    }


def pixel_size_nm(layer: Any) -> float | None:
    """If its pixels are square."""
    (height, width), unit = abs(np.asarray(layer.scale[-2:])), str(layer.units[-1])
    if unit == "pixel" and MICROMETRES[0] < width < MICROMETRES[1]:
        unit = "um"
    return nanometres(width, unit) if abs(height / width - 1) < 0.01 else None
