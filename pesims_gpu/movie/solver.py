"""One time point of a movie on one tile: its own frames, and its neighbours' reduced images where they agree.

    b = (trust b_own + sum_n weight_n W_n b_n) / (trust + sum_n weight_n)

W_n moves a neighbour onto this time point. Its weight falls to 0 wherever it differs by more than the noise, so what
happens at one time point stays there.
"""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..arrays import Array
from ..backends import fourier
from ..backends.images import often
from ..dataflow.meter import Part
from ..joint.parameters import NoiseModel
from ..joint.prior import Prior
from ..planning.tiles import rise
from ..reduced import solvers
from ..reduced.framewise import FrameModel
from ..reduced.model import ReducedModel
from ..reduced.tile import ReducedTile, Reducer
from ..reduced.travel import RIM
from ..reduced.waves import Exposure
from .exposure import Exposures
from .flow import Flows, spline_filter

#: In PSF widths: the blurs under which a neighbour is compared, each with the spacing of the nodes that judge that.
COMPARISONS = ((0.2, 0.7), (0.6, 0.9))
#: A neighbour counts in full up to this misfit over the noise's, and half at this much more. By trial.
AGREEING, HALVING = 1.3, 0.5
#: Linear images are regularized by these shares of G's peak: a guide, the start at rest, and the start in motion.
FLOORS = (0.06, 0.015, 0.1)
#: Motion within the stack is modelled if it travels at least so many PSF widths rms, and if the frames show it by this
#: chi squared.
LEAST_TRAVEL, SURE = 0.04, 25.0
#: Motion is plain from this chi squared a pixel on. Only then do the frames refine the flow, and the specimen is moved
#: to the larger of these numbers of moments.
PLAIN, MOMENTS = 0.25, (3, 9)
#: The steps of each round while motion is modelled.
MOVING_ROUNDS = (3, 4, 5, 6)
#: A time point's own frames count by their local misfit to the power of minus this. By trial.
WARINESS = 1.5
#: Where the frames leave this many times the noise even so, the motion could not be followed.
LOST = 3.0
#: In PSF widths: that also takes a flow of about `FAST` a stack, as a mean over nodes of the spacing `NEAR`.
FAST, NEAR = 0.3, 1.0


@dataclass(frozen=True, eq=False)
class Piece:
    """What one time point keeps of one tile for its neighbours.

    Attributes:
        spectrum, mean_spectrum: those of `Reduced`, in units of the time point's own mean light.
        camera: its noise in that unit.
    """

    spectrum: Array
    mean_spectrum: Array
    guide: Array
    camera: NoiseModel


@often
def _squared(xp: Any, difference: Array, variance: Array) -> Array:
    return difference * difference / variance


def _weight(xp: Any, misfit: Array, usual: float) -> Array:
    return 1 / (
        1
        + xp.square(xp.maximum(misfit / usual - AGREEING, 0) / HALVING)
        + xp.maximum(misfit / usual - AGREEING, 0) / HALVING
    )


class MovieTables:
    """What all tiles and time points share."""

    def __init__(self, reducer: Reducer, filters: solvers.Filters, model: ReducedModel) -> None:
        tile, fine = reducer.tile, reducer.tile.grids.fine
        self.filters = filters
        self.model = model
        self.flows = Flows(tile)
        self.frame_model = FrameModel(tile, model.weights)
        gain, radius = tile.backend.download(filters.gain).clip(0), tile.radius_on(fine)
        rising = reducer.strength * np.minimum(radius / 0.3, 1) ** 2
        self.guiding, *self.starting = (filters.notch / tile.table(gain + each * rising + 1e-6) for each in FLOORS)
        self.spline = filters.notch * tile.table(spline_filter(tile, fine))
        whitening = [
            np.exp(-2 * (np.pi * blur * radius) ** 2) * np.sqrt(gain) / (gain + 1e-3 * reducer.strength)
            for blur, _ in COMPARISONS
        ]
        # Each leaves the difference of two stacks the sum of their frames' variances.
        self.comparing = [
            tile.table(each / np.sqrt(2 * (each**2 * gain).sum() / math.prod(tile.binned_shape))) for each in whitening
        ]

    def piece(self, reducer: Reducer, frames: Array, offset: float, camera: NoiseModel, exposure: Exposure) -> Piece:
        reduced = reducer.reduce(frames, offset, camera.level, exposure)
        guide = self.flows.guide(reduced.spectrum * self.guiding, camera.gain + 0.05)
        return Piece(reduced.spectrum, reducer.tile.backend.copy(reduced.mean_spectrum), guide, camera)


def _neighbours(
    tables: MovieTables, own: Piece, sides: Sequence[Sequence[Piece]], image: Array, smooth: Array
) -> tuple[Array, Array, list[Array]]:
    """The weighted sum of their reduced images, that of the weights, and the flow to the nearest on each side."""
    tile, flows, fine = tables.flows.tile, tables.flows, image.shape
    backend, levels, nearest = tile.backend, flows.levels(own.guide), []
    total, count, light = 0.0, 0.0, backend.xp.maximum(smooth, 0)
    variance = own.camera.dark + own.camera.gain * light
    for way, side in zip((-1, 1), sides, strict=True):
        flow = None
        for step, other in enumerate(side, 1):
            flow = flows.between(levels, other.guide, None if flow is None else flow * (step / (step - 1)))
            on_fine = flows.on_fine_grid(flow)
            nearest += [on_fine * way] * (step == 1)
            moved = backend.warped(backend.irfft2(other.spectrum * tables.spline, fine)[None], on_fine, np.ones(1))[0]
            theirs = other.camera.dark + other.camera.gain * light
            difference = backend.rfft2(moved - image)
            weight = 1.0
            for transfer, (_, spacing) in zip(tables.comparing, COMPARISONS, strict=True):
                nodes, left = tile.nodes(fine, spacing), backend.irfft2(difference * transfer, fine)
                misfit = nodes.gather(backend.pointwise(_squared, left, variance + theirs)) / nodes.area
                weight = backend.xp.minimum(weight, nodes.spread(backend.pointwise(_weight, misfit, 1.0)))
            weight = weight * (variance / theirs)
            total, count = total + weight * moved, count + weight
    return total, count, nearest


def solve(
    tables: MovieTables,
    reducer: Reducer,
    own: Piece,
    sides: Sequence[Sequence[Piece]],
    stack: tuple[Array, float, Exposure],
    steadying: float,
    prior: Prior,
    part: Part,
) -> tuple[Array, Array]:
    """The specimen's root on the fine grid, and there the share by which it is lost to motion.

    Args:
        sides: the time points before it and after it, from the nearest on.
        stack: its frames, their offset and their exposure.
        steadying: a factor on the noise, so that all time points are smoothed alike.
    """
    tile = reducer.tile
    backend = reducer.tile.backend
    filters = tables.filters
    model = tables.model
    camera = own.camera
    fine, light, (frames, offset, exposure) = tile.grids.fine, (model.light.contrast, 1 - model.haze), stack
    image = backend.irfft2(own.spectrum * filters.notch, fine)
    smooth = own.mean_spectrum * filters.smoothing
    on_fine = backend.irfft2(smooth, fine, tile.band)
    others, count, nearest = _neighbours(tables, own, sides, image, on_fine)
    flow, exposures, rounds, misfit = None, None, solvers.rounds(light[0]), backend.zeros(fine)

    weight = backend.xp.maximum(on_fine, 0) * tile.seen + 1e-9
    travel = math.sqrt(
        sum(float(((each * each).sum(0) * weight).sum() / weight.sum()) for each in nearest) / max(len(nearest), 1)
    )
    if travel * tile.grids.pitch[0] > LEAST_TRAVEL * tile.grids.unit:
        variance = camera.dark + camera.gain * backend.xp.maximum(
            backend.irfft2(smooth, tile.binned_shape, tile.band), 0
        )
        padded = tables.frame_model.padded(frames, offset, 1 / (camera.level * exposure.gains))
        exposures = Exposures(tables.frame_model, tile, reducer.lights(exposure), padded, variance)
        shares, evidence = exposures.shares(backend.irfft2(own.spectrum * tables.guiding, fine), nearest)
        if evidence > SURE:
            is_plain = evidence > PLAIN * math.prod(tile.grids.recorded)
            exposures.divide(MOMENTS[is_plain])
            shares = shares / max(shares.sum(), 1)
            flow, rounds = sum(each * float(share) for each, share in zip(nearest, shares, strict=True)), MOVING_ROUNDS
    start = dataclasses.replace(filters, wiener=tables.starting[flow is not None])
    fit = solvers.PositiveFit(
        reducer, start, backend.rfft2((image + others) / (1 + count)), own.mean_spectrum, camera, light, prior
    )
    if exposures is not None and flow is not None:
        fit.specimen.displace(-flow * exposures.lit_at)
    for index, steps in enumerate(rounds):
        trust: Array = 1.0
        if exposures is not None and flow is not None:
            specimen = fit.specimen.image
            flow = exposures.refined(specimen, flow) if index and is_plain else flow
            gradient, misfit = exposures.gradient(specimen, flow)
            image = fit.blurred() + backend.irfft2(gradient * filters.notch, fine)
            # What the flow cannot follow counts for less, so that it blurs and does not split.
            trust = 1 / backend.xp.maximum(misfit, 1) ** WARINESS
        if flow is not None or not index:
            fit.aim_at((trust * image + others) / (trust + count), steadying / (trust + count))
        fit.take_round(steps, part)
    return fit.specimen.root, misfit if flow is None else _lost(tile, misfit, flow)


def _lost(tile: ReducedTile, misfit: Array, flow: Array) -> Array:
    """A real microscope leaves a misfit wherever the specimen is bright, so that counts only near a fast flow.

    What enters the field from outside has no flow to follow, so the rim does not count either.
    """
    fine, backend = tile.grids.fine, tile.backend
    in_widths = flow * float(tile.grids.pitch[0] / tile.grids.unit)
    squared = tile.nodes(fine, NEAR).mean((in_widths * in_widths).sum(0), tile.seen)
    inner = fourier.outer(backend, *(rise(depth / RIM - 1) for depth in tile.depths(fine)))
    return (misfit * (1 / LOST) - 0.5).clip(0, 1) * (squared * (1 / FAST**2) - 0.5).clip(0, 1) * inner
