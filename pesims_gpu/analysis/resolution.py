"""The resolution of one image by decorrelation analysis (Descloux, Grussmayer and Radenovic, Nature Methods 2019).

Correlate the spectrum with its own phases inside a disc. The correlation peaks at the radius
where the signal gives way to noise. Bright low frequencies hide that peak, so it is sought
again under ever stronger high-pass filters, and the highest one found is the cutoff.
"""

from __future__ import annotations

import numpy as np
import scipy.fft
import scipy.ndimage
import scipy.signal

RINGS = 100
#: A peak counts if the correlation falls by this much beyond it.
PROMINENCE = 2e-3


def decorrelation_resolution(image: np.ndarray, pixel_size_nm: float) -> float | None:
    """The period, in nanometres, of the highest frequency that stands out from the noise. None if there is none."""
    image = np.asarray(image, np.float64)
    window = np.outer(*(scipy.signal.windows.tukey(n, 0.25) for n in image.shape))
    amplitude = abs(scipy.fft.rfft2((image - image.mean()) * window)).ravel()
    radius = 2 * np.hypot(np.fft.fftfreq(image.shape[0])[:, None], np.fft.rfftfreq(image.shape[1])).ravel()
    rings = np.minimum(np.ceil(radius * RINGS), RINGS + 1).astype(int)
    count, sums, squares = (np.bincount(rings, each, RINGS + 2)[1:-1] for each in (None, amplitude, amplitude**2))
    edges, highest = np.arange(1, RINGS + 1) / RINGS, 0.0
    for width in (0, *np.geomspace(0.02, 0.7, 12)):
        passed = 1 - np.exp(-((edges / width) ** 2) / 2) if width else np.ones(RINGS)
        norm = np.sqrt((passed**2 * squares).sum() * count.cumsum().clip(1))
        correlation = (passed * sums).cumsum() / (norm + 1e-300)
        peaks, _ = scipy.signal.find_peaks(correlation, prominence=PROMINENCE)
        if len(peaks):
            highest = max(highest, edges[peaks[correlation[peaks].argmax()]])
    return 2 * pixel_size_nm / highest if highest else None


def psf_width(psf: np.ndarray) -> float:
    """The diameter, in pixels, of a disc as large as the part above half the maximum."""
    fine = scipy.ndimage.zoom(psf, 8, order=3, grid_mode=True, mode="nearest")
    return float(2 * np.sqrt((fine > fine.max() / 2).sum() / np.pi) / 8)
