"""Parts 2b and 2c: image = max(0, F^-1[ H F[covariance] / (H^2 + xi) ]).

H is the transform of sum_s w(s) G(r - s) h(r + s), for the pattern covariance G and the detection PSF h.
"""

from __future__ import annotations

from dataclasses import dataclass

from ..arrays import Array
from ..backends import fourier
from .borders import mend_borders
from .covariance import Statistics
from .job import Job
from .scan_grid import remove_scan_grid
from .transfer import COVARIANCE_EXPONENTS, covariance_psf, illumination_otf, on_canvas, tikhonov


@dataclass(frozen=True)
class Blurred:
    """An image of the canvas that awaits deconvolution: its spectrum on the output grid, and its transfer function."""

    spectrum: Array
    transfer: Array


def pattern_spectrum(job: Job, measured_power: Array) -> Array:
    """The spectrum of the pattern covariance G, on the fine grid."""
    grids, model = job.plan.grids, job.settings.pattern_covariance
    if model == "measured":
        return fourier.regrid(job.backend, measured_power, grids.work, grids.fine)
    return illumination_otf(job.backend, job.optics, grids.fine, grids.camera) ** COVARIANCE_EXPONENTS[model]


def blurred(job: Job, image: Array, psf: Array) -> Blurred:
    """`image` covers the canvas on the output grid, and `psf` one tile on any grid."""
    canvas, (height, width) = job.plan.canvas, job.plan.grids.camera
    tile_shape = height * canvas.upsampling, width * canvas.upsampling
    return Blurred(
        job.backend.rfft2(mend_borders(job, image)), on_canvas(job.backend, psf, tile_shape, canvas.output_shape)
    )


def blurred_covariance(job: Job, statistics: Statistics) -> Blurred:
    spectrum = pattern_spectrum(job, statistics.pattern_power)
    psf = covariance_psf(job.backend, job.optics, job.plan.grids, statistics.shifts, spectrum)
    return blurred(job, remove_scan_grid(job, statistics.covariance, job.plan.canvas.shape, statistics.lattice), psf)


def deconvolve(job: Job, image: Blurred, xi: float) -> Array:
    sharp = job.backend.irfft2(image.spectrum * tikhonov(image.transfer, xi), job.plan.canvas.output_shape)
    return job.xp.maximum(sharp, 0, out=sharp)
