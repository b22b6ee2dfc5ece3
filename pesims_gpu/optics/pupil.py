"""The detection's pupil, and its transfer function in focus. `focus` takes the same pupil through depth.

    OTF(f) = autocorrelation(disc(aperture) exp(i wavefront)) exp(-2 pi^2 blur f^2 - damping f)
             (1 - halo + halo exp(-2 pi^2 HALO^2 f^2))

None of the factors can exceed the ideal one. With a measured PSF, its transfer function takes the ideal one's place.
Lengths are in PSF widths, which are wavelength / 2NA. Everything here is small, and runs on the host.
"""

from __future__ import annotations

import functools
import math
from typing import Any, NamedTuple

import numpy as np
import scipy.fft

from ..arrays import Array, Shape
from ..errors import SettingsError
from . import MeasuredPsf, Optics, frequencies


class Pupil(NamedTuple):
    """How the detection departs from the stated optics.

    Attributes:
        aperture: the true NA over the stated one.
        blur: the variance of a Gaussian blur, in squared PSF widths.
        halo: the share of the light that comes from just outside the focus.
        damping: the OTF falls by a further exp(-damping f), as scattering and the aberrations of high order make it.
        defocus: like all that follow, a Zernike term of the wavefront, in radians rms.
    """

    aperture: float = 1.0
    blur: float = 0.0
    halo: float = 0.0
    damping: float = 0.0
    defocus: float = 0.0
    astigmatism_0: float = 0.0
    astigmatism_45: float = 0.0
    coma_x: float = 0.0
    coma_y: float = 0.0
    spherical: float = 0.0
    secondary_spherical: float = 0.0


#: A plane's fit takes a vector of these terms. The last of `Pupil` shows only through focus.
TERMS = Pupil._fields[:-1]
IDEAL = np.array(Pupil()[:-1])
#: Where its Zernike terms start.
ZERNIKE = TERMS.index("defocus")
#: Each term's least value and its most, and the largest step that it takes at once.
LEAST, MOST, STRIDE = np.array(
    [(0.4, 1.4, 0.08), (0.0, 0.25, 0.02), (0.0, 0.9, 0.25), (0.0, 4.0, 0.2), *[(-1.5, 1.5, 0.2)] * 6]
).T
#: The spread of the light from just outside the focus, which still follows the pattern.
HALO = 1.2
#: With no defocus at all, no even aberration would have a slope.
SEED_DEFOCUS = 0.12
#: The pupil has this radius in a table of this side: its PSF is then sampled at just over Nyquist's rate.
RADIUS, SIDE = 15.5, 64


def pupil_otf(xp: Array, relative_frequency: Array) -> Array:
    """The ideal OTF of a round pupil, at frequencies over its cutoff."""
    r = xp.minimum(relative_frequency, 1)
    return 2 / math.pi * (xp.arccos(r) - r * xp.sqrt(1 - r * r))


def measured_otf(psf: MeasuredPsf, optics: Optics, y: np.ndarray, x: np.ndarray, cutoff: float) -> np.ndarray:
    """The even part of a PSF's Fourier sum about its centroid, at any frequencies in cycles per camera pixel."""
    image, pitch = psf.image, (psf.pixel_size_nm or optics.pixel_size_nm) / optics.pixel_size_nm
    rim = np.concatenate([image[0], image[-1], image[:, 0], image[:, -1]])
    image = image - np.median(rim)
    core = (image - image.max() / 2).clip(0)
    rows, columns = (np.arange(n) - np.average(np.arange(n), weights=core.sum(1 - i)) for i, n in enumerate(core.shape))
    # Far from the bead, the image holds more noise than light.
    image = image * (np.hypot(rows[:, None], columns) * pitch * cutoff < 6)
    if image.sum() <= 0:
        raise SettingsError("the PSF image has no light above its rim; crop it around one bead, with a dark margin")
    transform = (
        np.exp(-2j * np.pi * pitch * np.outer(y, rows)) @ image @ np.exp(-2j * np.pi * pitch * np.outer(columns, x))
    )
    recorded = (np.hypot(y[:, None], x) < cutoff) & (np.maximum(abs(y[:, None]), abs(x)) * pitch <= 0.5)
    return (transform.real / image.sum()).clip(0, 1) * recorded


def wavefront(zernike: Any, y: Any, x: Any) -> Any:
    """In radians, at places in the unit disc, from the terms of `Pupil` from `defocus` on."""
    r2 = y * y + x * x
    modes = (
        lambda: 3**0.5 * (2 * r2 - 1),
        lambda: 6**0.5 * (x * x - y * y),
        lambda: 6**0.5 * 2 * x * y,
        lambda: 8**0.5 * (3 * r2 - 2) * x,
        lambda: 8**0.5 * (3 * r2 - 2) * y,
        lambda: 5**0.5 * (6 * r2 * (r2 - 1) + 1),
        lambda: 7**0.5 * (((20 * r2 - 30) * r2 + 12) * r2 - 1),
    )
    return sum((amount * mode() for amount, mode in zip(zernike, modes, strict=False) if amount), 0 * r2)


@functools.cache
def _modes() -> tuple[np.ndarray, np.ndarray]:
    """The disc and each fitted Zernike term, as tables."""
    y, x = np.meshgrid(*[np.fft.fftfreq(SIDE, RADIUS / SIDE)] * 2, indexing="ij")
    disc = (0.5 + (1 - np.hypot(y, x)) * RADIUS).clip(0, 1)
    return disc, np.array([wavefront(each, y, x) for each in np.eye(len(TERMS) - ZERNIKE)])


def _turned(angles: np.ndarray) -> np.ndarray:
    """exp(i angles), which NumPy takes many times as long over."""
    angles = angles.astype(np.float32)
    return np.stack([np.cos(angles), np.sin(angles)], -1).view(np.complex64)[..., 0]


@functools.lru_cache(maxsize=16)
def _psf_under(*zernike: float) -> np.ndarray:
    disc, modes = _modes()
    field = scipy.fft.ifft2(disc.astype(np.float32) * _turned(np.tensordot(zernike, modes, 1)))
    return np.asarray(field.real**2 + field.imag**2)


@functools.lru_cache(maxsize=8)
def _turns(relative: bytes) -> np.ndarray:
    places = np.fft.fftfreq(SIDE, 1 / SIDE) * (2 * RADIUS / SIDE)
    return _turned(-2 * np.pi * np.outer(np.frombuffer(relative, np.float32), places))


def _aberration(zernike: np.ndarray, y: np.ndarray, x: np.ndarray) -> np.ndarray:
    """What the wavefront adds to the transfer function, at frequencies relative to its cutoff."""
    bent, flat = (_psf_under(*each.tolist()) for each in (zernike, 0 * zernike))
    return np.asarray(_turns(y.tobytes()) @ (((bent - flat) / flat.sum()) @ _turns(x.tobytes()).T))


def _attenuation(terms: np.ndarray, squared: np.ndarray) -> np.ndarray:
    """By the blur, the halo and the damping, at squared frequencies in stated cutoffs."""
    blur, halo, damping = terms[1:ZERNIKE].tolist()
    near = 1 - halo + halo * np.exp(-2 * (np.pi * HALO) ** 2 * squared)
    return np.asarray(near * np.exp(-2 * np.pi**2 * blur * squared - damping * np.sqrt(squared)))


def profile(terms: np.ndarray, optics: Optics, radii: np.ndarray) -> np.ndarray:
    """The OTF along one radius, in stated cutoffs, without the Zernike terms."""
    passed = pupil_otf(np, radii / terms[0]) * _attenuation(terms, radii * radii)
    if optics.psf is not None:
        cutoff = optics.detection_cutoff
        measured = measured_otf(optics.psf, optics, np.zeros(1), radii * cutoff, cutoff)[0]
        passed = measured * (passed + 1e-3) / (pupil_otf(np, radii) + 1e-3)
    return np.asarray(passed)


def in_band(
    terms: np.ndarray, optics: Optics, shape: Shape, extent: Shape, half: bool = False, widest: float = 1.0
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The part of `transfer` within `widest` cutoffs along both axes, and which rows and columns those are."""
    aperture, cutoff = float(terms[0]), optics.detection_cutoff
    axes = [f / cutoff for f in frequencies(shape, extent, half)]
    rows, columns = (abs(f) < max(aperture, widest) for f in axes)
    y, x = axes[0][rows].astype(np.float32), axes[1][columns].astype(np.float32)
    squared = y[:, None] ** 2 + x**2
    passed = pupil_otf(np, np.sqrt(squared) / aperture)
    if terms[ZERNIKE:].any():
        passed = passed + _aberration(terms[ZERNIKE:], y / aperture, x / aperture) * (squared < aperture**2)
    passed = passed * _attenuation(terms, squared)
    if optics.psf is not None:
        measured = measured_otf(optics.psf, optics, y * cutoff, x * cutoff, cutoff)
        passed = measured * (passed + 1e-3) / (pupil_otf(np, np.sqrt(squared)) + 1e-3)
    return passed.astype(np.complex64), rows, columns


def transfer(terms: np.ndarray, optics: Optics, shape: Shape, extent: Shape) -> np.ndarray:
    """Complex, in FFT order, on a grid of `shape` samples over `extent` camera pixels."""
    out, (passed, *band) = np.zeros(shape, np.complex64), in_band(terms, optics, shape, extent)
    out[np.ix_(*band)] = passed
    return out


def reach(terms: np.ndarray, optics: Optics) -> float:
    """In cutoffs: where the transfer function ends. A measured one is only damped by the aperture."""
    return float(terms[0]) if optics.psf is None else 1.0


def softening(terms: np.ndarray) -> float:
    """The width of the Gaussian that would cost as much contrast at half the cutoff. The halo costs no detail."""
    aperture, blur, _, damping = terms[:ZERNIKE].tolist()
    kept = (
        pupil_otf(np, np.float64(0.5 / aperture))
        / pupil_otf(np, np.float64(0.5))
        * np.exp(-2 * terms[ZERNIKE:] @ terms[ZERNIKE:])
    )
    return float(np.sqrt(max(blur - (np.log(max(kept, 0.1)) - damping / 2) / (np.pi**2 / 2), 0)))


def psf(terms: np.ndarray, optics: Optics, side: int, samples: int) -> np.ndarray:
    """Centred, with `samples` to a camera pixel, and summing to 1 over a field three times as wide."""
    shape, extent = (3 * side, 3 * side), (3 * side / samples,) * 2
    image = scipy.fft.fftshift(scipy.fft.ifft2(transfer(terms, optics, shape, extent)).real)  # type: ignore[arg-type]
    return np.asarray(image[side : 2 * side, side : 2 * side].clip(0), np.float32)


def _most(widest: float) -> np.ndarray:
    return np.r_[widest, MOST[1:]]


def nudges(terms: np.ndarray, widest: float) -> tuple[np.ndarray, np.ndarray]:
    """The terms from which to take differences, and each one's difference. See `room` for `widest`."""
    terms = terms.copy()
    terms[ZERNIKE] = terms[ZERNIKE] or SEED_DEFOCUS
    return terms, 0.05 * STRIDE * np.where(terms + 0.05 * STRIDE < _most(widest), 1, -1)


def room(terms: np.ndarray, widest: float) -> tuple[np.ndarray, np.ndarray]:
    """To the bounds below and above, in strides. `widest` is the largest aperture that the grids hold."""
    return (LEAST - terms) / STRIDE, (_most(widest) - terms) / STRIDE


def bounded_step(normal: np.ndarray, right: np.ndarray, least: np.ndarray, most: np.ndarray) -> np.ndarray:
    """In strides: the minimum of a quadratic within the bounds and one stride, by descent along each term in turn."""
    least, most = least.clip(-1, 1), most.clip(-1, 1)
    x, diagonal = np.zeros(len(right)), normal.diagonal()
    rows = list(zip(normal / diagonal[:, None], *np.array([right / diagonal, least, most]).tolist(), strict=True))
    for _ in range(60):
        before = x.copy()
        for i, (row, pull, low, high) in enumerate(rows):
            x[i] = min(max(x.item(i) + pull - row.dot(x), low), high)
        if abs(x - before).max() < 1e-3:
            break
    return x


def restated(terms: np.ndarray, factor: float) -> np.ndarray:
    """The same OTF, in terms of stated optics whose cutoff is `factor` times as high."""
    return np.asarray(terms * np.r_[1 / factor, factor**2, 1, factor, np.ones(len(terms) - ZERNIKE)])
