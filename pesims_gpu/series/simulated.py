"""Simulated frames and images as files that state their optics."""

from __future__ import annotations

from pathlib import Path

import numpy as np

from ..io.writers import Annotation, Layer, Output
from ..optics import Optics


def save(
    path: Path, images: np.ndarray, pixel_size_nm: float, optics: Optics, overwrite: bool, offset: float | None = None
) -> None:
    """An image, or a stack along time, with its calibration."""
    shape = (1, len(images) if images.ndim == 3 else 1, 1, 1, *images.shape[-2:])
    layer = Layer("simulation", shape, pixel_size_nm, "uint16" if images.dtype == "uint16" else "float32")
    output = Output.create(
        path, (layer,), Annotation(optics.na, (optics.wavelength_nm,), (optics.excitation_nm,), offset=offset)
    )
    try:
        output.write(layer.name, (0, 0, 0, 0), images)
        output.describe(None)
        output.commit(overwrite)
    finally:
        output.abandon()
