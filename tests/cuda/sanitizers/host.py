"""Compile CUDA sources for the host with `cuda_on_host.h`, and launch their kernels on NumPy arrays."""

import ctypes
import functools
import hashlib
import os
import re
import shutil
import subprocess
import tempfile
from pathlib import Path

import numpy as np

HEADER = Path(__file__).with_name("cuda_on_host.h")
COMPILER = shutil.which("g++")
SANITIZE = ["-fsanitize=address,undefined", "-fno-sanitize-recover=all", "-g"]
_BUILDS = tempfile.TemporaryDirectory(prefix="pesims-emulation-")


def declarations(code):
    """For each kernel, its parameters as (C type, whether it is a pointer)."""
    code = re.sub(r"__launch_bounds__\([^)]*\)|__restrict__|\bconst\b", "", code)
    return {
        name: [(" ".join(re.split(r"[\s*]+", each.strip())[:-1]), "*" in each) for each in parameters.split(",")]
        for name, parameters in re.findall(r"__global__\s+void\s+(\w+)\s*\(([^)]*)\)", code)
    }


@functools.cache
def build(code, sanitize=False):
    source = [HEADER.read_text(), code]
    for name, parameters in declarations(code).items():
        values = (
            f"({kind}*)a[{i}]" if pointer else f"*({kind}*)a[{i}]" for i, (kind, pointer) in enumerate(parameters)
        )
        source.append(
            f'extern "C" int run_{name}(const unsigned* shape, int reversed, void** a) {{ return emulation::launch('
            f"shape, reversed, {int('__syncthreads' in code)}, [=] {{ {name}({', '.join(values)}); }}); }}"
        )
    library = Path(_BUILDS.name) / f"{hashlib.sha256(code.encode()).hexdigest()[:16]}-{sanitize}.so"
    command = [COMPILER, "-std=c++17", "-O2", "-shared", "-fPIC", *SANITIZE * sanitize, "-xc++", "-", "-o", library]
    clean = {key: value for key, value in os.environ.items() if key != "LD_PRELOAD"}
    subprocess.run(command, input="\n".join(source), text=True, check=True, env=clean)
    return ctypes.CDLL(str(library))


def launch(code, name, grid, block, arguments, reverse=False, sanitize=False):
    """`arguments` are contiguous arrays and NumPy scalars of exactly the declared types."""
    held = [np.asarray(each) for each in arguments]
    pointers = (ctypes.c_void_p * len(held))(*(each.ctypes.data for each in held))
    shape = (ctypes.c_uint * 6)(*(*grid, 1, 1)[:3], *(*block, 1, 1)[:3])
    if getattr(build(code, sanitize), f"run_{name}")(shape, int(reverse), pointers):
        raise RuntimeError(f"{name}: some threads left while others waited at a barrier")


def sanitized_environment():
    """For a Python process that loads sanitized kernels."""
    libraries = [
        subprocess.run(
            [COMPILER, f"-print-file-name={name}"], capture_output=True, text=True, check=True
        ).stdout.strip()
        for name in ("libasan.so", "libstdc++.so")
    ]
    return os.environ | {"LD_PRELOAD": " ".join(libraries), "ASAN_OPTIONS": "detect_leaks=0"}
