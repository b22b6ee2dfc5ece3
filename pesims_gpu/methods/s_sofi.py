"""S-SOFI (Kim et al., Scientific Reports 5, 16525, 2015): fluctuation imaging under speckle.

The second cumulant of the frames is their variance. If the speckle were uncorrelated from point
to point, it would be h^2 * o^2. It is deconvolved by that PSF, and its root is taken so that
brightness is linear again.
"""

from __future__ import annotations

from ..arrays import Array
from ..dataflow.context import Context
from ..dataflow.stack import Stack
from ..pesims import automatic, deconvolution
from ..pesims.covariance import sum_products
from ..pesims.patterns import levelled_cutouts
from ..pesims.widefield import Widefield
from ..preprocess.summary import StackSummary
from ..preprocess.transfer import detection_otf
from .common import Initialised, Outcome, comparison


def s_sofi(context: Context, stack: Stack, summary: StackSummary, widefield: Widefield) -> tuple[Array, float]:
    backend, grids = context.backend, context.plan.grids
    variance, lattice = sum_products(context, stack, levelled_cutouts(context, summary, widefield))
    psf = backend.irfft2(detection_otf(backend, context.optics, grids.fine, grids.camera), grids.fine)
    blurred = deconvolution.blurred(context, variance, psf * psf, lattice)
    xi = context.settings.regularizers.xi or automatic.xi(context, blurred.spectrum, blurred.transfer)
    return context.xp.sqrt(deconvolution.deconvolve(context, blurred, xi)), xi


def solve(start: Initialised) -> Outcome:
    return comparison(start, s_sofi)
