"""What the fast methods learn of the microscope before they start: its real aperture, and the specimen's drift."""

from __future__ import annotations

import dataclasses

import numpy as np

from ..arrays import Array
from ..backends import fourier
from ..runtime.context import Context
from ..runtime.second_pass import PatternSource, cutouts, second_pass
from ..runtime.stack import Correction, Stack
from .accumulators import Power
from .aperture import measure_aperture, with_aperture
from .camera import like
from .drift import Drift
from .scan_grid import find_lattice
from .survey import Survey, measure_moments
from .widefield import canvas_fade

#: A drift of less than this many PSF widths costs less than interpolating the frames does.
LEAST_DRIFT = 0.12
#: Frames are moved with Lanczos's kernel of this reach.
REACH = 4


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

        list(context.backend.map(one, range(len(batch))))
        return batch

    return steady


def _is_a_lattice(context: Context, stack: Stack, survey: Survey) -> bool:
    power, quiet = Power(context), dataclasses.replace(context, progress=lambda _: None)
    cut = cutouts(context, survey.moments.mean, canvas_fade(context) / abs(survey.signal).max())
    second_pass(quiet, stack, cut, PatternSource(lambda _, frames, __: frames), [power])
    return find_lattice(context, power.mean(stack.count)) is not None


def calibrate(context: Context, stack: Stack, survey: Survey) -> Survey:
    """The survey with the real optics. If the specimen drifts under random light, `stack` is steadied too."""
    optics, aperture = context.optics, context.shared.aperture
    if aperture is None and optics.psf is None:
        power = context.backend.download(survey.sample.wide_power)
        shape = survey.sample.wide_shape
        aperture = measure_aperture(
            power, np.hypot(*np.ix_(*fourier.frequencies(shape, shape))), len(survey.sample.signal), optics
        )
    survey = dataclasses.replace(survey, optics=with_aperture(optics, aperture or 1))
    context.measurements.update(aperture=aperture or 1.0, effective_na=survey.optics.na, corrected_drift_nm=0.0)

    drift = survey.drift
    # Known patterns stay where they were measured, so the frames must too.
    if (
        drift is None
        or drift.travel * optics.detection_cutoff < LEAST_DRIFT
        or context.settings.known_patterns is not None
    ):
        return survey
    if _is_a_lattice(context, stack, survey):
        return survey
    stack.correct(steadier(context, survey, drift), in_place=True)
    context.measurements["corrected_drift_nm"] = round(drift.travel * optics.pixel_size_nm, 1)
    # The noise stays as first measured, and so do the peaks: interpolation colours the one and blunts the other.
    moments = dataclasses.replace(survey.moments, mean=measure_moments(context, stack).mean)
    return dataclasses.replace(
        survey, moments=moments, signal=(moments.mean - survey.offset) * survey.response, drift=None
    )
