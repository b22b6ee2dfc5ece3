"""The refined method: fit the specimen to the variance of the frames, starting from PE-SIMS-PR.

    minimise over o >= 0:  sum_r trust(r) ( sqrt(sum_k (psi_k * o)^2) - sqrt(variance - noise) )^2

by preconditioned FISTA. `variance_model` gives the psi_k. Both roots are proportional to the
specimen's brightness, which makes the result quantitative. Trust is zero outside the field,
so the specimen beyond the border is an unknown like any other.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from ..arrays import Array
from ..backends import fourier
from ..backends.base import FilterBank
from ..backends.recurrence import momenta
from ..planning.tiles import Tile
from . import tiling, variance_model
from .blocks import block_size, interpolate_blocks, reduce_blocks
from .covariance import Statistics
from .job import Job
from .patterns import frame_weight
from .scan_grid import remove_scan_grid
from .shading import TINY
from .survey import Survey
from .transfer import detection_otf, tikhonov
from .widefield import Widefield, canvas_fade, on_canvas

#: The filtered frames depend on the mirrored margin up to about this far into the field, in wavelength / 2NA.
RIM = 2.5
#: The preconditioner speeds up fine detail by at most the reciprocal of this.
PRECONDITIONER_FLOOR = 0.1


def filter_regularizer(job: Job, survey: Survey) -> float:
    """For the Wiener filter that the frames pass through: it grows with their noise over their modulation."""
    sample, cutoff = survey.sample, job.optics.detection_cutoff
    low = (sample.frequency < 0.5 * cutoff).astype(job.backend.real)
    power = ((sample.spectra.real**2 + sample.spectra.imag**2).mean(0) * low).sum() / low.sum()
    ratio = survey.noise.level / (power * len(survey.moments.levels) + TINY)
    return float((0.002 + 3.5 * job.xp.sqrt(ratio)).clip(0.002, 0.2))


def variance_filter(job: Job, regularizer: float) -> Array:
    grids = job.plan.grids
    return tikhonov(detection_otf(job.backend, job.optics, grids.work, grids.camera, half=False), regularizer)


def steps_for(xi: float) -> int:
    """Each step reaches finer detail, so the fit stops where the covariance image's spectrum turned to noise."""
    return round(float(np.interp(math.log10(xi), (-5, -4, -3, -2, -1), (20, 18, 12, 5, 2))))


@dataclass(frozen=True)
class _Tile:
    """On the fine grid: the starting image, the frames' standard deviation less noise, and the trust in it."""

    start: Array
    deviation: Array
    trust: Array


def _trust(job: Job, tile: Tile) -> Array:
    canvas, along = job.plan.canvas, []
    for axis, span, samples in zip(canvas.axes, tile, job.plan.grids.fine, strict=True):
        position = span.start + np.arange(samples) * (span.length / samples)
        along.append((axis.depth(position) / (RIM * canvas.unit)).clip(0, 1) ** 2)
    return fourier.outer(job.backend, *along)


def _fit(job: Job, bank: FilterBank, tile: _Tile, steps: int) -> Array:
    xp = job.xp
    image, deviation, trust = (bank.to_layout(each) for each in (tile.start, tile.deviation, tile.trust))
    pull, ahead = trust * deviation, image
    for momentum in momenta(steps):
        model = xp.sqrt(bank.energy(ahead))
        model += 1e-9
        image, previous = xp.maximum(ahead - bank.back_project(trust - pull / model), 0), image
        ahead = image + momentum * (image - previous)
    # Positivity suggests detail beyond the band that was measured. It is not kept.
    grids, optics = job.plan.grids, job.optics
    frequency = fourier.radial_frequency(job.backend, grids.fine, grids.camera)
    return fourier.filtered(
        job.backend, bank.from_layout(image), frequency < optics.detection_cutoff + optics.illumination_cutoff
    )


def _even_out(job: Job, image: Array, widefield: Widefield, frames: int) -> Array:
    """Divide out the shading that a finite number of random patterns leaves in the variance.

    It shows as a smooth ratio between the widefield image and the fit seen through the microscope.
    Haze and background show there too, so no more is believed than so many frames could cause.
    """
    xp, canvas = job.xp, job.plan.canvas
    size = block_size(job, canvas.upsampling)
    seen = fourier.filtered(job.backend, image, detection_otf(job.backend, job.optics, image.shape, canvas.shape))
    seen *= fourier.resample(job.backend, canvas_fade(job), image.shape)
    seen, measured = (
        xp.maximum(reduce_blocks(job, each, size, "sum"), 0) for each in (seen, widefield.image * widefield.gain)
    )
    seen = seen * (measured.sum() / (seen.sum() + TINY))
    floor = 0.1 * (measured * measured).sum() / (measured.sum() + TINY) + TINY
    ratio = xp.log((measured + floor) / (seen + floor))
    spread = (seen * ratio * ratio).sum() / (seen.sum() + TINY)
    ratio = ratio * xp.minimum(0.5 / frames / (spread + 1e-12), 1)
    return image * xp.exp(interpolate_blocks(job, ratio, image.shape, size))


def refine(
    job: Job, start: Array, survey: Survey, widefield: Widefield, statistics: Statistics, regularizer: float, xi: float
) -> Array:
    """`start` and the result are levelled images of the canvas, on the output grid."""
    xp, backend, plan, grids = job.xp, job.backend, job.plan, job.plan.grids
    frames, patch = len(survey.moments.levels), variance_model.Patch(grids, job.optics)
    transfer = tikhonov(detection_otf(backend, job.optics, grids.fine, grids.camera), regularizer)

    def near_origin(spectrum: Array) -> np.ndarray:
        lags = backend.irfft2(spectrum, grids.fine)
        return backend.download(fourier.take(backend, lags, patch.y[:, 0] % grids.fine[0], patch.x[0] % grids.fine[1]))

    noise = on_canvas(job, survey.noise.variance(xp, survey.moments.mean - survey.offset))
    deviation = xp.sqrt(noise * (1 - 1 / frames)) * frame_weight(job, survey, widefield.gain)
    noise_spread = backend.rfft2(backend.irfft2(transfer, grids.fine) ** 2).real / math.prod(grids.camera)
    start = start / (start.max() + TINY)
    tiles, specimen_power, noise_power = [], 0, 0
    for tile, variance in zip(plan.tiles, statistics.filtered_variances, strict=True):
        noise = fourier.regrid(
            backend, backend.rfft2(tiling.cut(job, deviation, tile, 1) ** 2), grids.camera, grids.fine
        )
        signal = variance - backend.irfft2(noise * noise_spread, grids.fine)
        signal = remove_scan_grid(job, xp.sqrt(xp.maximum(signal, 0)), grids.camera, statistics.lattice)
        part = xp.maximum(
            fourier.resample(backend, tiling.cut(job, start, tile, plan.canvas.upsampling), grids.fine), 0
        )
        tiles.append(_Tile(part, signal, _trust(job, tile)))
        specimen_power += abs(backend.rfft2(part)) ** 2
        noise_power += noise[0, 0].real / (math.prod(grids.camera) * len(plan.tiles))

    frame_power = (fourier.regrid(backend, statistics.frame_power, grids.work, grids.fine) - noise_power) * transfer**2
    exponent = variance_model.covariance_exponent(
        patch, near_origin(frame_power), near_origin(specimen_power), regularizer
    )
    pairs = backend.upload(variance_model.filters(patch, exponent, regularizer).astype(backend.complex))
    transfers = backend.fft2(fourier.regrid(backend, pairs, patch.shape, grids.fine, half=False)).real * math.prod(
        grids.fine
    )
    curvature = (transfers * transfers).sum(0)
    curvature = (curvature + xp.roll(curvature[::-1, ::-1], (1, 1), (0, 1))) / 2
    bank = backend.filter_bank(grids.widest(), transfers, 1 / (curvature + PRECONDITIONER_FLOOR * curvature.max()))

    # One scale for the whole start, so that the tiles agree.
    overlap = norm = TINY
    for each in tiles:
        model = bank.from_layout(xp.sqrt(bank.energy(bank.to_layout(each.start))))
        overlap, norm = overlap + (each.trust * model * each.deviation).sum(), norm + (each.trust * model * model).sum()
    steps = steps_for(xi)
    fits = (_fit(job, bank, _Tile(each.start * (overlap / norm), each.deviation, each.trust), steps) for each in tiles)
    fits = (remove_scan_grid(job, fit, grids.camera, statistics.lattice) for fit in fits)
    job.measurements.update(covariance_exponent=exponent, refinement_steps=steps, refinement_filter=regularizer)
    return _even_out(job, xp.maximum(tiling.stitch(job, fits), 0), widefield, frames)
