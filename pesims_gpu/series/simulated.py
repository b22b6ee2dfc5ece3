"""Simulated frames and images as files that state their optics."""

from __future__ import annotations

from pathlib import Path

import numpy as np

from ..io.writers import Annotation, Layer, Output
from ..optics import Optics


def _write(path: Path, planes: np.ndarray, pixel_size_nm: float, annotation: Annotation, overwrite: bool) -> None:
    """`planes` are (z, time, y, x)."""
    shape = (1, planes.shape[1], 1, len(planes), *planes.shape[2:])
    layer = Layer("simulation", shape, pixel_size_nm, "uint16" if planes.dtype == "uint16" else "float32")
    output = Output.create(path, (layer,), annotation)
    try:
        for z, images in enumerate(planes):
            output.write(layer.name, (0, 0, 0, z), images)
        output.describe(None)
        output.commit(overwrite)
    finally:
        output.abandon()


def save(
    path: Path,
    images: np.ndarray,
    pixel_size_nm: float,
    optics: Optics,
    overwrite: bool,
    offset: float | None = None,
    **in_depth: float,
) -> None:
    """An image, a stack along time, or such a stack for each plane, with its calibration."""
    annotation = Annotation(optics.na, (optics.wavelength_nm,), (optics.excitation_nm,), (), offset=offset, **in_depth)
    _write(path, images[(None,) * (4 - images.ndim)], pixel_size_nm, annotation, overwrite)
