"""Parts 2a and 2b, with the pixel reassignment of Appendix B:

    covariance(r) = mean over frames of sum_s w(s) pattern(r - s) frame(r + s)

with both taken less their means.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from ..arrays import Array
from ..dataflow.context import Context
from ..dataflow.stack import Stack
from ..planning.grids import Reassignment
from .accumulators import Covariance, KeptPatterns, Power, Products, even_power
from .scan_grid import find_lattice
from .second_pass import Accumulator, Cutouts, PatternSource, second_pass
from .shading import block_peaks


@dataclass(frozen=True)
class Statistics:
    """Means over the levelled frames and their patterns.

    Attributes:
        covariance: on the canvas's fine grid.
        pattern_variance: on its output grid. `variance_peaks` are its `block_peaks`, on the host.
        frame_power, pattern_power: on the host, spectra on the work grid, averaged over the tiles.
        error_power: the power of the covariance image, and of its error as the two halves of the stack show it,
            on the fine grid. None unless `halves` is asked for, and for a scan of spots,
            whose halves do not light the field evenly.
        patterns: on the camera's grid, if they were to be kept.
        lattice: the fundamental frequencies of the patterns, if they are a lattice of spots.
    """

    covariance: Array
    pattern_variance: Array
    variance_peaks: tuple[np.ndarray, np.ndarray]
    frame_power: np.ndarray
    pattern_power: np.ndarray
    error_power: list[Array] | None
    patterns: Array | None
    reassignment: Reassignment
    lattice: np.ndarray | None


def correlate(
    context: Context,
    stack: Stack,
    inputs: Callable[[], tuple[Cutouts, PatternSource]],
    reassignment: Reassignment,
    halves: bool,
    more: Sequence[Accumulator],
    meanwhile: Callable[[], object],
) -> Statistics:
    """`inputs` makes the frames' cutouts and the patterns' source, whose maps then last no longer than the pass."""
    frame_power, pattern_power = Power(context), Power(context, of_patterns=True)
    sums = Covariance(context, stack.count, reassignment, halves)
    kept = [KeptPatterns(context, stack.count)] if context.settings.keep_patterns else []
    second_pass(context, stack, *inputs(), [frame_power, pattern_power, sums, *more, *kept], meanwhile)

    variance = sums.pattern_variance(context.plan.canvas.output_shape)
    *totals, of_field, of_canvas = context.backend.fetch(
        frame_power.total(), pattern_power.total(), *block_peaks(context, variance)
    )
    power, of_patterns = (even_power(context, each, stack.count) for each in totals)
    lattice = find_lattice(context, power)
    error_power = sums.error_power() if halves and lattice is None else None
    return Statistics(
        covariance=sums.covariance(),
        pattern_variance=variance,
        variance_peaks=(of_field, of_canvas),
        frame_power=power,
        pattern_power=of_patterns,
        error_power=error_power,
        patterns=kept[0].over_the_field() if kept else None,
        reassignment=reassignment,
        lattice=lattice,
    )


def sum_products(
    context: Context, stack: Stack, cut: Cutouts, pinholes: PatternSource | None = None
) -> tuple[Array, np.ndarray | None]:
    """For methods that estimate no patterns: the sum of the frames' squares, or of their products with `pinholes`.

    Also returns the lattice of the patterns, if they have one.
    """
    reassignment = Reassignment.none() if pinholes is None else Reassignment.of(context.plan.grids, context.optics)
    products, power = Products(context, reassignment), Power(context)
    second_pass(context, stack, cut, pinholes or PatternSource(lambda _, frames, __: frames), [products, power])
    return products.total(), find_lattice(context, even_power(context, context.backend.fetch(power.total())[0], 1))
