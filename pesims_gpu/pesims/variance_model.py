"""The model that the refinement fits: the variance of the filtered frames as a function of the specimen.

    variance = sum_k (psi_k * o)^2

The psi_k are the leading eigenvectors of k(r) G(r - r') k(r'), each scaled by the root of its
eigenvalue, for the filtered detection PSF k and the pattern covariance G. Each is even or odd,
so one of each kind makes a complex filter whose transfer function is real.

All of this concerns a patch of a few PSF widths, whatever the stack's size, and runs on the host.
"""

from __future__ import annotations

import numpy as np
import scipy.linalg

from ..arrays import Array, Shape
from ..backends.portable import NumpyBackend
from ..optics import Optics
from ..planning.grids import Grids
from ..preprocess.transfer import detection_otf, illumination_otf, tikhonov

#: The pairs of filters, and their radius in units of wavelength / 2NA. The rough ones do for the joint fit's start.
#: Two pairs share a transform, so their number is even.
FULL, ROUGH = (6, 3.0), (2, 2.0)
PATCH = 48
#: G's spectrum is the illumination OTF to a power: 1 for coherent speckle, 2 for incoherent light.
EXPONENTS = np.linspace(1, 2, 6)


class Patch:
    """A small periodic grid with the fine grid's pitch, and the origin in its corner."""

    def __init__(self, grids: Grids, optics: Optics) -> None:
        self.host = NumpyBackend(real=np.float64)
        self.shape: Shape = min(grids.fine[0], PATCH), min(grids.fine[1], PATCH)
        pitch = np.divide(grids.camera, grids.fine)
        extent: Array = pitch * self.shape
        self.detection = detection_otf(self.host, optics, self.shape, extent)
        self.illumination = illumination_otf(self.host, optics, self.shape, extent)
        self.y, self.x = np.meshgrid(*(np.fft.fftfreq(n, 1 / n).round().astype(int) for n in self.shape), indexing="ij")
        self.distance = np.hypot(self.y * pitch[0], self.x * pitch[1]) * optics.detection_cutoff

    def image(self, spectrum: np.ndarray) -> np.ndarray:
        return np.asarray(self.host.irfft2(spectrum, self.shape))


def covariance_exponent(patch: Patch, frames: np.ndarray, specimen: np.ndarray, filter_regularizer: float) -> float:
    """Fit G to the filtered frames' autocorrelation, which is k * k * (G times the specimen's autocorrelation).

    The estimated patterns' own spectrum would not do: it follows the specimen more than the light.
    A scan of sparse spots lowers G by a constant, which is fitted too.
    """
    passed = (patch.detection * tikhonov(patch.detection, filter_regularizer)) ** 2
    near = patch.distance < 1.3

    def predicted(covariance: Array) -> np.ndarray:
        return patch.image(patch.host.rfft2(covariance * specimen) * passed)[near]

    observed, constant, misfits = frames[near] / (abs(frames).max() or 1), predicted(1.0), []
    for exponent in EXPONENTS:
        terms = np.stack([predicted(patch.image(patch.illumination**exponent)), constant], 1)
        misfits.append(((terms @ np.linalg.lstsq(terms, observed)[0] - observed) ** 2).sum() + 1e-12)
    return float(np.average(EXPONENTS, weights=(min(misfits) / np.array(misfits)) ** 4))


def filters(patch: Patch, exponent: float, filter_regularizer: float, rough: bool = False) -> np.ndarray:
    """The pairs even + i odd, (count, *patch.shape)."""
    count, radius = ROUGH if rough else FULL
    psf = patch.image(patch.detection * tikhonov(patch.detection, filter_regularizer)) / patch.y.size
    covariance = patch.image(patch.illumination**exponent)
    inside = (patch.distance < radius) & (2 * abs(patch.y) < patch.shape[0]) & (2 * abs(patch.x) < patch.shape[1])
    half = inside & ((patch.y > 0) | ((patch.y == 0) & (patch.x >= 0)))
    y, x = patch.y[half], patch.x[half]
    # In the basis (delta(r) +- delta(-r)) / sqrt 2 the origin, which comes first, is its own mirror image.
    norm = np.where((y == 0) & (x == 0), 0.5**0.5, 1)
    direct, mirrored = (
        covariance[(y[:, None] + s * y) % patch.shape[0], (x[:, None] + s * x) % patch.shape[1]] for s in (-1, 1)
    )
    scale = np.outer(psf[half] * norm, psf[half] * norm) / covariance[0, 0]
    pairs = np.zeros((count, *patch.shape), complex)
    for parity, part in ((1, 1), (-1, 1j)):
        matrix = scale * (direct + parity * mirrored)
        values, vectors = scipy.linalg.eigh(matrix, subset_by_index=(len(y) - count, len(y) - 1))
        modes = part * (vectors * np.sqrt(values.clip(0) / 2)).T * norm
        pairs[:, y, x] += modes
        pairs[:, -y, -x] += parity * modes
    return pairs
