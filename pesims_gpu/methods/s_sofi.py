"""S-SOFI (Kim et al., Scientific Reports 5, 16525, 2015): fluctuation imaging under speckle.

The second cumulant of the frames is their variance. If the speckle were uncorrelated from point
to point, it would be h^2 * o^2. It is deconvolved by that PSF, and its root is taken so that
brightness is linear again.
"""

from __future__ import annotations

from ..arrays import Array
from ..dataflow.context import Context
from ..dataflow.stack import Stack
from ..stages import automatic, deconvolution
from ..stages.covariance import sum_products
from ..stages.patterns import levelled_cutouts
from ..stages.survey import Survey
from ..stages.transfer import detection_otf
from ..stages.widefield import Widefield
from .common import Outcome, comparison


def s_sofi(context: Context, stack: Stack, survey: Survey, widefield: Widefield) -> tuple[Array, float]:
    backend, grids = context.backend, context.plan.grids
    variance, lattice = sum_products(context, stack, levelled_cutouts(context, survey, widefield))
    psf = backend.irfft2(detection_otf(backend, context.optics, grids.fine, grids.camera), grids.fine)
    blurred = deconvolution.blurred(context, variance, psf * psf, lattice)
    xi = context.settings.regularizers.xi or automatic.xi(context, blurred.spectrum, blurred.transfer)
    return context.xp.sqrt(deconvolution.deconvolve(context, blurred, xi)), xi


def reconstruct(context: Context, stack: Stack) -> Outcome:
    return comparison(context, stack, s_sofi)
