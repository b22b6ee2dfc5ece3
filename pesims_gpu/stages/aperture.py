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
from ..optics import Optics
from .noise import SAMPLE_FRAMES
from .transfer import pupil_otf

#: The profile is fitted from this share of the stated cutoff on. Below, haze and single lines of a lattice rule.
LOWEST = 0.28
CANDIDATES = np.arange(0.5, 1.041, 0.02)
#: The scatter of a ring's log power that the model does not explain, however many coefficients the ring has.
ROUGHNESS = 0.06
#: That is mostly the frames' own, so it falls as the root of their number, down to this share.
LEAST_ROUGHNESS = 0.4
#: smooth(f) is the illumination's OTF squared, widened by one of the first factors, over f to one of the second powers.
SPREADS, SLOPES = np.array([1, 1.12, 1.3, 1.6, 2.2, 8]), np.array([-0.5, 0.2, 0.9, 1.6])
#: An aperture is used if it lies below the first figure, and lowers chi squared by the second.
CLEARLY_BELOW, EVIDENCE = 0.93, 3.0
#: One that lies below the first figure with less evidence than the second deserves a look at more frames.
SUSPECT, CERTAIN = 0.97, 20.0


@dataclasses.dataclass(frozen=True)
class _Rings:
    """What the profile of a spectrum has that does not depend on the data.

    Attributes:
        of_each, members: each coefficient's ring, and how many a ring has.
        beyond, used: the coefficients that hold only noise, and the rings that are fitted.
        shapes: the signal's profile over those, for each candidate and smooth curve.
    """

    of_each: np.ndarray
    members: np.ndarray
    beyond: np.ndarray
    used: np.ndarray
    shapes: np.ndarray


@functools.lru_cache(maxsize=4)
def _rings(shape: Shape, cutoff: float, light: float) -> _Rings | None:
    """`light` is the patterns' cutoff. None if the camera aliases, or the patch is too small to tell."""
    frequency = np.hypot(*np.ix_(*fourier.frequencies(shape, shape))).astype(np.float32).ravel()
    width = max(1.5 / min(shape), 0.025 * cutoff)
    beyond = frequency > min(max(1.15 * cutoff, 0.3), 0.6)
    if cutoff > 0.55 or cutoff < 8 * width or not beyond.any():
        return None
    rings = (frequency / width).astype(int)
    members = np.bincount(rings).clip(1)
    middle = np.bincount(rings, frequency / cutoff) / members
    used = (middle > LOWEST) & (middle < 1.1)
    middle = middle[used]
    smooth = pupil_otf(np, middle * cutoff / (light * SPREADS[:, None, None])) ** 2 * middle ** -SLOPES[:, None]
    shapes = pupil_otf(np, middle / CANDIDATES[:, None, None]) ** 2 * smooth.reshape(-1, len(middle)) + 1e-20
    return _Rings(rings, members, beyond, used, (shapes / shapes[:, :, :4].sum(2, keepdims=True)).astype(np.float32))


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
    if (rings := _rings(shape[1:], optics.detection_cutoff, optics.illumination_cutoff)) is None:
        return 1.0, False
    # Geometric means, because the lines of a lattice would make plain ones ragged.
    logs, used = np.log(power.ravel() / power.max() + 1e-20), rings.used
    profile = np.exp(np.bincount(rings.of_each, logs) / rings.members)[used]
    # The window's own tails set a floor under data without noise.
    noise = max(float(np.exp(logs[rings.beyond].mean())), 1e-6 * profile.max())
    roughness = ROUGHNESS * max((SAMPLE_FRAMES / shape[0]) ** 0.5, LEAST_ROUGHNESS)
    misfits = _misfits(rings.shapes, profile, np.sqrt(roughness**2 + 4 / (shape[0] * rings.members[used])), noise)
    misfits /= max(misfits.min() / used.sum(), 1)
    best = np.average(CANDIDATES, weights=np.exp((misfits.min() - misfits) / 2))
    evidence = misfits[CANDIDATES > 0.97].min() - misfits.min()
    clear = best < CLEARLY_BELOW and evidence > EVIDENCE
    return round(float(best), 3) if clear else 1.0, bool(best < SUSPECT and evidence < CERTAIN)


def with_aperture(optics: Optics, aperture: float) -> Optics:
    """The illumination's aperture is a separate unknown, and stays as stated."""
    if aperture == 1:
        return optics
    # Optics refuses a camera that is absurdly fine for the aperture, and an aperture that no objective has.
    na = max(optics.na * aperture, optics.na / (39.9 * optics.detection_cutoff), 0.01)
    return dataclasses.replace(optics, na=na, illumination_na=optics.illumination_na or optics.na)
