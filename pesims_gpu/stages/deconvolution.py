"""Parts 2b and 2c: image = max(0, F^-1[ H F[covariance] / (H^2 + xi) ]).

H is the transform of sum_s w(s) G(r - s) h(r + s), for the pattern covariance G and the detection PSF h.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..arrays import Array
from ..backends import fourier
from .borders import mend_borders
from .covariance import Statistics
from .job import Job
from .scan_grid import remove_scan_grid
from .transfer import COVARIANCE_EXPONENTS, covariance_psf, illumination_otf, on_canvas, tikhonov


@dataclass(frozen=True)
class Blurred:
    """An image of the canvas that awaits deconvolution: its spectrum on the fine grid, and its transfer function."""

    spectrum: Array
    transfer: Array


def pattern_spectrum(job: Job, measured_power: Array) -> Array:
    """The spectrum of the pattern covariance G, on the fine grid."""
    grids, model = job.plan.grids, job.settings.pattern_covariance
    if model == "measured":
        return fourier.regrid(job.backend, measured_power, grids.work, grids.fine)
    return illumination_otf(job.backend, job.optics, grids.fine, grids.camera) ** COVARIANCE_EXPONENTS[model]


def blurred(job: Job, image: Array, psf: Array, lattice: np.ndarray | None) -> Blurred:
    """`image` covers the canvas on its fine grid, and `psf` one tile on any grid."""
    spectrum = job.backend.rfft2(mend_borders(job, remove_scan_grid(job, image, lattice)))
    return Blurred(spectrum, on_canvas(job.backend, psf, job.plan.grids.camera, job.plan.canvas))


def blurred_covariance(job: Job, statistics: Statistics) -> Blurred:
    spectrum = pattern_spectrum(job, statistics.pattern_power)
    psf = covariance_psf(job.backend, job.optics, job.plan.grids, statistics.shifts, spectrum)
    return blurred(job, statistics.covariance, psf, statistics.lattice)


def deconvolve(job: Job, image: Blurred, xi: float) -> Array:
    """On the output grid."""
    backend, canvas = job.backend, job.plan.canvas
    spectrum = fourier.regrid(
        backend, image.spectrum * tikhonov(image.transfer, xi), canvas.fine_shape, canvas.output_shape
    )
    sharp = backend.irfft2(spectrum, canvas.output_shape)
    return job.xp.maximum(sharp, 0, out=sharp)
