"""The joint fit: calibrate the microscope on one patch of the field, then fit every piece. `joint/` has the parts."""

from __future__ import annotations

import contextlib
import dataclasses
import math
from dataclasses import dataclass

import numpy as np

from ..arrays import Array
from ..errors import InputError
from ..joint import mosaic, pupil, schedule
from ..joint.descent import Camera, Descent, Microscope
from ..joint.light import onto_fine_grid
from ..joint.registration import from_phases, register
from ..joint.subsets import even_subsets
from ..planning import pieces
from ..planning.budget import start_workload
from ..planning.pieces import Piece, PieceGrids
from ..result import PSF_SIDE, DataWarning, JointFit
from ..runtime.context import Context
from ..runtime.stack import Stack
from ..runtime.stopwatch import Stopwatch
from ..stages.aperture import with_aperture
from ..stages.known_patterns import on_camera_grid
from ..stages.moments import measure_moments
from ..stages.survey import Survey
from ..stages.widefield import Widefield
from . import refined
from .common import Outcome, look

#: No camera counts this many photons in a pixel of the mean image. Data with less noise are weighed as if they had it.
MOST_PHOTONS = 3e4
#: Under light of more contrast than this, and without haze, the deconvolved widefield image is as good a start for a
#: piece as the refined one. If its residual then exceeds the patch's by the second factor, the other is tried.
LOW_CONTRAST, WORSE = 0.5, 1.3
#: A fit explains the frames if its residual is within this factor of the noise's variance, or exceeds it by less than
#: this share of what the light changes.
MOST_RESIDUAL, MOST_UNEXPLAINED = 1.5, 0.01


class NotOnePatternError(InputError):
    """The joint fit does not apply to these frames. `cause` says why."""

    def __init__(self, cause: str) -> None:
        super().__init__(f"{cause}, so the joint fit does not apply; use --method refined, or auto to have it chosen")
        self.cause = cause


def _camera(context: Context, survey: Survey) -> Camera:
    noise, level = survey.noise, float(survey.sample.widefield.clip(0).mean())
    gain, dark, variance = noise.gain, noise.dark, noise.level
    level, pixels = max(level, 1e-3 * math.sqrt(variance), 1e-30), pieces.binning(context.optics) ** 2
    gain, dark = max(gain / level, 1 / MOST_PHOTONS), max(dark, 0.01 * variance) / level**2
    return Camera(gain / pixels, max(dark, 0.01 * gain) / pixels, level)


class _Field:
    """The stack, ready to be fitted a piece at a time."""

    def __init__(self, context: Context, stack: Stack, survey: Survey, widefield: Widefield) -> None:
        self.context, self.stack, self.survey, self.camera = context, stack, survey, _camera(context, survey)
        self.widefield = widefield
        self.regularizers = dataclasses.replace(context.settings.regularizers, beta=widefield.beta)
        self.known: Stack | None = None
        if context.settings.known_patterns is not None:
            self.known = Stack(context.backend, on_camera_grid(context, stack), resident=False)
            moments = measure_moments(context, self.known)
            self._known_level = float(moments.mean.mean())
            if not self._known_level > 0 or not bool((moments.peak - moments.mean).mean() > 1e-5 * self._known_level):
                raise InputError("the known patterns are dark or do not vary; give one measured pattern per frame")

    def load(self, group: list[Piece]) -> list[tuple[Array, Array | None]]:
        frames = mosaic.load(self.context, self.stack, group, self.survey.offset, self.survey.response)
        if self.known is None:
            return [(each, None) for each in frames]
        return list(zip(frames, mosaic.load(self.context, self.known, group, 0.0, 1 / self._known_level), strict=True))

    def start(self, frames: Array, known: Array | None, keep_patterns: bool = False) -> Outcome:
        """The refined image of one piece."""
        context = self.context
        settings = dataclasses.replace(
            context.settings, regularizers=self.regularizers, known_patterns=known, keep_patterns=keep_patterns
        )
        workload = start_workload(frames.shape, context.optics, settings, context.backend.name == "cuda")
        plan, timed = next(workload.plans()), Stopwatch(context.backend)
        own = Context(context.backend, workload.optics, workload.settings, plan, timed, lambda _: None)
        return refined.reconstruct(own, Stack(context.backend, frames, resident=False))

    def descent(
        self, piece: Piece, microscope: Microscope, frames: Array, known: Array | None, start: Array | None
    ) -> Descent:
        """Without a `start` that tells what is in focus, it starts from the deconvolved widefield image."""
        context, grids, canvas = self.context, PieceGrids.of(piece, self.context.optics), self.context.plan.canvas
        descent = Descent(context.backend, context.optics, grids, self.camera, microscope, frames, known)
        if start is None:
            place = tuple(
                slice(each.start * canvas.upsampling, (each.start + each.length) * canvas.upsampling) for each in piece
            )
            image = self.widefield.deconvolved[canvas.field()][place]
            descent.start_from(onto_fine_grid(context.backend, grids, image, binned=False), look_for_haze=False)
        else:
            descent.start_from(onto_fine_grid(context.backend, grids, start), look_for_haze=True)
        return descent


@dataclass(frozen=True)
class _Calibrated:
    patch: Piece
    microscope: Microscope
    rounds: int
    fitted: mosaic.Fitted
    lattice: np.ndarray | None

    @property
    def explains(self) -> bool:
        return _explains(self.fitted.misfit, self.fitted.power)


def _explains(misfit: float, power: float) -> bool:
    return misfit < max(MOST_RESIDUAL, 1 + MOST_UNEXPLAINED * power)


def _first_shifts(context: Context, start: Outcome, count: int, by_phases: bool) -> np.ndarray:
    assert start.statistics is not None
    if start.statistics.patterns is None:
        return np.zeros((count, 2))
    size, learnt = pieces.binning(context.optics), context.shared.shifts
    seen = context.backend.download(start.statistics.patterns), context.optics.illumination_cutoff * size
    if by_phases and (shifts := from_phases(*seen, context.backend.host)) is not None:
        return shifts * size
    found = register(*seen, context.backend.host)
    if found.shifts is not None:
        return found.shifts * size
    if learnt is not None:  # a dim plane of a series
        return learnt
    raise NotOnePatternError(f"the frames do not show one shifted pattern ({found.share:.0%} of them match the others)")


def _calibrate(field: _Field, by_phases: bool = False) -> _Calibrated:
    context, count = field.context, field.stack.count
    with context.timed("start of the joint fit"):
        patch = mosaic.choose_patch(context, field.survey.signal)
        ((frames, known),) = field.load([patch])
        start = field.start(frames, known, keep_patterns=known is None)
        field.regularizers = start.regularizers
    with context.timed("registration"):
        shifts = _first_shifts(context, start, count, by_phases)
    with context.timed("calibration"):
        terms = pupil.IDEAL if context.shared.pupil is None else context.shared.pupil
        microscope = Microscope(
            shifts,
            np.ones(count),
            np.zeros(((count + 1) // 2, 2)),
            terms,
            even_subsets(context.backend, frames),
            sparse=by_phases,
        )
        descent = field.descent(patch, microscope, frames, known, start.image)
        assert start.statistics is not None
        lattice = None if start.statistics.lattice is None else start.statistics.lattice / descent.grids.binning
        del start, frames, known
        share = patch[0].length * patch[1].length / math.prod(field.stack.shape)
        free = context.settings.calibrate
        rounds = schedule.calibrate(
            descent,
            free and context.shared.pupil is None and not by_phases,  # a few objects would trade their light with it
            free,
            lambda done: context.progress(done * share / (1 + share)),
        )
        contrast = context.shared.contrast or descent.contrast()
        descent.adopt(dataclasses.replace(descent.microscope, settled_contrast=contrast))
        return _Calibrated(
            patch, descent.microscope, rounds, mosaic.harvest(descent, context.plan.canvas.upsampling), lattice
        )


def _fit_field(field: _Field, found: _Calibrated) -> mosaic.Mosaic:
    context, shape, plan = field.context, field.stack.shape, field.context.plan
    everything = pieces.pieces(shape, context.optics, plan.longest_piece)
    whole = all(
        n - stretch.length < pieces.binning(context.optics) for n, stretch in zip(shape, found.patch, strict=True)
    )
    grids = PieceGrids.of(found.patch if whole else everything[0], context.optics)
    result = mosaic.Mosaic(context.backend, shape, plan.canvas.upsampling, grids)
    if whole:
        result.add(found.patch, found.fitted)
        return result

    def from_start(piece: Piece, frames: Array, known: Array | None, refine: bool) -> mosaic.Fitted:
        start = None
        # It fails on an empty part of the field, or one that the known patterns leave dark.
        with contextlib.suppress(InputError):
            start = field.start(frames, known).image if refine else None
        descent = field.descent(piece, found.microscope, frames, known, start)
        schedule.fit(descent, found.rounds)
        return mosaic.harvest(descent, plan.canvas.upsampling)

    def fit(item: tuple[Piece, tuple[Array, Array | None]]) -> mosaic.Fitted:
        piece, (frames, known) = item
        refine = found.microscope.hazy or found.microscope.contrast < LOW_CONTRAST
        fitted = from_start(piece, frames, known, refine)
        if not (refine or fitted.misfit < WORSE * max(found.fitted.misfit, 1)):  # it may have haze that the patch lacks
            fitted = min(from_start(piece, frames, known, True), fitted, key=lambda each: each.misfit)
        return fitted

    begun = 1 / (1 + math.prod(shape) / (found.patch[0].length * found.patch[1].length))
    for first in range(0, len(everything), plan.pieces_loaded):
        group = everything[first : first + plan.pieces_loaded]
        items = zip(group, field.load(group), strict=True)
        apart = plan.pieces_apart and len(group) > 1
        for index, fitted in enumerate((context.backend.map if apart else map)(fit, items)):
            result.add(group[index], fitted)
            context.progress(begun + (1 - begun) * (first + index + 1) / len(everything))
        del items
    return result


def _describe(field: _Field, found: _Calibrated, fitted: mosaic.Mosaic) -> JointFit:
    context, microscope, count = field.context, found.microscope, field.stack.count
    optics, drifts = context.optics, microscope.drifts.repeat(2, 0)[:count]
    psf, ideal = (
        pupil.psf(terms, optics, PSF_SIDE, context.plan.canvas.upsampling) for terms in (microscope.pupil, pupil.IDEAL)
    )
    terms = {
        "pattern": field.known is None,
        "optics": not np.array_equal(microscope.pupil, pupil.IDEAL),
        "drift": drifts.any(),
        "haze": fitted.hazy,
        "warp": fitted.warped,
    }
    return JointFit(
        pattern=fitted.pattern,
        shifts_nm=(microscope.shifts + drifts) * optics.pixel_size_nm,
        drift_nm=drifts * optics.pixel_size_nm,
        brightness=microscope.gains / microscope.gains.mean(),
        contrast=microscope.settled_contrast,
        psf=psf,
        ideal_psf=ideal,
        pupil=dict(zip(pupil.TERMS, microscope.pupil.tolist(), strict=True)),
        residual=float(fitted.residual.mean()),
        residual_map=fitted.residual,
        terms=tuple(name for name, used in terms.items() if used),
        steps=found.rounds * schedule.ROUND,
    )


def fit(context: Context, stack: Stack, survey: Survey, widefield: Widefield, insist: bool) -> Outcome:
    """Unless told to `insist`, give up after the patch if the model does not explain it."""
    field = _Field(context, stack, survey, widefield)
    found = _calibrate(field)
    if not found.explains and field.known is None:
        found = min(found, _calibrate(field, by_phases=True), key=lambda each: each.fitted.misfit)
    if not math.isfinite(found.fitted.misfit):
        raise NotOnePatternError("the fit does not settle")
    if not (insist or found.explains):
        raise NotOnePatternError(f"one shifted pattern leaves {found.fitted.misfit:.3g} times the noise unexplained")
    with context.timed("joint fit"):
        fitted = _fit_field(field, found)
        learnt = _describe(field, found, fitted)
    if not math.isfinite(learnt.residual):
        raise NotOnePatternError("the fit does not settle")
    warnings: tuple[DataWarning, ...] = ()
    if not _explains(learnt.residual, found.fitted.power):
        message = f"the joint fit leaves {learnt.residual:.3g} times the noise unexplained, so its model does not hold"
        warnings = (
            DataWarning("residual", message, "see where in the report's residual map, or use --method refined"),
        )
    survey = dataclasses.replace(survey, optics=with_aperture(context.optics, learnt.pupil["aperture"]))
    modelled = (
        "bleaching",
        *["drift"] * context.settings.calibrate,
        *["few-frames", "pattern-covariance"] * (field.known is not None),
    )
    return Outcome(
        fitted.image,
        field.regularizers,
        survey,
        widefield,
        lattice=found.lattice,
        fit=learnt,
        warnings=warnings,
        modelled=modelled,
    )


def reconstruct(context: Context, stack: Stack) -> Outcome:
    return fit(context, stack, *look(context, stack), insist=True)
