"""The detection's transfer function, from a few numbers that can only describe a microscope that could be built.

    H = pupil(aperture, wavefront) * exp(-2 pi^2 blur f^2) * (1 - halo + halo * exp(-2 pi^2 HALO^2 f^2))

None of the factors can exceed the ideal one. With a measured PSF, the ideal transfer function is exchanged for its.
Lengths are in units of wavelength / 2NA, and everything here is small and runs on the host.
"""

from __future__ import annotations

import functools

import numpy as np
import scipy.fft

from ..arrays import Shape
from ..backends import fourier
from ..backends.portable import NumpyBackend
from ..optics import Optics
from ..stages.transfer import detection_otf, pupil_otf

#: Each term's ideal value, its least and its most, and the largest step that it takes at once.
#: The aberrations are Zernike terms, in radians rms.
TERMS = {
    "aperture": (1.0, 0.4, 1.0, 0.08),
    "blur": (0.0, 0.0, 0.25, 0.02),
    "halo": (0.0, 0.0, 0.9, 0.25),
    **dict.fromkeys(
        ("defocus", "astigmatism_0", "astigmatism_45", "coma_x", "coma_y", "spherical"), (0.0, -1.5, 1.5, 0.2)
    ),
}
IDEAL, LEAST, MOST, STRIDE = np.array(list(TERMS.values())).T
#: The spread of the light from just outside the focus, which still follows the pattern.
HALO = 1.2
#: With no defocus at all, no even aberration would have a slope.
SEED_DEFOCUS = 0.12
#: The pupil has this radius in a table of this side: its PSF is then sampled at just over Nyquist's rate.
RADIUS, SIDE = 15.5, 64


@functools.cache
def _modes() -> tuple[np.ndarray, np.ndarray]:
    y, x = np.meshgrid(*[np.fft.fftfreq(SIDE, RADIUS / SIDE)] * 2, indexing="ij")
    r2 = y * y + x * x
    coma = 8**0.5 * (3 * r2 - 2)
    modes = 3**0.5 * (2 * r2 - 1), 6**0.5 * (x * x - y * y), 6**0.5 * 2 * x * y, coma * x, coma * y
    return (0.5 + (1 - np.sqrt(r2)) * RADIUS).clip(0, 1), np.array([*modes, 5**0.5 * (6 * r2 * (r2 - 1) + 1)])


def _turned(angles: np.ndarray) -> np.ndarray:
    """exp(i angles), which NumPy takes many times as long over."""
    angles = angles.astype(np.float32)
    return np.stack([np.cos(angles), np.sin(angles)], -1).view(np.complex64)[..., 0]


@functools.lru_cache(maxsize=16)
def _psf_under(*wavefront: float) -> np.ndarray:
    disc, modes = _modes()
    field = scipy.fft.ifft2(disc.astype(np.float32) * _turned(np.tensordot(wavefront, modes, 1)))
    return np.asarray(field.real**2 + field.imag**2)


@functools.lru_cache(maxsize=8)
def _turns(frequencies: bytes) -> np.ndarray:
    places = np.fft.fftfreq(SIDE, 1 / SIDE) * (2 * RADIUS / SIDE)
    return _turned(-2 * np.pi * np.outer(np.frombuffer(frequencies, np.float32), places))


def _aberration(wavefront: np.ndarray, y: np.ndarray, x: np.ndarray) -> np.ndarray:
    """What the wavefront adds to the transfer function, at frequencies relative to its cutoff."""
    bent, flat = (_psf_under(*each.tolist()) for each in (wavefront, 0 * wavefront))
    return np.asarray(_turns(y.tobytes()) @ (((bent - flat) / flat.sum()) @ _turns(x.tobytes()).T))


def in_band(
    terms: np.ndarray, optics: Optics, shape: Shape, extent: Shape, half: bool = False
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The part of `transfer` that lies within the cutoff along both axes, and which rows and columns those are."""
    aperture, blur, halo = terms[:3].tolist()
    axes = [f / optics.detection_cutoff for f in fourier.frequencies(shape, extent, half)]
    rows, columns = (abs(f) < 1 for f in axes)
    y, x = axes[0][rows].astype(np.float32), axes[1][columns].astype(np.float32)
    squared = y[:, None] ** 2 + x**2
    passed = pupil_otf(np, np.sqrt(squared) / aperture)
    if terms[3:].any():
        passed = passed + _aberration(terms[3:], y / aperture, x / aperture) * (squared < aperture**2)
    passed = passed * np.exp(-2 * np.pi**2 * blur * squared)
    passed *= 1 - halo + halo * np.exp(-2 * (np.pi * HALO) ** 2 * squared)
    if optics.psf is not None:
        measured = detection_otf(NumpyBackend(), optics, shape, extent, half=half)[np.ix_(rows, columns)]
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
    aperture, blur = terms[:2].tolist()
    kept = (
        pupil_otf(np, np.float64(0.5 / aperture)) / pupil_otf(np, np.float64(0.5)) * np.exp(-2 * terms[3:] @ terms[3:])
    )
    return float(np.sqrt(blur - np.log(max(kept, 0.1)) / (np.pi**2 / 2)))


def psf(terms: np.ndarray, optics: Optics, side: int, samples: int) -> np.ndarray:
    """Centred, with `samples` to a camera pixel, and summing to 1 over a field three times as wide."""
    shape, extent = (3 * side, 3 * side), (3 * side / samples,) * 2
    image = scipy.fft.fftshift(scipy.fft.ifft2(transfer(terms, optics, shape, extent)).real)  # type: ignore[arg-type]
    return np.asarray(image[side : 2 * side, side : 2 * side].clip(0), np.float32)


def nudges(terms: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The terms from which to take differences, and each one's difference."""
    terms = terms.copy()
    terms[3] = terms[3] or SEED_DEFOCUS
    return terms, 0.05 * STRIDE * np.where(terms < MOST, 1, -1)


def room(terms: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """To the bounds below and above, in strides."""
    return (LEAST - terms) / STRIDE, (MOST - terms) / STRIDE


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
