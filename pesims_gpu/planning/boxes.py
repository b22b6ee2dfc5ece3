"""The blocks in which a volume is solved, and the grids of the boxes around them."""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence

from ..errors import BackendError
from ..optics import Optics
from . import fit_tiles
from .fit_tiles import FitGrids
from .grids import fast_length
from .tiles import Span

#: In wavelength / 2NA. Light from out of focus comes from further aside than a plane's own.
MARGIN = 4.0
#: The longest block: in those units, and in depth, in reaches of the focus.
LONGEST, DEEPEST = 90.0, 10
#: A box's solve holds this many real volumes at once.
VOLUMES = 44
#: A GPU needs this many times that, for its complex transforms and their work areas. It is tested against the peak.
ON_A_GPU = 1.5

#: Along z in planes, and along y and x in camera pixels.
Block = tuple[Span, Span, Span]


def box_grids(bounds: Sequence[Span], optics: Optics, rate: float = 1.0) -> FitGrids:
    """`rate` is the share of the samples that the finest detail would need, along each axis."""
    cutoff, recorded = optics.detection_cutoff, (bounds[0].length, bounds[1].length)
    before = math.ceil(MARGIN / cutoff)
    height, width = (fast_length(n + 2 * before) for n in recorded)
    rate *= fit_tiles.FINE_RATE * max((cutoff + optics.illumination_cutoff) / 2, cutoff)
    fine = fast_length(rate * height), fast_length(rate * width)
    return FitGrids(recorded, 1, 1, before, (height, width), (height, width), fine, 1 / cutoff)


def _blocks(shape: Sequence[int], optics: Optics, reach: int, longest: float, deepest: float) -> list[Block]:
    in_depth = fit_tiles.spans(shape[0], deepest * reach, reach, 1.5 * reach, 1.0)
    return [
        (z, *bounds)
        for z, bounds in itertools.product(in_depth, fit_tiles.tiles((shape[1], shape[2]), optics, longest))
    ]


def box_bytes(block: Block, optics: Optics, reach: int, itemsize: int) -> int:
    return VOLUMES * itemsize * (block[0].length + 2 * reach) * math.prod(box_grids(block[1:], optics).fine)


def blocks(shape: Sequence[int], optics: Optics, reach: int, itemsize: int, budget: float) -> list[Block]:
    """The largest of which one fits the budget. They do not depend on the threads, so the volume does not."""
    longest, deepest = LONGEST, float(DEEPEST)
    while True:
        found = _blocks(shape, optics, reach, longest, deepest)
        if (needed := box_bytes(found[0], optics, reach, itemsize)) <= budget:
            return found
        if longest / 1.25 < fit_tiles.SHORTEST:
            raise BackendError(
                f"the smallest piece of this volume needs {needed / 1e6:,.0f} MB, and {budget / 1e6:,.0f} MB are left "
                "for it; raise the memory limit"
            )
        longest, deepest = longest / 1.25, max(deepest / 1.15, 6)
