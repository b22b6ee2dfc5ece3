"""Chains of filters and images, and the solve under one, a pair of frames at a time. `array_engine` has their twins.

A chain is described by 64-bit words: the number of its images, and then for each its grid, its table for
`modulate` and the filter before it. Last comes the filter after them all. Filters are complex bands.
"""

from __future__ import annotations

from .butterflies import Complex
from .ir import FLOAT, POINTER, Function, Module, Value
from .plane_fft import Grid

GRID, IMAGE, FILTER, LINK = 1, 2, 3, 3


def _filtered(z: Complex, table: Value) -> Complex:
    factor = Complex.load(table)
    return z.times(factor.re, factor.im)


def _write_chain(module: Module) -> None:
    """target = chain source. They may be one band. Entries outside the cutoff are neither read nor written."""
    f = module.function("chain", "ppp")
    words, source, target = f.arguments
    count, current = words.item(0), f.variable(source)
    with f.loop(0, count) as link:
        grid, image, before = (words.item(link * LINK + word, POINTER) for word in (GRID, IMAGE, FILTER))
        plan, band = Grid(f, grid), current.load(POINTER)
        with f.loop(0, plan.band_strips) as s:
            with plan.entries(s) as (index, place):
                _filtered(Complex.load(band + index * plan.size), before + index * plan.size).store(place)
            plan.synthesise_row(s)
        f.call("modulate", grid, image)
        after = words.item(count * LINK + 1, POINTER)
        with f.loop(0, plan.band_strips) as s:
            f.call("analyse", plan.x, plan.row(s))
            for last in (False, True):
                with f.when((link + 1).compare("eq" if last else "ne", count)), plan.entries(s) as (index, place):
                    z = Complex.load(place)
                    (_filtered(z, after + index * plan.size) if last else z).store(target + index * plan.size)
        current.store(target)


def _write_batch(module: Module) -> None:
    f = module.function("batch_chain", "pppii")
    words, spectra, out, size, pairs = f.arguments
    with f.loop(0, pairs) as pair:
        f.call("clear", out + pair * size, size)
        f.call("chain", words, spectra + pair * size, out + pair * size)


def _step(f: Function, size: Value, guide: Value, bands: tuple[Value, ...], weights: list[Value]) -> None:
    """previous = (a + b) current + guide (c spectrum - a (current + applied)) - previous"""
    a, b, c = weights
    with f.loop(0, size // 2, f.lanes) as at:
        spectrum, applied, current, previous = (Complex.load(band + at * 2) for band in bands)
        pull = (spectrum * c - (current + applied) * a) * (guide + at).load()
        (current * (a + b) + pull - previous).store(bands[-1] + at * 2)


def _write_solve(module: Module) -> None:
    """The recurrence of `backends.recurrence`, for M = 1 - guide (1 + chain). `guide` is a real table.

    `steps` begin with (0, 0, leading), which starts it from zero. `applied` and `spare` are bands of scratch.
    """
    f = module.function("batch_solve", "pppppppiii")
    words, guide, spectra, out, applied, spare, steps, count, size, pairs = f.arguments
    odd = (count - count // 2 * 2).compare("eq", 1)
    with f.loop(0, pairs) as pair:
        band = out + pair * size
        for each in (band, spare, applied):
            f.call("clear", each, size)
        roles = f.variable(odd.select(spare, band)), f.variable(odd.select(band, spare))
        with f.loop(0, count) as step:
            current, previous = (role.load(POINTER) for role in roles)
            with f.when(step.compare("sgt", 0)):
                f.call("chain", words, current, applied)
            weights = [f.splat(steps.item(step * 3 + i, FLOAT)) for i in range(3)]
            _step(f, size, guide, (spectra + pair * size, applied, current, previous), weights)
            roles[0].store(previous)
            roles[1].store(current)


def write(module: Module) -> None:
    _write_chain(module)
    _write_batch(module)
    _write_solve(module)
