"""The first pass over the frames: Part 1a, the widefield mean, and the few figures that say where to look next."""

from __future__ import annotations

import dataclasses
import functools
import itertools
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..arrays import Array, Shape, read_only
from ..backends.fourier import difference
from ..dataflow.context import Context
from ..dataflow.stack import Stack
from ..errors import InputError
from . import defects, drift
from .blocks import SUMMARY
from .noise import THUMBNAIL_STEP

#: The first frames are kept at about this many pixels each, to count how many independent patterns they hold.
LEADING_FRAMES, LEADING_PIXELS = 20, 8192
#: Every frame is subsampled at so many pixels.
SUBSAMPLED_PIXELS = 2500
#: The frames of a long stack share `ALL_SUBSAMPLED` pixels, but each keeps at least `FEWEST_SUBSAMPLED`.
ALL_SUBSAMPLED, FEWEST_SUBSAMPLED = 250_000, 400
#: In pixels. Up to here, waking the threads for each batch takes much of the time that they save.
SMALL_FIELD = 1 << 17


@dataclass(frozen=True)
class Moments:
    """The images are on the device, and the rest is on the host.

    Attributes:
        mean, peak: of each pixel, in raw counts.
        runs: the sum of each quarter of the frames, while it is needed.
        levels: each frame's mean.
        leading: a sparse grid of pixels of the first frames, less their mean.
        subsamples: every frame as it is, on a sparse grid that is jittered, so that no lattice beats with it.
        thumbnail: of the mean above the offset.
        highest, brightest, variation: the maxima of the peaks, of the mean above the offset, and of peak - mean.
        peaks, bends, spikes: for each block, the highest peak, and see `defects`.
    """

    mean: Array
    peak: Array
    runs: Array
    levels: np.ndarray
    leading: np.ndarray
    subsamples: np.ndarray
    thumbnail: np.ndarray
    highest: float
    brightest: float
    variation: float
    peaks: np.ndarray
    bends: np.ndarray
    spikes: np.ndarray


def _sparse(images: Array) -> Array:
    step = max(round((images.shape[-2] * images.shape[-1] / LEADING_PIXELS) ** 0.5), 1)
    return images[..., ::step, ::step]


@functools.lru_cache(maxsize=4)
def _subsampled_pixels(shape: Shape, count: int) -> np.ndarray:
    """Flat indices, one in each cell of a grid. Those of the outer cells lie on the field's edges."""
    pixels = min(SUBSAMPLED_PIXELS, max(ALL_SUBSAMPLED // count, FEWEST_SUBSAMPLED))
    cells = np.ceil(np.divide(shape, max((shape[0] * shape[1] / pixels) ** 0.5, 1))).clip(4).astype(int)
    within = np.random.default_rng(0).random((2, *cells))
    within[0, 0], within[0, -1], within[1, :, 0], within[1, :, -1] = 0, 1 - 1e-9, 0, 1 - 1e-9
    y, x = ((np.indices(tuple(cells)) + within) * (shape / cells)[:, None, None]).astype(int)
    return read_only((y * shape[1] + x).astype(np.int32))


def _subsample(batch: Array, pixels: Array) -> Array:
    if batch.flags.c_contiguous:
        return batch.reshape(len(batch), -1).take(pixels, 1)
    return batch[:, pixels // batch.shape[2], pixels % batch.shape[2]]


def _summary(context: Context, mean: Array, peak: Array, offset: Array, *more: Array) -> tuple[dict[str, Any], Any]:
    """The attributes of `Moments` that follow from its images, and `more` arrays on the host for the same wait."""
    backend = context.backend
    signal = backend.pointwise(difference, mean, offset)
    highest, brightest, variation, bends, spikes, thumbnail, *rest = backend.fetch(
        backend.reduce_blocks(defects.BLOCK, "max", peak),
        backend.reduce_blocks(SUMMARY, "max", signal),
        backend.reduce_blocks(SUMMARY, "max", peak, mean, of=difference),
        defects.sharpest_bends(context, signal),
        defects.sharpest_spikes(context, signal, backend.pointwise(difference, peak, offset)),
        signal[::THUMBNAIL_STEP, ::THUMBNAIL_STEP],
        *more,
    )
    maxima = {"highest": highest, "brightest": brightest, "variation": variation}
    return {name: float(each.max()) for name, each in maxima.items()} | {
        "peaks": highest,
        "bends": bends,
        "spikes": spikes,
        "thumbnail": thumbnail.copy(),
    }, rest


def summarised_again(context: Context, moments: Moments, offset: Array) -> Moments:
    """After the images have been repaired."""
    return dataclasses.replace(moments, **_summary(context, moments.mean, moments.peak, offset)[0])


def measure_moments(context: Context, stack: Stack, offset: Array = 0.0) -> Moments:
    backend, count = context.backend, stack.count
    runs = backend.zeros((drift.RUNS, *stack.shape))
    subsampled = backend.upload(_subsampled_pixels(stack.shape, count))
    edges = drift.run_edges(count)
    # A small field is not worth sharing out batch by batch. There each run goes to a thread, with peaks of its own.
    apart = backend.free_threads > 1 and stack.is_at_hand and runs[0].size <= SMALL_FIELD
    peaks = [backend.pointwise(difference, runs[0], np.inf) for _ in range(drift.RUNS if apart else 1)]

    def measure(run: int) -> tuple[list[Array], list[Array], list[Array]]:
        totals, leading_parts, subsamples = [], [], []
        for first, batch in stack.batches(context.plan.summary_batch, edges[run], edges[run + 1]):
            if not apart:
                context.progress(0.0)  # a long read can be cancelled
            totals.append(backend.add_moments(batch, runs[run], peaks[run % len(peaks)]))
            subsamples.append(backend.as_real(_subsample(batch, subsampled)))
            if first < LEADING_FRAMES:
                leading_parts.append(backend.as_real(_sparse(batch[: LEADING_FRAMES - first])))
        return totals, leading_parts, subsamples

    with np.errstate(all="ignore"):  # what is not finite is for the callers to judge
        measured = (backend.each if apart else map)(measure, range(drift.RUNS))
        totals, leading_parts, subsamples = (list(itertools.chain(*each)) for each in zip(*measured, strict=True))
        peak = functools.reduce(context.xp.maximum, peaks)
        mean = backend.pointwise(lambda _, a, b, c, d, count: (a + b + c + d) / count, *runs, float(count))
        figures, (sparse_mean, *rest) = _summary(
            context, mean, peak, offset, _sparse(mean), *totals, *leading_parts, *subsamples
        )
        levels = np.concatenate(rest[: len(totals)]) / (stack.shape[0] * stack.shape[1])
        leading = np.concatenate(rest[len(totals) : -len(subsamples)])
        leading -= sparse_mean
    return Moments(mean, peak, runs, levels, leading, np.concatenate(rest[-len(subsamples) :]), **figures)


def require_finite(moments: Moments) -> Moments:
    if not (finite := np.isfinite(moments.levels)).all():
        raise InputError(
            f"frame {finite.argmin()} (counting from 0) holds NaN, infinity or values too large for camera "
            "counts; replace those pixels or leave the frame out"
        )
    return moments
