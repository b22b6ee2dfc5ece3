"""The refined method: fit the specimen to the variance of the frames, starting from PE-SIMS-PR.

    minimise over o >= 0:  sum_r trust(r) ( sqrt(sum_k (psi_k * o)^2) - sqrt(variance - noise) )^2

by preconditioned FISTA. `variance_model` gives the psi_k. Both roots are proportional to the
specimen's brightness, which makes the result quantitative. Trust is zero outside the field,
so the specimen beyond the border is an unknown like any other.

Positivity depends on where the samples fall, so the fit runs on the canvas's own fine grid,
in tiles cut from that grid. Any tiling then gives the same image.
"""

from __future__ import annotations

import itertools
import math
from dataclasses import dataclass

import numpy as np

from ..arrays import Array
from ..backends import fourier
from ..backends.base import FilterBank
from ..dataflow.context import Context
from ..planning.grids import Grids
from ..planning.tiles import CanvasAxis, Tile
from ..preprocess.blocks import block_size, interpolate_blocks
from ..preprocess.summary import StackSummary
from ..preprocess.transfer import detection_otf, tikhonov
from ..tiling import cutting, stitching
from . import variance_model
from .covariance import Statistics
from .patterns import frame_weight
from .scan_grid import remove_scan_grid
from .shading import TINY
from .widefield import Widefield, canvas_fade, on_canvas

#: The filtered frames depend on the mirrored margin up to about this far into the field, in wavelength / 2NA.
RIM = 3.0
#: The preconditioner speeds up fine detail by at most the reciprocal of this.
PRECONDITIONER_FLOOR = 0.1
#: From this xi on, the frames hold no detail even at widefield scales, and stopping early is not enough.
FEATURELESS_XI = 0.02
#: A rough fit takes at most so many steps, and this exponent of the patterns' covariance unmeasured.
ROUGH_STEPS, ROUGH_EXPONENT = 2, 1.5


def filter_regularizer(context: Context, summary: StackSummary) -> float:
    """For the Wiener filter that the frames pass through: it grows with their noise over their modulation."""
    sample, cutoff = summary.sample, context.optics.detection_cutoff
    low = (sample.frequency < 0.5 * cutoff).astype(context.backend.real)
    power = ((sample.spectra.real**2 + sample.spectra.imag**2).mean(0) * low).sum() / low.sum()
    ratio = summary.noise.level / (power * len(summary.moments.levels) + TINY)
    return float((0.002 + 3.5 * np.sqrt(ratio)).clip(0.002, 0.2))


def variance_filter(context: Context, regularizer: float) -> Array:
    grids = context.plan.grids
    return tikhonov(detection_otf(context.backend, context.optics, grids.work, grids.camera, half=False), regularizer)


def steps_for(xi: float) -> int:
    """Each step reaches finer detail, so the fit stops where the covariance image's spectrum turned to noise."""
    return round(float(np.interp(math.log10(xi), (-5, -4, -3, -2, -1), (20, 18, 12, 5, 2))))


@dataclass(frozen=True)
class Deviation:
    """What the refinement fits. It does not depend on `xi` or `epsilon`.

    Attributes:
        image: the filtered frames' standard deviation without the noise's part, on the canvas's fine grid.
        noise: the noise's mean variance in a frame.
        regularizer: of the filter.
    """

    image: Array
    noise: Array
    regularizer: float


def measure_deviation(
    context: Context,
    summary: StackSummary,
    widefield: Widefield,
    statistics: Statistics,
    variance: Array,
    regularizer: float,
) -> Deviation:
    xp, backend, canvas = context.xp, context.backend, context.plan.canvas
    noise = summary.noise.variance(xp, summary.moments.mean - summary.offset) * (1 - 1 / len(summary.moments.levels))
    noise = on_canvas(context, noise) * frame_weight(context, summary, widefield.gain) ** 2
    noise = backend.rfft2(noise, canvas.fine_shape)
    kernel = backend.irfft2(
        tikhonov(detection_otf(backend, context.optics, canvas.fine_shape, canvas.shape), regularizer),
        canvas.fine_shape,
    )
    spread = backend.rfft2(kernel * kernel).real / math.prod(canvas.shape)
    image = xp.sqrt(xp.maximum(variance - backend.irfft2(noise * spread, canvas.fine_shape), 0))
    return Deviation(remove_scan_grid(context, image, statistics.lattice), noise[0, 0].real.copy(), regularizer)


def _covariance_exponent(context: Context, start: Array, frame_power: Array, noise: Array, regularizer: float) -> float:
    backend, plan, grids = context.backend, context.plan, context.plan.grids
    patch = variance_model.Patch(grids, context.optics)

    def near_origin(spectrum: Array) -> np.ndarray:
        lags = backend.irfft2(spectrum, grids.fine)
        return backend.download(fourier.take(backend, lags, patch.y[:, 0] % grids.fine[0], patch.x[0] % grids.fine[1]))

    parts = (cutting.cut(context, start, tile, plan.canvas.upsampling) for tile in plan.tiles)
    specimen = sum(abs(backend.rfft2(part, grids.fine)) ** 2 for part in parts)
    transfer = tikhonov(detection_otf(backend, context.optics, grids.fine, grids.camera), regularizer)
    frames = (
        fourier.regrid(backend, frame_power, grids.work, grids.fine) - noise / math.prod(grids.camera)
    ) * transfer**2
    return variance_model.covariance_exponent(patch, near_origin(frames), near_origin(specimen), regularizer)


def _fine_tiles(context: Context) -> tuple[list[Tile], Grids]:
    """Tiles about as large as the plan's own, counted in samples of the canvas's fine grid."""
    canvas, spans = context.plan.canvas, []
    for samples, pixels, own in zip(canvas.fine_shape, canvas.shape, context.plan.tiles[0], strict=True):
        longest = math.inf if own.whole else own.length / canvas.unit
        spans.append(CanvasAxis(samples, 0, samples).spans(min(longest, samples), canvas.unit * samples / pixels))
    shape = spans[0][0].length, spans[1][0].length
    extent: Array = tuple(np.multiply(shape, canvas.shape) / canvas.fine_shape)
    return list(itertools.product(spans[0], spans[1])), Grids(extent, shape, shape, 0).widest()


def _filter_bank(context: Context, grids: Grids, exponent: float, regularizer: float, rough: bool) -> FilterBank:
    xp, backend, patch = context.xp, context.backend, variance_model.Patch(grids, context.optics)
    pairs = variance_model.filters(patch, exponent, regularizer, rough) * math.prod(grids.fine)
    # Their transfer functions are real, so two share a transform.
    packed = backend.upload((pairs[::2] + 1j * pairs[1::2]).astype(backend.complex))
    packed = backend.fft2(fourier.regrid(backend, packed, patch.shape, grids.fine, half=False))
    transfers = xp.concatenate([packed.real, packed.imag])
    curvature = (transfers * transfers).sum(0)
    curvature = (curvature + xp.roll(curvature[::-1, ::-1], (1, 1), (0, 1))) / 2
    return backend.filter_bank(grids, transfers, 1 / (curvature + PRECONDITIONER_FLOOR * curvature.max()))


def _fit(
    context: Context, start: Array, deviation: Array, exponent: float, regularizer: float, steps: int, rough: bool
) -> Array:
    xp, (tiles, grids) = context.xp, _fine_tiles(context)
    bank = _filter_bank(context, grids, exponent, regularizer, rough)
    trust = cutting.depth_weight(context, None, start.shape, RIM) ** 2

    def parts(tile: Tile) -> list[Array]:
        whole = (fourier.take(context.backend, each, *(span.indices() for span in tile)) for each in (start, deviation))
        return [bank.to_layout(each) for each in (*whole, cutting.cut(context, trust, tile, 1))]

    def agreement(tile: Tile) -> tuple[Array, Array]:
        image, measured, weight = parts(tile)
        model = xp.sqrt(bank.energy(image))
        weight = weight * bank.to_layout(fourier.outer(context.backend, *(span.share() for span in tile))) * model
        return (weight * measured).sum(), (weight * model).sum()

    # One scale for the whole start, so that the tiles agree.
    overlap, norm = (sum(each, TINY) for each in zip(*context.backend.each(agreement, tiles), strict=True))

    def fitted(tile: Tile) -> Array:
        image, measured, weight = parts(tile)
        return bank.from_layout(bank.descend(image * (overlap / norm), weight, weight * measured, steps))

    out = xp.zeros_like(start)
    for tile, image in zip(tiles, (context.backend.map if len(tiles) > 1 else map)(fitted, tiles), strict=True):
        stitching.add_tile(context.backend, out, tile, image, 1)
    return out


def _calibrate(context: Context, image: Array, widefield: Widefield, frames: int) -> Array:
    """Scale the fit to counts, and divide out the shading that a finite number of random patterns leaves.

    Shading shows as a smooth ratio between the widefield image and the fit seen through the microscope.
    Haze and background show there too, so no more is believed than so many frames could cause.
    """
    xp, canvas = context.xp, context.plan.canvas
    size = block_size(context, canvas.upsampling)
    seen = fourier.filtered(
        context.backend, image, detection_otf(context.backend, context.optics, image.shape, canvas.shape)
    )
    seen *= fourier.resample(context.backend, canvas_fade(context), image.shape)
    seen, measured = (
        xp.maximum(context.backend.reduce_blocks(size, "sum", each), 0)
        for each in (seen, widefield.image * widefield.gain)
    )
    # Weighted by the light, because noise leaves a faint floor that would add up over an empty field.
    scale = (measured * measured).sum() / ((measured * seen).sum() + TINY)
    seen = seen * scale
    floor = 0.1 * (measured * measured).sum() / (measured.sum() + TINY) + TINY
    ratio = xp.log((measured + floor) / (seen + floor))
    spread = (seen * ratio * ratio).sum() / (seen.sum() + TINY)
    ratio = ratio * xp.minimum(0.5 / frames / (spread + 1e-12), 1)
    return xp.maximum(image, 0) * scale * xp.exp(interpolate_blocks(context, ratio, image.shape, size))


def refine(
    context: Context,
    start: Array,
    summary: StackSummary,
    widefield: Widefield,
    statistics: Statistics,
    deviation: Deviation,
    xi: float,
    rough: bool = False,
) -> Array:
    """`start` and the result are levelled images of the canvas on the output grid, the result in levelled counts."""
    xp, backend, canvas, optics = context.xp, context.backend, context.plan.canvas, context.optics
    start, steps, regularizer = start / (start.max() + TINY), steps_for(xi), deviation.regularizer
    if rough:
        steps, exponent = min(steps, ROUGH_STEPS), ROUGH_EXPONENT
    else:
        frame_power = backend.upload(statistics.frame_power)
        exponent = _covariance_exponent(context, start, frame_power, deviation.noise, regularizer)
    context.measurements.update(covariance_exponent=exponent, refinement_steps=steps, refinement_filter=regularizer)

    image = _fit(
        context,
        xp.maximum(fourier.resample(backend, start, canvas.fine_shape), 0),
        deviation.image,
        exponent,
        regularizer,
        steps,
        rough,
    )
    # Positivity suggests detail beyond the band that was measured. It is not kept.
    frequency = fourier.radial_frequency(backend, image.shape, canvas.shape)
    measured = frequency < optics.detection_cutoff + optics.illumination_cutoff
    spectrum = backend.rfft2(remove_scan_grid(context, image, statistics.lattice)) * measured
    if xi > FEATURELESS_XI:
        passed = detection_otf(backend, optics, image.shape, canvas.shape) ** 2
        spectrum *= passed / (passed + xi - FEATURELESS_XI)
    image = backend.irfft2(spectrum, canvas.output_shape, canvas.fine_shape)
    return _calibrate(context, image, widefield, len(summary.moments.levels))
