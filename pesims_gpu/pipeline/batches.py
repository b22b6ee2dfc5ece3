"""Several small time points under `auto` in one fit, so that each launch on a GPU has enough to do.

Each is screened and reduced on its own. Only those go together that are sound, and that the last plane's model still
describes. Any other is left to the ordinary path.
"""

from __future__ import annotations

import contextlib
import dataclasses
import math
from collections.abc import Sequence
from typing import Any

from ..backends import fourier
from ..backends.base import Backend
from ..checks.inspection import Inspection
from ..dataflow import blas
from ..dataflow.meter import Part
from ..errors import PesimsError
from ..joint.field import Field
from ..optics import Optics
from ..planning import fit_tiles
from ..preprocess.summary import Screened
from ..reduced import mosaic, residual, solvers
from ..reduced import steps as reduced
from ..reduced.measurement import Measurement
from ..reduced.model import ReducedModel
from ..result import Result
from ..settings import Settings
from . import one_stack
from .next_plane import CarriedState
from .planner import Planner
from .reporting import report

#: Time points go together up to this many camera pixels in all, which is far less than one tile of a GPU has.
PIXELS, MOST = 1 << 20, 16


def size(backend: Backend, shape: tuple[int, ...], settings: Settings, carried: CarriedState | None) -> int:
    """How many stacks of this shape to take at once. A CPU gains nothing, since small tiles suit its caches."""
    is_free = settings.method == "auto" and settings.memory_limit is None and not settings.uncertainty
    if backend.host is backend or not is_free or carried is None or carried.model is None or carried.faults:
        return 1
    return max(min(PIXELS // math.prod(shape[1:]), MOST), 1)


def _followed(screened: Screened, model: ReducedModel) -> tuple[Field, Measurement] | None:
    field = Field.of(screened)
    if not field.is_plain or screened.context.damage.warnings:
        return None
    blocks, _, patch = reduced.source_of(field).block_statistics(model.patch_bounds)
    exposure = model.follow(field.context.backend.host, blocks, patch, field.camera)
    return None if exposure is None else (field, Measurement(model, exposure))


def _solved(taken: list[tuple[Field, Measurement]], carried: CarriedState) -> list[Result | None]:
    (first, measured), light = taken[0], carried.calibration.light
    backend, camera, model = first.context.backend, first.camera, measured.model
    tables = mosaic.tables_of(reduced.source_of(first), model, False)
    if len(tables.tiles) > 1 or light is None:
        return [None] * len(taken)
    reducer, filters = tables.reducers[tables.tiles[0]], tables.filters
    fine, parts, sums = reducer.tile.grids.fine, [], []
    with first.context.timed("reduced fit"):
        for field, own in taken:
            ((frames, offset),) = reduced.source_of(field).tiles(tables.tiles)
            parts.append(part := reducer.reduce(frames, offset, camera.level, own.exposure))
            misfits = reducer.misfits(part, part.spectrum * filters.wiener)
            sums.append(residual.moments(reducer.tile, part, misfits, filters.slopes))
        spectra = backend.xp.stack([each.spectrum for each in parts])
        means = backend.xp.stack([each.mean_spectrum for each in parts])
        fit = solvers.PositiveFit(
            reducer, filters, spectra, means, camera, (model.light.contrast, 1 - model.haze), first.prior
        )
        images = backend.irfft2(backend.pointwise(fourier.product, spectra, filters.notch), fine)
        fit.aim_at(images.reshape(-1, fine[1]), model.weights.misfit)
        for steps in solvers.rounds(model.light.contrast):
            fit.take_round(steps, Part())
        roots = fit.specimen.root.reshape(-1, *fine) * camera.level**0.5
        images = reducer.tile.onto_output_grid(roots, first.context.plan.canvas.upsampling)
        fetched = backend.fetch(*(each for own in sums for each in own))
    results: list[Result | None] = []
    for index, (field, own) in enumerate(taken):
        left = residual.residual_of(
            tables.tiles,
            fetched[index * len(sums[0]) :][: len(sums[0])],
            fit_tiles.binning(model.optics),
            field.stack.count,
            camera,
        )
        outcome = reduced.judged(field, own, light, images[index], left)
        results.append(None if outcome is None else report(field.context, outcome, Inspection(), on_device=False))
    return results


def reconstruct(
    backend: Backend, stacks: Sequence[Any], optics: Optics, settings: Settings, carried: CarriedState, upsampling: int
) -> list[Result | None]:
    """None for each stack that must take the ordinary path."""
    applied, model, taken = dataclasses.replace(carried.apply(settings), method="auto"), carried.model, {}
    assert model is not None

    def follow(_: Planner, screened: Screened) -> tuple[Field, Measurement] | None:
        return _followed(screened, model)

    for index, stack in enumerate(stacks):
        with contextlib.suppress(PesimsError):
            if found := one_stack.run(backend, follow, stack, optics, applied, None, upsampling):
                taken[index] = found
    results: dict[int, Result | None] = {}
    try:
        with backend.active(), blas.one_thread():
            results = dict(zip(taken, _solved(list(taken.values()), carried) if taken else (), strict=True))
    except Exception as error:
        if not backend.is_out_of_memory(error):
            raise
    return [results.get(index) for index in range(len(stacks))]
