"""Running one stack on a back end that is open: the memory plan, the method, the checks and the `Result`."""

from __future__ import annotations

import dataclasses
import functools
import logging
from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np

from .. import methods
from ..arrays import Array
from ..backends import fourier
from ..backends.base import Backend, Frames, is_on_gpu
from ..checks.inspection import Inspection
from ..dataflow import blas
from ..dataflow.context import Context, Progress, Shared
from ..dataflow.damage import EVERYWHERE, Completed, Mended, skipping
from ..dataflow.meter import Onward
from ..dataflow.stack import Stack, checked
from ..dataflow.stopwatch import Stopwatch
from ..errors import BackendError
from ..methods.common import Outcome, UseInstead
from ..optics import Optics
from ..planning.budget import plans_that_fit
from ..planning.memory import Workload
from ..result import DataWarning, Result
from ..settings import Settings
from ..stages.shading import unlevelled
from ..vocabulary.method_table import METHODS

log = logging.getLogger(__name__)
Answer = TypeVar("Answer")


def _delivered(backend: Backend, wanted: dict[str, Array], on_device: bool) -> dict[str, Any]:
    images = {name: image for name, image in wanted.items() if image is not None}
    arrays = list(images.values())
    if not on_device:
        backend, arrays = backend.host, backend.fetch(*arrays)
    return dict(zip(images, map(backend.handed_over, arrays), strict=True))


def _without_the_blank(context: Context, image: Array) -> Array:
    if context.damage.blank is None:
        return image
    rows, columns = (np.arange(n) // context.plan.canvas.upsampling for n in image.shape)
    return image * context.backend.gather(context.backend.upload(1.0 - context.damage.blank[EVERYWHERE]), rows, columns)


def _each_kind_once(mended: tuple[DataWarning, ...], found: tuple[DataWarning, ...]) -> tuple[DataWarning, ...]:
    """What was mended is told in one warning of each kind."""
    first: dict[str, DataWarning] = {}
    for each in mended:
        before = first.get(each.code)
        first[each.code] = dataclasses.replace(each, message=f"{before.message}. {each.message}") if before else each
    return *first.values(), *(each for each in found if each.code not in first or each.code == "bad-frames")


def package(context: Context, outcome: Outcome, inspection: Inspection, on_device: bool) -> Result:
    backend, canvas, damage = context.backend, context.plan.canvas, context.damage
    widefield, statistics = outcome.widefield, outcome.statistics
    method, reason = outcome.chosen or (context.settings.method, "as requested")
    field, fit, noise = canvas.field(), outcome.fit, outcome.survey.noise

    with context.timed("checks"):
        warnings = inspection.warnings(context, outcome.survey, statistics, outcome.lattice, outcome.modelled)
    with context.timed("results"):
        wanted = {"widefield": widefield.image[field], "widefield_deconvolved": widefield.deconvolved[field]}
        if statistics is not None:
            covariance = fourier.resample(backend, statistics.covariance, canvas.output_shape)[field]
            wanted["covariance"] = backend.pointwise(unlevelled, covariance, widefield.gain[field], 1.0)
            del covariance
            if statistics.patterns is not None:
                wanted["patterns"] = damage.for_all_frames(statistics.patterns, 0, backend.xp)
        wanted |= {
            "image": _without_the_blank(context, outcome.image),
            "shading": None if outcome.shading is None else outcome.shading[field],
        }
        if fit is not None:
            wanted |= {"pattern": fit.pattern, "residual_map": fit.residual_map}
        images = dict.fromkeys(("covariance", "shading", "patterns")) | _delivered(backend, wanted, on_device)
        if fit is not None:
            fit = dataclasses.replace(fit, pattern=images.pop("pattern"), residual_map=images.pop("residual_map"))
    camera = {
        "camera_gain": noise.gain,
        "camera_dark_variance": noise.dark,
        "noise_counts": noise.level**0.5,
        "tiles": len(context.plan.tiles),
        "mean_counts": float(outcome.survey.moments.levels.mean(dtype=float)) - outcome.survey.mean_offset,
        "frames_left_out": damage.count - len(damage.kept),
    }
    return Result(
        **images,
        pixel_size_nm=context.optics.pixel_size_nm / canvas.upsampling,
        optics=context.optics,
        settings=dataclasses.replace(context.settings, method=method, regularizers=outcome.regularizers),
        device=backend.device_name,
        backend_reason=backend.reason,
        timings=context.timed.seconds(),
        measurements=context.measurements | camera,
        warnings=_each_kind_once(damage.warnings, (*warnings, *outcome.warnings)),
        method_reason=reason,
        fit=fit,
    )


def run(
    backend: Backend,
    action: Callable[[Context, Stack], Answer],
    frames: Any,
    optics: Optics,
    settings: Settings,
    progress: Progress | None = None,
    shared: Shared | None = None,
) -> Answer:
    """Run `action` on the frames, and again on the mended ones if it finds them damaged."""
    settings = dataclasses.replace(settings, backend=backend.name, threads=backend.threads)
    frames, damage = skipping(checked(frames), settings.skip_frames)
    timed = Stopwatch(backend)
    while True:
        if len(damage.kept) < damage.count and "lattice" in METHODS[settings.method].takes:
            # Such a method knows each frame by its place in the scan.
            frames = Completed(frames, damage.kept, damage.count)
            damage = dataclasses.replace(
                damage, kept=np.arange(damage.count), gains=damage.for_all_frames(damage.gains, 1)
            )
        context = functools.partial(
            Context, backend, optics, settings, timed=timed, damage=damage, progress=progress or (lambda _: None)
        )
        try:
            return _under_a_plan(backend, action, frames, optics, settings, shared or Shared(), context)
        except Mended as mended:
            frames, damage = mended.frames, mended.damage


def _under_a_plan(
    backend: Backend,
    action: Callable[[Context, Stack], Answer],
    frames: Frames,
    optics: Optics,
    settings: Settings,
    shared: Shared,
    context: Callable[..., Context],
) -> Answer:
    """The best that fits. If memory runs out all the same, halve the batch and go on."""
    shape, dtype = tuple(frames.shape), np.dtype(frames.dtype).newbyteorder("=")
    with backend.active(), blas.one_thread():
        backend.begin((shape, dtype, optics.detection_cutoff, optics.illumination_cutoff, settings.method))
        backend.limit_memory(settings.memory_limit if isinstance(settings.memory_limit, int) else None)
        free = backend.free_device_memory()
        workload = Workload(
            shape, dtype, optics, settings, free is not None, backend.holds(frames), shared.least_upsampling
        )
        for plan in plans_that_fit(workload, free):
            try:
                backend.reserve(plan.bytes)
                return action(context(plan, shared=shared), Stack(backend, frames, plan.resident))
            except Exception as error:
                if not backend.is_out_of_memory(error):
                    raise
            backend.release()
            log.info("Memory ran out with batches of %d frames; going on with less.", plan.batch)
    raise BackendError(
        f"{backend.device_name} ran out of memory even with the smallest batches; close other programs that use "
        "it, or reconstruct a part of the field (--region)"
    )


def reconstruct_on(
    backend: Backend,
    frames: Any,
    optics: Optics,
    settings: Settings,
    progress: Progress | None = None,
    shared: Shared | None = None,
    keep: Callable[[Context, Outcome, Inspection], None] = lambda *_: None,
) -> Result:
    """`keep` is shown the outcome, for whoever wants to retune it."""

    def action(context: Context, stack: Stack) -> Result:
        inspection = Inspection()
        outcome = methods.run(dataclasses.replace(context, meanwhile=inspection.begin), stack)
        keep(context, outcome, inspection)
        return package(context, outcome, inspection, on_device=backend.name == "cuda" and is_on_gpu(frames))

    settings, progress = settings if shared is None else shared.apply(settings), Onward(progress)
    try:
        return run(backend, action, frames, optics, settings, progress, shared)
    except UseInstead as advice:
        method, reason, seconds = advice.method, advice.reason, advice.seconds
    progress.again()
    known = settings.known_patterns if "known_patterns" in METHODS[method].takes else None
    settings = dataclasses.replace(settings, method=method, known_patterns=known)
    result = run(backend, action, frames, optics, settings, progress, shared)
    return dataclasses.replace(result, method_reason=reason, timings={"choice of method": seconds, **result.timings})
