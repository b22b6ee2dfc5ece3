"""One pass over the planes, which boils each one's frames down to the images that the volume is solved from.

Under waves, those are the mean and the bands. Under any other light they are the mean, and the plane's own
reconstruction: its section.
"""

from __future__ import annotations

import contextlib
import dataclasses
import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..arrays import on_host
from ..backends.base import Backend
from ..checks.inspection import Inspection
from ..dataflow.context import Progress
from ..dataflow.scratch import Scratch
from ..errors import InputError, NoSignalError
from ..methods.common import Outcome
from ..optics import Optics
from ..pipeline import next_plane, one_stack
from ..pipeline.next_plane import CarriedState
from ..pipeline.planner import Planner, Role
from ..preprocess.summary import Screened
from ..result import DataWarning, Result, at_places
from ..settings import Settings
from .bands import Separated, phases_of, separate, sets_of_waves
from .reference import Reference, recognise

#: Of the time, for the progress bar.
REFERENCE_SHARE = 0.2
#: Defocus loses no light, so a plane with less than this share of the usual was not lit.
DARK = 0.1
#: One plane of a thick specimen is expected to draw these, and the volume has its own check.
_OF_THIN_SPECIMENS = ("residual", "pattern-covariance", "optics-mismatch")


@dataclass
class Gathered:
    """Images are (planes, y, x) in counts above the offset, and 0 in planes that lack them.

    Attributes:
        reference, carried: the reconstruction of the stack that showed the light, and what it settled.
        waves: (count, 2), in cycles per camera pixel.
        bands: for each wave, the real and the imaginary part.
        centrals: each set's own mean, if there are several sets, and `shares` has their shares of the light.
        sets: to which each wave belongs.
        depths: by how many planes each set shows the specimen further on.
        noise: (1 + waves, planes): each image's variance over that of one frame; infinite where it is missing.
        gains: each plane's brightness, as the dye bleaches and the lamp flickers.
        camera: a pixel's dark variance, and the gain on its counts.
    """

    reference: Result
    carried: CarriedState
    mean: np.ndarray
    waves: np.ndarray
    bands: list[tuple[np.ndarray, np.ndarray]]
    sections: np.ndarray | None
    noise: np.ndarray
    has_section: np.ndarray
    gains: np.ndarray
    camera: list[float]
    warnings: list[DataWarning]
    centrals: list[np.ndarray]
    shares: np.ndarray
    sets: list[int]
    depths: np.ndarray


def _gains(levels: np.ndarray, lit: np.ndarray) -> np.ndarray:
    """Each plane has all the specimen's light, less a hump of what leaves the field. The unbleached end has 1."""
    z, logs, gains = np.flatnonzero(lit), np.log(levels[lit]), np.ones(len(levels))
    z = z - (z[0] + z[-1]) / 2
    terms = np.polynomial.polynomial.polyfit(z, logs, 2 if len(z) > 4 else 1)
    hump = min(terms[2], 0) * z * z if len(terms) > 2 else 0
    gains[lit] = np.exp(logs - hump - terms[0] - abs(terms[1]) * z[-1])
    return gains


def _reference(
    reconstruct_on: Callable[..., Result],
    settings: Settings,
    carried: CarriedState | None,
    plane: int | None,
    stack: Any,
) -> Reference:
    attempts: list[tuple[Result, Separated]] = []

    def one(settings: Settings, keep: one_stack.Keep, _: object) -> Result:
        separated = []

        def separating(screened: Screened, outcome: Outcome, inspection: Inspection) -> None:
            keep(screened, outcome, inspection)
            separated.append(separate(screened, phases_of(outcome.fit, outcome.light, stack.shape[0])[1]))

        attempts.append((reconstruct_on(stack, settings=settings, keep=separating), separated[-1]))
        return attempts[-1][0]

    result, settled = next_plane.reconstruct(one, settings, carried, follows_order=False)
    if "unexplained-light" in settled.faults:
        # A plane's model may fail on a thick specimen. The volume holds each section against the widefield planes.
        plain = dataclasses.replace(settings, method="refined", method_origin="auto", calibration=None)
        result, settled = next_plane.reconstruct(one, plain, None, follows_order=False)
    return Reference(result, settled, plane, next(own for each, own in attempts if each.image is result.image))


def aperture_of(result: Result) -> float:
    """As one plane has shown it, over the stated one."""
    return result.fit.pupil["aperture"] if result.fit else result.measurements.get("aperture", 1)


def _of_the_reference(chosen: Reference, named: list[str]) -> list[DataWarning]:
    """Those of its warnings that hold for the series."""
    result, passed = chosen.result, {*_OF_THIN_SPECIMENS, *named}
    if aperture_of(result) > 1:  # defocus narrows the band, and never widens it
        passed.discard("optics-mismatch")
    if chosen.plane is None:  # a blend of planes has less noise than any, and the volume compares the angles itself
        passed |= {"uneven-angles", "drift"}
    return [
        each
        for each in result.warnings
        if each.code not in passed
        and not (chosen.plane is None and each.code == "offset" and "too low" in each.message)
    ]


def _of_a_plane(phases: np.ndarray, sectioned: bool, planner: Planner, screened: Screened) -> tuple[Separated, Any]:
    """Its mean and its bands, and its section if one is wanted and can be had."""
    separated, section = separate(screened, phases), None
    if sectioned and separated.images[0].mean(dtype=float) > 0:
        # A plane with nothing in focus may show no light to fit. Its mean still counts.
        with contextlib.suppress(InputError):
            section = one_stack.reconstructed(planner, screened, on_device=False).image
    return separated, section


def gather(
    backend: Backend,
    planes: Sequence[Any],
    optics: Optics,
    settings: Settings,
    carried: CarriedState | None,
    least_upsampling: int,
    scratch: Scratch,
    progress: Progress,
) -> Gathered:
    reconstruct_on = functools.partial(
        one_stack.reconstruct_on,
        backend,
        optics=optics,
        progress=lambda done: progress(REFERENCE_SHARE * done),
        least_upsampling=least_upsampling,
        role=Role(confirms=False),  # most of one plane is out of focus, and the volume checks its bands itself
    )
    chosen = recognise(
        planes, 1 / optics.detection_cutoff, functools.partial(_reference, reconstruct_on, settings, carried)
    )
    reference, fit, count, (frames, *field) = chosen.result, chosen.result.fit, len(planes), planes[0].shape
    waves, phases = phases_of(fit, chosen.carried.calibration.light, frames)
    # Frames that the reference left out have no known phase.
    unknown = np.flatnonzero(fit.brightness == 0).tolist() if fit and phases.size else []
    settings = dataclasses.replace(chosen.carried.apply(settings), skip_frames=(*settings.skip_frames, *unknown))
    # The angles' volumes are registered as wholes. Were their moves taken for jumps, only some planes would be mended.
    if has_angles := len(set(sets_of_waves(phases))) > 1:
        settings = dataclasses.replace(settings, calibrate=False)
    images = [scratch.new((count, *field)) for _ in chosen.separated.images]
    sections = None if phases.size or (fit and fit.light == "even") else scratch.new((count, *reference.image.shape))
    noise, has_section, levels = np.full((1 + phases.shape[1], count), np.inf), np.zeros(count, bool), np.zeros(count)
    warnings: dict[int, Sequence[DataWarning]] = {}
    totals = np.zeros(len(images))
    cameras, action = np.zeros((count, 2)), functools.partial(_of_a_plane, phases, sections is not None)

    def within(plane: int, done: float) -> None:
        progress(REFERENCE_SHARE + (1 - REFERENCE_SHARE) * (plane + done) / count)

    for z in range(count):
        with contextlib.suppress(NoSignalError):
            own, section = chosen.separated, reference.image
            if z != chosen.plane or has_angles:
                told = functools.partial(within, z)
                own, section = one_stack.run(
                    backend, action, planes[z], optics, settings, told, least_upsampling, Role(confirms=False)
                )
            noise[:, z], cameras[z], warnings[z] = own.noise, own.camera, own.warnings
            totals += (means := own.images.mean((1, 2), dtype=float))
            levels[z] = means[0]
            for stored, image in zip(images, own.images, strict=True):
                stored[z] = image
            if sections is not None and section is not None:
                sections[z], has_section[z] = on_host(section), True
        scratch.evict()
        within(z, 1)

    lit = levels > max(DARK * np.quantile(levels, 0.75), 0)
    if lit.sum() < 2:
        raise NoSignalError("only one plane of the series has light, so it is no volume; reconstruct that plane alone")
    noise[:, ~lit] = np.inf
    blank = DataWarning("blank-plane", "the plane has no light, and was filled in from the others", "check the shutter")
    warnings |= dict.fromkeys(np.flatnonzero(~lit).tolist(), (blank,))
    named = list(at_places("z", warnings))
    named += _of_the_reference(chosen, [each.code for each in named] + ["bad-frames"] * has_angles)
    end = 1 + 2 * phases.shape[1]
    bands = list(zip(images[1:end:2], images[2:end:2], strict=True))
    shares = totals[end:] if len(images) > end else np.ones(1)
    return Gathered(
        reference,
        chosen.carried,
        images[0],
        waves,
        bands,
        sections,
        noise,
        has_section & lit,
        _gains(levels, lit),
        np.median(cameras[lit], 0).tolist(),
        named,
        images[end:],
        shares / shares.sum(),
        sets_of_waves(phases),
        np.zeros(len(shares)),
    )
