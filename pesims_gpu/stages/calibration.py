"""What the fast methods learn of the microscope before they start: its real aperture, and the specimen's drift."""

from __future__ import annotations

import dataclasses

import numpy as np

from ..arrays import Array
from ..dataflow.context import Context
from ..dataflow.second_pass import PatternSource, cutouts, second_pass
from ..dataflow.stack import Correction, Stack
from ..planning.tiles import Tile
from .accumulators import Power, even_power
from .aperture import measure_aperture, with_aperture
from .camera import like
from .drift import Drift, no_drift
from .moments import THUMBNAIL_STEP, measure_moments
from .noise import wide_power
from .scan_grid import find_lattice
from .survey import Survey, above_offset
from .widefield import canvas_fade

#: A drift of less than this many PSF widths costs less than interpolating the frames does.
LEAST_DRIFT = 0.12
#: Frames are moved with Lanczos's kernel of this reach.
REACH = 4
#: Frames that settle an aperture which is in doubt.
MORE_FRAMES = 48
#: Averaged over so many tiles, the lines of a lattice stand clear of the specimen's own spectrum.
TILES_TO_TELL = 8


def _moved(context: Context, image: Array, shift: np.ndarray) -> Array:
    """image(r + shift), mirrored at the borders."""
    for move in shift[::-1].tolist():
        whole, length = int(np.floor(move)), image.shape[1]
        lags = np.arange(1 - REACH, REACH + 1)
        taps = np.sinc(lags - move + whole) * np.sinc((lags - move + whole) / REACH)
        margin = REACH + abs(whole)
        sources = np.pad(np.arange(length), margin, "symmetric")[margin + whole + lags[0] :][: length + len(lags) - 1]
        padded = image.T.take(context.backend.upload(sources), 0)
        image = sum(tap * padded[k : k + length] for k, tap in enumerate((taps / taps.sum()).tolist()))
    return image


def steadier(context: Context, survey: Survey, drift: Drift) -> Correction:
    """Moves each frame's signal back. The camera's offset and flat field stay where they are."""

    def steady(batch: Array, first: int) -> Array:
        def one(index: int) -> None:
            signal = (batch[index].astype(context.backend.real) - survey.offset) * survey.response
            moved = _moved(context, signal, drift.path[first + index])
            batch[index] = like(context, moved / survey.response + survey.offset, batch.dtype)

        context.backend.each(one, range(len(batch)))
        return batch

    return steady


def lattice_of(context: Context, stack: Stack, survey: Survey) -> np.ndarray | None:
    """A few of the brightest tiles are enough to tell."""
    plan, thumbnail = context.plan, survey.moments.thumbnail

    def light(tile: Tile) -> float:
        y, x = (
            axis.sources()[span.indices()[::16]] // THUMBNAIL_STEP
            for axis, span in zip(plan.canvas.axes, tile, strict=True)
        )
        return float(thumbnail[y[:, None], x].sum())

    few = dataclasses.replace(plan, tiles=sorted(plan.tiles, key=light)[-TILES_TO_TELL:])
    context = dataclasses.replace(context, plan=few, progress=lambda _: None)
    power = Power(context)
    cut = cutouts(context, survey.moments.mean, canvas_fade(context, 1 / survey.moments.brightest))
    second_pass(context, stack, cut, PatternSource(lambda _, frames, __: frames), [power])
    return find_lattice(context, even_power(context, context.backend.fetch(power.total())[0], stack.count))


def _aperture(context: Context, stack: Stack, survey: Survey) -> float:
    """The first few frames settle most cases. For the others it reads more."""
    backend, changes, place = context.backend, survey.wide_changes, survey.wide_patch
    aperture, in_doubt = measure_aperture(wide_power(context.on_host, changes), changes.shape, context.optics)
    if not in_doubt or stack.count < 2 * len(changes):
        return aperture
    batches = stack.batches(context.plan.survey_batch, 0, MORE_FRAMES)
    parts = backend.fetch(*(backend.as_real(batch[(slice(None), *place)]) for _, batch in batches))
    changes = np.concatenate(parts)
    changes -= changes.mean(0)
    return measure_aperture(wide_power(context.on_host, changes), changes.shape, context.optics)[0]


def calibrate(context: Context, stack: Stack, survey: Survey) -> Survey:
    """The survey with the real optics. If the specimen drifts under random light, `stack` is steadied too."""
    optics, aperture = context.optics, context.shared.aperture
    if aperture is None and optics.psf is None:
        aperture = _aperture(context, stack, survey)
    survey = dataclasses.replace(survey, optics=with_aperture(optics, aperture or 1))
    context.measurements.update(aperture=aperture or 1.0, effective_na=survey.optics.na, corrected_drift_nm=0.0)

    drift = survey.drift()
    # Known patterns stay where they were measured, so the frames must too.
    if (
        drift is None
        or drift.travel * optics.detection_cutoff < LEAST_DRIFT
        or context.settings.known_patterns is not None
    ):
        return survey
    if lattice_of(context, stack, survey) is not None:
        return survey
    stack.correct(steadier(context, survey, drift), in_place=True)
    context.measurements["corrected_drift_nm"] = round(drift.travel * optics.pixel_size_nm, 1)
    # The noise stays as first measured, and so do the peaks: interpolation colours the one and blunts the other.
    moments = dataclasses.replace(survey.moments, mean=measure_moments(context, stack).mean)
    return dataclasses.replace(
        survey,
        moments=moments,
        signal=above_offset(context, moments.mean, survey.offset, survey.response),
        drift=no_drift,
    )
