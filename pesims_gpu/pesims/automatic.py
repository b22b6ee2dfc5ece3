"""Regularizers chosen from the stack. Each is computed on the device, and only the number comes down.

Every rule is a ratio, so the scale of the counts does not matter, and is continuous in the
data, so that back ends agree. Values are rounded to what is printed: passing them back
gives the same image.
"""

from __future__ import annotations

import math

import numpy as np

from ..arrays import Array
from ..backends import fourier
from ..dataflow.context import Context
from ..preprocess.blocks import SUMMARY, block_size
from ..preprocess.noise import Noise
from ..preprocess.spectra import taper
from ..preprocess.summary import StackSummary
from ..preprocess.transfer import detection_otf
from .shading import TINY, correct_shading

#: Rings of a radial spectrum, per widefield cutoff.
RINGS = 20
#: Above this crowding a specimen whose mean shows no structure may be a sheet, and the two halves of the stack are
#: consulted. Otherwise they can mislead: in a scan that was not recognised, each detail is lit by one half alone.
SHEET = 0.5
EPSILONS = (0.01, 0.03, 0.1, 0.3, 1.0)


def rounded(value: Array) -> float:
    return float(f"{float(value):.3g}")


def _soft_minimum(log_values: np.ndarray, costs: np.ndarray, softness: float) -> float:
    """The value of least cost, blended with those whose cost is within about `softness` of it."""
    weights = np.exp((costs.min() - costs) / softness)
    return float(np.exp((weights * log_values).sum() / weights.sum()))


def beta(context: Context, summary: StackSummary, frames: int) -> float:
    """Wiener's choice: the mean's noise power over the specimen's power in the outer half of the band."""
    host, patch = context.backend.host, summary.bright_patch
    unit, window = abs(patch).max() + TINY, taper(patch.shape, dtype=np.dtype(host.real))
    power = abs(host.rfft2((patch - patch.mean()) * (window / unit))) ** 2 * patch.size
    noise = (summary.noise.variance(np, patch) * (window / unit) ** 2).mean() / frames
    otf = detection_otf(host, context.optics, window.shape, window.shape)
    outer = (otf > 0.1) & (otf < 0.4)
    specimen = max((power[outer] - noise).sum(), 0) / ((otf[outer] ** 2).sum() + TINY)
    # The floor allows for what the mirrored borders and an imperfect PSF add to the noise.
    return rounded(min(4e-4 + 3 * noise / (specimen + 1e-20), 0.1))


def _lit_term(xp: Array, image: Array, gain: Array, own: float, brightness: float, shot: float, dark: float) -> Array:
    """The light times a mixture of 1, itself and its variance: one formula, so that a GPU compiles one kernel."""
    light = xp.maximum(image * gain, 0)
    return light * (own + brightness * light + xp.maximum(shot * xp.maximum(image, 0) + dark, 0) * gain * gain)


def crowding_and_noise(context: Context, noise: Noise, image: Array, gain: Array) -> tuple[float, float]:
    """Two means over the levelled widefield image, weighted by its light.

    The first is its brightness, from 0.1 for isolated points to 1 for a sheet. The second is one
    frame's noise amplitude over an area of (wavelength / 2NA)^2.
    """
    backend, canvas = context.backend, context.plan.canvas
    step = max(round(canvas.unit * canvas.upsampling / 2), 1)
    images = [each[canvas.field()][::step, ::step] for each in (image, gain)]
    mixtures = (1.0, 0.0, 0.0, 0.0), (0.0, 1.0, 0.0, 0.0), (0.0, 0.0, noise.gain, noise.dark)
    sums = backend.fetch(*(backend.reduce_blocks(SUMMARY, "sum", *images, *each, of=_lit_term) for each in mixtures))
    total, brightness, variance = (float(each.sum(dtype=float)) for each in sums)
    return brightness / (total + TINY), math.sqrt(variance / (total + TINY)) / canvas.unit


def sheet_floor(crowding: float) -> float:
    """A bright sheet runs into the borders, and their mirror image is an error however little noise there is."""
    return 0.2 * min(max(crowding - SHEET, 0), 1) ** 2


def delta(crowding: float, noise: float) -> float:
    """Delta competes with the square of the specimen's brightness, and must grow with the noise."""
    return rounded(min(4e-4 + 1.4 * crowding**2 * noise + sheet_floor(crowding), 0.03))


def xi(context: Context, spectrum: Array, transfer: Array, error_power: list[Array] | None = None) -> float:
    """H^2 where the deconvolved spectrum stops falling.

    A specimen's power falls with frequency, while errors of any origin rise once they are divided
    by H. Where the sum turns, the two are comparable, and there the filter should be half closed.
    The two halves of the stack can overrule that, if they show little but error at every frequency.
    """
    backend, canvas, grids, optics = context.backend, context.plan.canvas, context.plan.grids, context.optics
    width = (optics.detection_cutoff + optics.illumination_cutoff) / 2 / RINGS
    first, last = round(0.8 * RINGS), round(1.65 * RINGS)
    edges = [fourier.ring_edges(canvas.fine_shape, canvas.shape, width, last + 1)] * 2
    sums = [
        backend.sum_segments(edges[0], spectrum, spectrum[:1, :1], of=fourier.relative_power),
        backend.sum_segments(edges[0], transfer, transfer, of=fourier.product),
    ]
    for each in error_power or ():
        edges.append(fourier.ring_edges(grids.fine, grids.camera, width, last + 1))
        sums.append(backend.sum_segments(edges[-1], each))
    power, all_passed, *of_halves = (
        rows.sum(0, dtype=float) / np.diff(bounds).sum(0).clip(1)
        for rows, bounds in zip(backend.fetch(*sums), edges, strict=True)
    )
    power, passed = power[first - 1 :], all_passed[first - 1 :]
    # Rings that a small field leaves empty must not win.
    apparent = np.log((power + 1e-20) / (passed + 1e-20)) + 0.4 * np.log(np.arange(first - 1, last + 1))
    smooth = (apparent[:-2] + 2 * apparent[1:-1] + apparent[2:]) / 4
    turn = _soft_minimum(np.log(passed[1:-1].clip(1e-7, 0.1)), smooth, 0.1)
    if not of_halves:
        return rounded(turn)

    # Wiener's risk for each candidate. The part of the power that the halves disagree on is counted generously.
    both, error = of_halves
    signal, candidates = np.maximum(both - 1.3 * error, 0), np.logspace(-7, -1, 13)[:, None]
    gain = all_passed / (all_passed + candidates)
    risk = (((1 - gain) ** 2 * signal + 0.5 * gain**2 * error) * np.arange(last + 1) / (all_passed + turn)).sum(1)
    return rounded(max(turn, _soft_minimum(np.log(candidates[:, 0]), np.log(risk + TINY), 0.03)))


def epsilon(context: Context, image: Array, shading: Array, widefield: Array, gain: Array) -> float:
    """The strength of shading correction that best agrees with the widefield image, at scales that both resolve."""
    backend, canvas = context.backend, context.plan.canvas
    size = block_size(context, canvas.upsampling)
    step = max(size // 4, min(size // 3, 2), 1)
    y, x = (np.arange(each.start, each.stop, step) for each in canvas.field())
    image, shading, widefield, gain = (backend.gather(each, y, x) for each in (image, shading, widefield, gain))

    def shape_of(blocks: np.ndarray) -> np.ndarray:
        blocks = blocks / (abs(blocks).max() + TINY)
        blocks = blocks - blocks.mean()  # haze adds to the widefield image alone
        return np.asarray(blocks / (np.linalg.norm(blocks) + TINY))

    sums = [backend.reduce_blocks(size // step, "sum", widefield, gain, of=fourier.product)]
    sums += [backend.reduce_blocks(size // step, "sum", image, shading, e, of=correct_shading) for e in EPSILONS]
    reference, *corrected = map(shape_of, backend.fetch(*sums))
    misfits = np.array([((each - reference) ** 2).sum() for each in corrected])
    # A mild pull towards the middle decides where the widefield image cannot.
    logs = np.log(EPSILONS)
    return rounded(_soft_minimum(logs, np.log(misfits + 1e-12) + 0.02 * (logs - math.log(0.1)) ** 2, 0.15))
