"""A PTX module as C: its declarations and functions. `instructions` translates the statements.

A kernel NAME becomes `kernel_NAME(void** arguments)`. `cooperates_NAME` says whether its threads wait for each other.
"""

import re

from .instructions import Instruction, bits, bytes_of, identifier, operands_of

SHARED_BYTES = 49152
_IGNORED = r"^\s*\.(version|target|address_size|file|loc|pragma|maxntid|minnctapersm|reqntid)\b.*"
_LINKAGE = r"\s*(?:\.(?:visible|weak|extern)\s+)?"
_VARIABLE = r"(?:\.align \d+\s+)?\.(\w+)\s+(?:\.ptr\s+(?:\.global\s+)?(?:\.align \d+\s+)?)?([\w$%]+)(?:\[(\d*)\])?"
_DECLARATION = re.compile(_LINKAGE + r"\.(global|const|shared|local|param|reg)\s*([^;]*);")
_FUNCTION = re.compile(
    _LINKAGE + r"\.(entry|func)\s*(?:\(([^)]*)\))?\s*([\w$]+)\s*(?:\(([^)]*)\))?\s*(?:\.noreturn\s*)?([{;])"
)
_STATEMENT = re.compile(r"\s*(?:([{};])|([\w$]+):(?!:)|(?:@(!?[%\w]+)\s+)?([\w.:]+)\s*([^;]*);)")


def _registers(text):
    for each in operands_of(text.split(None, 1)[1]):
        name, _, count = each.rstrip(">").partition("<")
        names = [f"{name}{index}" for index in range(int(count))] if count else [name]
        yield f"u64 {', '.join(map(identifier, names))};"


def _parameters(*lists):
    texts = (each for text in lists for each in (text or "").split(",") if each.strip())
    return [identifier(re.match(r"\s*\.param\s+" + _VARIABLE, each)[2]) for each in texts]


class _Module:
    def __init__(self, code):
        self.cooperates = int(bool(re.search(r"\b(bar|barrier|shfl|redux)\.", code)))
        self.shared_used = 0

    def declaration(self, space, text):
        if space == "reg":
            return "\n".join(_registers(text))
        kind, name, count = re.match(_VARIABLE, text).groups()
        name = identifier(name)
        if space == "shared":  # an array without a length is the launch's own, and lies after the others
            start = SHARED_BYTES if count == "" else self.shared_used
            self.shared_used += -(-bytes_of(kind) * int(count or 1) // 16) * 16
            assert self.shared_used <= SHARED_BYTES
            return f"#undef {name}\n#define {name} (thread.shared + {start})"
        values = ", ".join(map(bits, operands_of(text.partition("=")[2].strip("{} \n"))))
        storage, start = "static " * (space in ("global", "const")), f" = {{{values}}}" * bool(values)
        return f"{storage}{kind.replace('f', 'u')} {name}[{count or 1}] __attribute__((aligned(16))){start};"

    def function(self, kind, returned, name, taken, ending):
        """Parameters and returned values are passed by address, as PTX loads and stores them."""
        names = _parameters(returned, taken)
        if kind == "func":
            return f"static void {identifier(name)}({', '.join(f'void* {each}' for each in names)}) {ending}"
        unpacked = "".join(f"void* {each} = arguments[{index}];" for index, each in enumerate(names))
        return f"int cooperates_{name} = {self.cooperates}; void kernel_{name}(void** arguments) {{ {unpacked}"

    def statement(self, punctuation, label, condition, opcode, operands):
        if not opcode:
            return punctuation or f"{identifier(label)}:;"
        code = Instruction(opcode, operands_of(operands.replace("\n", " "))).translated()
        return f"if ({bits(condition)}) {{ {code} }}" if condition else code


def translate(code):
    code = re.sub(_IGNORED, "", code, flags=re.MULTILINE).rstrip()
    module, lines, position = _Module(code), ['#include "device.h"'], 0
    rules = (_DECLARATION, module.declaration), (_FUNCTION, module.function), (_STATEMENT, module.statement)
    while position < len(code):
        for pattern, write in rules:
            if found := pattern.match(code, position):
                lines.append(write(*found.groups()))
                position = found.end()
                break
        else:
            raise NotImplementedError(code[position : position + 200])
    return "\n".join(lines)
