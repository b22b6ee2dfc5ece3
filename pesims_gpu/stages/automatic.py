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
from ..runtime.blocks import block_size, reduce_blocks
from ..runtime.context import Context
from .noise import Noise, brightest_patch, hann
from .shading import TINY, correct_shading
from .survey import Survey
from .transfer import detection_otf

#: A large field is judged by a patch of at most this many camera pixels a side.
PATCH = 256
#: Rings of a radial spectrum, per widefield cutoff.
RINGS = 20
#: Above this crowding a specimen may be a featureless sheet, and the two halves of the stack are consulted.
#: Below it they can mislead: in a scan that was not recognised, each isolated point is lit by one half alone.
SHEET = 0.5
EPSILONS = (0.01, 0.03, 0.1, 0.3, 1.0)


def rounded(value: Array) -> float:
    return float(f"{float(value):.3g}")


def _soft_minimum(context: Context, log_values: Array, costs: Array, softness: float) -> Array:
    """The value of least cost, blended with those whose cost is within about `softness` of it."""
    weights = context.xp.exp((costs.min() - costs) / softness)
    return context.xp.exp((weights * log_values).sum() / weights.sum())


def beta(context: Context, survey: Survey, frames: int) -> float:
    """Wiener's choice: the mean's noise power over the specimen's power in the outer half of the band."""
    xp, backend = context.xp, context.backend
    patch = survey.signal[brightest_patch(context, survey.signal, PATCH)]
    unit, window = abs(patch).max() + TINY, hann(context, patch.shape)
    power = abs(backend.rfft2((patch - patch.mean()) * (window / unit))) ** 2 * patch.size
    noise = (survey.noise.variance(xp, patch) * (window / unit) ** 2).mean() / frames
    otf = detection_otf(backend, context.optics, patch.shape, patch.shape)
    outer = ((otf > 0.1) & (otf < 0.4)).astype(backend.real)
    specimen = xp.maximum(((power - noise) * outer).sum(), 0) / ((otf * otf * outer).sum() + TINY)
    # The floor allows for what the mirrored borders and an imperfect PSF add to the noise.
    return rounded(xp.minimum(4e-4 + 3 * noise / (specimen + 1e-20), 0.1))


def crowding_and_noise(context: Context, noise: Noise, image: Array, gain: Array) -> tuple[Array, Array]:
    """Two means over the levelled widefield image, weighted by its light.

    The first is its brightness, from 0.1 for isolated points to 1 for a sheet. The second is one
    frame's noise amplitude over an area of (wavelength / 2NA)^2.
    """
    xp, canvas = context.xp, context.plan.canvas
    step = max(round(canvas.unit * canvas.upsampling / 2), 1)
    image, gain = (each[canvas.field()][::step, ::step] for each in (image, gain))
    light = xp.maximum(image * gain, 0)
    variance = noise.variance(xp, image) * gain * gain
    total = light.sum() + TINY
    return (light * light).sum() / total, xp.sqrt((light * variance).sum() / total) / canvas.unit


def sheet_floor(crowding: Array) -> Array:
    """A bright sheet runs into the borders, and their mirror image is an error however little noise there is."""
    return 0.2 * (crowding - SHEET).clip(0, 1) ** 2


def delta(crowding: Array, noise: Array) -> float:
    """Delta competes with the square of the specimen's brightness, and must grow with the noise."""
    return rounded((4e-4 + 1.4 * crowding**2 * noise + sheet_floor(crowding)).clip(4e-4, 0.03))


def xi(context: Context, spectrum: Array, transfer: Array, error_power: Array | None = None) -> float:
    """H^2 where the deconvolved spectrum stops falling.

    A specimen's power falls with frequency, while errors of any origin rise once they are divided
    by H. Where the sum turns, the two are comparable, and there the filter should be half closed.
    The two halves of the stack can overrule that, if they show little but error at every frequency.
    """
    xp, backend, canvas, optics = context.xp, context.backend, context.plan.canvas, context.optics
    middle = (optics.detection_cutoff + optics.illumination_cutoff) / 2
    first, last = round(0.8 * RINGS), round(1.65 * RINGS)
    rings = fourier.radial_frequency(backend, canvas.fine_shape, canvas.shape) * (RINGS / middle)
    power = (spectrum.real**2 + spectrum.imag**2) / (spectrum[0, 0].real ** 2 + TINY)
    power, all_passed = (fourier.ring_means(backend, each, rings, last + 1) for each in (power, transfer**2))
    power, passed = power[first - 1 :], all_passed[first - 1 :]
    # Rings that a small field leaves empty must not win.
    apparent = xp.log((power + 1e-20) / (passed + 1e-20)) + backend.upload(0.4 * np.log(np.arange(first - 1, last + 1)))
    smooth = (apparent[:-2] + 2 * apparent[1:-1] + apparent[2:]) / 4
    turn = _soft_minimum(context, xp.log(passed[1:-1].clip(1e-7, 0.1)), smooth, 0.1)
    if error_power is None:
        return rounded(turn)

    grids = context.plan.grids
    rings = fourier.radial_frequency(backend, grids.fine, grids.camera) * (RINGS / middle)
    both, error = (fourier.ring_means(backend, each, rings, last + 1) for each in error_power)
    # Wiener's risk for each candidate. The part of the power that the halves disagree on is counted generously.
    signal, candidates = xp.maximum(both - 1.3 * error, 0), backend.upload(np.logspace(-7, -1, 13)[:, None])
    gain = all_passed / (all_passed + candidates)
    weight = backend.upload(np.arange(last + 1.0)) / (all_passed + turn)
    risk = (((1 - gain) ** 2 * signal + 0.5 * gain**2 * error) * weight).sum(1)
    safest = _soft_minimum(context, xp.log(candidates[:, 0]), xp.log(risk + TINY), 0.03)
    return rounded(xp.maximum(turn, safest))


def epsilon(context: Context, image: Array, shading: Array, widefield: Array) -> float:
    """The strength of shading correction that best agrees with the widefield image, at scales that both resolve."""
    xp, canvas = context.xp, context.plan.canvas
    size, field = block_size(context, canvas.upsampling), canvas.field()
    step = max(size // 4, 1)
    image, shading, widefield = (each[field][::step, ::step].copy() for each in (image, shading, widefield))

    def coarse(picture: Array) -> Array:
        blocks = reduce_blocks(context, picture, size // step, "sum")
        blocks = blocks / (abs(blocks).max() + TINY)
        blocks = blocks - blocks.mean()  # haze adds to the widefield image alone
        return blocks / (xp.sqrt((blocks * blocks).sum()) + TINY)

    reference = coarse(widefield)
    misfits = xp.stack([((coarse(correct_shading(image, shading, e)) - reference) ** 2).sum() for e in EPSILONS])
    # A mild pull towards the middle decides where the widefield image cannot.
    logs = context.backend.upload(np.log(EPSILONS))
    costs = xp.log(misfits + 1e-12) + 0.02 * (logs - math.log(0.1)) ** 2
    return rounded(_soft_minimum(context, logs, costs, 0.15))
