"""Taking pieces from the stack, and putting their fits together."""

from __future__ import annotations

import dataclasses
import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..arrays import Array, Shape
from ..backends import fourier
from ..backends.base import Backend
from ..planning import pieces
from ..planning.pieces import Piece, PieceGrids, Stretch
from ..runtime.context import Context
from ..runtime.stack import Stack
from .descent import Descent
from .instrument import Linearised
from .nodes import Nodes

#: Pairs of frames whose residual is in memory at once, and the most that the residual is taken from.
RUN, MOST_PAIRS = 4, 32


def choose_patch(context: Context, signal: Array) -> Piece:
    """Where the widefield image has the most structure for its noise: the root of each block's contrast counts."""
    size, (height, width) = max(round(context.plan.canvas.unit), 1), pieces.patch_size(signal.shape, context.optics)
    root = context.backend.download(
        context.xp.sqrt(context.xp.maximum(context.backend.reduce_blocks(size, "sum", signal), 0))
    )
    root = root[: signal.shape[0] // size, : signal.shape[1] // size].astype(float)
    starts = [0, 0]
    if min(root.shape) > 1:
        totals = np.pad(np.sqrt(np.hypot(*np.gradient(root))).cumsum(0).cumsum(1), ((1, 0), (1, 0)))
        h, w = max(height // size, 1), max(width // size, 1)
        sums = totals[h:, w:] - totals[:-h, w:] - totals[h:, :-w] + totals[:-h, :-w]
        starts = [int(each) * size for each in np.unravel_index(sums.argmax(), sums.shape)]
    y, x = (
        Stretch(min(start, field - n) if field - n >= size else 0, n, (-math.inf, math.inf))
        for start, n, field in zip(starts, (height, width), signal.shape, strict=True)
    )
    return y, x


def load(context: Context, stack: Stack, group: Sequence[Piece], offset: Array, response: Array) -> list[Array]:
    """(frame - offset) * response for each piece, binned. One reading of the stack serves the whole group."""
    real, size = context.backend.real, pieces.binning(context.optics)
    places = [tuple(slice(each.start, each.start + each.length) for each in piece) for piece in group]
    outs = [context.xp.empty((stack.count, y.length // size, x.length // size), real) for y, x in group]
    # On the CPU, a few frames at a time stay in the cache.
    run = 16 if context.backend.host is context.backend else stack.count
    for first, batch in stack.batches(context.plan.survey_batch):

        def one(task: tuple[int, int], first: int = first, batch: Array = batch) -> None:
            index, start = task
            first, batch = first + start, batch[start : start + run]
            place, out = places[index], outs[index][first : first + len(batch)]
            dark, gain = (each if isinstance(each, float) else each[place] for each in (offset, response))
            part = batch[(slice(None), *place)]
            if not (isinstance(dark, float) and isinstance(gain, float)):
                part, dark, gain = (part.astype(real) - dark) * gain, 0.0, 1.0
            rows = part[:, ::size].astype(real)
            for row in range(1, size):
                rows += part[:, row::size]
            out[...] = sum((rows[:, :, column::size] for column in range(1, size)), rows[:, :, ::size])
            out -= dark * size**2
            out *= gain / size**2

        list(context.backend.map(one, itertools.product(range(len(group)), range(0, len(batch), run))))
    return outs


@dataclass(frozen=True)
class Fitted:
    """What a piece gives, over all of its extent.

    Attributes:
        image: the specimen in counts, on the output grid.
        pattern: the light at the scan's centre, on the camera's grid.
        residual: its square over the noise's variance, on the camera's grid.
        misfit, power: the mean square of the residual, and of frame - mean, over the noise's variance.
    """

    image: Array
    pattern: Array
    residual: Array
    misfit: float
    power: float
    warped: bool
    hazy: bool


def _residuals(descent: Descent) -> tuple[Array, Array]:
    """Means over the frames on the data grid, against the camera's own noise."""
    tempered, total, power, count = descent.recording, 0, 0, 0
    descent.recording = dataclasses.replace(tempered, dark=descent.dark)
    some = np.sort(np.random.default_rng(0).permutation(descent.pairs)[:MOST_PAIRS])
    mean = descent.operator.to_layout(descent.mean)

    def squares(start: int) -> tuple[Array, Array, int]:
        here = Linearised(descent, some[start : start + RUN])
        change = (here.expected - mean) * here.weight + here.residual
        return (here.residual * here.residual).sum(0), (change * change).sum(), len(here.frames)

    for sums in descent.backend.map(squares, range(0, len(some), RUN)):
        total, power, count = total + sums[0], power + sums[1], count + sums[2]
    descent.recording = tempered
    return descent.operator.from_layout(total / count), power / count


def harvest(descent: Descent, upsampling: int) -> Fitted:
    backend, grids, xp = descent.backend, descent.grids, descent.xp
    level, shape = descent.level(), (grids.extent[0] * upsampling, grids.extent[1] * upsampling)
    # Interpolating the root keeps the image positive and its light whole, and does not ring.
    root = descent.specimen.root * xp.sqrt(xp.asarray(level * descent.camera.level).astype(backend.real))
    if shape[0] < grids.fine[0] or shape[1] < grids.fine[1]:
        image = xp.maximum(fourier.resample(backend, root * root, shape), 0)
    else:
        image = fourier.resample(backend, root, shape) ** 2
    light = descent.light.mean_over(np.zeros((1, 2)), np.ones(1)) / level
    squares, power = _residuals(descent)
    on_data, on_camera = (Nodes(backend, grids, each, 1.0) for each in (grids.data, grids.extent))
    residual = on_camera.spread(on_data.gather(squares) / (on_data.gather(descent.inside) + 1e-6))
    misfit, power = backend.download(xp.stack([squares.sum(), power])) / math.prod(grids.recorded)
    pattern = fourier.resample(backend, xp.ascontiguousarray(light), grids.extent)
    return Fitted(
        image, pattern, residual, float(misfit), float(power), descent.model.warp is not None, descent.haze is not None
    )


class Mosaic:
    def __init__(self, backend: Backend, field: Shape, upsampling: int, grids: PieceGrids) -> None:
        self._backend, self._field, self._grids, self._upsampling = backend, field, grids, upsampling
        self.image = backend.xp.zeros((field[0] * upsampling, field[1] * upsampling), backend.real)
        self.pattern, self.residual = (backend.xp.zeros(field, backend.real) for _ in range(2))
        self.warped = self.hazy = False

    def _add(self, whole: Array, part: Array, piece: Piece, samples: int) -> None:
        grids, targets, sources, shares = self._grids, [], [], []
        for stretch, field in zip(piece, self._field, strict=True):
            # Binning may leave a last few pixels unrecorded. The margin's estimate covers them.
            length, before = (
                min(stretch.length + grids.binning - 1, field - stretch.start),
                grids.before * grids.binning,
            )
            targets.append(slice(stretch.start * samples, (stretch.start + length) * samples))
            sources.append(slice(before * samples, (before + length) * samples))
            shares.append(
                stretch.share(stretch.start + np.arange(length * samples) / samples, pieces.BLEND * grids.unit)
            )
        whole[tuple(targets)] += part[tuple(sources)] * fourier.outer(self._backend, *shares)

    def add(self, piece: Piece, fitted: Fitted) -> None:
        self._add(self.image, fitted.image, piece, self._upsampling)
        self._add(self.pattern, fitted.pattern, piece, 1)
        self._add(self.residual, fitted.residual, piece, 1)
        self.warped |= fitted.warped
        self.hazy |= fitted.hazy
