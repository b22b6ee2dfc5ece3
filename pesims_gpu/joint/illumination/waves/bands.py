"""One wave's band set beside the central one, reduced to what says something of the optics. It runs on the host."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
import scipy.fft
import scipy.ndimage
import scipy.optimize

from ....optics import pupil
from ....planning.grids import fast_length
from ....preprocess.spectra import Rings, taper
from ....preprocess.wave_search import VISIBLE
from ... import tuning

#: In stated cutoffs: below this, the central band holds haze that does not follow the fringes.
LOWEST = 0.2
#: The side of the cells in which the spectra are summed, in cutoffs. The OTF is nearly constant over one.
CELL = 0.06
#: Rings of a band are compared out to this share of its wave's frequency. Specimens depart from a power law by about
#: `RING_ERROR` in amplitude.
RING_REACH, RING_ERROR = 0.7, 0.2
#: A band stands well above the noise from this many times its power on.
CLEAR = 5.0
#: Bands are taken to be alike unless about this many such coefficients show otherwise.
FEW_COEFFICIENTS = 50
#: The taper spreads power to a frequency f in proportion to 1 / (side^3 f^6), in PSF widths. This is ten times the
#: factor, so that less than a tenth of a cell's power comes from there.
LEAKAGE = 0.008
#: Over 0.15 cutoffs from `LOWEST` on, the power of real cells falls about fourfold. That of a smooth one falls by more
#: than this.
STEEP = 12.0
#: The spacing at which a wave's phase is followed across the field, in PSF widths.
BEND_SPACING = 4.0


class Spectra:
    """Of tapered images, on the smallest square of coefficients that holds the widest band that is allowed."""

    def __init__(self, shape: tuple[int, ...], cutoff: float) -> None:
        self.cutoff, self._window = cutoff, taper(shape, 2.5 / cutoff)
        self.extent = tuple(map(fast_length, shape))
        #: In PSF widths.
        self.side = math.sqrt(math.prod(self.extent)) * cutoff
        self.y, self.x = np.ix_(*(np.fft.fftfreq(n).astype(np.float32) for n in self.extent))
        self.radius = np.hypot(self.y, self.x) / np.float32(cutoff)

    def tapered(self, images: np.ndarray) -> np.ndarray:
        """Scaled so that white noise has its variance as its power."""
        return np.asarray(images * (self._window / np.linalg.norm(self._window)))

    def of(self, tapered: np.ndarray, wave: np.ndarray | None = None) -> np.ndarray:
        """Moved up by a wave, if one is given."""
        if wave is not None:
            down, across = (np.exp(2j * np.pi * k * np.arange(n)) for k, n in zip(wave, tapered.shape, strict=True))
            tapered = tapered * down.astype(np.complex64)[:, None] * across.astype(np.complex64)
        return np.asarray(scipy.fft.fft2(tapered, self.extent))

    def without_line(self, bands: np.ndarray, wave: np.ndarray) -> np.ndarray:
        """Less the specimen's mean, which lies at the wave, and which the taper spreads far along the axes."""
        line = self.of(self._window, wave)
        return np.asarray(bands - line * (np.tensordot(bands, line.conj(), 2) / np.vdot(line, line))[:, None, None])

    def overlap(self, wave: np.ndarray, reach: float) -> tuple[np.ndarray, np.ndarray]:
        """Where both bands lie within `reach`, and the central one's frequency, in cutoffs."""
        y, x = self.y - np.float32(wave[0]), self.x - np.float32(wave[1])
        own = np.hypot(y, x) / np.float32(self.cutoff)
        return (np.maximum(own, self.radius) < reach) & (self.radius > CELL) & (abs(y) < 0.5) & (abs(x) < 0.5), own

    def matched(self, wave: np.ndarray) -> np.ndarray:
        """The weight under which the two bands' product best shows their phase, for a specimen of fine lines.

        The smooth part counts a little, so that it rules where the specimen has nothing else.
        """
        inside, own = self.overlap(wave, 1.0)
        weights = (np.minimum(each * np.minimum(each / LOWEST, 1) + 0.002, 1.05 - each) for each in (own, self.radius))
        return np.asarray(inside * next(weights) * next(weights))


def unbent(spectra: Spectra, band: np.ndarray, central: np.ndarray, weight: np.ndarray) -> tuple[np.ndarray, float]:
    """The band without its wave's slow changes of phase across the field, and how significantly it follows the central.

    In dim light those phases are partly noise. Applied to the central band, they would scatter its strong smooth part
    over all frequencies.
    """
    images = [scipy.fft.ifft2(each * np.sqrt(weight)) for each in (band, central)]
    product, size = images[0] * images[1].conj(), max(round(BEND_SPACING / spectra.cutoff), 1)
    starts = [np.arange(0, n, size) for n in product.shape]

    def blocks(image: np.ndarray) -> np.ndarray:
        return np.asarray(np.add.reduceat(np.add.reduceat(image, starts[0], 0), starts[1], 1))

    sums, total = blocks(product), product.sum()
    # Of several widths of smoothing, take the one under which each block is best predicted by the others.
    best, turns = 0.9 * abs(total), np.full(sums.shape, total)
    for width in (2.0, 1.0, 0.6):
        smooth = scipy.ndimage.gaussian_filter(sums, width, mode="constant")
        own = scipy.ndimage.gaussian_filter(np.ones((1, 1)), width, mode="constant") * sums
        if (score := 0.89 * (sums * np.exp(-1j * np.angle(smooth - own))).real.sum()) > best:
            best, turns = score, smooth
    # The band's noise has a power of 1, so this is what chance would give the sum.
    significance = float(best / 0.9 * weight.size / (np.linalg.norm(weight * central) + 1e-30))
    if (turns == total).all():
        return band * np.exp(-1j * np.angle(total)), significance
    down, across = (
        np.stack([np.interp(np.arange(n), at + size / 2, unit) for unit in np.eye(len(at))], 1)
        for n, at in zip(product.shape, starts, strict=True)
    )
    bend = (down @ turns @ across.T).astype(np.complex64)
    return scipy.fft.fft2(scipy.fft.ifft2(band) * (bend.conj() / (abs(bend) + 1e-30))), significance


def _cells(spectra: Spectra, band: np.ndarray, central: np.ndarray, wave: np.ndarray) -> np.ndarray:
    """(6, cells): both frequencies, both powers, the cross power and the count of coefficients.

    The OTF is round, so a cell is all that has about the same two frequencies. Cells into which the taper has
    spread much of the specimen's smooth part are left out.
    """
    smooth_power = float(np.vdot(central, central).real)
    inside, own = spectra.overlap(wave, pupil.MOST[0])
    inside &= own > LOWEST
    band, central, own, other = (each[inside] for each in (band, central, own, spectra.radius))
    cell = (own / CELL).astype(int) * 64 + (other / CELL).astype(int)
    counts = np.bincount(cell)
    values = own, other, abs(central) ** 2, abs(band) ** 2, (band * central.conj()).real
    used = counts > 0
    cells = np.array([*(np.bincount(cell, each)[used] / counts[used] for each in values), counts[used]])
    return cells[:, LEAKAGE * smooth_power / spectra.side**3 / cells[0] ** 6 < np.maximum(cells[2], 3)]


def _of_the_smooth(
    spectra: Spectra, band: np.ndarray, central: np.ndarray, wave: np.ndarray
) -> tuple[float, float, float]:
    """The wave's frequency, the log of the band over the central one where that is smooth, and 1 if that is clear.

    Haze lowers the ratio, so it mainly bounds the depth from below. It settles that on a specimen without detail.
    """
    inside, own = spectra.overlap(wave, 1.0)
    band, central = (each[inside & (own < LOWEST)] for each in (band, central))
    cross, size = float(np.vdot(central, band).real), float(np.linalg.norm(central)) + 1e-30
    is_clear = cross / size > 3 * CLEAR and np.hypot(*wave) < VISIBLE * spectra.cutoff
    return np.hypot(*wave) / spectra.cutoff, np.log(max(cross / size**2, 1e-30)), float(is_clear)


def _lacks_detail(spectra: Spectra, central: np.ndarray, wave: np.ndarray) -> bool:
    """Whether the specimen's spectrum falls so fast that the cells and the rings would hold little but leakage."""
    own = spectra.overlap(wave, 1.0)[1]
    coarse, fine = (np.median(abs(central[(own > low) & (own < low + 0.15)]) ** 2) for low in (LOWEST, LOWEST + 0.15))
    return bool(coarse > STEEP * fine)


def _rings(spectra: Spectra, band: np.ndarray, wave: np.ndarray) -> np.ndarray:
    """(3, rings) about the band's own origin: the frequency, the log of the signal's amplitude, and that log's weight.

    The logarithm of a power law is a harmonic function, so the specimen adds the same to the mean of every ring that
    does not reach its own origin. What differs between the rings is the OTF.
    """
    near = spectra.radius < RING_REACH * min(np.hypot(*wave) / spectra.cutoff, 1)
    rings, power = Rings(spectra.radius[near] / CELL), abs(band[near]) ** 2
    signal = np.exp(rings.means(np.log(power + 1e-12)) + np.euler_gamma) - 1
    error = np.sqrt(1 / rings.members * (1 + 1 / signal.clip(1e-3)) ** 2 + RING_ERROR**2)
    found = np.array([rings.means(spectra.radius[near]), np.log(signal.clip(1e-3)) / 2, (signal > 1) / error])
    return found[:, 1:]


@dataclass(frozen=True)
class Band:
    """What one band says of the optics. Both bands are over their noise, and `share` is the ratio of those scales."""

    cells: np.ndarray
    rings: np.ndarray
    smooth: tuple[float, float, float]
    share: float
    coherence: float = 1.0

    @property
    def trust(self) -> float:
        """From 0 to 1. The errors of a band that is only partly coherent do not average out."""
        return float(np.interp(self.coherence, (tuning.INCOHERENT, tuning.COHERENT), (0, 1)))


def compare(spectra: Spectra, band: np.ndarray, central: np.ndarray, wave: np.ndarray, share: float) -> Band:
    """`band` has been unbent, and `central` moved up by the wave."""
    smooth = _of_the_smooth(spectra, band, central, wave)
    band, central = spectra.without_line(np.array([band, central]), wave)
    if smooth[2] and _lacks_detail(spectra, central, wave):
        return Band(np.empty((6, 0)), np.empty((3, 0)), smooth, share)
    cells = _cells(spectra, band, central, wave)
    # Motion and bent fringes rob the bands of some likeness, which would pass for a softer OTF. It is given back.
    coherence = _coherence(cells)
    cells[4] /= coherence
    return Band(cells, _rings(spectra, band, wave), smooth, share, coherence)


def _coherence(cells: np.ndarray) -> float:
    """The bands' correlation where both stand well above the noise.

    Far out in the specimen's spectrum, the least error of the phases would show instead, by what it lets in of the
    opposite band.
    """
    clear = cells[:, (cells[2:4] > CLEAR).all(0) & (cells[0] < cells[1] + LOWEST)]
    total = clear[5] @ (clear[4] / np.sqrt((clear[2] - 1) * (clear[3] - 1)))
    return float(np.clip((total + FEW_COEFFICIENTS) / (clear[5].sum() + FEW_COEFFICIENTS), 0.2, 1))
