"""The methods that the paper compares PE-SIMS with, on the same back ends."""

from __future__ import annotations

from ..arrays import Array
from ..settings import Regularizers
from ..stages.job import Job
from ..stages.shading import field_of, in_counts
from ..stages.stack import Stack
from ..stages.survey import Survey
from ..stages.widefield import Widefield
from .blind_sim import blind_sim
from .msim import msim
from .s_sofi import s_sofi


def run(job: Job, stack: Stack, survey: Survey, widefield: Widefield) -> tuple[Array, Regularizers]:
    """The image of `job.settings.method`, and the regularizers that it used."""
    method = job.settings.method
    if method.startswith("widefield"):
        image = widefield.image if method == "widefield" else widefield.deconvolved
        return image[job.plan.canvas.field()].copy(), Regularizers(beta=widefield.beta)
    image, xi = {"blind-sim": blind_sim, "s-sofi": s_sofi, "msim": msim}[method](job, stack, survey, widefield)
    image = in_counts(job, image / widefield.gain, survey.signal)
    return field_of(job, image), Regularizers(beta=widefield.beta, xi=xi)
