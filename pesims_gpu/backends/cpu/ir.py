"""A small language for writing vector kernels in Python and emitting them as LLVM IR.

Running a kernel's Python function *writes* the kernel: Python loops unroll, while
`with f.loop(...)` and `with f.when(...)` become run-time control flow. Integers are
64-bit, floats are 32-bit, and pointers count in floats unless told otherwise.
"""

from __future__ import annotations

import struct
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass

INT, FLOAT, POINTER = "i64", "float", "ptr"


@dataclass(frozen=True, eq=False)
class Value:
    """A run-time integer, float, vector of floats or pointer."""

    function: Function
    type: str
    name: str

    def __str__(self) -> str:
        return f"{self.type} {self.name}"

    def _arithmetic(self, operation: str, other: Operand, swap: bool = False) -> Value:
        right = self.function.coerce(other, self.type)
        a, b = (right, self) if swap else (self, right)
        opcode = operation if self.type == INT else f"f{operation} contract nsz"
        return self.function.emit(self.type, f"{opcode} {a}, {b.name}")

    def __add__(self, other: Operand) -> Value:
        if self.type == POINTER:
            return self.advance(other, FLOAT)
        return self._arithmetic("add", other)

    def __sub__(self, other: Operand) -> Value:
        return self + -other if self.type == POINTER else self._arithmetic("sub", other)

    def __rsub__(self, other: Operand) -> Value:
        return self._arithmetic("sub", other, swap=True)

    def __mul__(self, other: Operand) -> Value:
        return self._arithmetic("mul", other)

    def __truediv__(self, other: Operand) -> Value:
        return self._arithmetic("div", other)

    def __floordiv__(self, other: Operand) -> Value:
        return self._arithmetic("sdiv", other)

    def __neg__(self) -> Value:
        return 0 - self if self.type == INT else self.function.emit(self.type, f"fneg nsz {self}")

    def compare(self, relation: str, other: Operand) -> Value:
        """An LLVM comparison: `eq`, `slt`, ... for integers and `ogt`, ... for floats."""
        right = self.function.coerce(other, self.type)
        opcode = "icmp" if self.type == INT else "fcmp"
        result = f"<{self.function.lanes} x i1>" if self.type == self.function.vector else "i1"
        return self.function.emit(result, f"{opcode} {relation} {self}, {right.name}")

    def select(self, if_true: Value, if_false: Value) -> Value:
        return self.function.emit(if_true.type, f"select {self}, {if_true}, {if_false}")

    def at_most(self, limit: Operand) -> Value:
        """Of integers, like `at_least`."""
        return self.compare("slt", limit).select(self, self.function.coerce(limit, INT))

    def at_least(self, limit: Operand) -> Value:
        return self.compare("sgt", limit).select(self, self.function.coerce(limit, INT))

    def larger(self, other: Operand) -> Value:
        """Of floats, like `smaller`. NaN gives the other."""
        return self.compare("ogt", other).select(self, self.function.coerce(other, self.type))

    def smaller(self, other: Operand) -> Value:
        return self.compare("olt", other).select(self, self.function.coerce(other, self.type))

    def as_float(self) -> Value:
        return self.function.emit(FLOAT, f"sitofp {self} to {FLOAT}")

    def advance(self, count: Operand, element: str) -> Value:
        offset = self.function.coerce(count, INT)
        return self.function.emit(POINTER, f"getelementptr {element}, {self}, {offset}")

    def load(self, type: str | None = None) -> Value:
        """Read a vector, or a value of `type`. Only the elements need be aligned."""
        type = type or self.function.vector
        return self.function.emit(type, f"load {type}, {self}, align {2 if 'i16' in type else 4}")

    def item(self, index: Operand, type: str = INT) -> Value:
        return self.advance(index, type).load(type)

    def store(self, value: Value) -> None:
        self.function.lines.append(f"store {value}, {self}, align 4")

    def store_first(self, value: Value, count: Value) -> None:
        """Only the first `count` lanes of a vector, or all if it has no more."""
        f = self.function
        lanes = f.emit(f.vector, f"fadd {f.splat(0.0)}, <{', '.join(f'float {i}.0' for i in range(f.lanes))}>")
        mask = lanes.compare("olt", count.as_float())
        callee = f"void @llvm.masked.store.v{f.lanes}f32.p0"
        f.declarations[f"declare {callee}({f.vector}, ptr, i32, {mask.type})"] = None
        f.lines.append(f"call {callee}({value}, {self}, i32 4, {mask})")

    def accumulate(self, value: Value) -> None:
        self.store(value + self.load(value.type))


Operand = Value | int | float


class Function:
    """One kernel being written. `signature` has a letter per argument: int, float or pointer."""

    def __init__(self, name: str, signature: str, lanes: int) -> None:
        self.name, self.lanes = name, lanes
        self.vector = f"<{lanes} x float>"
        types = {"i": INT, "f": FLOAT, "p": POINTER}
        self.arguments = [Value(self, types[letter], f"%a{i}") for i, letter in enumerate(signature)]
        self.lines: list[str] = []
        self.declarations: dict[str, None] = {}
        self._stack: list[str] = []

    def emit(self, type: str, instruction: str) -> Value:
        name = f"%v{len(self.lines)}"
        self.lines.append(f"{name} = {instruction}")
        return Value(self, type, name)

    def coerce(self, value: Operand, type: str) -> Value:
        """Turn a number into a constant, and spread a float over a vector."""
        if not isinstance(value, Value):
            if type == INT:
                return Value(self, INT, str(int(value)))
            (rounded,) = struct.unpack("f", struct.pack("f", value))
            value = Value(self, FLOAT, "0x" + struct.pack(">d", rounded).hex())
        if value.type == FLOAT and type == self.vector:
            first = self.emit(type, f"insertelement {type} poison, {value}, i64 0")
            return self.shuffle(first, first, [0] * self.lanes)
        if value.type != type:
            raise TypeError(f"{self.name}: expected {type}, got {value}")
        return value

    def splat(self, value: Operand) -> Value:
        return self.coerce(value, self.vector)

    def shuffle(self, a: Value, b: Value, picks: Sequence[int]) -> Value:
        mask = ", ".join(f"i32 {pick}" for pick in picks)
        return self.emit(f"<{len(picks)} x float>", f"shufflevector {a}, {b}, <{len(picks)} x i32> <{mask}>")

    def intrinsic(self, name: str, vector: Value) -> Value:
        callee = f"{self.vector} @llvm.{name}.v{self.lanes}f32"
        self.declarations[f"declare {callee}({self.vector})"] = None
        return self.emit(self.vector, f"call {callee}({vector})")

    def total(self, vector: Value) -> Value:
        """Sum of a vector's lanes."""
        width = self.lanes
        while width > 1:
            width //= 2
            vector = vector + self.shuffle(vector, vector, [(i + width) % self.lanes for i in range(self.lanes)])
        return self.emit(FLOAT, f"extractelement {vector}, i64 0")

    def variable(self, initial: Value) -> Value:
        """A pointer to a mutable value, which the optimiser keeps in a register."""
        slot = Value(self, POINTER, f"%s{len(self._stack)}")
        self._stack.append(f"{slot.name} = alloca {initial.type}")
        slot.store(initial)
        return slot

    def call(self, name: str, *arguments: Value | int) -> None:
        values = (each if isinstance(each, Value) else self.coerce(each, INT) for each in arguments)
        self.lines.append(f"call void @{name}({', '.join(map(str, values))})")

    @contextmanager
    def when(self, condition: Value) -> Iterator[None]:
        label = f"b{len(self.lines)}"
        self.lines += [f"br {condition}, label %{label}, label %{label}.end", f"{label}:"]
        yield
        self.lines += [f"br label %{label}.end", f"{label}.end:"]

    @contextmanager
    def loop(self, start: Operand, stop: Operand, step: Operand | Callable[[], Value] = 1) -> Iterator[Value]:
        """A `step` that the body decides is given as a function."""
        counter = self.variable(self.coerce(start, INT))
        label = f"l{len(self.lines)}"
        self.lines += [f"br label %{label}", f"{label}:"]
        index = counter.load(INT)
        more = index.compare("slt", stop)
        self.lines += [f"br {more}, label %{label}.body, label %{label}.end", f"{label}.body:"]
        yield index
        counter.store(index + (step() if callable(step) else step))
        self.lines += [f"br label %{label}", f"{label}.end:"]

    def __str__(self) -> str:
        width = 32 * self.lanes
        # On the stack's usual 16 bytes, spilled vectors straddle cache lines, which can halve a kernel's rate.
        attributes = f"noinline nounwind alignstack({4 * self.lanes})"
        attributes += f' "min-legal-vector-width"="{width}" "prefer-vector-width"="{width}"'
        head = f"define void @{self.name}({', '.join(map(str, self.arguments))}) {attributes} {{"
        return "\n".join([head, *self._stack, *self.lines, "ret void", "}"])


class Module:
    """The kernels of one library, for vectors of `lanes` floats."""

    def __init__(self, lanes: int) -> None:
        self.lanes = lanes
        self.signatures: dict[str, str] = {}
        self._functions: list[Function] = []

    def function(self, name: str, signature: str) -> Function:
        self.signatures[name] = signature
        self._functions.append(Function(name, signature, self.lanes))
        return self._functions[-1]

    def __str__(self) -> str:
        declarations = {each: None for function in self._functions for each in function.declarations}
        return "\n\n".join([*declarations, *map(str, self._functions)])
