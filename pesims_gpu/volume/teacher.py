"""Recognising the light of a series, on the stack that shows it best, and parting a stack of waves into bands."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
import scipy.ndimage

from ..arrays import on_host
from ..errors import NoSignalError
from ..result import JointFit, Result

#: So many planes are looked at, and at most the second figure of stacks are fitted.
CANDIDATES, TRIES = 9, 3
#: Stacks up to this long are taken to be of waves, which are the same in every plane.
SHORT = 16
#: The stack that is in focus everywhere draws on at most so many planes, each judged over the second figure of widths.
MOST_PLANES, SHARPNESS_REACH = 24, 1.5
#: The bands are parted only if that raises their noise by less than this factor over even phases.
MOST_NOISE = 4.0


def unmixing(phases: np.ndarray) -> np.ndarray:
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


def has_bands(fit: JointFit | None) -> bool:
    return bool(fit is not None and len(fit.waves) and unmixing(fit.phases[fit.brightness > 0]).any(1).all())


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


def _stacks(planes: Sequence[Any], unit: float) -> Iterator[Any]:
    def change(plane: int) -> float:
        first = max(planes[plane].shape[0] // 2 - 3, 0)
        changes = np.diff(_read(planes[plane], first, first + 6), axis=0)
        return float(np.median(scipy.ndimage.uniform_filter(changes, (1, 3, 3)).std((1, 2))))

    if planes[0].shape[0] <= SHORT:
        yield _in_focus_everywhere(planes, unit)
    yield from (planes[each] for each in sorted(_spread(len(planes), CANDIDATES), key=change, reverse=True))


def _merit(result: Result) -> tuple[bool, bool, int]:
    fit = result.fit
    return has_bands(fit), not result.measurements["frames_left_out"], -1 if fit is None else len(fit.waves)


def recognise(planes: Sequence[Any], unit: float, reconstruct: Callable[[Any], Result]) -> Result:
    """`unit` is the camera pixels to a PSF width."""
    best, tries, problem = None, TRIES, NoSignalError()
    for stack in _stacks(planes, unit):
        try:
            result = reconstruct(stack)
        except NoSignalError as error:
            problem = error
            continue
        best, tries = max(best or result, result, key=_merit), tries - 1
        parted, is_whole, _ = _merit(best)
        if not tries or (is_whole and (parted or stack.shape[0] > SHORT)):
            break
    if best is None:
        raise problem
    return best
