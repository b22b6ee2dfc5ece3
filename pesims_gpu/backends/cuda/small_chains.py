"""Chains and solves on small grids, each as one launch of `kernels/small_chain.cu`."""

from __future__ import annotations

import math

import numpy as np

from ...arrays import Array, Shape
from ...planning.grids import is_smooth
from ..base import Chain
from ..recurrence import Recurrence
from .images import CudaImages

#: As in small_chain.cu.
MOST_THREADS, LONGEST, MOST_IMAGES = 512, 256, 4
#: On more samples than this, one block is expected to take longer over a transform than a launch of cuFFT does.
MOST_SAMPLES = 1 << 14
SAMPLES_PER_THREAD = 16


def is_small(chain: Chain, work: Shape) -> bool:
    shapes = [work, *(each.shape for each in chain.images)]
    fit = (math.prod(each) <= MOST_SAMPLES and all(n <= LONGEST and is_smooth(n) for n in each) for each in shapes)
    return len(chain.images) <= MOST_IMAGES and all(fit)


def launch(
    backend: CudaImages,
    band: Array,
    chain: Chain,
    spectra: Array,
    plus: Array | None = None,
    solve: tuple[Array, Recurrence] | None = None,
) -> Array:
    """`Engine.through`, or `Engine.solve` with that guide and recurrence."""
    shapes = [*(each.shape for each in chain.images), band.shape]
    parts = [0 if each is None else each.itemsize // 4 for each in chain.filters]
    links = backend.table(np.c_[shapes, parts], np.int32)
    # The band stands in for whatever the kernel will not read.
    filters = [band if each is None else each.view(np.float32) for each in chain.filters]
    unused, room = [band] * (MOST_IMAGES - len(chain.images)), max(map(math.prod, shapes))
    if solve is None:
        recurrence: tuple[object, ...] = band, 0, band, -1
    else:
        guide, series = solve
        steps = backend.table(np.array(series.steps or [0]), np.float32)
        recurrence = backend.contiguous(guide), series.leading, steps, len(series.steps)
    out, buffers = (
        backend.xp.empty(each, np.complex64) for each in (spectra.shape, (len(spectra), 2 * room + band.size))
    )
    given = spectra, spectra if plus is None else plus, plus is not None, links, len(shapes), band
    threads = min(-(-room // (32 * SAMPLES_PER_THREAD)) * 32, MOST_THREADS)
    arguments = *given, *filters, *unused, *chain.images, *unused, *recurrence, buffers, room, out
    backend.kernels.launch("small_chain", (len(spectra),), (threads,), *arguments)
    return out
