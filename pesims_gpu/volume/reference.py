"""The reference stack of a focal series: the one that shows the light best, and on which that is calibrated."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.ndimage

from ..arrays import on_host
from ..errors import NoSignalError
from ..pipeline.next_plane import CarriedState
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


def _in_focus_everywhere(planes: Sequence[Any], unit: float) -> np.ndarray:
    """Each place from the planes in which it is sharp. One plane may hold too few objects to fix a wave."""
    total, weights = np.zeros(planes[0].shape, np.float32), np.full(planes[0].shape[1:], 1e-30)
    for plane in _spread(len(planes), MOST_PLANES):
        frames = _read(planes[plane])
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
        if not tries or (is_whole and (parted or stack.shape[0] > SHORT)):
            break
    if best is None:
        raise problem
    return best
