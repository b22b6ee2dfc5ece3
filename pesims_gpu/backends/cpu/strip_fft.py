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

RADICES = (2, 3, 4, 5, 6, 7, 8, 9, 10, 12, 14, 15, 16)
#: The relative cost of a pass of each radix, per element, with twiddles and as the innermost one. With AVX-512's 32
#: registers, that is its vector operations plus its loads and stores.
WIDE_COSTS = ((8, 9.5, 10, 12, 12, 14, 12.5, 14.5, 14, 14.5, 17.5, 18, 17),) * 2
#: With 16 registers, large radices spill. These are fitted, within 3%, to the times of sandwiches on a Zen 3.
NARROW_COSTS = (
    (15, 21, 17, 35, 26, 46, 29, 50, 43, 45, 62, 58, 50),
    (23, 28, 24, 36, 32, 55, 33, 44, 43, 35, 58, 47, 41),
)

# An axis is described to the kernels by 64-bit words: these, then (radix, block, twiddles) per pass.
LENGTH, PASSES, NATURAL, SCRAMBLED, FIRST_PASS = range(5)


@functools.cache
def radices(n: int, lanes: int, innermost: bool = True) -> tuple[int, ...] | None:
    """The cheapest passes for length n, the innermost last, or None if it has a prime factor above 7."""
    if n == 1:
        return ()
    twiddled, last = (dict(zip(RADICES, each, strict=True)) for each in (WIDE_COSTS if lanes == 16 else NARROW_COSTS))
    rests = ((radices(n // radix, lanes, False), radix) for radix in RADICES if n % radix == 0)
    return min(
        ((*rest, radix) for rest, radix in rests if rest is not None),
        key=lambda passes: sum(twiddled[each] for each in passes[:-1]) + (last if innermost else twiddled)[passes[-1]],
        default=None,
    )


def by_magnitude(count: int) -> np.ndarray:
    """The frequencies 0, -1, 1, -2, 2, ...: the order in which bands are stored."""
    index = np.arange(count)
    return (index + 1) // 2 * np.where(index % 2, -1, 1)


class Axis:
    """The plan of one transform length, for bands of up to `entries` frequencies."""

    def __init__(self, length: int, entries: int, lanes: int) -> None:
        passes = radices(length, lanes)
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
        turns = twiddles + j * (2 * (radix - 1))

        def place(q: int) -> Value:
            return first + span * (q * size)

        def turned(q: int, z: Complex) -> Complex:
            return z.times(*(f.splat(turns.item(2 * q - 2 + part, FLOAT)) for part in (0, 1))) if q else z

        if inverse:
            for q, z in dft(radix, lambda q: turned(q, Complex.load(place(q)).swapped())):
                z.swapped().store(place(q))
        else:
            for q, z in dft(radix, lambda q: Complex.load(place(q))):
                turned(q, z).store(place(q))


def _write_innermost_pass(module: Module, radix: int, kind: str) -> None:
    f = module.function(f"{kind}{radix}", "pip")
    strip, length, table = f.arguments
    with f.loop(0, length, radix) as start:
        places = [strip + (start + q) * (2 * f.lanes) for q in range(radix)]
        outputs = (inverse_dft if kind == "synthesise" else dft)(radix, lambda q: Complex.load(places[q]))
        if kind == "sandwich":
            products = {q: z * (table + (start + q) * f.lanes).load() for q, z in outputs}
            outputs = inverse_dft(radix, products.__getitem__)
        for q, z in outputs:
            z.store(places[q])


def _dispatch(f: Function, kind: str, radix: Value, *arguments: Value) -> None:
    for each in RADICES:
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
    for radix, inverse in itertools.product(RADICES, (False, True)):
        _write_twiddled_pass(module, radix, inverse)
    for kind in ("analyse", "synthesise", "sandwich"):
        for radix in RADICES:
            _write_innermost_pass(module, radix, kind)
        _write_transform(module, kind)
