"""The stack as the joint fit takes it: tiles of the field, and the images that their fits start from."""

from __future__ import annotations

import copy
import dataclasses
import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..arrays import Array
from ..calibration import Calibration
from ..dataflow.context import Context
from ..dataflow.damage import Damage
from ..dataflow.meter import Meter, Part
from ..dataflow.stack import Stack
from ..dataflow.stopwatch import Stopwatch
from ..errors import InputError
from ..methods import refined
from ..methods.common import Initialised, Outcome, initialise
from ..optics import pupil
from ..pesims.known_patterns import on_camera_grid
from ..planning import fit_tiles
from ..planning.budget import initial_workload
from ..planning.fit_tiles import FitGrids, Tile
from ..preprocess import saturation
from ..preprocess.aperture import scaled, with_aperture
from ..preprocess.darks import read_variance
from ..preprocess.moments import measure_moments, require_finite
from ..preprocess.steadying import steadier
from ..preprocess.summary import Screened, StackSummary, summarise
from ..preprocess.wave_search import FEWEST_SPOTS
from ..tiling.regions import best_region
from . import tuning
from .parameters import CLIPPED, MISSING, Gaps, NoiseModel, Parameters
from .prior import Prior, roughness
from .tile import FitTile

#: For the progress bar: about how many steps' time an initial estimate, the calibration region and a tile take.
ESTIMATE_STEPS, REGION_STEPS, TILE_STEPS = 8, 70, 36


@dataclass(frozen=True)
class TileFrames:
    """A tile's binned frames in counts above the offset, and its known patterns, which average 1 over the field."""

    bounds: Tile
    frames: Array
    known: Array | None
    gaps: Gaps | None = None
    part: Part | None = None


def noise_model(context: Context, summary: StackSummary) -> NoiseModel:
    noise, level = summary.noise, float(summary.sample.widefield.clip(0).mean())
    gain, dark, variance = noise.gain, noise.dark, noise.level
    level, pixels = max(level, 1e-3 * math.sqrt(variance), 1e-30), fit_tiles.binning(context.optics) ** 2
    gain, dark = max(gain / level, 1 / tuning.MOST_PHOTONS), max(dark, 0.01 * variance) / level**2
    return NoiseModel(gain / pixels, max(dark, 0.01 * gain) / pixels, level)


def _binnable(bounds: Tile, size: int) -> tuple[slice, ...]:
    return tuple(slice(each.start, each.start + each.length // size * size) for each in bounds)


def load_tiles(context: Context, stack: Stack, group: Sequence[Tile], offset: Array, response: Array) -> list[Array]:
    """(frame - offset) * response for each tile, binned. One reading of the stack serves the whole group."""
    real, size = context.backend.real, fit_tiles.binning(context.optics)
    places = [_binnable(bounds, size) for bounds in group]
    outs = [context.xp.empty((stack.count, y.length // size, x.length // size), real) for y, x in group]
    # On the CPU, a few frames at a time stay in the cache.
    run = 16 if context.backend.host is context.backend else stack.count
    # On a GPU, a short stack that is there already goes as one batch, since each batch takes launches of its own.
    is_short = context.backend.host is not context.backend and stack.count <= 16 and stack.whole() is not None
    for first, batch in stack.batches(stack.count if is_short else context.plan.summary_batch):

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


def _widening(start: Initialised) -> float:
    """A fit can narrow the band, but its grids and its light's model cannot grow. So it starts from the widest."""
    settings, optics = start.context.settings, start.context.optics
    if (given := settings.calibration) is not None and given.light is not None:
        return max(given.pupil.aperture, 1) if given.pupil and given.light.kind != "waves" else 1.0
    # A few frames are of waves, whose bands' overlap measures the aperture better.
    if not settings.calibrate or optics.psf is not None or start.stack.count < FEWEST_SPOTS:
        return 1.0
    return min(start.summary.excess_band(start.context) or 1.0, pupil.MOST[0])


class Field:
    """A screened stack, from which tiles are loaded."""

    def __init__(self, start: Initialised, prior: Prior = roughness) -> None:
        #: The cutoff of the optics that the fit works under, over the stated one.
        self.widening = _widening(start)
        context = (
            start.context.under(scaled(start.context.optics, self.widening)) if self.widening > 1 else start.context
        )
        self.context, self.stack, self.summary = context, stack, summary = context, start.stack, start.summary
        self.widefield, self.prior = start.widefield, prior
        self.camera, self.meter = noise_model(context, summary), Meter(context.progress)
        self._clipped, self._read_variance = context.damage.clipped, read_variance(context.settings, stack.shape)
        if summary.saturated and context.settings.repair and not self._clipped:
            found = saturation.masks(stack.source, summary.moments.highest)
            self._clipped = {int(context.damage.kept[index]): mask for index, mask in found.items()}
        self._known: Stack | None = None
        if context.settings.known_patterns is not None:
            self._known = Stack(context.backend, on_camera_grid(context, stack), resident=False)
            moments = require_finite(measure_moments(context, self._known))
            self._known_level = float(moments.mean.mean())
            if not self._known_level > 0 or not bool((moments.peak - moments.mean).mean() > 1e-5 * self._known_level):
                raise InputError("the known patterns are dark or do not vary; give one measured pattern per frame")

    @staticmethod
    def of(screened: Screened) -> Field:
        return Field(initialise(screened, levelled=False))

    def terms_of(self, calibration: Calibration) -> np.ndarray:
        """Those of its pupil, under the optics that the fit works with."""
        terms = pupil.IDEAL if calibration.pupil is None else np.array(calibration.pupil[: len(pupil.TERMS)])
        return pupil.restated(terms, self.widening)

    def steadied(self, drifts: np.ndarray) -> Field:
        """With each frame moved back by its drift."""
        other = copy.copy(self)
        other.stack = self.stack.under(steadier(self.context, self.summary, drifts))
        return other

    @property
    def is_plain(self) -> bool:
        """Whether all pixels have data and the same noise, and the camera samples the whole band."""
        has_gaps = bool(self.context.damage.holes or self._clipped)
        return not has_gaps and self._read_variance is None and self.context.optics.detection_cutoff <= 0.5

    @property
    def has_noise(self) -> bool:
        """Whether the frames have at least the noise of a real camera, as those of a simulation may not."""
        return self.summary.noise.level > self.camera.level**2 / tuning.MOST_PHOTONS / 4

    def load(self, group: Sequence[Tile]) -> list[TileFrames]:
        frames, known = load_tiles(self.context, self.stack, group, self.summary.offset, self.summary.response), None
        if self._known is not None:
            known = load_tiles(self.context, self._known, group, 0.0, 1 / self._known_level)
        gaps = (self._gaps(*each) for each in zip(group, frames, strict=True))
        return list(map(TileFrames, group, frames, known or itertools.repeat(None), gaps))

    def _gaps(self, bounds: Tile, frames: Array) -> Gaps | None:
        damage, size = self.context.damage, fit_tiles.binning(self.context.optics)
        if not (damage.holes or self._clipped):
            return None
        place, gaps = _binnable(bounds, size), {}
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

    def _binned_read_variance(self, bounds: Tile) -> Array | None:
        if self._read_variance is None:
            return None
        size = fit_tiles.binning(self.context.optics)
        own = self._read_variance[_binnable(bounds, size)]
        return self.context.backend.upload(own.reshape(-1, size, own.shape[1] // size, size).sum((1, 3)) / size**4)

    def tile(self, recorded: TileFrames, aperture: float = 1.0, light: float = 0.0) -> FitTile:
        """Its grids hold what that `aperture` passes, and light of up to `light` cycles per camera pixel."""
        context = self.context
        grids = FitGrids.of(recorded.bounds, context.optics, aperture, light)
        own = recorded.frames, recorded.part, self._binned_read_variance(recorded.bounds)
        return FitTile(context.backend, context.optics, recorded.bounds, grids, self.camera, *own)

    def estimate(
        self,
        recorded: TileFrames,
        tile: FitTile,
        parameters: Parameters,
        keep_patterns: bool = False,
        rough: bool = False,
    ) -> Outcome | None:
        """The initial estimate of a tile, by `refined`, which shows what is in focus. None if the tile has no signal.

        A drift would pass for patterns, so the frames are steadied first.
        """
        context = self.context
        frames = tile.steadied(recorded.frames, parameters.drifts)
        known = None if recorded.known is None else tile.steadied(recorded.known, parameters.drifts)
        settings = dataclasses.replace(
            context.settings,
            regularizers=parameters.regularizers,
            known_patterns=known,
            keep_patterns=keep_patterns,
            calibration=None,
        )
        if rough:
            settings = dataclasses.replace(settings, iterations=min(settings.iterations, tuning.ROUGH_ITERATIONS))
        optics = with_aperture(context.optics, tile.grids.aperture)
        workload = initial_workload(frames.shape, optics, settings, context.backend.name == "cuda")
        plan, timed = next(workload.plans()), Stopwatch(context.backend)
        own = Context(
            context.backend, workload.optics, workload.settings, plan, timed, Damage.none(len(frames)), tile.part.poll
        )
        stack = Stack(context.backend, frames, resident=False)
        try:
            estimate = refined.solve(initialise(Screened(own, stack, summarise(own, stack))), rough)
        except InputError:  # an empty part of the field, or one that known patterns leave dark
            return None
        tile.part.step(ESTIMATE_STEPS)
        return estimate

    def deconvolved(self, tile: FitTile) -> Array:
        """The widefield image of a tile, on its fine grid."""
        canvas, size = self.context.plan.canvas, tile.grids.binning
        starts = (span.start * canvas.upsampling for span in tile.bounds)
        place = (slice(a, a + n * size * canvas.upsampling) for a, n in zip(starts, tile.grids.recorded, strict=True))
        return tile.onto_fine_grid(self.widefield.deconvolved[canvas.field()][tuple(place)], binned=False)

    def most_structured(self, height: int, width: int) -> Tile:
        """Where the widefield image has the most structure for its noise: the root of each block's contrast counts."""
        context, shape, size = self.context, self.stack.shape, max(round(self.context.plan.canvas.unit), 1)
        blocks = context.backend.download(context.backend.reduce_blocks(size, "sum", self.summary.signal))
        root, starts = np.sqrt(blocks[: shape[0] // size, : shape[1] // size].clip(0)).astype(float), [0, 0]
        if min(root.shape) > 1:
            contrast = np.sqrt(np.hypot(*np.gradient(root)))
            starts = [each.start for each in best_region(contrast, size, (height, width), shape, evenly=True)]
        y, x = (start * (field - n >= size) for start, n, field in zip(starts, (height, width), shape, strict=True))
        return fit_tiles.lone_tile(shape, (height, width), context.optics, (y, x))
