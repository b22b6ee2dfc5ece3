"""Loading and launching the kernels of `kernels/`.

CuPy checks nothing about a launch, so arguments are converted and checked here against
the declarations in the sources.
"""

from __future__ import annotations

import re
from pathlib import Path
from typing import Any

import numpy as np

_PACKAGE = Path(__file__).resolve().parents[2]
#: Inside the package in a wheel, and beside it in a checkout.
FOLDER = _PACKAGE / "kernels" if (_PACKAGE / "kernels").is_dir() else _PACKAGE.parent / "kernels"
OPTIONS = ("--std=c++17",)

BLOCK = 256
#: A thread of an element-wise kernel handles this many pairs, so that it reads its table entry once for them.
PAIRS_PER_THREAD = 4
MAX_GRID_YZ = 65535

_TYPES = {
    "int": np.int32,
    "long long": np.int64,
    "float": np.float32,
    "float2": np.complex64,
    "unsigned short": np.uint16,
}
_DECLARATION = re.compile(r'extern "C" __global__ void\s+(?:__launch_bounds__\(.*?\)\s+)?(\w+)\((.*?)\)', re.DOTALL)


def sources() -> dict[str, str]:
    """Each file's code, marked so that a compiler's errors name the file."""
    return {path.name: f'#line 1 "{path.name}"\n{path.read_text()}' for path in sorted(FOLDER.glob("*.cu"))}


def _parameter(text: str) -> tuple[np.dtype, bool, bool]:
    """Its type, whether it is an array, and whether that may be strided."""
    *words, name = (word for word in re.findall(r"\w+", text) if word not in ("const", "__restrict__"))
    return np.dtype(_TYPES[" ".join(words)]), "*" in text, name.startswith("view")


class Kernels:
    def __init__(self, cupy: Any) -> None:
        self._kernels: dict[str, tuple[Any, list[tuple[np.dtype, bool, bool]]]] = {}
        for code in sources().values():
            module = cupy.RawModule(code=code, options=OPTIONS)
            for name, parameters in _DECLARATION.findall(code):
                self._kernels[name] = module.get_function(name), [_parameter(each) for each in parameters.split(",")]

    def launch(self, name: str, grid: tuple[int, ...], block: tuple[int, ...], *arguments: Any) -> None:
        kernel, parameters = self._kernels[name]
        converted: list[Any] = []
        for argument, (dtype, is_array, strided) in zip(arguments, parameters, strict=True):
            if is_array and (argument.dtype != dtype or not (strided or argument.flags.c_contiguous)):
                raise TypeError(f"{name} needs a contiguous {dtype} array as argument {len(converted)}")
            converted.append(argument if is_array else dtype.type(argument))
        kernel(grid, block, tuple(converted))

    def for_each_pixel(self, name: str, size: int, pairs: int, *arguments: Any) -> None:
        grid = -(-size // BLOCK), min(-(-pairs // PAIRS_PER_THREAD), MAX_GRID_YZ)
        self.launch(name, grid, (BLOCK,), *arguments)
