"""The stack as the joint fit takes it: pieces of the field, and the images that their fits start from."""

from __future__ import annotations

import dataclasses
import functools
import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from ..arrays import Array
from ..backends import fourier
from ..dataflow.context import Context
from ..dataflow.damage import Damage
from ..dataflow.meter import Meter, Part
from ..dataflow.stack import Stack
from ..dataflow.stopwatch import Stopwatch
from ..errors import InputError
from ..planning import pieces
from ..planning.budget import start_workload
from ..planning.pieces import Piece, PieceGrids
from ..settings import Regularizers
from ..stages.aperture import with_aperture
from ..stages.covariance import Statistics
from ..stages.known_patterns import on_camera_grid
from ..stages.moments import measure_moments, require_finite
from ..stages.noise import mean_power
from ..stages.screening import saturation
from ..stages.survey import Survey
from ..stages.widefield import Widefield
from . import pupil, tuning
from .ground import Ground
from .microscope import CLIPPED, MISSING, Camera, Gaps, Microscope
from .subsets import even_subsets

#: That are looked at to tell whether the light is modulated at all.
MODULATED_FRAMES = 16
#: For the progress bar: about the steps whose time a sketch, the whole patch and a piece take.
SKETCH_STEPS, PATCH_STEPS, PIECE_STEPS = 8, 70, 36


class Sketch(Protocol):
    """What a quick method makes of a piece."""

    @property
    def image(self) -> Array: ...

    @property
    def regularizers(self) -> Regularizers: ...

    @property
    def statistics(self) -> Statistics | None: ...


class QuickMethod(Protocol):
    def __call__(self, context: Context, stack: Stack, rough: bool) -> Sketch: ...


@dataclass(frozen=True)
class Excerpt:
    """A piece's binned frames in counts above the offset, and its known patterns, which average 1 over the field."""

    piece: Piece
    frames: Array
    known: Array | None
    gaps: Gaps | None = None
    part: Part | None = None


def _camera(context: Context, survey: Survey) -> Camera:
    noise, level = survey.noise, float(survey.sample.widefield.clip(0).mean())
    gain, dark, variance = noise.gain, noise.dark, noise.level
    level, pixels = max(level, 1e-3 * math.sqrt(variance), 1e-30), pieces.binning(context.optics) ** 2
    gain, dark = max(gain / level, 1 / tuning.MOST_PHOTONS), max(dark, 0.01 * variance) / level**2
    return Camera(gain / pixels, max(dark, 0.01 * gain) / pixels, level)


def _load(context: Context, stack: Stack, group: Sequence[Piece], offset: Array, response: Array) -> list[Array]:
    """(frame - offset) * response for each piece, binned. One reading of the stack serves the whole group."""
    real, size = context.backend.real, pieces.binning(context.optics)
    places = [tuple(slice(each.start, each.start + each.length // size * size) for each in piece) for piece in group]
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


def _window_sums(image: np.ndarray, height: int, width: int) -> np.ndarray:
    totals = np.pad(image.cumsum(0).cumsum(1), ((1, 0), (1, 0)))
    rows = totals[height:] - totals[:-height]
    return np.asarray(rows[:, width:] - rows[:, :-width])


class Field:
    def __init__(
        self, context: Context, stack: Stack, survey: Survey, widefield: Widefield, quick: QuickMethod
    ) -> None:
        self.context, self.stack, self.survey, self.camera = context, stack, survey, _camera(context, survey)
        self.meter = Meter(context.progress)
        self._widefield, self._quick = widefield, quick
        #: Of the quick method. Those that it chooses on the patch serve all pieces.
        self.regularizers = dataclasses.replace(context.settings.regularizers, beta=widefield.beta)
        self.first_regularizers = self.regularizers
        self._clipped, highest = context.damage.clipped, survey.moments.highest
        if not self._clipped and saturation.is_a_pile(highest, survey.at_peak, survey.near_peak):
            found = saturation.masks(stack.source, highest) if context.settings.repair else {}
            self._clipped = {int(context.damage.kept[index]): mask for index, mask in found.items()}
        self._known: Stack | None = None
        if context.settings.known_patterns is not None:
            self._known = Stack(context.backend, on_camera_grid(context, stack), resident=False)
            moments = require_finite(measure_moments(context, self._known))
            self._known_level = float(moments.mean.mean())
            if not self._known_level > 0 or not bool((moments.peak - moments.mean).mean() > 1e-5 * self._known_level):
                raise InputError("the known patterns are dark or do not vary; give one measured pattern per frame")

    def load(self, group: Sequence[Piece]) -> list[Excerpt]:
        frames, known = _load(self.context, self.stack, group, self.survey.offset, self.survey.response), None
        if self._known is not None:
            known = _load(self.context, self._known, group, 0.0, 1 / self._known_level)
        gaps = (self._gaps(*each) for each in zip(group, frames, strict=True))
        return list(map(Excerpt, group, frames, known or itertools.repeat(None), gaps))

    def _gaps(self, piece: Piece, frames: Array) -> Gaps | None:
        damage, size = self.context.damage, pieces.binning(self.context.optics)
        if not (damage.holes or self._clipped):
            return None
        place, gaps = tuple(slice(each.start, each.start + each.length // size * size) for each in piece), {}
        for index, number in enumerate(damage.kept.tolist()):
            if number not in damage.holes and number not in self._clipped:
                continue
            kinds = (each[number][place] if number in each else None for each in (damage.holes, self._clipped))
            missing, clipped = (
                np.zeros(frames.shape[1:], bool)
                if each is None
                else each.reshape(-1, size, frames.shape[2], size).any((1, 3))
                for each in kinds
            )
            if missing.any() or clipped.any():
                gaps[index] = np.where(missing, MISSING, CLIPPED * clipped).astype(np.int8)
        return gaps or None

    def ground(self, excerpt: Excerpt, terms: np.ndarray = pupil.IDEAL) -> Ground:
        """Once the `terms` of the pupil are settled, its grids need hold only what that passes."""
        context = self.context
        grids = PieceGrids.of(excerpt.piece, context.optics, pupil.reach(terms, context.optics))
        return Ground(context.backend, context.optics, grids, self.camera, excerpt.frames, excerpt.part)

    def sketch(
        self, excerpt: Excerpt, ground: Ground, drifts: np.ndarray, keep_patterns: bool = False, rough: bool = False
    ) -> Sketch:
        """It shows what is in focus. A drift would pass for patterns, so the frames are steadied first."""
        context = self.context
        frames = ground.steadied(excerpt.frames, drifts)
        known = None if excerpt.known is None else ground.steadied(excerpt.known, drifts)
        settings = dataclasses.replace(
            context.settings, regularizers=self.regularizers, known_patterns=known, keep_patterns=keep_patterns
        )
        if rough:
            settings = dataclasses.replace(settings, iterations=min(settings.iterations, tuning.ROUGH_SKETCH))
        optics = with_aperture(context.optics, ground.grids.aperture)
        workload = start_workload(frames.shape, optics, settings, context.backend.name == "cuda")
        plan, timed = next(workload.plans()), Stopwatch(context.backend)
        own = Context(
            context.backend, workload.optics, workload.settings, plan, timed, Damage.none(len(frames)), ground.part.poll
        )
        sketch = self._quick(own, Stack(context.backend, frames, resident=False), rough)
        ground.part.step(SKETCH_STEPS)
        return sketch

    def deconvolved(self, piece: Piece, ground: Ground) -> Array:
        """The widefield image of a piece, on its fine grid."""
        canvas, size = self.context.plan.canvas, ground.grids.binning
        starts = (span.start * canvas.upsampling for span in piece)
        place = (slice(a, a + n * size * canvas.upsampling) for a, n in zip(starts, ground.grids.recorded, strict=True))
        return ground.onto_fine_grid(self._widefield.deconvolved[canvas.field()][tuple(place)], binned=False)

    def busiest(self, height: int, width: int) -> Piece:
        """Where the widefield image has the most structure for its noise: the root of each block's contrast counts."""
        context, shape, size = self.context, self.stack.shape, max(round(self.context.plan.canvas.unit), 1)
        blocks = context.backend.download(context.backend.reduce_blocks(size, "sum", self.survey.signal))
        root = np.sqrt(blocks[: shape[0] // size, : shape[1] // size].clip(0)).astype(float)
        starts = [0, 0]
        if min(root.shape) > 1:
            contrast, window = np.sqrt(np.hypot(*np.gradient(root))), (max(height // size, 1), max(width // size, 1))
            sums, capped = (
                _window_sums(each, *window) for each in (contrast, contrast.clip(0, np.quantile(contrast, 0.9)))
            )
            # No fit settles on a hard edge, as of a stop or a stitch. So of the busy places, the evenest wins.
            busy = sums >= sums.max() - 0.3 * (sums.max() - np.median(sums))
            starts = [int(each) * size for each in np.unravel_index((capped * busy).argmax(), sums.shape)]
        y, x = (
            min(start, field - n) if field - n >= size else 0
            for start, n, field in zip(starts, (height, width), shape, strict=True)
        )
        return pieces.lone_piece(shape, (height, width), context.optics, (y, x))


class Patch:
    """The piece on which the light is recognised and the microscope calibrated."""

    def __init__(self, field: Field) -> None:
        self.field, self.context = field, field.context
        self.piece = field.busiest(*pieces.patch_size(field.stack.shape, field.stack.count, field.context.optics))
        area, whole = self.piece[0].length * self.piece[1].length, math.prod(field.stack.shape)
        self.is_whole = area == whole
        #: Of the whole work.
        self.share = 1.0 if self.is_whole else area / (area + whole * PIECE_STEPS / PATCH_STEPS)
        self.part = Part(field.meter, self.share, PATCH_STEPS)
        self.excerpt = dataclasses.replace(field.load([self.piece])[0], part=self.part)
        self.ground = field.ground(self.excerpt)

    @functools.cached_property
    def sketch(self) -> Sketch:
        sketch = self.field.sketch(self.excerpt, self.ground, self.microscope.drifts, self.excerpt.known is None)
        self.field.regularizers = sketch.regularizers
        return sketch

    @functools.cached_property
    def microscope(self) -> Microscope:
        """As stated, or as an earlier plane of the series showed it."""
        count, learnt = self.ground.count, self.context.shared.pupil
        subsets = even_subsets(self.context.backend, self.excerpt.frames)
        jump = (damage := self.context.damage).jump and int(np.searchsorted(damage.kept, damage.jump))
        terms = pupil.IDEAL if learnt is None else learnt
        return Microscope(np.zeros((count, 2)), np.ones(count), np.zeros((count, 2)), terms, subsets, jump=jump)

    @functools.cached_property
    def modulation(self) -> float:
        """The power of the frames' changes in the microscope's band over the noise's, less 1, without flicker."""
        backend, frames = self.context.backend, self.excerpt.frames
        some, mean = backend.fetch(frames[:MODULATED_FRAMES], frames.mean(0))
        some, mean = some / self.field.camera.level, mean / self.field.camera.level
        changes = some - mean * ((some * mean).sum((1, 2), keepdims=True) / ((mean * mean).sum() + 1e-30))
        changes /= np.sqrt(self.field.camera.dark + self.field.camera.gain * mean.clip(0))
        power = mean_power(backend.host.rfft2(changes - changes.mean(0)))
        frequency = (
            fourier.radial_frequency(backend.host, mean.shape, mean.shape)
            * self.ground.grids.unit
            / self.ground.grids.binning
        )
        inside, beyond = (frequency > 0.05) & (frequency < 0.5), frequency > min(1.0, 0.85 * frequency.max())
        return float(power[inside].mean() / (power[beyond].mean() + 1e-30) - 1) if inside.any() else 0.0

    @property
    def lattice(self) -> np.ndarray | None:
        """Of the patterns, per camera pixel, if a sketch has been made and shows one."""
        statistics = self.sketch.statistics if "sketch" in vars(self) else None
        return (
            None if statistics is None or statistics.lattice is None else statistics.lattice / self.ground.grids.binning
        )

    @property
    def fits_optics(self) -> bool:
        return self.context.settings.calibrate and self.context.shared.pupil is None

    def allow_for(self, drifts: np.ndarray) -> None:
        """In the microscope, and in the sketch from now on."""
        self.microscope = dataclasses.replace(self.microscope, drifts=drifts)
        vars(self).pop("sketch", None)
        self.field.regularizers = self.field.first_regularizers

    def release(self) -> None:
        """Its frames make room for those of the pieces."""
        for name in ("excerpt", "ground", "sketch"):
            vars(self).pop(name, None)
