"""A `Formula` as one kernel: one pass over memory, no temporaries, and one turn at Python's lock.

The formula is called with stand-ins for the array library and its operands, which write the kernel as it runs.
"""

from __future__ import annotations

import operator
from collections.abc import Callable
from typing import Any, Literal

from ..images import Formula, Reduction
from .butterflies import Complex
from .image_kernels import write_reduce_blocks
from .ir import FLOAT, Function, Module, Value

#: An operand is real or complex, and either changes along a row or is one number for all of it.
Kind = Literal["real", "complex", "real number", "complex number"]


def _arithmetic(operation: Callable[[Any, Any], Any], swap: bool = False) -> Callable[[_Real, Any], _Real]:
    def method(self: _Real, other: Any) -> _Real:
        if isinstance(other, _Complex):
            raise TypeError
        a, b = self.value, _real(self.value.function, other)
        return _Real(operation(b, a) if swap else operation(a, b))

    return method


def _real(f: Function, operand: Any) -> Value:
    return operand.value if isinstance(operand, _Real) else f.splat(float(operand))


def _holds(relation: str) -> Callable[[Value, Value], Value]:
    return lambda a, b: a.compare(relation, b).select(a.function.splat(1.0), a.function.splat(0.0))


def _extreme(relation: str) -> Callable[[Value, Value], Value]:
    """NaN spreads, as in NumPy."""
    return lambda a, b: a.compare("uno", a).select(a, a.compare(relation, b).select(a, b))


class _Real:
    dtype = None

    def __init__(self, value: Value) -> None:
        self.value = value

    __add__, __radd__ = _arithmetic(operator.add), _arithmetic(operator.add, swap=True)
    __sub__, __rsub__ = _arithmetic(operator.sub), _arithmetic(operator.sub, swap=True)
    __mul__, __rmul__ = _arithmetic(operator.mul), _arithmetic(operator.mul, swap=True)
    __truediv__, __rtruediv__ = _arithmetic(operator.truediv), _arithmetic(operator.truediv, swap=True)
    __lt__, __ge__ = _arithmetic(_holds("olt")), _arithmetic(_holds("oge"))

    def astype(self, _: object) -> _Real:
        return self


class _Complex:
    def __init__(self, value: Complex) -> None:
        self.value = value

    def __add__(self, other: _Complex) -> _Complex:
        return _Complex(self.value + self._of(other))

    def __sub__(self, other: _Complex) -> _Complex:
        return _Complex(self.value - self._of(other))

    @staticmethod
    def _of(other: Any) -> Complex:
        if not isinstance(other, _Complex):
            raise TypeError
        return other.value

    def __mul__(self, other: Any) -> _Complex:
        if isinstance(other, _Complex):
            return _Complex(self.value.times(other.value.re, other.value.im))
        return _Complex(self.value * _real(self.value.re.function, other))


class _Library:
    maximum, minimum = staticmethod(_arithmetic(_extreme("ogt"))), staticmethod(_arithmetic(_extreme("olt")))

    def __init__(self, f: Function) -> None:
        self._f = f

    def _intrinsic(self, name: str, x: _Real) -> _Real:
        return _Real(self._f.intrinsic(name, x.value))

    def sqrt(self, x: _Real) -> _Real:
        return self._intrinsic("sqrt", x)

    def square(self, x: _Real) -> _Real:
        return x * x

    def abs(self, x: _Real | _Complex) -> _Real:
        if isinstance(x, _Real):
            return self._intrinsic("fabs", x)
        re, im = _Real(x.value.re), _Real(x.value.im)
        unit = self.maximum(self.maximum(self.abs(re), self.abs(im)), 1e-37)  # the squares might not fit
        return unit * self.sqrt(self.square(re / unit) + self.square(im / unit))


def _operand(f: Function, row: Value, x: Value, kind: Kind) -> _Real | _Complex:
    if kind == "real number":
        return _Real(f.splat(row.load(FLOAT)))
    if kind == "complex number":
        return _Complex(Complex(*(f.splat(row.item(part, FLOAT)) for part in (0, 1))))
    return _Real((row + x).load()) if kind == "real" else _Complex(Complex.load_interleaved(row + x * 2))


def _write_blocks(module: Module, operands: int, reduction: Reduction) -> None:
    """`reduced` takes the operands, the blocks' address and size, the image's height and width, the address of
    size + 1 rows of scratch, and the first row of blocks and the end.
    """
    write_reduce_blocks(module, reduction)
    f = module.function("reduced", "pi" * operands + "piii" + "pii")
    *places, out, size, height, width, line, first, stop = f.arguments
    with f.loop(first, stop) as row:
        top, bottom = row * size, (row * size + size).at_most(height)
        f.call("formula", *places, line + (1 - top) * width, width, width, line, top, bottom)
        blocks = out + row * ((width + size - 1) // size)
        f.call(f"blocks_{reduction}", line + width, width, bottom - top, width, size, line, blocks)


def write(
    formula: Formula, kinds: tuple[Kind, ...], lanes: int, reduction: Reduction | None = None
) -> tuple[Module, bool] | None:
    """The kernel `formula` and whether its result is complex, or None if it needs more than the stand-ins have.

    It takes each operand's address and row stride in floats, the same for the result, the width, which is at least
    one vector, an unused address, and the first row and the end. The result may be one of the operands.
    """
    module = Module(lanes)
    f = module.function("formula", "pi" * (len(kinds) + 1) + "ipii")
    *places, width, _, first, stop = f.arguments
    is_complex = False
    with f.loop(first, stop) as y:
        *rows, out = (start + y * stride for start, stride in zip(places[::2], places[1::2], strict=True))

        def at(x: Value) -> Callable[[], None]:
            nonlocal is_complex
            result = formula(_Library(f), *(_operand(f, row, x, kind) for row, kind in zip(rows, kinds, strict=True)))
            is_complex = isinstance(result, _Complex)
            return lambda: result.value.store_interleaved(out + x * 2) if is_complex else (out + x).store(result.value)

        try:
            store_last = at(width - lanes)  # it overlaps the one before, so it is read first and written last
        except (AttributeError, TypeError):
            return None
        with f.loop(0, width - lanes, lanes) as x:
            at(x)()
        store_last()
    if reduction is not None:
        _write_blocks(module, len(kinds), reduction)
    return module, is_complex
