"""The first pass over the frames: Part 1a, the widefield mean, and the few figures that say where to look next."""

from __future__ import annotations

import dataclasses
import functools
import itertools
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..arrays import Array
from ..backends.fourier import difference
from ..dataflow.blocks import SUMMARY
from ..dataflow.context import Context
from ..dataflow.stack import Stack
from ..errors import InputError
from . import defects, drift

#: The first frames are kept at about this many pixels each, to count how many independent patterns they hold.
SKETCHED_FRAMES, SKETCHED_PIXELS = 20, 8192
#: At most this many frames are glimpsed, at a stride that no period of 2, 3 or 4 divides, and at so many pixels each.
GLIMPSES, GLIMPSED_PIXELS = 160, 2500
#: The thumbnail has every so many pixels.
THUMBNAIL_STEP = 4
#: In pixels. Up to here, waking the threads for each batch takes much of the time that they save.
SMALL_FIELD = 1 << 17


@dataclass(frozen=True)
class Moments:
    """The images are on the device, and the rest is on the host.

    Attributes:
        mean, peak: of each pixel, in raw counts.
        runs: the sum of each quarter of the frames, while it is needed.
        levels: each frame's mean.
        sketch: a sparse grid of pixels of the first frames, less their mean.
        glimpses, glimpsed: such a grid of frames from all over the stack, as they are, and those frames' numbers.
        thumbnail: of the mean above the offset.
        highest, brightest, variation: the maxima of the peaks, of the mean above the offset, and of peak - mean.
        bends: see `defects.sharpest_bends`.
    """

    mean: Array
    peak: Array
    runs: Array
    levels: np.ndarray
    sketch: np.ndarray
    glimpses: np.ndarray
    glimpsed: np.ndarray
    thumbnail: np.ndarray
    highest: float
    brightest: float
    variation: float
    bends: np.ndarray


def _sparse(images: Array, pixels: int = SKETCHED_PIXELS) -> Array:
    step = max(round((images.shape[-2] * images.shape[-1] / pixels) ** 0.5), 1)
    return images[..., ::step, ::step]


def _summary(context: Context, mean: Array, peak: Array, offset: Array, *more: Array) -> tuple[dict[str, Any], Any]:
    """The attributes of `Moments` that follow from its images, and `more` arrays on the host for the same wait."""
    backend = context.backend
    signal = backend.pointwise(difference, mean, offset)
    highest, brightest, variation, bends, thumbnail, *rest = backend.fetch(
        backend.reduce_blocks(SUMMARY, "max", peak),
        backend.reduce_blocks(SUMMARY, "max", signal),
        backend.reduce_blocks(SUMMARY, "max", peak, mean, of=difference),
        defects.sharpest_bends(context, signal),
        signal[::THUMBNAIL_STEP, ::THUMBNAIL_STEP],
        *more,
    )
    maxima = {"highest": highest, "brightest": brightest, "variation": variation}
    return {name: float(each.max()) for name, each in maxima.items()} | {
        "bends": bends,
        "thumbnail": thumbnail.copy(),
    }, rest


def summarised_again(context: Context, moments: Moments, offset: Array) -> Moments:
    """After the images have been repaired."""
    return dataclasses.replace(moments, **_summary(context, moments.mean, moments.peak, offset)[0])


def measure_moments(context: Context, stack: Stack, offset: Array = 0.0) -> Moments:
    backend, count = context.backend, stack.count
    runs = backend.zeros((drift.RUNS, *stack.shape))
    stride = next(n for n in itertools.count(-(-count // GLIMPSES)) if n % 2 and n % 3)
    edges = drift.run_edges(count)
    # A small field is not worth sharing out batch by batch. There each run goes to a thread, with peaks of its own.
    apart = backend.free_threads > 1 and stack.is_at_hand and runs[0].size <= SMALL_FIELD
    peaks = [backend.pointwise(difference, runs[0], np.inf) for _ in range(drift.RUNS if apart else 1)]

    def measure(run: int) -> tuple[list[Array], list[Array], list[Array]]:
        totals, sketches, glimpses = [], [], []
        for first, batch in stack.batches(context.plan.survey_batch, edges[run], edges[run + 1]):
            totals.append(backend.add_moments(batch, runs[run], peaks[run % len(peaks)]))
            if len(some := batch[-first % stride :: stride]):
                glimpses.append(backend.as_real(_sparse(some, GLIMPSED_PIXELS)))
            if first < SKETCHED_FRAMES:
                sketches.append(backend.as_real(_sparse(batch[: SKETCHED_FRAMES - first])))
        return totals, sketches, glimpses

    with np.errstate(all="ignore"):  # what is not finite is reported below
        measured = (backend.each if apart else map)(measure, range(drift.RUNS))
        totals, sketches, glimpses = (list(itertools.chain(*each)) for each in zip(*measured, strict=True))
        peak = functools.reduce(context.xp.maximum, peaks)
        mean = backend.pointwise(lambda _, a, b, c, d, count: (a + b + c + d) / count, *runs, float(count))
        summary, (sparse_mean, *rest) = _summary(
            context, mean, peak, offset, _sparse(mean), *totals, *sketches, *glimpses
        )
        levels = np.concatenate(rest[: len(totals)]) / (stack.shape[0] * stack.shape[1])
        sketch = np.concatenate(rest[len(totals) : -len(glimpses)])
        sketch -= sparse_mean
    if not (finite := np.isfinite(levels)).all():
        raise InputError(
            f"frame {finite.argmin()} (counting from 0) holds NaN, infinity or values too large for camera "
            "counts; replace those pixels or leave the frame out"
        )
    return Moments(
        mean, peak, runs, levels, sketch, np.concatenate(rest[-len(glimpses) :]), np.arange(0, count, stride), **summary
    )
