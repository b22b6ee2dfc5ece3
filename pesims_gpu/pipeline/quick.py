"""A later stack under `linear`, at the camera's rate.

The screening and the checks would take longer than the image. So a stack that follows a sound one is only held against
that one, on figures that the image needs anyway. If anything has changed, it takes the ordinary path.
"""

from __future__ import annotations

import dataclasses
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..arrays import on_host
from ..backends.base import Backend, Frames, is_on_gpu
from ..calibration import Calibration
from ..dataflow import blas
from ..dataflow.context import Context
from ..dataflow.damage import Damage
from ..dataflow.meter import Meter, Onward
from ..dataflow.stack import Stack
from ..dataflow.stopwatch import Stopwatch
from ..joint.field import noise_model
from ..joint.parameters import NoiseModel
from ..planning import fit_tiles
from ..planning.memory import Plan
from ..preprocess import defects, saturation
from ..preprocess.summary import Screened
from ..reduced import mosaic
from ..reduced import steps as reduced
from ..reduced.model import ReducedModel
from ..reduced.residual import Residual, residual_of
from ..reduced.source import Source
from ..result import Result

#: A frame's brightness may differ by this factor from what it was in the sound stack. Flicker stays within it.
SAME_GAIN = 1.15
#: The residual may rise by this factor over the field, and by `LOCAL_RISE` over the worst block's.
#: By chance alone, a block's rises by a factor of 1.3.
RISE, LOCAL_RISE = 1.3, 2.0
#: What befell one stack, and says nothing of the next.
PASSING = ("learnt-again", "out-of-step")


@dataclass(frozen=True, eq=False)
class ReferenceStack:
    """What a sound stack was like, and how it was worked on. It can be sent to a worker.

    Attributes:
        offset, response: numbers, or images on the host.
        defects: the hot and dead pixels.
        clipping: the count at which pixels saturated, if any did.
        result: its own, without the images.
        worst: the highest residual of a block.
    """

    shape: tuple[int, ...]
    dtype: np.dtype
    plan: Plan
    offset: Any
    response: Any
    camera: NoiseModel
    defects: np.ndarray | None
    clipping: float | None
    result: Result | None = None
    worst: float = 0.0

    @staticmethod
    def begun(screened: Screened) -> ReferenceStack | None:
        context, summary, source = screened.context, screened.summary, screened.stack.source
        settings = context.settings
        if (
            settings.method != "linear"
            or settings.uncertainty
            or settings.equalize != "none"
            or context.damage.examined - {"frames"}
        ):
            return None
        if any(each.code != "offset" for each in context.damage.warnings):
            return None
        offset, response = (
            each if isinstance(each, float) else on_host(each) for each in (summary.offset, summary.response)
        )
        clipping = summary.moments.highest if summary.saturated else None
        return ReferenceStack(
            tuple(source.shape),
            np.dtype(source.dtype),
            context.plan,
            offset,
            response,
            noise_model(context, summary),
            screened.defects,
            clipping,
        )

    def after(self, result: Result) -> ReferenceStack:
        assert result.fit is not None
        fit = dataclasses.replace(result.fit, pattern=None, residual_map=None)
        warnings = tuple(each for each in result.warnings if each.code not in PASSING)
        bare = dataclasses.replace(
            result, image=None, widefield=None, widefield_deconvolved=None, fit=fit, warnings=warnings
        )
        return dataclasses.replace(self, result=bare, worst=float(result.fit.residual_map.max()))

    def clips_alike(self, peaks: np.ndarray) -> bool:
        """Whether the stack saturates if that one did, and only then. `peaks` are those of each frame's blocks."""
        highest = float(peaks.max())
        if self.clipping is not None:
            return highest == self.clipping
        at_peak, near = (
            int((peaks >= highest - share * abs(highest - np.mean(self.offset))).sum())
            for share in (0, saturation.NEAR)
        )
        return not saturation.is_a_pile(highest, 2 * at_peak * (at_peak > 1), 2 * (near - at_peak))

    def fits_alike(self, residual: Residual) -> bool:
        assert self.result is not None
        assert self.result.fit is not None
        misfit = residual.misfit
        return bool(
            misfit.mean() < RISE * max(self.result.fit.residual, 1) and misfit.max() < LOCAL_RISE * max(self.worst, 1)
        )


def _result(
    backend: Backend,
    frames: Frames,
    reference: ReferenceStack,
    model: ReducedModel,
    calibration: Calibration,
    progress: Onward,
) -> Result | None:
    before, timed, damage = reference.result, Stopwatch(backend), Damage.none(frames.shape[0])
    assert before is not None
    assert before.fit is not None
    assert calibration.light is not None
    context = Context(backend, model.optics, before.settings, reference.plan, timed, damage, progress)
    with timed("phases"):
        stack, maps = Stack(backend, frames, reference.plan.resident), (reference.offset, reference.response)
        if (pixels := reference.defects) is not None:
            stack.correct(
                backend.kept(pixels, lambda: defects.repair_of(context, stack.shape, pixels)),
                in_place=True,
            )
        source = Source(
            context,
            stack,
            *backend.kept(
                reference, lambda: [each if isinstance(each, float) else backend.upload(each) for each in maps]
            ),
        )
        blocks, peaks, patch = source.block_statistics(model.patch_bounds)
        exposure = model.follow(backend.host, blocks, patch, reference.camera) if np.isfinite(blocks).all() else None
    if exposure is None or not reference.clips_alike(peaks):
        return None
    if np.ptp(np.log(np.sort(exposure.gains) / np.sort(before.fit.brightness))) > np.log(SAME_GAIN):
        return None
    with timed("linear filter"):
        solved = mosaic.solve(source, model, exposure, reference.camera, None, Meter(progress), live=True)
    on_device = backend.name == "cuda" and is_on_gpu(frames)
    fetched = backend.fetch(*solved.moments, *(() if on_device else solved.images))
    home = backend if on_device else backend.host
    residual = residual_of(
        solved.tiles, fetched[: len(solved.moments)], fit_tiles.binning(model.optics), stack.count, reference.camera
    )
    if not reference.fits_alike(residual):
        return None
    image, widefield, deconvolved = map(home.handed_over, fetched[len(solved.moments) :] or solved.images)
    changing = reduced.changing(home, model, calibration.light, exposure, residual, damage.kept, stack.shape)
    changing |= {name: home.handed_over(changing[name]) for name in ("pattern", "residual_map")}
    return dataclasses.replace(
        before,
        image=image,
        widefield=widefield,
        widefield_deconvolved=deconvolved,
        fit=dataclasses.replace(before.fit, **changing),  # type: ignore[arg-type]
        calibration=calibration,
        timings=timed.seconds(),
        measurements={name: value for name, value in before.measurements.items() if name != "frame_contrast"}
        | {"mean_counts": float(blocks.mean())},
    )


def reconstruct(
    backend: Backend,
    frames: Frames,
    reference: ReferenceStack,
    model: ReducedModel,
    calibration: Calibration,
    progress: Onward,
) -> Result | None:
    """None if the stack must take the ordinary path."""
    assert reference.result is not None
    if (tuple(frames.shape), frames.dtype, backend.device_name) != (
        reference.shape,
        reference.dtype,
        reference.result.device,
    ):
        return None
    with backend.active(), blas.one_thread(), np.errstate(invalid="ignore"):
        try:
            return _result(backend, frames, reference, model, calibration, progress)
        except Exception as error:
            if not backend.is_out_of_memory(error):
                raise
    return None
