"""From the planes of a focal series to a `Volume`."""

from __future__ import annotations

import dataclasses
import functools
import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np

from ..backends import fourier
from ..backends.base import Backend, is_on_gpu
from ..dataflow import blas
from ..dataflow.context import Progress
from ..dataflow.meter import Meter, Onward, Part
from ..dataflow.scratch import Scratch
from ..dataflow.stack import Stacks, checked
from ..dataflow.stopwatch import Stopwatch
from ..errors import BackendError, InputError, SettingsError
from ..optics.focus import COARSE, Focus
from ..optics.pupil import Pupil
from ..pipeline.next_plane import CarriedState
from ..planning import boxes, host
from ..planning.budget import BASELINE, FREE_SHARE
from ..result import DataWarning, Volume
from ..settings import Settings
from ..tiling.stitching import add_tile
from . import calibration, faults, steadying
from .box import Box
from .gathering import Gathered, gather
from .views import Views, VolumeModel

#: The share of the memory in which images may wait. The rest is for the work on a plane, or on the boxes.
WAITING = 0.4
#: Of the time: gathering bands, gathering sections, and the calibration after either.
SHARES = 0.25, 0.7, 0.1
#: Pixels by which a widefield plane is mirrored, so that its interpolation does not wrap round.
RIM = 8
#: If the memory runs out all the same, the boxes are made this much smaller.
SMALLER = 0.6


def require_a_method(settings: Settings) -> None:
    if settings.method not in ("auto", "joint"):
        raise SettingsError(f"a volume is fitted by auto or joint, not by {settings.method}; leave the method out")
    if settings.uncertainty:
        raise SettingsError("a volume has no uncertainty; reconstruct one plane to see it")
    if settings.keep_patterns:
        raise SettingsError("a volume keeps no patterns; reconstruct one plane to see them")


def _require_a_series(planes: Sequence[Any]) -> None:
    shape = getattr(planes, "shape", None)
    if shape is not None and len(shape) != 4:
        raise InputError(f"the series has shape {tuple(shape)}; give (z, frames, y, x), or reconstruct one plane")
    if not hasattr(planes, "__getitem__") or isinstance(planes, str):
        raise InputError(f"the series is a {type(planes).__name__}; give an array (z, frames, y, x)")
    if (len(planes) if shape is None else shape[0]) < 2:
        raise InputError("the series has one plane, so it is no volume; give two or more, or reconstruct the plane")
    if shape is None and len({checked(each).shape for each in planes}) > 1:
        raise InputError("the planes differ in their frames or their size; give the same for each")


def _solve(
    backend: Backend, gathered: Gathered, model: VolumeModel, block: boxes.Block, upsampling: int, part: Part
) -> tuple[list[np.ndarray], bool]:
    """The block's part of the volume and of the mean's own solution, and whether the other views contradict that."""
    box = Box(backend, model.focus, block, part=part)
    views = Views(box, gathered, model)
    mean = views.mean()
    solver = calibration.solved_mean(box, model.focus, mean)
    alone = box.deliver(solver.debiased * model.unit, upsampling)
    others = (
        views.bands(solver) if model.profiles is not None else [views.section(*model.section)] if model.section else []
    )
    before, is_alone = calibration.misfit_of(box, solver, mean)[0], True
    for view in others:
        solver.add(view)
        is_alone = False
    del views
    solver.advance(0 if is_alone else calibration.STEPS[1])
    disagrees = calibration.misfit_of(box, solver, mean)[0] > max(calibration.CONTRADICTING * before, 1)
    image = alone if is_alone or disagrees else box.deliver(solver.debiased * model.unit, upsampling)
    part.finish()
    return [image, alone], disagrees


def _add_block(backend: Backend, whole: np.ndarray, block: boxes.Block, part: np.ndarray, upsampling: int) -> None:
    for plane, (image, share) in enumerate(zip(part, block[0].share().tolist(), strict=True), block[0].start):
        add_tile(backend.host, whole[plane], block[1:], image * share, upsampling)


def _steadied(
    backend: Backend,
    planes: Stacks,
    gathered: Gathered,
    focus: Focus,
    block: boxes.Block,
    wanted: bool,
    scratch: Scratch,
) -> tuple[dict[str, float], list[DataWarning]]:
    """Check that it is a focal series, and undo its moves if that is `wanted`. Gives measurements and warnings."""
    region = tuple(slice(span.start, span.start + span.length) for span in block)
    detail = steadying.Detail(gathered, focus, region)
    found = [*faults.swapped_axes(planes, region, focus)] or [
        *faults.stuck_stage(detail, gathered.mean, focus, region[0].start)
    ]
    if found or not wanted:
        return {}, found
    steadying.undo(backend, gathered, moves := steadying.measure(gathered, focus, detail), scratch)
    return steadying.described(moves, focus, len(planes))


def _calibrated(
    backend: Backend, gathered: Gathered, focus: Focus, block: boxes.Block, fit_pupil: bool, part: Part
) -> tuple[VolumeModel, list[DataWarning]]:
    """Its region is the smallest box that there is, so there is nothing to fall back on."""
    try:
        return calibration.calibrate(backend, gathered, focus, block, fit_pupil, part)
    except Exception as error:
        if not backend.is_out_of_memory(error):
            raise
    raise BackendError(
        f"{backend.device_name} has too little memory for a volume; "
        "close other programs that use it, or raise the memory limit"
    )


def _solved(
    backend: Backend,
    gathered: Gathered,
    model: VolumeModel,
    blocks: list[boxes.Block],
    budget: float,
    wholes: tuple[np.ndarray, ...],
    part: Part,
    scratch: Scratch,
) -> list[DataWarning] | None:
    """Fill the `wholes`. If the memory runs out in spite of the plan, they are left empty, and the answer is None."""
    focus, upsampling = model.focus, wholes[0].shape[1] // gathered.mean.shape[1]
    needed = boxes.box_bytes(blocks[0], focus.optics, focus.reach, np.dtype(backend.real).itemsize)
    at_once = min(max(int(budget / needed), 1), backend.threads, len(blocks))

    warnings: list[DataWarning] = []

    def solve(block: boxes.Block) -> tuple[list[np.ndarray], bool]:
        return _solve(backend, gathered, model, block, upsampling, part.divided(len(blocks), sum(calibration.STEPS)))

    try:
        for group in (blocks[first : first + at_once] for first in range(0, len(blocks), at_once)):
            for block, (parts, disagrees) in zip(
                group, (backend.map if at_once > 1 else map)(solve, group), strict=True
            ):
                warnings = [calibration.DISAGREE] if disagrees else warnings
                for whole, own in zip(wholes, parts, strict=True):
                    _add_block(backend, whole, block, own, upsampling)
                scratch.evict()
    except Exception as error:
        if not backend.is_out_of_memory(error):
            raise
    else:
        return warnings
    backend.release()
    for plane in itertools.chain(*wholes):
        plane[...] = 0
        scratch.evict()
    return None


def _widefield(backend: Backend, gathered: Gathered, out: np.ndarray, scratch: Scratch) -> None:
    for plane, gain in enumerate(gathered.gains.tolist()):
        image, samples = backend.upload(gathered.mean[plane] / gain), out.shape[1] // gathered.mean.shape[1]
        rows, columns = (np.pad(np.arange(n), RIM, "symmetric") for n in image.shape)
        fine = fourier.resample(
            backend, backend.gather(image, rows, columns), (len(rows) * samples, len(columns) * samples)
        )
        out[plane] = backend.download(fine)[(slice(RIM * samples, -RIM * samples),) * 2]
        scratch.evict()


def _budgets(backend: Backend, settings: Settings) -> tuple[float, Settings]:
    """The host's bytes in which images may wait, and settings whose limit leaves that room."""
    limit = settings.memory_limit
    if not isinstance(limit, int) or backend.name == "cuda":
        return WAITING * host.free_memory(), settings
    room = WAITING * max(limit - 3 * BASELINE, 0)
    return room, dataclasses.replace(settings, memory_limit=int(limit - room))


def _room_for_boxes(backend: Backend, settings: Settings) -> float:
    on_device, limit = backend.free_device_memory(), settings.memory_limit
    free = FREE_SHARE * ((1 - WAITING) * host.free_memory() if on_device is None else on_device)
    if not isinstance(limit, int):
        return free
    return limit - min(BASELINE, limit / 4) if on_device is None else min(limit, free)


def reconstruct_on(
    backend: Backend,
    series: Any,
    focus: Focus,
    settings: Settings,
    progress: Progress | None = None,
    least_upsampling: int = 1,
    carried: CarriedState | None = None,
) -> tuple[Volume, CarriedState]:
    """The volume, and what the next one of a series is to be given."""
    require_a_method(settings)
    _require_a_series(series)
    planes, optics, timed, report = Stacks(series), focus.optics, Stopwatch(backend), Onward(progress)
    if optics.psf is not None and optics.psf.stack is not None:
        focus = focus.like(optics.psf)
    (room, own), shape = _budgets(backend, settings), (len(planes), *planes[0].shape[1:])
    itemsize, scratch = np.dtype(backend.real).itemsize, Scratch(room)
    with backend.active():
        budget = _room_for_boxes(backend, own) / (boxes.ON_A_GPU if backend.name == "cuda" else 1)
    # Two at once, so that the usual machine has work for more than one thread.
    blocks = boxes.blocks(shape, optics, focus.reach, itemsize, budget / (1 if backend.name == "cuda" else 2))
    share = SHARES[planes[0].shape[0] > 16]
    with timed("planes"):
        gathered = gather(
            backend, planes, optics, own, carried, least_upsampling, scratch, lambda done: report(share * done)
        )
    reference, settled = gathered.reference, gathered.carried
    if (known := settled.calibration.pupil_in_depth) is not None:
        focus = dataclasses.replace(focus, pupil=known)
    fit_pupil = known is None and (settings.calibrate or focus != focus.ideal)
    image, alone, widefield = (scratch.new((shape[0], *reference.image.shape)) for _ in range(3))
    meter, itself = Meter(lambda done: report(share + (1 - share) * done)), SHARES[2] / (1 - share)

    with backend.active(), blas.one_thread(), meter.reporting():
        backend.begin("volume")
        with timed("calibration"):
            block = calibration.calibration_region(gathered, focus)
            moved, found = _steadied(backend, planes, gathered, focus, block, settings.calibrate, scratch)
            part = Part(meter, itself, 5 * calibration.STEPS[0])
            model, warnings = _calibrated(backend, gathered, focus, block, fit_pupil, part)
            part.finish()
        with timed("volume"):
            solved = functools.partial(_solved, backend, gathered, model)
            while (doubts := solved(blocks, budget, (image, alone), Part(meter, 1 - itself), scratch)) is None:
                budget = SMALLER * boxes.box_bytes(blocks[0], optics, focus.reach, itemsize)
                blocks = boxes.blocks(shape, optics, focus.reach, itemsize, budget)
            _widefield(backend, gathered, widefield, scratch)
        images: dict[str, Any] = {"image": image, "widefield": widefield, "widefield_deconvolved": alone}
        if backend.name == "cuda" and is_on_gpu(planes[0]):
            images = {name: backend.upload(each) for name, each in images.items()}
    report(1.0)
    if focus.z_step_nm > COARSE * focus.axial_width_nm:
        message = f"the z step of {focus.z_step_nm:g} nm is too coarse to resolve more in depth than widefield does"
        warnings.append(DataWarning("coarse-step", message, f"record steps of {focus.best_step_nm:.0f} nm"))
    kept = {name: getattr(reference, name) for name in ("pixel_size_nm", "optics", "device", "backend_reason")}
    if fit_pupil:
        measured = dataclasses.replace(settled.calibration, pupil_in_depth=Pupil(*map(float, model.focus.pupil)))
        settled = dataclasses.replace(settled, calibration=measured)
    volume = Volume(
        **images,
        **kept,
        measurements={**reference.measurements, **moved},
        covariance=None,
        shading=None,
        patterns=None,
        settings=dataclasses.replace(reference.settings, memory_limit=settings.memory_limit),
        timings=timed.seconds(),
        warnings=(*found, *gathered.warnings, *warnings, *doubts),
        method_reason=reference.method_reason,
        fit=reference.fit,
        z_step_nm=focus.z_step_nm,
        refractive_index=focus.refractive_index,
        spherical_rad=model.focus.pupil.spherical,
        calibration=settled.calibration,
        plane_brightness=np.where(np.isfinite(gathered.noise[0]), gathered.gains, 0),
    )
    return volume, settled
