"""The reference stack of a focal series: the one that shows the light best, and on which that is calibrated."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.fft
import scipy.ndimage

from ..arrays import on_host
from ..errors import NoSignalError
from ..joint.illumination.waves.sets import FEWEST_PHASES
from ..pipeline.next_plane import CarriedState
from ..preprocess.spectra import taper
from ..result import Result
from .bands import Separated, has_bands

#: So many planes are looked at.
CANDIDATES = 9
#: At most so many stacks are fitted.
TRIES = 3
#: Stacks up to this long are taken to be of waves, which are the same in every plane.
SHORT = 16
#: The stack that is in focus everywhere draws on at most so many planes.
MOST_PLANES = 24
#: A plane's sharpness is judged over this many PSF widths.
SHARPNESS_REACH = 1.5
#: Below this mean coherence of its bands, further stacks are tried. Simulated blends reach 0.9, and 0.7 under a creep.
LEAST_COHERENCE = 0.8
#: Of so many angles, one is moved into place beforehand if it is `FAR` PSF widths off, and then matches `BETTER` times
#: as well. Simulated waves are found up to a move of 1.2 widths, and not from 1.6 on.
ANGLES, FAR, BETTER = 3, 0.8, 1.3


@dataclass(frozen=True)
class Reference:
    """
    Attributes:
        result: of the stack.
        carried: what it has settled for the planes.
        plane: which one it is, or None if it was put together from several.
        separated: its mean and its bands, so that such a plane need not be screened again.
    """

    result: Result
    carried: CarriedState
    plane: int | None
    separated: Separated


def _read(frames: Any, first: int = 0, stop: int | None = None) -> np.ndarray:
    return np.nan_to_num(on_host(frames[first:stop]).astype(np.float32), False, posinf=0, neginf=0)


def _spread(count: int, most: int) -> list[int]:
    return list(np.unique(np.linspace(0, count - 1, most).round().astype(int)).tolist())


def _far_moves(planes: Sequence[Any], unit: float) -> np.ndarray:
    """For each frame, in whole pixels: how far its angle shows the specimen from the middle one, if that is far.

    The waves would not be found in such frames, and only they could say which frames are one angle. So the usual order
    is assumed. Under any other, or any other light, the thirds of the stack match where they are.
    """
    count, moves = planes[0].shape[0], np.zeros((ANGLES, 2), int)
    if count % ANGLES or count < ANGLES * FEWEST_PHASES:
        return np.zeros((count, 2), int)
    thirds = sum(
        _read(planes[z]).reshape(ANGLES, -1, *planes[z].shape[1:]).mean(1) for z in _spread(len(planes), CANDIDATES)
    )
    fine, coarse = (scipy.ndimage.gaussian_filter(thirds, each * unit, axes=(1, 2)) for each in (0.25, 1.0))
    spectra, shape = scipy.fft.rfft2((fine - coarse) * taper(fine.shape[1:], 2 * unit)), np.array(fine.shape[1:])
    likeness = scipy.fft.irfft2(spectra * spectra[1].conj(), fine.shape[1:])
    for angle, own in enumerate(likeness):
        move = (np.unravel_index(own.argmax(), own.shape) + shape // 2) % shape - shape // 2
        moves[angle] = move * (np.hypot(*move) > FAR * unit and own.max() > BETTER * own[0, 0])
    return moves.repeat(count // ANGLES, 0)


def _in_focus_everywhere(planes: Sequence[Any], unit: float) -> np.ndarray:
    """Each place from the planes in which it is sharp. One plane may hold too few objects to fix a wave."""
    total, weights = np.zeros(planes[0].shape, np.float32), np.full(planes[0].shape[1:], 1e-30)
    moves = _far_moves(planes, unit)
    for plane in _spread(len(planes), MOST_PLANES):
        frames = _read(planes[plane])
        for index in np.flatnonzero(moves.any(1)):
            frames[index] = scipy.ndimage.shift(frames[index], -moves[index], order=0, mode="reflect")
        fine, coarse = (scipy.ndimage.gaussian_filter(frames.mean(0), each * unit) for each in (0.25, 0.6))
        weight = scipy.ndimage.gaussian_filter(np.square(fine - coarse, dtype=float), SHARPNESS_REACH * unit) ** 3
        weights += weight
        frames -= total
        frames *= (weight / weights).astype(np.float32)
        total += frames
    return total


def _stacks(planes: Sequence[Any], unit: float) -> Iterator[tuple[int | None, Any]]:
    def change(plane: int) -> float:
        first = max(planes[plane].shape[0] // 2 - 3, 0)
        changes = np.diff(_read(planes[plane], first, first + 6), axis=0)
        return float(np.median(scipy.ndimage.uniform_filter(changes, (1, 3, 3)).std((1, 2))))

    if planes[0].shape[0] <= SHORT:
        yield None, _in_focus_everywhere(planes, unit)
    yield from ((each, planes[each]) for each in sorted(_spread(len(planes), CANDIDATES), key=change, reverse=True))


def _merit(reference: Reference) -> tuple[bool, bool, int]:
    result, fit = reference.result, reference.result.fit
    return has_bands(fit), not result.measurements["frames_left_out"], -1 if fit is None else len(fit.waves)


def _is_coherent(reference: Reference) -> bool:
    """A blend of planes is not if the phases crept between them, and then its weaker waves are lost."""
    light = reference.carried.calibration.light
    return light is None or not light.coherence or float(np.mean(light.coherence)) > LEAST_COHERENCE


def recognise(planes: Sequence[Any], unit: float, reconstruct: Callable[[int | None, Any], Reference]) -> Reference:
    """`unit` is the camera pixels to a PSF width."""
    best, tries, problem = None, TRIES, NoSignalError()
    for plane, stack in _stacks(planes, unit):
        try:
            tried = reconstruct(plane, stack)
        except NoSignalError as error:
            problem = error
            continue
        best, tries = max(best or tried, tried, key=_merit), tries - 1
        parted, is_whole, _ = _merit(best)
        if not tries or (is_whole and ((parted and _is_coherent(best)) or stack.shape[0] > SHORT)):
            break
    if best is None:
        raise problem
    return best
