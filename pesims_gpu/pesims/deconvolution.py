"""Parts 2b and 2c: image = max(0, F^-1[ H F[covariance] / (H^2 + xi) ]).

H is the transform of sum_s w(s) G(r - s) h(r + s), for the pattern covariance G and the detection PSF h.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..arrays import Array
from ..dataflow.context import Context
from ..preprocess.transfer import covariance_psf, deconvolved, illumination_otf, on_canvas
from .borders import mend_borders
from .covariance import Statistics
from .scan_grid import remove_scan_grid


@dataclass(frozen=True)
class Blurred:
    """An image of the canvas that awaits deconvolution: its spectrum on the fine grid, and its transfer function."""

    spectrum: Array
    transfer: Array


def pattern_spectrum(context: Context, measured_power: np.ndarray) -> Array:
    """The spectrum of the pattern covariance G, on the work grid."""
    grids, model = context.plan.grids, context.settings.pattern_covariance
    if model == "measured":
        return context.backend.upload(measured_power)
    otf = illumination_otf(context.backend, context.optics, grids.work, grids.camera, half=False)
    return otf * otf if model == "incoherent" else otf


def blurred(context: Context, image: Array, psf: Array, lattice: np.ndarray | None) -> Blurred:
    """`image` covers the canvas on its fine grid, and `psf` one tile on any grid."""
    spectrum = context.backend.rfft2(mend_borders(context, remove_scan_grid(context, image, lattice)))
    return Blurred(spectrum, on_canvas(context.backend, psf, context.plan.grids.camera, context.plan.canvas))


def blurred_covariance(context: Context, statistics: Statistics) -> Blurred:
    spectrum = pattern_spectrum(context, statistics.pattern_power)
    psf = covariance_psf(context.backend, context.optics, context.plan.grids, statistics.reassignment, spectrum)
    return blurred(context, statistics.covariance, psf, statistics.lattice)


def deconvolve(context: Context, image: Blurred, xi: float, gain: Array = 1.0) -> Array:
    """On the output grid, and times `gain`."""
    backend, canvas = context.backend, context.plan.canvas
    spectrum = backend.pointwise(deconvolved, image.spectrum, image.transfer, xi)
    sharp = backend.irfft2(spectrum, canvas.output_shape, canvas.fine_shape)
    return backend.pointwise(lambda xp, sharp, gain: xp.maximum(sharp, 0) * gain, sharp, gain, reuse=True)
