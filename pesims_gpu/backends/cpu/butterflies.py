"""Small discrete Fourier transforms, written out as straight-line vector code."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass

from .ir import Operand, Value


@dataclass(frozen=True)
class Complex:
    """A vector of complex numbers. In memory, the real lanes are followed by the imaginary ones."""

    re: Value
    im: Value

    @staticmethod
    def load(pointer: Value) -> Complex:
        return Complex(pointer.load(), (pointer + pointer.function.lanes).load())

    def store(self, pointer: Value) -> None:
        pointer.store(self.re)
        (pointer + pointer.function.lanes).store(self.im)

    @staticmethod
    def load_interleaved(pointer: Value) -> Complex:
        """From NumPy's layout, in which each number's parts lie together."""
        f, halves = pointer.function, Complex.load(pointer)
        return Complex(*(f.shuffle(halves.re, halves.im, range(part, 2 * f.lanes, 2)) for part in (0, 1)))

    def store_interleaved(self, pointer: Value) -> None:
        f = pointer.function
        for half in (0, f.lanes):
            picks = [(half + i) // 2 + i % 2 * f.lanes for i in range(f.lanes)]
            (pointer + half).store(f.shuffle(self.re, self.im, picks))

    def or_zero(self, blank: Value) -> Complex:
        zero = self.re.function.splat(0.0)
        return Complex(blank.select(zero, self.re), blank.select(zero, self.im))

    def __add__(self, other: Complex) -> Complex:
        return Complex(self.re + other.re, self.im + other.im)

    def __sub__(self, other: Complex) -> Complex:
        return Complex(self.re - other.re, self.im - other.im)

    def __mul__(self, real: Operand) -> Complex:
        return Complex(self.re * real, self.im * real)

    def times(self, re: Operand, im: Operand) -> Complex:
        return Complex(self.re * re - self.im * im, self.im * re + self.re * im)

    def times_minus_i(self) -> Complex:
        return Complex(self.im, -self.re)

    def swapped(self) -> Complex:
        """Swapping the parts before and after a linear map conjugates that map."""
        return Complex(self.im, self.re)


def _rotated(z: Complex, k: int, n: int) -> Complex:
    """z exp(-2 pi i k / n)."""
    if 4 * k % n == 0:
        for _ in range(4 * k // n % 4):
            z = z.times_minus_i()
        return z
    angle = -2 * math.pi * k / n
    cos, tan = math.cos(angle), math.tan(angle)
    if 8 * k % n == 0:
        return (z - z.times_minus_i() if tan > 0 else z + z.times_minus_i()) * cos
    # With the cosine factored out, it fuses into the additions that follow.
    return Complex(z.re - z.im * tan, z.im + z.re * tan) * cos


def _odd_prime(x: list[Complex]) -> list[Complex]:
    n = len(x)
    half = range(1, n // 2 + 1)
    sums = {j: x[j] + x[n - j] for j in half}
    differences = {j: x[j] - x[n - j] for j in half}
    out = [sum(sums.values(), x[0])] * n
    for k in half:
        even = sum((sums[j] * math.cos(2 * math.pi * j * k / n) for j in half), x[0])
        sine = math.sin(2 * math.pi * k / n)
        odd = sum((differences[j] * (math.sin(2 * math.pi * j * k / n) / sine) for j in half[1:]), differences[1])
        out[k], out[n - k] = even + odd.times_minus_i() * sine, even - odd.times_minus_i() * sine
    return out


def dft(n: int, take: Callable[[int], Complex]) -> Iterator[tuple[int, Complex]]:
    """Each k with X[k] = sum_j take(j) exp(-2 pi i j k / n), after all inputs have been taken.

    Inputs are taken as late as they can be, and outputs given as early, so that few need a register at once.
    """
    factors = [a for a in (4, 2, 3, 5, 7) if n % a == 0 and a < n]
    if not factors:
        x = list(map(take, range(n)))
        yield from enumerate([x[0] + x[1], x[0] - x[1]] if n == 2 else _odd_prime(x))
        return
    a, b = factors[0], n // factors[0]
    if math.gcd(a, b) == 1:  # Good-Thomas indexing needs no rotations
        inner = [_whole([take((b * i + a * j) % n) for j in range(b)]) for i in range(a)]
        for k in range(b):
            outer = _whole([inner[i][k] for i in range(a)])
            yield from ((each, outer[each % a]) for each in range(k, n, b))
        return
    inner = [_whole([take(j) for j in range(i, n, a)]) for i in range(a)]
    for k in range(b):
        yield from zip(range(k, n, b), _whole([_rotated(inner[i][k], i * k, n) for i in range(a)]), strict=True)


def _whole(x: list[Complex]) -> list[Complex]:
    outputs = dict(dft(len(x), x.__getitem__))
    return [outputs[k] for k in range(len(x))]


def inverse_dft(n: int, take: Callable[[int], Complex]) -> Iterator[tuple[int, Complex]]:
    """The inverse of `dft`, times n."""
    return ((k, z.swapped()) for k, z in dft(n, lambda j: take(j).swapped()))
