"""One pass over the planes, which boils each one's frames down to the images that the volume is solved from.

Under waves, those are linear in the frames: frame_l = mean + sum_k Re(exp(i phase_lk) band_k). Under any other light
they are the mean, and the plane's own reconstruction: its section.
"""

from __future__ import annotations

import contextlib
import dataclasses
import functools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..arrays import on_host
from ..backends.base import Backend
from ..dataflow.context import Context, Progress, Shared
from ..dataflow.shelf import Shelves
from ..dataflow.stack import Stack
from ..errors import InputError, NoSignalError
from ..optics import Optics
from ..pipeline import one_stack
from ..result import DataWarning, Result
from ..settings import Settings
from ..stages.survey import survey_frames
from .teacher import has_bands, recognise, unmixing

#: Of the time, for the progress bar.
TEACHING = 0.2
#: Defocus loses no light, so a plane with less than this share of the usual was not lit.
DARK = 0.1
#: One plane of a thick specimen is expected to draw these, and the volume has its own check.
_OF_THIN_SPECIMENS = ("residual", "pattern-covariance", "optics-mismatch")


@dataclass
class Gathered:
    """Images are (planes, y, x) in counts above the offset, and 0 in planes that lack them.

    Attributes:
        teacher: the reconstruction of the stack that showed the light.
        bands: for each wave, the real and the imaginary part.
        noise: (1 + waves, planes): each image's variance over that of one frame; infinite where it is missing.
        gains: each plane's brightness, as the dye bleaches and the lamp flickers.
        camera: a pixel's variance is the first of these plus the second times its counts.
    """

    teacher: Result
    mean: np.ndarray
    bands: list[tuple[np.ndarray, np.ndarray]]
    sections: np.ndarray | None
    noise: np.ndarray
    has_section: np.ndarray
    gains: np.ndarray
    camera: list[float]
    warnings: list[DataWarning]


def _unmixed(phases: np.ndarray, context: Context, stack: Stack) -> tuple[np.ndarray, np.ndarray, Any, Any]:
    backend, survey = context.backend, survey_frames(context, stack)
    rows, total = unmixing(phases[context.damage.kept]), survey.signal.reshape(1, -1)
    if len(rows) > 1:
        total = 0
        for first, batch in stack.batches(min(context.plan.survey_batch, 16)):
            counts = (backend.as_real(batch) - survey.offset) * survey.response
            total = total + backend.upload(rows[:, first : first + len(batch)]) @ counts.reshape(len(batch), -1)
    variances = (rows**2).sum(1)
    variances = np.r_[variances[0], variances[1:].reshape(-1, 2).sum(1)]
    images = backend.download(total).reshape(-1, *stack.shape)
    return (
        images,
        np.where(variances > 0, variances, np.inf),
        (survey.noise.dark, survey.noise.gain),
        context.damage.warnings,
    )


def _gains(levels: np.ndarray, lit: np.ndarray) -> np.ndarray:
    """Each plane has all the specimen's light, less a hump of what leaves the field. The unbleached end has 1."""
    z, logs, gains = np.flatnonzero(lit), np.log(levels[lit]), np.ones(len(levels))
    z = z - (z[0] + z[-1]) / 2
    terms = np.polynomial.polynomial.polyfit(z, logs, 2 if len(z) > 4 else 1)
    hump = min(terms[2], 0) * z * z if len(terms) > 2 else 0
    gains[lit] = np.exp(logs - hump - terms[0] - abs(terms[1]) * z[-1])
    return gains


def _named(warnings: dict[int, Sequence[DataWarning]]) -> list[DataWarning]:
    """Each kind once, in the words of its first plane."""
    planes: dict[str, list[int]] = {}
    first: dict[str, DataWarning] = {}
    for plane, each in ((plane, each) for plane, some in sorted(warnings.items()) for each in some):
        first.setdefault(each.code, each)
        planes.setdefault(each.code, []).append(plane)
    return [
        dataclasses.replace(each, message=f"at z {', '.join(map(str, planes[code]))}: {each.message}")
        for code, each in first.items()
    ]


def gather(
    backend: Backend,
    planes: Sequence[Any],
    optics: Optics,
    settings: Settings,
    shared: Shared,
    shelves: Shelves,
    progress: Progress,
) -> Gathered:
    one = functools.partial(one_stack.reconstruct_on, backend, optics=optics, settings=settings)
    teacher, count = (
        recognise(
            planes,
            1 / optics.detection_cutoff,
            functools.partial(one, shared=shared, progress=lambda done: progress(TEACHING * done)),
        ),
        len(planes),
    )
    shared, fit, (frames, *field) = shared.after(teacher), teacher.fit, planes[0].shape
    by_bands = has_bands(fit)
    phases = fit.phases if fit and by_bands else np.empty((frames, 0))
    # Frames that the teacher left out have no known phase.
    unknown = np.flatnonzero(fit.brightness == 0).tolist() if fit and by_bands else []
    plain = dataclasses.replace(settings, skip_frames=(*settings.skip_frames, *unknown))
    images = [shelves.new((count, *field)) for _ in range(1 + 2 * phases.shape[1])]
    sections = None if by_bands or (fit and fit.light == "even") else shelves.new((count, *teacher.image.shape))
    noise, has_section, levels = np.full((1 + phases.shape[1], count), np.inf), np.zeros(count, bool), np.zeros(count)
    warnings: dict[int, Sequence[DataWarning]] = {}
    cameras = np.zeros((count, 2))

    def within(plane: int, done: float) -> None:
        progress(TEACHING + (1 - TEACHING) * (plane + done) / count)

    for z in range(count):
        stack = planes[z]
        with contextlib.suppress(NoSignalError):
            own, noise[:, z], cameras[z], warnings[z] = one_stack.run(
                backend, lambda *both: _unmixed(phases, *both), stack, optics, plain, None, shared
            )
            levels[z] = own[0].mean(dtype=float)
            for shelf, image in zip(images, own, strict=True):
                shelf[z] = image
        if sections is not None and levels[z] > 0:
            # A plane with nothing in focus may show no light to fit. Its mean still counts.
            with contextlib.suppress(InputError):
                result = one(stack, progress=functools.partial(within, z), shared=shared)
                sections[z], has_section[z] = on_host(result.image), True
        shelves.rest()
        within(z, 1)

    lit = levels > max(DARK * np.quantile(levels, 0.75), 0)
    if lit.sum() < 2:
        raise NoSignalError("only one plane of the series has light, so it is no volume; reconstruct that plane alone")
    noise[:, ~lit] = np.inf
    blank = DataWarning("blank-plane", "the plane has no light, and was filled in from the others", "check the shutter")
    warnings |= dict.fromkeys(np.flatnonzero(~lit).tolist(), (blank,))
    named = _named(warnings)
    passed = (*_OF_THIN_SPECIMENS, *(each.code for each in named))
    named += [each for each in teacher.warnings if each.code not in passed]
    bands = list(zip(images[1::2], images[2::2], strict=True))
    return Gathered(
        teacher,
        images[0],
        bands,
        sections,
        noise,
        has_section & lit,
        _gains(levels, lit),
        np.median(cameras[lit], 0).tolist(),
        named,
    )
