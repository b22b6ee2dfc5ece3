"""Running one stack on a back end that is open: the memory plan, the method, the checks and the `Result`."""

from __future__ import annotations

import dataclasses
import logging
from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np

from .. import methods
from ..arrays import Array
from ..backends import fourier
from ..backends.base import Backend, is_on_gpu
from ..checks.inspection import Inspection
from ..dataflow import blas
from ..dataflow.context import Context, Progress, Shared
from ..dataflow.stack import Stack, checked
from ..dataflow.stopwatch import Stopwatch
from ..errors import BackendError
from ..methods.common import Outcome, UseInstead
from ..optics import Optics
from ..planning.budget import plans_that_fit
from ..planning.memory import Workload
from ..result import Result
from ..settings import Settings
from ..stages.shading import unlevelled

log = logging.getLogger(__name__)
Answer = TypeVar("Answer")


def _delivered(backend: Backend, wanted: dict[str, Array], on_device: bool) -> dict[str, Any]:
    images = {name: image for name, image in wanted.items() if image is not None}
    arrays = list(images.values())
    if not on_device:
        backend, arrays = backend.host, backend.fetch(*arrays)
    return dict(zip(images, map(backend.handed_over, arrays), strict=True))


def package(context: Context, outcome: Outcome, inspection: Inspection, on_device: bool) -> Result:
    backend, canvas = context.backend, context.plan.canvas
    widefield, statistics = outcome.widefield, outcome.statistics
    method, reason = outcome.chosen or (context.settings.method, "as requested")
    field, fit, noise = canvas.field(), outcome.fit, outcome.survey.noise

    with context.timed("checks"):
        found = inspection.warnings(context, outcome.survey, statistics, outcome.lattice)
        warnings = [each for each in found if each.code not in outcome.modelled]
    with context.timed("results"):
        wanted = {"widefield": widefield.image[field], "widefield_deconvolved": widefield.deconvolved[field]}
        if statistics is not None:
            covariance = fourier.resample(backend, statistics.covariance, canvas.output_shape)[field]
            wanted["covariance"] = backend.pointwise(unlevelled, covariance, widefield.gain[field], 1.0)
            del covariance
            wanted["patterns"] = statistics.patterns
        wanted |= {"image": outcome.image, "shading": None if outcome.shading is None else outcome.shading[field]}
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
        warnings=(*warnings, *outcome.warnings),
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
    """Run `action` under the best plan that fits. If memory runs out all the same, halve the batch and go on."""
    frames, shared = checked(frames), shared or Shared()
    settings = dataclasses.replace(settings, backend=backend.name, threads=backend.threads)
    shape, dtype = tuple(frames.shape), np.dtype(frames.dtype).newbyteorder("=")
    with backend.active(), blas.one_thread():
        backend.begin((shape, dtype, optics.detection_cutoff, optics.illumination_cutoff, settings.method))
        backend.limit_memory(settings.memory_limit if isinstance(settings.memory_limit, int) else None)
        free = backend.free_device_memory()
        workload = Workload(
            shape, dtype, optics, settings, free is not None, backend.holds(frames), shared.least_upsampling
        )
        for plan in plans_that_fit(workload, free):
            context = Context(backend, optics, settings, plan, Stopwatch(backend), progress or (lambda _: None), shared)
            try:
                backend.reserve(plan.bytes)
                return action(context, Stack(backend, frames, plan.resident))
            except Exception as error:
                if not backend.is_out_of_memory(error):
                    raise
            backend.release()
            log.info("Memory ran out with batches of %d frames; going on with less.", plan.batch)
    raise BackendError(
        f"{backend.device_name} ran out of memory even with the smallest batches; close other programs that use "
        "it, or reconstruct a part of the field (--roi)"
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

    settings = settings if shared is None else shared.apply(settings)
    try:
        return run(backend, action, frames, optics, settings, progress, shared)
    except UseInstead as advice:
        method, reason, seconds = advice.method, advice.reason, advice.seconds
    result = run(backend, action, frames, optics, dataclasses.replace(settings, method=method), progress, shared)
    return dataclasses.replace(result, method_reason=reason, timings={"choice of method": seconds, **result.timings})
