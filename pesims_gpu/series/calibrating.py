"""Measuring each channel of a microscope on a slide."""

from __future__ import annotations

import dataclasses

import numpy as np

from ..arrays import on_host
from ..calibration import Alignment, Calibration
from ..dataflow.context import Progress
from ..errors import InputError, SettingsError
from ..pipeline.executor import Executor
from ..result import Result
from . import alignment
from .acquisition import CHANNEL, Acquisition


def _widefield_series(acquisition: Acquisition, channel: int) -> np.ndarray:
    planes = (acquisition.planes.frames((0, 0, channel, z))[:] for z in range(acquisition.planes.shape[-1]))
    return alignment.in_focus(
        np.array([each.mean(0, dtype=np.float32) for each in planes]), acquisition.optics[channel]
    )


def _alignments(acquisition: Acquisition, results: list[Result]) -> list[Alignment | None]:
    """A focal series is aligned by its widefield planes, which need no depth to be known first."""
    is_deep, found = acquisition.planes.shape[-1] > 2, list[Alignment | None]([None])
    if is_deep and not acquisition.z_step_nm:
        raise SettingsError("the file does not state the z step, which aligning a focal series needs; give --z-step")
    first = _widefield_series(acquisition, 0) if is_deep else on_host(results[0].image)
    for channel, result in enumerate(results[1:], 1):
        optics = min(acquisition.optics[0], acquisition.optics[channel], key=lambda each: each.detection_cutoff)
        if is_deep:
            other = _widefield_series(acquisition, channel)
            own = alignment.measure(first.max(0), other.max(0), optics, 1, channel)
            own = own._replace(depth_nm=alignment.depth_shift(first, other, own) * (acquisition.z_step_nm or 0))
        else:
            images = (np.asarray(each).reshape(-1, *each.shape[-2:]).sum(0) for each in (first, on_host(result.image)))
            own = alignment.measure(next(images), next(images), optics, acquisition.upsampling, channel)
        corner, sizes = np.array([each.start for each in acquisition.planes.roi]), acquisition.dataset.sizes
        y, x = (own.shift + corner - own.matrix @ corner).tolist()
        found.append(own._replace(shift=(y, x), field=(sizes["Y"], sizes["X"])))
    return found


def calibrate(
    executor: Executor, acquisition: Acquisition, align: bool, progress: Progress
) -> tuple[list[Calibration], list[Result]]:
    """Each channel's calibration, and the reconstruction that gave it."""
    count, results = len(acquisition.optics), list[Result]()
    if align and count < 2:
        raise InputError(
            f"{acquisition.dataset.name} has one channel, so there is nothing to align; "
            "name its channel axis with --axes, or leave --align-channels out"
        )
    for channel, plane in enumerate(acquisition.representatives):
        if align and acquisition.planes.shape[-1] < 3:  # the channels must be of one moment and one place
            plane = (*acquisition.representatives[0][:CHANNEL], channel, acquisition.representatives[0][-1])
        result, _ = acquisition.reconstruct(
            executor, plane, None, lambda done: progress((len(results) + done) / count), is_lone=True
        )
        assert isinstance(result, Result)
        if result.fit is None or result.fit.light == "even":
            raise InputError(
                f"channel {channel} shows no pattern that can be calibrated ({result.method_reason}); "
                "use a bright slide with fine detail, which keeps still"
            )
        results.append(result)
    alignments = _alignments(acquisition, results) if align else [None] * count
    own = zip(filter(None, (each.calibration for each in results)), alignments, strict=True)
    return [dataclasses.replace(calibration, alignment=each) for calibration, each in own], results
