"""The time points of a movie in turn. Only a window of them is held."""

from __future__ import annotations

import dataclasses
import functools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..arrays import Array
from ..backends.base import Backend, is_on_gpu
from ..calibration import Illumination
from ..checks.inspection import Inspection
from ..dataflow import blas
from ..dataflow.context import Progress
from ..dataflow.meter import Meter, Onward, Part
from ..dataflow.stack import checked
from ..errors import BackendError, InputError, NoSignalError, SettingsError
from ..joint.field import Field
from ..joint.parameters import NoiseModel
from ..methods.common import Outcome
from ..optics import Optics
from ..pipeline import one_stack
from ..pipeline.executor import Executor
from ..pipeline.next_plane import CarriedState
from ..pipeline.planner import Planner, Role
from ..pipeline.reporting import report
from ..planning import fit_tiles, grids
from ..planning.tiles import Tile
from ..preprocess.summary import Screened
from ..reduced import brightness, mosaic, motion, residual, solvers, unmixing
from ..reduced import steps as reduced
from ..reduced.measurement import Measurement
from ..reduced.model import ReducedModel
from ..reduced.waves import Exposure
from ..result import DataWarning, Result
from ..settings import Settings
from . import calibration, solver
from .calibration import Known
from .solver import MovieTables, Piece

#: So many time points on each side may help.
REACH = 3
#: Of the time, for the progress bar: the calibration takes as long as this many time points.
CALIBRATION_POINTS = 3
#: No time point is smoothed as if it had more than this many times its light, or less than the reciprocal.
MOST_STEADYING = 3.0


@dataclass(frozen=True)
class _Point:
    """A time point that has been screened and reduced. Its field and its measurement go once it is solved."""

    pieces: dict[Tile, Piece]
    is_sound: bool
    field: Field | None = None
    measured: Measurement | None = None
    camera: NoiseModel | None = None


def require_a_method(settings: Settings) -> None:
    if settings.method != "auto":
        raise SettingsError(f"a movie is fitted by auto, not by {settings.method}; leave the method out")
    for name, words in (("uncertainty", "has no uncertainty"), ("keep_patterns", "keeps no patterns")):
        if getattr(settings, name):
            raise SettingsError(f"a movie {words}; reconstruct one time point to see that")


def _with_room(backend: Backend, shape: tuple[int, ...], optics: Optics, settings: Settings) -> Settings:
    """Under a limit, what the window holds is not there for the work on one time point."""
    if not isinstance(settings.memory_limit, int):
        return settings
    real, pixels, samples = np.dtype(backend.real).itemsize, math.prod(shape[1:]), grids.upsampling(optics) ** 2
    fine = 1.6 * pixels * (fit_tiles.FINE_RATE * optics.detection_cutoff) ** 2
    waiting = shape[0] * (2 + real) * pixels + 1.2 * real * (3 * samples + 5) * pixels
    held = int((2 * REACH + 1) * 1.7 * real * fine + (REACH + 1) * waiting)
    if held > 0.8 * settings.memory_limit:
        raise BackendError(
            f"a movie of {shape[1]} x {shape[2]} pixels holds {held / 1e6:,.0f} MB of time points; "
            f"allow {2 * held / 1e6 + 300:,.0f} MB, or reconstruct a part of the field (--region)"
        )
    return dataclasses.replace(settings, memory_limit=settings.memory_limit - held)


class _Movie:
    def __init__(self, backend: Backend, light: Illumination, model: ReducedModel) -> None:
        self._backend, self._light, self._latest = backend, light, model
        self._tables: MovieTables | None = None

    def _measure(self, field: Field) -> Measurement:
        """Under the series' own envelopes and weights.

        A stack that cannot show its phases takes those of the series.
        """
        model, source, damage = self._latest, reduced.source_of(field), field.context.damage
        found = reduced.under_waves(field, model.pupil, self._light, model, keeps_weights=True)
        if found is not None and (found.model is model or (found.is_confirmed and found.model.patch is not None)):
            if len(damage.kept) == damage.count:
                self._latest = found.model
            return found
        if found is not None and len(damage.kept) < damage.count:
            return found
        if len(damage.kept) < damage.count:
            raise NoSignalError("too few of the frames are sound to separate the bands; check the acquisition")
        gains = brightness.gains_of(source.block_statistics()[0], unmixing.sets_of(model.light.phasors))
        return Measurement(model, Exposure(gains, model.light.phasors, np.zeros((len(gains), 2))))

    def take(self, _: Planner, screened: Screened) -> _Point:
        field = Field.of(screened)
        measured, source, own = self._measure(field), reduced.source_of(field), field.camera
        # In units of its own mean light, a time point compares with its neighbours however the dye fades.
        level = max(float(field.summary.moments.levels.mean(dtype=float)) - field.summary.mean_offset, 1e-3 * own.level)
        camera = NoiseModel(own.gain * own.level / level, own.dark * (own.level / level) ** 2, level)
        tables = self._tables_of(field, measured.model)

        def piece(bounds: Tile, frames: Array, offset: float) -> Piece:
            assert self._tables is not None
            return self._tables.piece(tables.reducers[bounds], frames, offset, camera, measured.exposure)

        with field.context.timed("movie"):
            pieces = dict(zip(tables.tiles, source.each_tile(tables.tiles, piece), strict=True))
        return _Point(
            pieces, len(screened.context.damage.kept) == screened.context.damage.count, field, measured, camera
        )

    def _tables_of(self, field: Field, model: ReducedModel) -> mosaic.Tables:
        tables = mosaic.tables_of(reduced.source_of(field), model, False)
        first = tables.reducers[tables.tiles[0]]
        if self._tables is None or self._tables.filters is not tables.filters:
            self._tables = MovieTables(first, tables.filters, model)
        return tables

    def solve(
        self, point: _Point, sides: list[list[_Point]], steadying: float, progress: Progress, on_device: bool
    ) -> Result:
        field, measured, camera = point.field, point.measured, point.camera
        assert field is not None
        assert measured is not None
        assert camera is not None
        backend, context, source, meter = self._backend, field.context, reduced.source_of(field), Meter(progress)
        tables, upsampling = self._tables_of(field, measured.model), context.plan.canvas.upsampling

        def one(bounds: Tile, frames: Array, offset: float) -> tuple[list[Array], list[Array]]:
            assert self._tables is not None
            reducer = tables.reducers[bounds]
            own = point.pieces[bounds]
            part = Part(meter, 1 / len(tables.tiles), sum(solvers.ROUNDS))
            # A stack that lost a frame may have other waves, and so other grids.
            pieces = ([each.pieces.get(bounds) for each in side] for side in sides)
            others = [[each for each in side if each and each.spectrum.shape == own.spectrum.shape] for side in pieces]
            root, lost = solver.solve(
                self._tables, reducer, own, others, (frames, offset, measured.exposure), steadying, field.prior, part
            )
            again, tile = reducer.reduce(frames, offset, camera.level, measured.exposure), reducer.tile
            sums = residual.moments(tile, again, reducer.misfits(again, again.spectrum * tables.filters.wiener), None)
            part.finish()
            return [tile.onto_output_grid(each, upsampling) for each in (root * camera.level**0.5, lost)], sums

        with backend.active(), blas.one_thread():
            with context.timed("movie"), meter.reporting():
                solved = mosaic.stitched(backend, tables.tiles, source.each_tile(tables.tiles, one), upsampling)
                *sums, lost = backend.fetch(*solved.moments, solved.images[1][::upsampling, ::upsampling])
            left = residual.residual_of(
                tables.tiles, sums, fit_tiles.binning(measured.model.optics), field.stack.count, camera
            )
            outcome: Outcome = reduced.outcome_of(field, measured, self._light, solved.images[0], left)
            moving = np.sqrt(lost.clip(0))
            if warning := motion.warning(moving, 1 / context.optics.detection_cutoff, "record faster"):
                warning = dataclasses.replace(
                    warning, message=f"{warning.message}; the flow could not follow them, so they are blurred"
                )
                outcome = reduced.warned_of_motion(outcome, moving, warning)
            reason = "its time points were solved together"
            return report(context, dataclasses.replace(outcome, reason=reason), Inspection(), on_device)


def _one_by_one(
    executor: Executor,
    stacks: Sequence[Any],
    optics: Optics,
    settings: Settings,
    cause: str,
    progress: Progress,
    upsampling: int,
) -> Iterator[Result | NoSignalError]:
    carried: CarriedState | None = None
    note = DataWarning(
        "not-a-movie",
        f"the time points were solved one by one, because {cause}",
        "use fringes or a scan to share light between time points",
    )
    for index in range(len(stacks)):
        try:
            told = functools.partial(lambda at, done: progress((at + done) / len(stacks)), index)
            result, carried = executor.reconstruct_next(stacks[index], optics, settings, carried, told, 0, upsampling)
        except NoSignalError as error:
            yield error
        else:
            yield dataclasses.replace(result, warnings=(*result.warnings, note))


def _together(
    backend: Backend,
    stacks: Sequence[Any],
    optics: Optics,
    settings: Settings,
    known: Known,
    progress: Progress,
    upsampling: int,
) -> Iterator[Result | NoSignalError]:
    calibrated = known.reference.calibration
    assert known.model is not None
    assert calibrated is not None
    assert calibrated.light is not None
    movie = _Movie(backend, calibrated.light, known.model)
    window = dict[int, _Point | NoSignalError]()
    count = len(stacks)
    settings = dataclasses.replace(settings, calibration=calibrated, method_origin="named")
    usual = float(np.exp(np.log(known.fading).mean()))
    for index in range(count):
        for ahead in range(max(window, default=-1) + 1, min(index + REACH + 1, count)):
            try:
                window[ahead] = one_stack.run(
                    backend, movie.take, stacks[ahead], optics, settings, lambda _: progress(0.0), upsampling
                )
            except NoSignalError as error:
                window[ahead] = error
        window.pop(index - REACH - 1, None)
        if isinstance(point := window[index], NoSignalError):
            yield point
            continue
        near = ([window.get(index + way * step) for step in range(1, REACH + 1)] for way in (-1, 1))
        sides = [[each for each in side if isinstance(each, _Point) and each.is_sound] for side in near]
        steadying = float(np.clip(known.fading[index] / usual, 1 / MOST_STEADYING, MOST_STEADYING))
        told = functools.partial(lambda at, done: progress((at + done) / count), index)
        result = movie.solve(point, sides, steadying, told, backend.name == "cuda" and is_on_gpu(stacks[index]))
        window[index] = _Point(point.pieces, point.is_sound)
        del point
        yield result


def time_points(
    executor: Executor,
    stacks: Sequence[Any],
    optics: Optics,
    settings: Settings,
    even_bleaching: bool = False,
    progress: Progress | None = None,
    upsampling: int = 1,
) -> Iterator[Result | NoSignalError]:
    """Each time point's result in turn, or why it is blank. `stacks` are read as they are needed."""
    require_a_method(settings)
    if len(stacks) < 2:
        raise InputError("the series has one time point, so it is no movie; give two or more, or leave --movie out")
    backend = executor.backend(settings)
    onward = Onward(progress)
    share = CALIBRATION_POINTS / (CALIBRATION_POINTS + len(stacks))
    own = _with_room(backend, checked(stacks[0]).shape, optics, settings)
    early = Onward(lambda done: onward(share * done))

    def averaged(frames: np.ndarray) -> tuple[Result, ReducedModel | None]:
        early.again()
        result, carried = executor.reconstruct_next(
            frames, optics, own, None, lambda done: early(0.7 * done), 0, upsampling, Role("movie")
        )
        return result, carried.model

    def later(done: float) -> None:
        onward(share + (1 - share) * done)

    known = calibration.calibrate(stacks, settings.offset, averaged)
    if known.model is None:
        fit = known.reference.fit
        cause = (
            f"the light is {fit.light}"
            if fit and fit.light in ("speckle", "known")
            else "no fringes and no scan were found in them"
        )
        results = _one_by_one(executor, stacks, optics, settings, cause, later, upsampling)
    else:
        results = _together(backend, stacks, optics, own, known, later, upsampling)
    noted = tuple(each for each in known.reference.warnings if each.code == "learnt-again")
    for result, fading in zip(results, known.fading.tolist(), strict=True):
        if isinstance(result, Result):
            factor = 1 / fading if even_bleaching else 1.0
            names = ("image", "widefield", "widefield_deconvolved") * even_bleaching
            result = dataclasses.replace(
                result,
                **{name: getattr(result, name) * np.float32(factor) for name in names},
                settings=dataclasses.replace(
                    result.settings, memory_limit=settings.memory_limit, calibration=settings.calibration
                ),
                measurements={**result.measurements, "fading": fading},
                warnings=(*noted, *result.warnings),
            )
        yield result
    onward(1.0)
