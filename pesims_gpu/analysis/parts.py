"""A part of a stack, with the settings under which it is solved again just as the whole was."""

from __future__ import annotations

import dataclasses
from typing import Any, NamedTuple

import numpy as np

from ..arrays import on_host
from ..pipeline import one_stack
from ..pipeline.executor import Executor
from ..pipeline.next_plane import CarriedState
from ..preprocess.summary import Screened
from ..result import Result
from ..settings import Settings
from .figures import busiest


class Part(NamedTuple):
    """`signal` is in counts above the offset, and mended. `samples` of the result's grid make one camera pixel."""

    signal: np.ndarray
    settings: Settings
    place: tuple[slice, ...]
    samples: int


def _cut(image: Any, place: tuple[slice, ...], field: tuple[int, ...]) -> Any:
    """Of a map or a stack that covers the field on the camera's grid or a multiple of it. A number stays as it is."""
    if image is None or len(np.shape(image)) < 2:
        return image
    step = image.shape[-1] // field[1] if hasattr(image, "shape") else 1
    scaled: Any = (..., *(slice(each.start * step, each.stop * step) for each in place))
    if len(np.shape(image)) == 2 or not hasattr(image, "shape"):
        return np.asarray(on_host(image))[scaled]
    return np.concatenate([np.array(on_host(image[i : i + 1])[scaled]) for i in range(image.shape[0])])


def _mended(_: object, screened: Screened) -> tuple[Any, np.ndarray]:
    return screened.stack.source, screened.context.damage.kept


def busiest_part(executor: Executor, frames: Any, result: Result, widths: float) -> Part:
    """A square of at most so many PSF widths."""
    optics, settings, field = result.optics, result.settings, tuple(frames.shape[1:])
    samples, kept = len(result.image) // field[0], np.arange(frames.shape[0])
    if settings.skip_frames or any(each.code.startswith("bad-") for each in result.warnings):
        frames, kept = one_stack.run(executor.backend(settings), _mended, frames, optics, settings)
    place = busiest(on_host(result.widefield)[::samples, ::samples], round(widths / optics.detection_cutoff))
    offset = np.asarray(_cut(0 if settings.offset is None else settings.offset, place, field), np.float32)
    signal = _cut(frames, place, field).astype(np.float32) - (offset.mean(0) if offset.ndim == 3 else offset)
    own = {name: _cut(getattr(settings, name), place, field) for name in ("flat_field", "read_noise", "known_patterns")}
    if own["known_patterns"] is not None:
        own["known_patterns"] = own["known_patterns"][kept]
    own |= {"repair": False, "skip_frames": (), "uncertainty": False, "keep_patterns": False, "offset": 0}
    lattice = settings.lattice and dataclasses.replace(
        settings.lattice, origin_px=tuple(np.subtract(settings.lattice.origin_px, [each.start for each in place]))
    )
    borders = settings.borders if signal.shape[1:] == field else "open"
    settings = dataclasses.replace(settings, lattice=lattice, borders=borders, **own)
    return Part(signal, CarriedState.of(result).of_frames(kept).apply(settings), place, samples)
