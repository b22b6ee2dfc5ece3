"""What the fast methods learn of the microscope before they start: its real aperture, and the specimen's drift."""

from __future__ import annotations

import dataclasses

import numpy as np

from ..dataflow.context import Context
from ..dataflow.stack import Stack
from ..planning.tiles import Tile
from ..preprocess.aperture import measure_aperture, with_aperture
from ..preprocess.drift import no_drift
from ..preprocess.moments import measure_moments
from ..preprocess.noise import THUMBNAIL_STEP, wide_power
from ..preprocess.steadying import steadier
from ..preprocess.summary import Screened, StackSummary, above_offset
from .accumulators import Power, even_power
from .scan_grid import find_lattice
from .second_pass import PatternSource, cutouts, second_pass
from .widefield import canvas_fade

#: A drift of less than this many PSF widths costs less than interpolating the frames does.
LEAST_DRIFT = 0.12
#: Frames that settle an aperture which is in doubt.
MORE_FRAMES = 48
#: Averaged over so many tiles, the lines of a lattice stand clear of the specimen's own spectrum.
TILES_TO_TELL = 8


def lattice_of(context: Context, stack: Stack, summary: StackSummary) -> np.ndarray | None:
    """A few of the brightest tiles are enough to tell."""
    plan, thumbnail = context.plan, summary.moments.thumbnail

    def light(tile: Tile) -> float:
        y, x = (
            axis.sources()[span.indices()[::16]] // THUMBNAIL_STEP
            for axis, span in zip(plan.canvas.axes, tile, strict=True)
        )
        return float(thumbnail[y[:, None], x].sum())

    few = dataclasses.replace(plan, tiles=sorted(plan.tiles, key=light)[-TILES_TO_TELL:])
    context = dataclasses.replace(context, plan=few, progress=lambda _: None)
    power = Power(context)
    cut = cutouts(context, summary.moments.mean, canvas_fade(context, 1 / summary.moments.brightest))
    second_pass(context, stack, cut, PatternSource(lambda _, frames, __: frames), [power])
    return find_lattice(context, even_power(context, context.backend.fetch(power.total())[0], stack.count))


def _aperture(context: Context, stack: Stack, summary: StackSummary) -> float:
    """The first few frames settle most cases. For the others it reads more."""
    backend, changes, place = context.backend, summary.wide_changes, summary.wide_patch
    aperture, in_doubt = measure_aperture(wide_power(context.on_host, changes), changes.shape, context.optics)
    if not in_doubt or stack.count < 2 * len(changes):
        return aperture
    batches = stack.batches(context.plan.summary_batch, 0, MORE_FRAMES)
    parts = backend.fetch(*(backend.as_real(batch[(slice(None), *place)]) for _, batch in batches))
    changes = np.concatenate(parts)
    changes -= changes.mean(0)
    return measure_aperture(wide_power(context.on_host, changes), changes.shape, context.optics)[0]


def calibrate(screened: Screened) -> Screened:
    """Under the real optics. If the specimen drifts under random light, the stack is steadied too."""
    with screened.context.timed("calibration"):
        summary = _calibrated(screened.context, screened.stack, screened.summary)
    return dataclasses.replace(screened, summary=summary)


def _calibrated(context: Context, stack: Stack, summary: StackSummary) -> StackSummary:
    optics, given = context.optics, context.settings.calibration
    aperture = None if given is None or given.pupil is None else given.pupil.aperture
    if aperture is None and optics.psf is None:
        aperture = _aperture(context, stack, summary)
    summary = dataclasses.replace(summary, optics=with_aperture(optics, aperture or 1))
    context.measurements.update(aperture=aperture or 1.0, effective_na=summary.optics.na, corrected_drift_nm=0.0)

    drift = summary.drift()
    # Known patterns stay where they were measured, so the frames must too.
    if (
        drift is None
        or drift.travel * optics.detection_cutoff < LEAST_DRIFT
        or context.settings.known_patterns is not None
    ):
        return summary
    if lattice_of(context, stack, summary) is not None:
        return summary
    stack.correct(steadier(context, summary, drift.path), in_place=True)
    context.measurements["corrected_drift_nm"] = round(drift.travel * optics.pixel_size_nm, 1)
    # The noise stays as first measured, and so do the peaks: interpolation colours the one and blunts the other.
    moments = dataclasses.replace(summary.moments, mean=measure_moments(context, stack).mean)
    return dataclasses.replace(
        summary,
        moments=moments,
        signal=above_offset(context, moments.mean, summary.offset, summary.response),
        drift=no_drift,
    )
