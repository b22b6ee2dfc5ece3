"""S-SOFI (Kim et al., Scientific Reports 5, 16525, 2015): fluctuation imaging under speckle.

The second cumulant of the frames is their variance. If the speckle were uncorrelated from point
to point, it would be h^2 * o^2. It is deconvolved by that PSF, and its root is taken so that
brightness is linear again.
"""

from __future__ import annotations

from ..arrays import Array
from ..stages import automatic, deconvolution
from ..stages.job import Job
from ..stages.patterns import frame_weight
from ..stages.stack import Stack
from ..stages.survey import Survey
from ..stages.transfer import detection_otf
from ..stages.widefield import Widefield
from .sums import sum_products


def s_sofi(job: Job, stack: Stack, survey: Survey, widefield: Widefield) -> tuple[Array, float]:
    backend, grids = job.backend, job.plan.grids
    variance, lattice = sum_products(job, stack, survey.moments.mean, frame_weight(job, survey, widefield.gain))
    psf = backend.irfft2(detection_otf(backend, job.optics, grids.fine, grids.camera), grids.fine)
    blurred = deconvolution.blurred(job, variance, psf * psf, lattice)
    xi = job.settings.regularizers.xi or automatic.xi(job, blurred.spectrum, blurred.transfer)
    return job.xp.sqrt(deconvolution.deconvolve(job, blurred, xi)), xi
