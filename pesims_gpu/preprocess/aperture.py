"""The real aperture: where the frames' spectrum ends, against where the objective's label says it should.

    power of frame - mean = OTF(f / aperture)^2 * smooth(f) + noise

`smooth` stands for the specimen's spectrum spread by the patterns'. It cannot fall faster than the patterns' own,
so a spectrum that ends or sags beyond that shows a smaller aperture. This runs on the host, on one radial profile.
"""

from __future__ import annotations

import dataclasses
import functools

import numpy as np

from ..arrays import Shape
from ..backends import fourier
from ..optics import MOST_CUTOFF, Optics
from ..optics.pupil import pupil_otf
from .noise import SAMPLE_FRAMES
from .spectra import Rings

#: The profile is fitted from this share of the stated cutoff on. Below, haze and single lines of a lattice rule.
LOWEST = 0.28
CANDIDATES = np.arange(0.5, 1.041, 0.02)
#: The scatter of a ring's log power that the model does not explain, however many coefficients the ring has.
ROUGHNESS = 0.06
#: That is mostly the frames' own, so it falls as the root of their number, down to this share.
LEAST_ROUGHNESS = 0.4
#: smooth(f) is the illumination's OTF squared, widened by one of the `SPREADS`, over f to one of the `SLOPES`.
SPREADS, SLOPES = np.array([1, 1.12, 1.3, 1.6, 2.2, 8]), np.array([-0.5, 0.2, 0.9, 1.6])
#: An aperture is used if it lies below `CLEARLY_BELOW`, and lowers chi squared by `EVIDENCE`.
CLEARLY_BELOW, EVIDENCE = 0.93, 3.0
#: One that lies below `SUSPECT`, but lowers it by less than `CERTAIN`, deserves a look at more frames.
SUSPECT, CERTAIN = 0.97, 20.0
#: Just beyond the stated cutoff, sound stacks have up to 1.1 times the noise's power. From this on, it is light.
EXCESS = 1.2
#: The widest band that is then considered, over the stated one.
WIDEST = 1.4


@dataclasses.dataclass(frozen=True)
class _Design:
    """What the profile of a spectrum has that does not depend on the data.

    Attributes:
        beyond, used: the coefficients that hold only noise, and the rings that are fitted.
        shapes: the signal's profile over those, for each candidate and smooth curve.
    """

    rings: Rings
    beyond: np.ndarray
    used: np.ndarray
    shapes: np.ndarray


@functools.lru_cache(maxsize=4)
def _design(shape: Shape, cutoff: float, light: float) -> _Design | None:
    """`light` is the patterns' cutoff. None if the camera aliases, or the patch is too small to tell."""
    frequency = np.hypot(*np.ix_(*fourier.frequencies(shape, shape))).astype(np.float32).ravel()
    width = max(1.5 / min(shape), 0.025 * cutoff)
    beyond = frequency > min(max(1.15 * cutoff, 0.3), 0.6)
    if cutoff > 0.55 or cutoff < 8 * width or not beyond.any():
        return None
    rings = Rings(frequency / width)
    middle = rings.means(frequency / cutoff)
    used = (middle > LOWEST) & (middle < 1.1)
    middle = middle[used]
    smooth = pupil_otf(np, middle * cutoff / (light * SPREADS[:, None, None])) ** 2 * middle ** -SLOPES[:, None]
    shapes = pupil_otf(np, middle / CANDIDATES[:, None, None]) ** 2 * smooth.reshape(-1, len(middle)) + 1e-20
    return _Design(rings, beyond, used, (shapes / shapes[:, :, :4].sum(2, keepdims=True)).astype(np.float32))


def _misfits(shapes: np.ndarray, power: np.ndarray, error: np.ndarray, noise: float) -> np.ndarray:
    """Chi squared of each candidate under the smooth curve that suits it best."""
    logs, weights = np.log(power / noise).astype(np.float32), (error**-2).astype(np.float32)
    signal = shapes * np.float32(max(power[:4].sum() / noise - 4, 0.1))
    for _ in range(3):  # Gauss-Newton steps on the curve's height
        slope = signal / (signal + 1)
        signal *= np.exp(((slope * (logs - np.log1p(signal))) @ weights / (slope**2 @ weights + 1e-3)).clip(-2, 2))[
            ..., None
        ]
    return np.asarray(((logs - np.log1p(signal)) ** 2 @ weights).min(1), float)


def measure_aperture(power: np.ndarray, shape: tuple[int, ...], optics: Optics) -> tuple[float, bool]:
    """The true cutoff over the stated one, or 1 unless it clearly differs. And whether that is in doubt.

    `power` is the mean half spectrum, under a Hann window, of some frames with this `shape`: (frames, y, x).
    """
    if (design := _design(shape[1:], optics.detection_cutoff, optics.illumination_cutoff)) is None:
        return 1.0, False
    # Geometric means, because the lines of a lattice would make plain ones ragged.
    logs, used = np.log(power.ravel() / power.max() + 1e-20), design.used
    profile = np.exp(design.rings.means(logs))[used]
    # The window's own tails set a floor under data without noise.
    noise = max(float(np.exp(logs[design.beyond].mean())), 1e-6 * profile.max())
    roughness = ROUGHNESS * max((SAMPLE_FRAMES / shape[0]) ** 0.5, LEAST_ROUGHNESS)
    misfits = _misfits(
        design.shapes, profile, np.sqrt(roughness**2 + 4 / (shape[0] * design.rings.members[used])), noise
    )
    misfits /= max(misfits.min() / used.sum(), 1)
    best = np.average(CANDIDATES, weights=np.exp((misfits.min() - misfits) / 2))
    evidence = misfits[CANDIDATES > 0.97].min() - misfits.min()
    clear = best < CLEARLY_BELOW and evidence > EVIDENCE
    return round(float(best), 3) if clear else 1.0, bool(best < SUSPECT and evidence < CERTAIN)


def excess_band(power: np.ndarray, shape: tuple[int, ...], optics: Optics) -> float | None:
    """The true cutoff over the stated one, if the frames clearly hold light beyond that. See `measure_aperture`."""
    frequency = np.hypot(np.fft.fftfreq(shape[1])[:, None], np.fft.rfftfreq(shape[2])) / optics.detection_cutoff
    # Noise need not be quite white, so the light just beyond the cutoff is held against what lies next to it.
    # The taper spreads each coefficient over two more on either side.
    nearest = max(1.03, 1 + 2 / (min(shape[1:]) * optics.detection_cutoff))
    beyond, further = (power[(frequency > low) & (frequency < low + 0.12)] for low in (nearest, nearest + 0.32))
    if min(len(beyond), len(further)) < 20:
        return None
    error = np.sqrt(4 / shape[0] * (1 / len(beyond) + 1 / len(further)))
    # The taper's own tails set a floor under data without noise.
    if beyond.mean() < (EXCESS + 3 * error) * max(further.mean(), 1e-6 * power[frequency < 0.5].mean()):
        return None
    return max(WIDEST * measure_aperture(power, shape, scaled(optics, WIDEST))[0], 1.1)


def scaled(optics: Optics, factor: float) -> Optics:
    """With the bands of both the detection and the light so much wider, as shorter wavelengths would make them."""
    factor = min(factor, 0.999 * MOST_CUTOFF / max(optics.detection_cutoff, optics.illumination_cutoff))
    emission, excitation = (
        max(each / factor, 150) for each in (optics.wavelength_nm, optics.excitation_nm or optics.wavelength_nm)
    )
    return dataclasses.replace(optics, wavelength_nm=emission, excitation_nm=excitation)


def with_aperture(optics: Optics, aperture: float) -> Optics:
    """The illumination's aperture is a separate unknown, and stays as stated."""
    if aperture == 1:
        return optics
    if aperture > 1:  # no objective may have so high an NA, and a shorter wavelength gives the same band
        return dataclasses.replace(scaled(optics, aperture), excitation_nm=optics.excitation_nm or optics.wavelength_nm)
    # Optics refuses a camera that is absurdly fine for the aperture, and an aperture that no objective has.
    na = max(optics.na * aperture, optics.na / (39.9 * optics.detection_cutoff), 0.01)
    return dataclasses.replace(optics, na=na, illumination_na=optics.illumination_na or optics.na)
