"""One PTX instruction as a C statement. An instruction that is not known raises, and is never guessed."""

import re

_OPERATORS = {"add": "+", "sub": "-", "mul": "*", "div": "/", "rem": "%", "and": "&", "or": "|", "xor": "^"}
_COMPARISONS = {"eq": "==", "ne": "!=", "lt": "<", "le": "<=", "gt": ">", "ge": ">="}
_COMPARISONS |= {"lo": "<", "ls": "<=", "hi": ">", "hs": ">="}
_ROUNDINGS = {"rni": "rint", "rzi": "trunc", "rmi": "floor", "rpi": "ceil"}
_FUNCTIONS = {"sqrt": "sqrt({})", "rsqrt": "1 / sqrt({})", "rcp": "1 / {}", "ex2": "exp2({})", "lg2": "log2({})"}
_FUNCTIONS |= {"sin": "sin({})", "cos": "cos({})", "neg": "-{}", "copysign": "copysign({1}, {0})"}
_FUNCTIONS |= {"prmt": "prmt({}, {}, {})", "lop3": "lop3({}, {}, {}, {})"}


def identifier(name):
    return re.sub(r"[%$]", "_", name)


def bytes_of(kind):
    return int(re.sub(r"\D", "", kind.split("x")[0])) // 8


def operands_of(text):
    return [each.strip() for each in re.findall(r"\{[^}]*\}|\([^)]*\)|[^,\s][^,]*", text)]


def bits(operand):
    """The C expression for an operand's raw bits."""
    operand = operand.strip()
    if operand.startswith("!"):
        return f"(!{bits(operand[1:])})"
    if found := re.fullmatch(r"0[fFdD]([0-9A-Fa-f]{8,16})", operand):
        return f"0x{found[1]}ull"
    if re.fullmatch(r"-?(0x[0-9a-fA-F]+|\d+)U?", operand):
        return f"(u64){operand.rstrip('U')}ull"
    if found := re.fullmatch(r"%(n?tid|n?ctaid)\.([xyz])", operand):
        return f"thread.{found[1]}[{'xyz'.index(found[2])}]"
    return {"%laneid": "thread.lane", "WARP_SZ": "32"}.get(operand, f"(u64){identifier(operand)}")


def _address(operand):
    return "(" + " + ".join(map(bits, operand.strip("[] ").split("+"))) + ")"


class Instruction:
    """Each method named `op_NAME` translates the instruction NAME."""

    def __init__(self, opcode, operands):
        self.name, *self.modifiers = opcode.split(".")
        self.operands = operands
        self.kinds = [each for each in self.modifiers if re.fullmatch(r"[subf](8|16|32|64)|pred", each)]
        self.kind = self.kinds[-1] if self.kinds else "pred"
        self.floating, self.width = self.kind[0] == "f", 1 if self.kind == "pred" else 8 * bytes_of(self.kind)
        self.suffix = "f" * (self.kind == "f32")

    def translated(self):
        if "cc" in self.modifiers:
            raise NotImplementedError("carries")
        if self.floating and self.name != "cvt" and {"rm", "rp", "rz"} & set(self.modifiers):
            return self._with_directed_rounding()
        if special := getattr(self, f"op_{self.name}", None):
            return special()
        if self.name in _OPERATORS:
            return self._binary()
        return self.write(_FUNCTIONS[self.name].format(*self.inputs))

    def _flushed(self, raw, kind):
        return f"flushed({raw})" if "ftz" in self.modifiers and kind == "f32" else raw

    def read(self, operand, kind=None):
        kind = kind or self.kind
        return f"as_{kind}({self._flushed(bits(operand), kind)})" if kind[0] == "f" else f"(({kind}){bits(operand)})"

    @property
    def inputs(self):
        return [self.read(each) for each in self.operands[1:]]

    def write(self, value, kind=None, target=None):
        kind, target = kind or self.kind, identifier(target or self.operands[0])
        if target == "_":
            return ""
        if kind[0] != "f":
            return f"{target} = ({kind})({value});"
        value = f"fmin(fmax({value}, 0), 1)" if "sat" in self.modifiers else value
        return f"{target} = {self._flushed(f'bits_of_{kind}({value})', kind)};"

    # Control.

    def op_ret(self):
        return "return;"

    def op_bra(self):
        return f"goto {identifier(self.operands[0])};"

    def op_trap(self):
        return 'trap("trap");'

    def op_bar(self):
        return f"shuffle({bits(self.operands[0])}, 0, 0);" if "warp" in self.modifiers else "wait_for_block();"

    def op_fence(self):
        return ";"

    op_barrier, op_membar = op_bar, op_fence

    def op_call(self):
        (function,) = (each for each in self.operands if not each.startswith("("))
        if function in ("__assertfail", "vprintf"):
            return f'trap("{function}");'
        lists = (operands_of(each.strip("() ")) for each in self.operands if each != function)
        return f"{identifier(function)}({', '.join(name for names in lists for name in names)});"

    # Moving data.

    def _access(self, place, registers, statement):
        kind, registers = self.kind.replace("f", "u"), operands_of(registers.strip("{}"))
        check = f'if ((u64)p % {bytes_of(kind) * len(registers)}) trap("misaligned");' * ("global" in self.modifiers)
        body = "".join(statement(each, f"p[{index}]") for index, each in enumerate(registers) if each != "_")
        return f"{{ {kind}* p = ({kind}*){_address(place)}; {check} {body} }}"

    def op_ld(self):
        return self._access(self.operands[1], self.operands[0], lambda name, at: f"{identifier(name)} = {at};")

    def op_st(self):
        return self._access(self.operands[0], self.operands[1], lambda name, at: f"{at} = {bits(name)};")

    def op_mov(self):
        target, source = self.operands
        if "{" not in target + source:
            return f"{identifier(target)} = {bits(source)}{' != 0' * (self.kind == 'pred')};"
        parts = operands_of((target if "{" in target else source).strip("{}"))
        width = self.width // len(parts)
        if "{" in source:
            return self.write("|".join(f"(u64){self.read(p, f'u{width}')} << {width * i}" for i, p in enumerate(parts)))
        writes = (self.write(f"whole >> {width * i}", f"u{width}", part) for i, part in enumerate(parts))
        return f"{{ u64 whole = {bits(source)}; {''.join(writes)} }}"

    op_cvta = op_mov

    def op_selp(self):
        target, a, b, condition = self.operands
        return f"{identifier(target)} = {bits(condition)} ? {bits(a)} : {bits(b)};"

    def op_cvt(self):
        to, source = self.kinds
        value = self.read(self.operands[1], source)
        for rounding in _ROUNDINGS.keys() & self.modifiers:
            value = f"{_ROUNDINGS[rounding]}({value})"
        if source[0] == "f" and to[0] != "f":  # saturates, and takes NaN to 0
            high = 2 ** (8 * bytes_of(to) - (to[0] == "s")) - 1
            low = f"(-{high}ll - 1)" if to[0] == "s" else "0"
            clipped = f"v != v ? ({to})0 : v >= {high}.0 ? ({to}){high}ull : v <= {low} ? ({to}){low} : ({to})v"
            value = f"({{ double v = {value}; {clipped}; }})"
        return self.write(value, to)

    # Between threads.

    def op_shfl(self):
        (target, *in_range), mode = self.operands[0].split("|"), self.modifiers[1]
        value, offset, control, lanes = map(bits, self.operands[1:])
        source = {"up": "lane - b", "down": "lane + b", "bfly": "lane ^ b", "idx": "(lane & group) | (b & ~group)"}
        return (
            f"{{ int lane = thread.lane, b = {offset} & 31, group = {control} >> 8 & 31, from = {source[mode]},"
            f"last = (lane & group) | ({control} & 31 & ~group), valid = from {'>=' if mode == 'up' else '<='} last;"
            f"{identifier(target)} = shuffle({lanes}, {value}, valid ? from : lane);"
            f"{''.join(f'{identifier(each)} = valid;' for each in in_range)} }}"
        )

    def op_redux(self):
        combine = {"add": "r + v", "min": "v < r ? v : r", "max": "v > r ? v : r", "and": "r & v", "or": "r | v"}
        return (
            f"{{ {self.kind} r = 0, own = {self.inputs[0]}; u32 lanes = {bits(self.operands[2])}; int seen = 0;"
            f"for (int j = 0; j < 32; ++j) if (lanes >> j & 1) {{ {self.kind} v = shuffle(lanes, own, j);"
            f"r = seen++ ? ({combine[self.modifiers[1]]}) : v; }} {self.write('r')} }}"
        )

    def op_atom(self):
        if "add" not in self.modifiers:
            raise NotImplementedError("atomics other than sums")
        target, place, value = ["_", *self.operands][-3:]
        kind = {"f32": "float", "f64": "double"}.get(self.kind, self.kind)
        update = f"{kind} *p = ({kind}*){_address(place)}, old = *p; *p += {self.read(value)};"
        return f"{{ {update} {self.write('old', target=target)} }}"

    op_red = op_atom

    # Arithmetic.

    def op_setp(self):
        (a, b, *_), test = self.inputs, self.modifiers[0]
        if "|" in self.operands[0]:
            raise NotImplementedError("two predicates at once")
        unordered = f"__builtin_isunordered({a}, {b})"
        if test in ("nan", "num"):
            value = "!" * (test == "num") + unordered
        else:
            value = f"{a} {_COMPARISONS[test[:2]]} {b}"
            if self.floating:
                value = f"{unordered} || {value}" if test.endswith("u") else f"!{unordered} && {value}"
        if len(self.operands) == 4:
            value = f"({value}) {_OPERATORS[self.modifiers[1]]} {bits(self.operands[3])}"
        return self.write(value, "pred")

    def op_testp(self):
        test = {"finite": "isfinite", "infinite": "isinf", "notanumber": "isnan"}[self.modifiers[0]]
        return self.write(f"!!{test}({self.inputs[0]})", "pred")

    def _binary(self):
        a, b = self.inputs
        value = f"{a} {_OPERATORS[self.name]} {b}"
        return self.write(f"{b} ? {value} : -1" if self.name in ("div", "rem") and not self.floating else value)

    def op_mul(self):
        if self.floating:
            return self._binary() if self.name == "mul" else self.op_fma()
        wide = f"{self.kind[0]}{2 * self.width}" if self.width < 64 else "unsigned " * (self.kind == "u64") + "__int128"
        kind, (a, b, *_) = wide if "wide" in self.modifiers else self.kind, self.inputs
        value = f"(({wide}){a} * ({wide}){b} >> {self.width * ('hi' in self.modifiers)})"
        return self.write(value + "".join(f" + {self.read(each, kind)}" for each in self.operands[3:]), kind)

    op_mad = op_mul

    def op_fma(self):
        return self.write(f"__builtin_fma{self.suffix}({', '.join(self.inputs)})")

    def _with_directed_rounding(self):
        """The result in double precision, rounded, and then nudged if that went the wrong way."""
        if self.kind != "f32":
            raise NotImplementedError("directed rounding in double precision")
        exact = {"fma": "{} * {} + {}", "add": "{} + {}", "mul": "{} * {}"}[self.name].format(*self.inputs)
        nudges = {"rm": ("f > d", "-INFINITY"), "rp": ("f < d", "INFINITY"), "rz": ("fabs(f) > fabs(d)", "0")}
        ((wrong, towards),) = (nudges[each] for each in self.modifiers if each in nudges)
        return self.write(f"({{ double d = (double){exact}; float f = d; {wrong} ? nextafterf(f, {towards}) : f; }})")

    def op_abs(self):
        (a,) = self.inputs
        return self.write(f"fabs{self.suffix}({a})" if self.floating else f"{a} < 0 ? -{a} : {a}")

    def op_min(self):
        a, b = self.inputs
        if not self.floating:
            return self.write(f"{a} {'<' if self.name == 'min' else '>'} {b} ? {a} : {b}")
        value = f"f{self.name}{self.suffix}({a}, {b})"
        return self.write(f"__builtin_isunordered({a}, {b}) ? NAN : {value}" if "NaN" in self.modifiers else value)

    op_max = op_min

    # Bits.

    def op_not(self):
        return self.write(("!" if self.kind == "pred" else "~") + self.inputs[0])

    def op_shl(self):
        value, count = self.inputs[0], self.read(self.operands[2], "u32")
        beyond = f"{value} >> {self.width - 1}" if self.name == "shr" and self.kind[0] == "s" else "0"
        return self.write(
            f"{count} >= {self.width} ? {beyond} : {value} {'<<' if self.name == 'shl' else '>>'} {count}"
        )

    op_shr = op_shl

    def op_shf(self):
        low, high, count = self.inputs
        count = f"({count} & 31)" if "wrap" in self.modifiers else f"({count} > 32 ? 32 : {count})"
        both = f"((u64){high} << 32 | {low})"
        return self.write(f"{both} << {count} >> 32" if "l" in self.modifiers else f"{both} >> {count}")

    def op_bfe(self):
        start, length = (self.read(each, "u8") for each in self.operands[2:])
        at_the_top = f"({self.kind})((u{self.width}){self.inputs[0]} << ({self.width} - {start} - {length}))"
        return self.write(f"{length} ? {at_the_top} >> ({self.width} - {length}) : 0")

    def op_bfi(self):
        (field, base, *_), (start, length) = self.inputs, (self.read(each, "u8") for each in self.operands[3:])
        mask = f"(((1ull << {length}) - 1) << {start})"
        return self.write(f"({base} & ~{mask}) | ((u64){field} << {start} & {mask})")

    def op_clz(self):
        (a,) = self.inputs
        return self.write(f"{a} ? __builtin_clzll({a}) - {64 - self.width} : {self.width}", "u32")

    def op_popc(self):
        return self.write(f"__builtin_popcountll({self.inputs[0]})", "u32")
