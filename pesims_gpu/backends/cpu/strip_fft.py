"""In-place FFTs along a strip: n complex vectors, one independent transform per lane.

    analyse(axis, strip)           forward transform, natural order in, scrambled order out
    synthesise(axis, strip)        its inverse times n, scrambled order in, natural order out
    sandwich(axis, strip, table)   analyse, multiply by a real table, synthesise

Nothing is ever unscrambled: tables are stored in the scrambled order instead. A sandwich
does its last forward pass, the product and its first inverse pass in registers.
"""

from __future__ import annotations

import functools
import itertools
import math

import numpy as np

from .butterflies import Complex, dft, inverse_dft
from .ir import FLOAT, POINTER, Function, Module, Value

# Relative cost of one pass, per element: its vector operations plus its loads and stores.
RADIX_COST = {2: 8, 3: 9.5, 4: 10, 5: 12, 6: 12, 7: 14, 8: 12.5, 9: 14.5, 10: 14, 12: 14.5, 14: 17.5, 15: 18, 16: 17}

# An axis is described to the kernels by 64-bit words: these, then (radix, block, twiddles) per pass.
LENGTH, PASSES, NATURAL, SCRAMBLED, FIRST_PASS = range(5)


@functools.cache
def radices(n: int) -> tuple[int, ...] | None:
    """The cheapest passes for length n, or None if it has a prime factor above 7."""
    if n == 1:
        return ()
    rests = ((radix, radices(n // radix)) for radix in RADIX_COST if n % radix == 0)
    options = [(*rest, radix) for radix, rest in rests if rest is not None]
    best = min(options, key=lambda passes: sum(RADIX_COST[radix] for radix in passes), default=None)
    return best and tuple(sorted(best, reverse=True))


def by_magnitude(count: int) -> np.ndarray:
    """The frequencies 0, -1, 1, -2, 2, ...: the order in which bands are stored."""
    index = np.arange(count)
    return (index + 1) // 2 * np.where(index % 2, -1, 1)


class Axis:
    """The plan of one transform length, for bands of up to `entries` frequencies."""

    def __init__(self, length: int, entries: int) -> None:
        passes = radices(length)
        if not passes:
            raise ValueError(f"no kernel transforms {length} samples")
        self.length = length
        #: The frequency that each position of an analysed strip holds.
        self.frequencies = np.arange(length).reshape(passes[::-1]).transpose().ravel()
        natural = by_magnitude(length) % length
        # Entries beyond the length go to a spare position after the strip's end.
        spare = np.full(max(entries - length, 0), length)
        self._arrays = [np.concatenate([each, spare]) for each in (natural, np.argsort(self.frequencies)[natural])]
        words = [length, len(passes), *(each.ctypes.data for each in self._arrays)]
        blocks = itertools.accumulate(passes, lambda block, radix: block // radix, initial=length)
        for radix, block in zip(passes, blocks, strict=False):
            turns = np.outer(np.arange(block // radix), np.arange(1, radix)) / block
            self._arrays.append(np.exp(-2j * math.pi * turns).astype(np.complex64))
            words += [radix, block, self._arrays[-1].ctypes.data]
        self.words = np.array(words, np.int64)


def _write_twiddled_pass(module: Module, radix: int, inverse: bool) -> None:
    f = module.function(f"{'dit' if inverse else 'dif'}{radix}", "piip")
    strip, length, block, twiddles = f.arguments
    size = 2 * f.lanes
    span = block // radix
    with f.loop(0, length, block) as start, f.loop(0, span) as j:
        first = strip + (start + j) * size
        places = [first + span * (q * size) for q in range(radix)]
        turns = twiddles + j * (2 * (radix - 1))

        def turned(x: list[Complex]) -> list[Complex]:
            parts = [
                (f.splat(turns.item(2 * q, FLOAT)), f.splat(turns.item(2 * q + 1, FLOAT))) for q in range(radix - 1)
            ]
            return [x[0], *(z.times(*part) for z, part in zip(x[1:], parts, strict=True))]

        x = [Complex.load(place) for place in places]
        y = [z.swapped() for z in dft(turned([z.swapped() for z in x]))] if inverse else turned(dft(x))
        for z, place in zip(y, places, strict=True):
            z.store(place)


def _write_innermost_pass(module: Module, radix: int, kind: str) -> None:
    f = module.function(f"{kind}{radix}", "pip")
    strip, length, table = f.arguments
    with f.loop(0, length, radix) as start:
        places = [strip + (start + q) * (2 * f.lanes) for q in range(radix)]
        x = [Complex.load(place) for place in places]
        if kind != "synthesise":
            x = dft(x)
        if kind == "sandwich":
            x = [z * (table + (start + q) * f.lanes).load() for q, z in enumerate(x)]
        if kind != "analyse":
            x = inverse_dft(x)
        for z, place in zip(x, places, strict=True):
            z.store(place)


def _dispatch(f: Function, kind: str, radix: Value, *arguments: Value) -> None:
    for each in RADIX_COST:
        with f.when(radix.compare("eq", each)):
            f.call(f"{kind}{each}", *arguments)


def _write_transform(module: Module, kind: str) -> None:
    f = module.function(kind, "ppp" if kind == "sandwich" else "pp")
    axis, strip = f.arguments[:2]
    length, last = axis.item(LENGTH), axis.item(PASSES) - 1

    def twiddled(name: str, index: Value) -> None:
        word = index * 3 + FIRST_PASS
        _dispatch(f, name, axis.item(word), strip, length, axis.item(word + 1), axis.item(word + 2, POINTER))

    if kind != "synthesise":
        with f.loop(0, last) as index:
            twiddled("dif", index)
    _dispatch(f, kind, axis.item(last * 3 + FIRST_PASS), strip, length, f.arguments[-1])
    if kind != "analyse":
        with f.loop(0, last) as index:
            twiddled("dit", last - 1 - index)


def write(module: Module) -> None:
    for radix, inverse in itertools.product(RADIX_COST, (False, True)):
        _write_twiddled_pass(module, radix, inverse)
    for kind in ("analyse", "synthesise", "sandwich"):
        for radix in RADIX_COST:
            _write_innermost_pass(module, radix, kind)
        _write_transform(module, kind)
