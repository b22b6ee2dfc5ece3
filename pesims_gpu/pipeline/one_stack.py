"""One stack from its frames to a `Result`: screen, initialise, calibrate, solve, report."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np

from .. import methods
from ..arrays import on_host
from ..backends.base import Backend, Frames, is_on_gpu
from ..calibration import require_suited
from ..checks.inspection import OF_PATTERNS, Inspection
from ..checks.light import looks_like_fringes
from ..dataflow.context import Context, Progress
from ..dataflow.damage import Completed, Damage, Mended, skipping
from ..dataflow.meter import Onward
from ..dataflow.stack import checked
from ..dataflow.stopwatch import Stopwatch
from ..errors import InputError
from ..joint import steps as joint
from ..methods.common import Outcome, initialise
from ..optics import Optics
from ..pesims import aperture_and_drift
from ..preprocess import screening
from ..preprocess.summary import Screened
from ..result import DataWarning, Result
from ..settings import Settings
from ..vocabulary.method_table import DEFAULT_METHOD, METHODS
from . import fitting, uncertainty, unexplained_motion
from .planner import Answer, Planner, Role
from .reporting import report, without_the_blank

#: Is shown the stack and its outcome before they are dropped, for whoever needs more of them than a `Result` holds.
Keep = Callable[[Screened, Outcome, Inspection], None]


def screen(planner: Planner, frames: Frames, damage: Damage) -> Screened:
    """The first pass. A sound stack needs one. Mended frames are planned for and screened in their turn."""
    found: Screened | Mended = Mended(frames, damage)
    while isinstance(found, Mended):
        frames, damage = found
        if len(damage.kept) < damage.count and "lattice" in METHODS[planner.settings.method].takes:
            # Such a method knows each frame by its place in the scan.
            frames = Completed(frames, damage.kept, damage.count)
            gains = damage.for_all_frames(damage.gains, 1)
            damage = dataclasses.replace(damage, kept=np.arange(damage.count), gains=gains)
        with planner.timed("widefield mean"):
            found = screening.screen(*planner.open(frames, damage))
    return found


def solved_directly(screened: Screened) -> Outcome:
    """By a method that fits no model of the light. The paper's calibrates first, since all else rests on the OTF."""
    settings = screened.context.settings
    if settings.calibrate and METHODS[settings.method].tunable:
        screened = aperture_and_drift.calibrate(screened)
    return methods.solve(initialise(screened))


def _fitted(planner: Planner, screened: Screened, only: str | None = None) -> Outcome | joint.NoFit:
    return fitting.fitted(joint.Field.of(screened), planner.role, only)


def _by_default(planner: Planner, screened: Screened) -> tuple[Screened, Outcome]:
    """The paper's method would draw a honeycomb from fringes, so those go to the joint fit.

    If the memory limit rules that out, the checks warn of the honeycomb.
    """
    settings = screened.context.settings
    is_free = not settings.keep_patterns and settings.known_patterns is None
    if is_free and looks_like_fringes(screened.summary) and planner.has_room_for("auto", screened):
        handed = planner.handed_to("auto", screened)
        if isinstance(outcome := _fitted(planner, handed, "waves"), Outcome):
            return handed, dataclasses.replace(outcome, reason=f"no method was named, and {outcome.reason}")
        screened = planner.handed_to(DEFAULT_METHOD, screened, "default")
    return screened, solved_directly(screened)


def _without_a_fit(planner: Planner, screened: Screened, no_fit: joint.NoFit) -> tuple[Screened, Outcome]:
    screened = planner.handed_to(no_fit.better, screened)
    outcome = dataclasses.replace(solved_directly(screened), reason=no_fit.cause)
    if METHODS[no_fit.better].structured:
        return screened, outcome
    warning = DataWarning(
        "unexplained-light",
        f"no light explains the frames ({no_fit.cause}), so this is a deconvolved widefield image with no "
        "super-resolution",
        "check that these are frames of one plane under changing patterns, and that the specimen kept still",
    )
    if moved := unexplained_motion.warning(screened):
        return screened, dataclasses.replace(outcome, warnings=(warning, moved), modelled=OF_PATTERNS + joint.OF_BEAMS)
    return screened, dataclasses.replace(outcome, warnings=(warning,), modelled=OF_PATTERNS)


def _solved(planner: Planner, screened: Screened) -> tuple[Screened, Outcome]:
    """The stack as it was solved in the end, and the outcome."""
    settings = screened.context.settings
    if settings.method_origin == "default" and settings.method == DEFAULT_METHOD:
        return _by_default(planner, screened)
    if not METHODS[settings.method].footprint.fits_tiles:
        return screened, solved_directly(screened)
    outcome = _fitted(planner, screened)
    if isinstance(outcome, joint.NoFit) and outcome.may_be_a_jump and (mended := screening.doubtful_jump(screened)):
        recorded, screened = (screened.stack.source, screened.context.damage), screen(planner, *mended)
        if isinstance(again := _fitted(planner, screened), Outcome):
            return screened, again
        screened = screen(planner, *recorded)  # nothing has borne the jump out
    if isinstance(outcome, Outcome):
        return screened, outcome
    if settings.method == "linear":
        outcome = joint.NoFit(outcome.cause)
    elif joint.insists(settings):
        raise InputError(
            f"{outcome.cause}, so the joint fit does not apply; "
            f"use --method {outcome.better}, or auto to have it chosen"
        )
    return _without_a_fit(planner, screened, outcome)


def reconstructed(planner: Planner, screened: Screened, on_device: bool, keep: Keep | None = None) -> Result:
    """All that follows the screening."""
    inspection = Inspection()
    context: Context = dataclasses.replace(screened.context, meanwhile=inspection.begin)
    screened, outcome = _solved(planner, dataclasses.replace(screened, context=context))
    if keep is not None:
        keep(screened, outcome, inspection)
    return report(screened.context, outcome, inspection, on_device)


def run(
    backend: Backend,
    action: Callable[[Planner, Screened], Answer],
    frames: Any,
    optics: Optics,
    settings: Settings,
    progress: Progress | None = None,
    least_upsampling: int = 1,
    role: Role | None = None,
) -> Answer:
    """Screen the frames, and do `action` with them."""
    frames, settings = checked(frames), dataclasses.replace(settings, backend=backend.name, threads=backend.threads)
    if (calibration := settings.calibration) is not None:
        require_suited(calibration, optics, frames.shape[0])
        if settings.offset is None:
            settings = dataclasses.replace(settings, offset=calibration.camera.offset)
    frames, damage = skipping(frames, settings.skip_frames)
    planner = Planner(backend, optics, settings, Onward(progress), Stopwatch(backend), least_upsampling, role or Role())
    return planner.within_memory(lambda planner: action(planner, screen(planner, frames, damage)))


def reconstruct_on(
    backend: Backend,
    frames: Any,
    optics: Optics,
    settings: Settings,
    progress: Progress | None = None,
    least_upsampling: int = 1,
    keep: Keep | None = None,
    role: Role | None = None,
) -> Result:
    on_device = backend.name == "cuda" and is_on_gpu(frames)
    runs, onward = 1 + uncertainty.REPEATS * settings.uncertainty, Onward(progress)

    def during(index: int) -> Onward:
        return Onward(lambda done: onward((index + done) / runs))

    def action(planner: Planner, screened: Screened) -> Result:
        models = []

        def noting(screened: Screened, outcome: Outcome, inspection: Inspection) -> None:
            models.append(outcome.model)
            if keep is not None:
                keep(screened, outcome, inspection)

        result = reconstructed(planner, screened, on_device, noting)
        if not settings.uncertainty:
            return result
        with planner.timed("uncertainty"):
            fixed, repeats = uncertainty.held_fixed(result), []
            planner = dataclasses.replace(planner, role=Role("reduced" if models[0] else "whole", models[0], False))
            for index, noisier in enumerate(uncertainty.noisier_frames(screened), 1):
                own = dataclasses.replace(planner, settings=fixed, progress=during(index), timed=Stopwatch(backend))
                repeats.append(on_host(_solved(own, screen(own, noisier, screened.context.damage))[1].image))
            scatter = uncertainty.deviation(result, repeats)
        scatter = without_the_blank(screened.context, backend.upload(scatter))
        scatter = scatter if on_device else backend.download(scatter)
        return dataclasses.replace(result, uncertainty=scatter, timings=planner.timed.seconds())

    return run(backend, action, frames, optics, settings, during(0), least_upsampling, role)
