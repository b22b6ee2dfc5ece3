"""From a stack and its settings to a `Result`: the back end, the memory plan, the method and the checks."""

from __future__ import annotations

import dataclasses
import functools
import logging
from collections.abc import Callable
from typing import Any, Self, TypeVar

import numpy as np
import threadpoolctl

from . import pipeline
from .analysis import checks, evidence
from .arrays import Array
from .backends import fourier
from .backends.base import Backend, is_on_gpu
from .backends.selection import open_backend
from .choices import PE_SIMS_METHODS
from .errors import BackendError, SettingsError
from .optics import Optics
from .planning.memory import Workload, plans_that_fit
from .result import Result
from .settings import Regularizers, Settings
from .stages.covariance import Statistics
from .stages.job import Job, Progress, Stopwatch
from .stages.stack import Stack, checked
from .stages.survey import Survey
from .stages.widefield import Widefield

log = logging.getLogger(__name__)
Outcome = TypeVar("Outcome")

_blas = functools.cache(threadpoolctl.ThreadpoolController)


def _package(
    job: Job,
    image: Array,
    regularizers: Regularizers,
    survey: Survey,
    widefield: Widefield,
    statistics: Statistics | None,
    shading: Array | None,
    on_device: bool,
) -> Result:
    backend, canvas = job.backend, job.plan.canvas
    with job.timed("checks"):
        data = evidence.gather(job, survey, statistics)
        warnings = checks.check(job, data)

    def delivered(array: Array) -> Array:
        array = job.xp.ascontiguousarray(array)
        return array if on_device else backend.download(array)

    field, gain = canvas.field(), widefield.gain[canvas.field()]
    with job.timed("results"):
        images = {
            "image": delivered(image),
            "widefield": delivered(widefield.image[field]),
            "widefield_deconvolved": delivered(widefield.deconvolved[field]),
            "covariance": None
            if statistics is None
            else delivered(fourier.resample(backend, statistics.covariance, canvas.output_shape)[field] / gain),
            "shading": None if shading is None else delivered(shading[field]),
            "patterns": None if statistics is None or statistics.patterns is None else delivered(statistics.patterns),
        }
    camera = {"camera_gain": data.gain, "noise_counts": data.noise_level**0.5, "tiles": len(job.plan.tiles)}
    return Result(
        **images,
        pixel_size_nm=job.optics.pixel_size_nm / canvas.upsampling,
        optics=job.optics,
        settings=dataclasses.replace(job.settings, regularizers=regularizers),
        device=backend.device_name,
        backend_reason=backend.reason,
        timings=job.timed.seconds(),
        measurements=job.measurements | camera,
        warnings=warnings,
    )


def _reconstruct(job: Job, stack: Stack, on_device: bool) -> Result:
    if job.settings.method in PE_SIMS_METHODS:
        found = pipeline.estimate(job, stack)
        image, used = pipeline.finish(job, found, job.settings.regularizers)
        return _package(job, image, used, found.survey, found.widefield, found.statistics, found.shading, on_device)
    from . import baselines

    survey, widefield = pipeline.look(job, stack)
    with job.timed(job.settings.method):
        image, used = baselines.run(job, stack, survey, widefield)
    return _package(job, image, used, survey, widefield, None, None, on_device)


def _request(settings: Settings) -> tuple[str, int | None, int | None, str]:
    return settings.backend, settings.device, settings.threads, settings.precision


def _on_their_gpu(frames: Any, settings: Settings) -> Settings:
    """Frames that are on a GPU are reconstructed there, unless the settings say otherwise."""
    free_choice = settings.backend in ("auto", "cuda") and settings.device is None and settings.precision == "float32"
    if free_choice and is_on_gpu(frames) and hasattr(getattr(frames, "device", None), "id"):
        return dataclasses.replace(settings, backend="cuda", device=frames.device.id)
    return settings


class Reconstructor:
    """Holds a back end open, so that its threads, plans and buffers serve stack after stack.

    Given `trusted`, it runs everything on that back end, with no self-check.
    """

    def __init__(self, trusted: Backend | None = None) -> None:
        self._backend, self._trusted = trusted, trusted is not None
        self._serves: set[object] = set()

    def backend(self, settings: Settings) -> Backend:
        if self._backend is None or not (self._trusted or _request(settings) in self._serves):
            self.close()
            backend = open_backend(*_request(settings))
            if backend.name == "cuda":
                from .selfcheck import require_agreement

                require_agreement(backend)
            self._backend = backend
            self._serves = {_request(settings), (backend.name, settings.device, backend.threads, settings.precision)}
        return self._backend

    def run(
        self,
        task: Callable[[Job, Stack], Outcome],
        frames: Any,
        optics: Optics,
        settings: Settings,
        progress: Progress | None = None,
        least_upsampling: int = 1,
    ) -> Outcome:
        """Run `task` under the best plan that fits. If memory runs out all the same, halve the batch and go on."""
        if not isinstance(optics, Optics):
            raise SettingsError("the optics are missing; give Optics(na=..., wavelength_nm=..., pixel_size_nm=...)")
        frames = checked(frames)
        settings = _on_their_gpu(frames, settings)
        backend = self.backend(settings)
        settings = dataclasses.replace(settings, backend=backend.name, threads=backend.threads)
        shape, dtype = tuple(frames.shape), np.dtype(frames.dtype).newbyteorder("=")
        # The matrices here are small, and idle BLAS threads would spin on the cores that the kernels need.
        with backend.active(), _blas().limit(limits=1, user_api="blas"):
            backend.begin((shape, dtype, optics.detection_cutoff, optics.illumination_cutoff, settings.method))
            free = backend.free_device_memory()
            workload = Workload(
                shape, dtype, optics, settings, free is not None, backend.holds(frames), least_upsampling
            )
            for plan in plans_that_fit(workload, free):
                job = Job(backend, optics, settings, plan, Stopwatch(backend), progress or (lambda _: None))
                try:
                    return task(job, Stack(backend, frames, plan.resident))
                except Exception as error:
                    if not backend.is_out_of_memory(error):
                        raise
                backend.release()
                log.info("Memory ran out with batches of %d frames; going on with less.", plan.batch)
        raise BackendError(
            f"{backend.device_name} ran out of memory even with the smallest batches; close other programs that use "
            "it, or reconstruct a part of the field (--roi)"
        )

    def reconstruct(
        self,
        frames: Any,
        optics: Optics,
        settings: Settings,
        progress: Progress | None = None,
        least_upsampling: int = 1,
    ) -> Result:
        def task(job: Job, stack: Stack) -> Result:
            return _reconstruct(job, stack, on_device=job.backend.name == "cuda" and is_on_gpu(frames))

        return self.run(task, frames, optics, settings, progress, least_upsampling)

    def close(self) -> None:
        if self._backend is not None:
            self._backend.close()
        self._backend = None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()


def reconstruct(frames: Any, optics: Optics, *, progress: Progress | None = None, **settings: Any) -> Result:
    """Reconstruct one super-resolved image from frames taken under unknown patterns.

    Args:
        frames: (frames, y, x) camera counts of any real type: a NumPy, memory-mapped, Zarr, Dask or
            CuPy array. It is read in batches and never changed.
        optics: the microscope.
        progress: called with the fraction of the work that is done.
        settings: any field of `Settings`, such as `offset`, `method`, `backend` or `regularizers`.

    Raises:
        PesimsError: if the frames or the settings cannot give an image; the message says what to do.
    """
    with Reconstructor() as reconstructor:
        return reconstructor.reconstruct(frames, optics, Settings.from_keywords(settings), progress)
