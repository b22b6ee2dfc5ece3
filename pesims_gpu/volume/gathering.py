"""One pass over the planes, which boils each one's frames down to the images that the volume is solved from.

Under waves, those are linear in the frames: frame_l = mean + sum_k Re(exp(i phase_lk) band_k). Under any other light
they are the mean, and the plane's own reconstruction: its section.
"""

from __future__ import annotations

import contextlib
import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.ndimage

from ..arrays import on_host
from ..backends.base import Backend
from ..dataflow.context import Context, Progress, Shared
from ..dataflow.shelf import Shelves
from ..dataflow.stack import Stack
from ..errors import InputError, NoSignalError
from ..optics import Optics
from ..pipeline import one_stack
from ..result import DataWarning, JointFit, Result
from ..settings import Settings
from ..stages.survey import survey_frames

#: Of so many planes, those with the clearest patterns show the light: up to the second figure of them, if they have
#: no more frames than the third.
CANDIDATES, TRIES, SHORT = 9, 3, 16
#: The bands are parted only if that raises their noise by less than this factor over even phases.
MOST_NOISE = 4.0
#: Defocus loses no light, so a plane with less than this share of the usual was not lit.
DARK = 0.1
#: One plane of a thick specimen is expected to draw these, and the volume has its own check.
_OF_THIN_SPECIMENS = ("residual", "pattern-covariance", "optics-mismatch")


@dataclass
class Gathered:
    """Images are (planes, y, x) in counts above the offset, and 0 in planes that lack them.

    Attributes:
        teacher: the reconstruction of the plane that showed the light.
        bands: for each wave, the real and the imaginary part.
        noise: (1 + waves, planes): each image's variance over that of one frame; infinite where it is missing.
        gains: each plane's brightness, as the dye bleaches and the lamp flickers.
    """

    teacher: Result
    mean: np.ndarray
    bands: list[tuple[np.ndarray, np.ndarray]]
    sections: np.ndarray | None
    noise: np.ndarray
    has_section: np.ndarray
    gains: np.ndarray
    warnings: list[DataWarning]


def _clearest(planes: Sequence[Any]) -> list[int]:
    """Some planes, from the clearest down."""

    def change(plane: int) -> float:
        frames = planes[plane]
        first = max(frames.shape[0] // 2 - 3, 0)
        some = np.nan_to_num(on_host(frames[first : first + 6]).astype(np.float32), posinf=0, neginf=0)
        changes = scipy.ndimage.uniform_filter(np.diff(some, axis=0), (1, 3, 3))
        return float(np.median(changes.std((1, 2))))

    return sorted(np.unique(np.linspace(0, len(planes) - 1, CANDIDATES).round().astype(int)).tolist(), key=change)[::-1]


def _unmixing(phases: np.ndarray) -> np.ndarray:
    """(1 + 2 waves, frames): the mean, and each band's two parts. Rows that these frames cannot give are 0."""
    held, amplitudes = ~np.isnan(phases), np.nan_to_num(np.exp(1j * phases))
    if not held.any():
        return np.r_[np.full((1, len(phases)), 1 / len(phases)), np.zeros((2 * phases.shape[1], len(phases)))]
    sets = np.unique((held @ held.T) | np.eye(len(held), dtype=bool), axis=1) * 1.0
    design = np.c_[sets, np.stack([amplitudes.real, -amplitudes.imag], -1).reshape(len(phases), -1)]
    inverse = np.linalg.pinv(design, 1e-3)
    rows, whole = inverse[sets.shape[1] :], np.isclose((inverse @ design).diagonal(), 1, atol=1e-3)
    quiet = (rows**2).sum(1) * held.sum(0).repeat(2) < 2 * MOST_NOISE
    sound = (whole[sets.shape[1] :] & quiet).reshape(-1, 2).all(1).repeat(2)
    shares = sets.sum(0) * whole[: sets.shape[1]]
    mean = shares @ inverse[: sets.shape[1]] / shares.sum() if shares.any() else np.full(len(phases), 1 / len(phases))
    return np.r_[mean[None], rows * sound[:, None]]


def _unmixed(phases: np.ndarray, context: Context, stack: Stack) -> tuple[np.ndarray, np.ndarray, Any]:
    backend, survey = context.backend, survey_frames(context, stack)
    rows, total = _unmixing(phases[context.damage.kept]), survey.signal.reshape(1, -1)
    if len(rows) > 1:
        total = 0
        for first, batch in stack.batches(min(context.plan.survey_batch, 16)):
            counts = (backend.as_real(batch) - survey.offset) * survey.response
            total = total + backend.upload(rows[:, first : first + len(batch)]) @ counts.reshape(len(batch), -1)
    variances = (rows**2).sum(1)
    variances = np.r_[variances[0], variances[1:].reshape(-1, 2).sum(1)]
    images = backend.download(total).reshape(-1, *stack.shape)
    return images, np.where(variances > 0, variances, np.inf), context.damage.warnings


def _gains(levels: np.ndarray, lit: np.ndarray) -> np.ndarray:
    """Each plane has all the specimen's light, less a hump of what leaves the field. The unbleached end has 1."""
    z, logs, gains = np.flatnonzero(lit), np.log(levels[lit]), np.ones(len(levels))
    z = z - (z[0] + z[-1]) / 2
    terms = np.polynomial.polynomial.polyfit(z, logs, 2 if len(z) > 4 else 1)
    hump = min(terms[2], 0) * z * z if len(terms) > 2 else 0
    gains[lit] = np.exp(logs - hump - terms[0] - abs(terms[1]) * z[-1])
    return gains


def _has_bands(fit: JointFit | None) -> bool:
    return bool(fit is not None and len(fit.waves) and _unmixing(fit.phases[fit.brightness > 0]).any(1).all())


def _teacher(backend: Backend, planes: Sequence[Any], optics: Optics, settings: Settings, shared: Shared) -> Result:
    """One plane of a thick specimen may hide a wave, or have a bad frame. So a short stack's light gets more tries."""

    def merit(result: Result) -> tuple[bool, bool, int, float]:
        fit, is_whole = result.fit, not result.measurements["frames_left_out"]
        return (False, is_whole, 0, 0) if fit is None else (_has_bands(fit), is_whole, len(fit.waves), -fit.residual)

    best, tries, problem = None, min(TRIES, len(planes) // 4 + 1), NoSignalError()
    for plane in _clearest(planes):
        try:
            result = one_stack.reconstruct_on(backend, planes[plane], optics, settings, None, shared)
        except NoSignalError as error:
            problem = error
            continue
        best, tries = max(best or result, result, key=merit), tries - 1
        if not tries or (planes[plane].shape[0] > SHORT and merit(best)[1] and not merit(best)[0]):
            break
    if best is None:
        raise problem
    return best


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
    teacher, count = _teacher(backend, planes, optics, settings, shared), len(planes)
    shared, fit, (frames, *field) = shared.after(teacher), teacher.fit, planes[0].shape
    by_bands = _has_bands(fit)
    phases = fit.phases if fit and by_bands else np.empty((frames, 0))
    # Frames that the teacher left out have no known phase.
    unknown = np.flatnonzero(fit.brightness == 0).tolist() if fit and by_bands else []
    plain = dataclasses.replace(settings, skip_frames=(*settings.skip_frames, *unknown))
    images = [shelves.new((count, *field)) for _ in range(1 + 2 * phases.shape[1])]
    sections = None if by_bands or (fit and fit.light == "even") else shelves.new((count, *teacher.image.shape))
    noise, has_section, levels = np.full((1 + phases.shape[1], count), np.inf), np.zeros(count, bool), np.zeros(count)
    warnings: dict[int, Sequence[DataWarning]] = {}
    for z in range(count):
        stack = planes[z]
        with contextlib.suppress(NoSignalError):
            own, noise[:, z], warnings[z] = one_stack.run(
                backend, lambda *both: _unmixed(phases, *both), stack, optics, plain, None, shared
            )
            levels[z] = own[0].mean(dtype=float)
            for shelf, image in zip(images, own, strict=True):
                shelf[z] = image
        if sections is not None and levels[z] > 0:
            # A plane with nothing in focus may show no light to fit. Its mean still counts.
            with contextlib.suppress(InputError):
                part = lambda done, z=z: progress((z + done) / count)  # noqa: E731
                result = one_stack.reconstruct_on(backend, stack, optics, settings, part, shared)
                sections[z], has_section[z] = on_host(result.image), True
        shelves.rest()
        progress((z + 1) / count)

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
    return Gathered(teacher, images[0], bands, sections, noise, has_section & lit, _gains(levels, lit), named)
