"""A `Formula` as a program for `kernels/formula.cu`. It is called with stand-ins, which note what is done to them."""

from __future__ import annotations

import math
import types
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..images import Formula

#: As in formula.cu. A formula may have this many arrays, and as many numbers.
REGISTERS, OPERANDS = 16, 8
OPERATIONS = (
    *("load", "number", "constant", "store", "add", "subtract", "multiply", "divide", "maximum", "minimum"),
    *("less", "not less", "root", "magnitude", "hypot", "exp", "log", "arccos"),
)

#: An array's shape, its strides in bytes, and whether it is complex. None stands for a number.
Layout = tuple[tuple[int, ...], tuple[int, ...], bool] | None


def _operation(name: str, swap: bool = False) -> Callable[..., Any]:
    def apply(*operands: Any) -> Any:
        if any(isinstance(each, _Complex) for each in operands):
            return NotImplemented
        return _Real(name, tuple(map(_real, operands[:: -1 if swap else 1])))

    return apply


@dataclass(frozen=True, eq=False)
class _Real:
    operation: str
    inputs: tuple[_Real, ...] = ()
    literals: tuple[int, ...] = ()
    dtype = __array_ufunc__ = None

    __add__ = __radd__ = _operation("add")
    __mul__ = __rmul__ = _operation("multiply")
    __sub__, __rsub__ = _operation("subtract"), _operation("subtract", swap=True)
    __truediv__, __rtruediv__ = _operation("divide"), _operation("divide", swap=True)
    __lt__, __ge__ = _operation("less"), _operation("not less")

    def astype(self, _: object) -> _Real:
        return self


def _real(operand: Any) -> _Real:
    return operand if isinstance(operand, _Real) else _Real("constant", (), (int(np.float32(operand).view(np.int32)),))


@dataclass(frozen=True)
class _Complex:
    real: Any
    imag: Any

    def __add__(self, other: Any) -> _Complex:
        is_complex = isinstance(other, _Complex)
        return _Complex(self.real + other.real, self.imag + other.imag) if is_complex else self + _Complex(other, 0)

    def __mul__(self, other: Any) -> _Complex:
        if not isinstance(other, _Complex):
            return _Complex(self.real * other, self.imag * other)
        return _Complex(
            self.real * other.real - self.imag * other.imag, self.real * other.imag + self.imag * other.real
        )

    def __sub__(self, other: Any) -> _Complex:
        return self + other * -1

    def __truediv__(self, other: _Real | float) -> _Complex:
        return _Complex(self.real / other, self.imag / other)

    def conj(self) -> _Complex:
        return _Complex(self.real, self.imag * -1)

    __radd__, __rmul__ = __add__, __mul__


_LIBRARY = types.SimpleNamespace(
    **{name: _operation(name) for name in ("maximum", "minimum", "exp", "log", "arccos")},
    sqrt=_operation("root"),
    square=lambda x: x * x,
    abs=lambda x: _Real("hypot", (x.real, x.imag)) if isinstance(x, _Complex) else _Real("magnitude", (x,)),
)


def _stand_ins(layouts: tuple[Layout, ...]) -> list[_Real | _Complex]:
    found: list[_Real | _Complex] = []
    for index, layout in enumerate(layouts):
        slot = sum((each is None) == (layout is None) for each in layouts[:index])
        if slot >= OPERANDS:
            raise TypeError(f"a formula takes at most {OPERANDS} arrays and {OPERANDS} numbers")
        if layout is None:
            found.append(_Real("number", (), (slot,)))
            continue
        strides = [0, 0, 0, *(stride // 4 * (n > 1) for n, stride in zip(*layout[:2], strict=True))][-3:]
        parts = [_Real("load", (), (2 * slot + part, *strides)) for part in (0, 1)]
        found.append(_Complex(*parts) if layout[2] else parts[0])
    return found


def _assembled(stores: list[_Real]) -> np.ndarray:
    order: dict[_Real, int] = {}

    def visit(node: _Real) -> None:
        if node not in order:
            for each in node.inputs:
                visit(each)
            order[node] = len(order)

    for store in stores:
        visit(store)
    last_use = {each: turn for node, turn in order.items() for each in node.inputs}
    free, registers, program = set(range(REGISTERS)), dict[_Real, int](), np.zeros((len(order), 6), np.int32)
    for node, turn in order.items():
        free |= {registers[each] for each in node.inputs if last_use[each] == turn}
        if not free:
            raise TypeError(f"a formula may hold at most {REGISTERS} values at once")
        free.remove(registers.setdefault(node, min(free)))
        arguments = [*(registers[each] for each in (node.inputs * 2)[:2]), *node.literals]
        program[turn, : 2 + len(arguments)] = OPERATIONS.index(node.operation), registers[node], *arguments
    return program


@dataclass(frozen=True)
class Program:
    """`code` is on the device. `sizes` are the kernel's width, size, count and parts."""

    code: Any
    shape: tuple[int, ...]
    dtype: type
    sizes: tuple[int, int, int, int]

    @staticmethod
    def of(formula: Formula, layouts: tuple[Layout, ...], upload: Callable[[np.ndarray], Any]) -> Program:
        """For operands of up to three axes."""
        result = formula(_LIBRARY, *_stand_ins(layouts))
        parts = (result.real, result.imag) if isinstance(result, _Complex) else (result,)
        code = _assembled([_Real("store", (_real(each),), (part,)) for part, each in enumerate(parts)])
        shape = np.broadcast_shapes(*(each[0] for each in layouts if each))
        sizes = math.prod(shape[-1:]), math.prod(shape[-2:]), math.prod(shape[:-2]), len(parts)
        return Program(upload(code), shape, np.complex64 if len(parts) > 1 else np.float32, sizes)
