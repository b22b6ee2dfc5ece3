"""Make a covariance image safe to deconvolve at the borders of the field.

Mirrored frames correlate with themselves, so the covariance is wrong near a border, and
deconvolution would spread that error across the field as ringing. So the rim is taken as a
noisy measurement, and the margin as unknown. Each line that crosses a border is replaced by
its most likely value for an image with the covariance image's own spectrum (kriging).
"""

from __future__ import annotations

import functools

import numpy as np

from ..arrays import Array
from ..dataflow.context import Context
from ..optics.pupil import pupil_otf
from ..planning.tiles import CanvasAxis

# Lengths in units of wavelength / 2NA, and variances relative to the image's.
DEPTH = 5.0  # how far into the field the prediction looks
EDGE_ERROR = 0.015  # the variance of the error at the border, over one unit of length,
ERROR_DECAY = 0.4  # and the scale of its fall, as the fourth power of the distance
STRUCTURE = 0.1  # the frequency above which the specimen's power is taken to fall as 1 / f^2


@functools.lru_cache(maxsize=8)
def _smoother(axis: CanvasAxis, length: int, unit: float, bandwidth: float) -> tuple[np.ndarray, np.ndarray]:
    """The samples near both borders, and the matrix that mends them."""
    samples = length / axis.length
    frequency = np.fft.rfftfreq(length, 1 / samples)
    # With pixel reassignment, the transfer function is close to the cube of an OTF twice as wide.
    spectrum = pupil_otf(np, frequency / bandwidth) ** 6 / (1 + (frequency * unit / STRUCTURE) ** 2) + 1e-9
    correlation = np.fft.irfft(spectrum, length)
    depth = axis.depth(np.arange(length) / samples) / unit
    (near,) = np.nonzero(depth < DEPTH)
    inside, outside = depth[near].clip(0), -depth[near].clip(None, 0)
    error = EDGE_ERROR * unit * samples * (1 + inside / ERROR_DECAY) ** -4 * np.exp(np.minimum(5 * outside, 20))
    prior = correlation[(near[:, None] - near) % length] / correlation[0]
    return near, np.linalg.solve(prior + np.diag(error), prior).T


def mend_borders(context: Context, image: Array) -> Array:
    """`image` covers the canvas on any grid. It is not changed."""
    canvas, optics, backend = context.plan.canvas, context.optics, context.backend
    if context.settings.borders == "periodic":
        return image
    bandwidth = optics.detection_cutoff + optics.illumination_cutoff
    (rows, down), (columns, across) = (
        _smoother(axis, length, canvas.unit, bandwidth) for axis, length in zip(canvas.axes, image.shape, strict=True)
    )
    every_row, every_column = map(np.arange, image.shape)
    image = backend.gather(image, every_row, every_column)
    _put_rows(image, rows, backend.upload(down) @ backend.gather(image, rows, every_column))
    _put_rows(image.T, columns, (backend.gather(image, every_row, columns) @ backend.upload(across.T.copy())).T)
    return image


def _put_rows(image: Array, rows: np.ndarray, values: Array) -> None:
    """`rows` are a run from the top, and then one to the bottom."""
    top = int((rows == np.arange(len(rows))).sum())
    image[:top], image[len(image) - len(rows) + top :] = values[:top], values[top:]
