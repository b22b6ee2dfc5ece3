"""The step of a positive image in three passes. `backends.positive` has the formula, and is its twin.

Images are rings of `size` samples, `width` to a row. Each of the three scratch arrays has room for `reach` more at both
ends. A last vector that would overrun is moved back, which only writes some values twice.
"""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager

from .ir import FLOAT, Function, Module, Value


@contextmanager
def _vectors(f: Function, start: Value | int, stop: Value) -> Iterator[Value]:
    with f.loop(start, stop, f.lanes) as at:
        yield at.at_most(stop - f.lanes)


def _smoothed(centre: Value, width: Value) -> Value:
    above, middle, below = (
        (row - 1).load() + (row + 1).load() + row.load() * 2.0 for row in (centre - width, centre, centre + width)
    )
    return above + below + middle * 2.0


def write(module: Module) -> None:
    f = module.function("positive_step", "ppppp" + "ppp" + "ppiii")
    old_root, old_ahead, descent, curvature, boost, *outputs, scratch, numbers, reach, size, width = f.arguments
    length, momentum, least, least_ahead, floor = (f.splat(numbers.item(i, FLOAT)) for i in range(5))
    pull, weight, local = (scratch + reach + (size + reach * 2) * i for i in range(3))
    with _vectors(f, 0, size) as at:
        ahead = (old_ahead + at).load()
        for target, source in ((pull, descent), (weight, curvature)):
            (target + at).store(ahead * ahead * (source + at).load())
    with _vectors(f, 0, reach) as at:
        for ring in (pull, weight):
            (ring + size + at).store((ring + at).load())
            (ring - reach + at).store((ring + size - reach + at).load())
    with _vectors(f, -width - 1, size + width + 1) as at:
        (local + at).store(_smoothed(pull + at, width) / _smoothed(weight + at, width))
    with _vectors(f, 0, size) as at:
        ahead, change = (old_ahead + at).load(), (descent + at).load() / (curvature + at).load()
        change = change + (boost + at).load() * (change - _smoothed(local + at, width) * (1 / 16))
        factor = change * length * 0.5 + 1.0
        root = (factor.larger(least).smaller(f.splat(1.0) / least) * ahead).larger(floor)
        ahead = ((root - (old_root + at).load()) * momentum + root).larger(least_ahead * root)
        for target, value in zip(outputs, (root, ahead, ahead * ahead), strict=True):
            (target + at).store(value)
