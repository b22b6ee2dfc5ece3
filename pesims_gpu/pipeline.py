"""The method, step by step (Yeh, Tian and Waller 2017)."""

from __future__ import annotations

from dataclasses import dataclass

from .arrays import Array
from .settings import Regularizers
from .stages import automatic, covariance, deconvolution, refinement, shading
from .stages.job import Job
from .stages.stack import Stack
from .stages.survey import Survey, survey_frames
from .stages.widefield import Widefield, deconvolve_widefield


@dataclass(frozen=True)
class Estimate:
    """All that is taken from the frames. `xi` and `epsilon` act after this, without reading them again."""

    survey: Survey
    widefield: Widefield
    statistics: covariance.Statistics
    blurred: deconvolution.Blurred
    shading: Array
    delta: float | None
    variance_filter: float | None


def look(job: Job, stack: Stack) -> tuple[Survey, Widefield]:
    """Parts 1a and 1b, which every method starts from."""
    with job.timed("widefield mean"):
        survey = survey_frames(job, stack)
    with job.timed("widefield deconvolution"):
        return survey, deconvolve_widefield(job, survey, stack.count)


def estimate(job: Job, stack: Stack) -> Estimate:
    """Parts 1a to 2b."""
    settings = job.settings
    survey, widefield = look(job, stack)

    with job.timed("automatic settings"):
        crowding, noise = automatic.crowding_and_noise(job, survey.noise, widefield.image, widefield.gain)
        halves = bool(crowding > automatic.SHEET)
        blind = settings.known_patterns is None
        delta = (settings.regularizers.delta or automatic.delta(crowding, noise)) if blind else None
        variance_filter = None
        if settings.method == "refined":
            variance_filter = refinement.filter_regularizer(job, survey) + 2 * float(automatic.sheet_floor(crowding))

    with job.timed(covariance.PASS):
        transfer = None if variance_filter is None else refinement.variance_filter(job, variance_filter)
        statistics = covariance.correlate(job, stack, survey, widefield, delta, transfer, halves)

    with job.timed("deconvolution"):
        blurred = deconvolution.blurred_covariance(job, statistics)
    with job.timed("shading"):
        shading_map = shading.shading_map(job, statistics.pattern_variance)
    return Estimate(survey, widefield, statistics, blurred, shading_map, delta, variance_filter)


def finish(job: Job, found: Estimate, fixed: Regularizers) -> tuple[Array, Regularizers]:
    """Parts 2c and 2d, then the refinement if it is asked for. Returns the image and the regularizers used."""
    widefield = found.widefield

    with job.timed("automatic settings"):
        xi = fixed.xi or automatic.xi(job, found.blurred.spectrum, found.blurred.transfer, found.statistics.error_power)
    with job.timed("deconvolution"):
        image = deconvolution.deconvolve(job, found.blurred, xi)

    with job.timed("automatic settings"):
        epsilon = fixed.epsilon or automatic.epsilon(job, image, found.shading, widefield.deconvolved * widefield.gain)
    with job.timed("shading"):
        image = shading.correct_shading(image, found.shading, epsilon)

    if found.variance_filter is not None:
        with job.timed("refinement"):
            image = refinement.refine(job, image, found.survey, widefield, found.statistics, found.variance_filter, xi)

    with job.timed("shading"):
        image /= widefield.gain
        if found.variance_filter is None:
            image = shading.in_counts(job, image, found.survey.signal)
    return shading.field_of(job, image), Regularizers(widefield.beta, found.delta, xi, epsilon)
