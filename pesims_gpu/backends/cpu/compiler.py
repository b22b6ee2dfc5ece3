"""Compile the kernels for this processor with LLVM, once, and load them from the cache afterwards."""

from __future__ import annotations

import ctypes
import functools
import hashlib
import json
import logging
import threading
from collections.abc import Callable
from pathlib import Path
from typing import Any

import llvmlite
import llvmlite.binding as llvm

from .. import bands, cache, forward
from ..images import Formula, Reduction
from . import formulas, kernels
from .ir import Module

log = logging.getLogger(__name__)

_ARGUMENT_TYPES: dict[str, Any] = {"i": ctypes.c_int64, "f": ctypes.c_float, "p": ctypes.c_void_p}
_LOADING = threading.Lock()


@functools.cache
def _host_features() -> str:
    try:
        return str(llvm.get_host_cpu_features().flatten())
    except RuntimeError:  # LLVM cannot list them on every platform
        return ""


@functools.cache
def host_lanes() -> int:
    """Floats in this processor's widest vector."""
    features = _host_features().split(",")
    return 16 if "+avx512f" in features else 8 if "+avx" in features else 4


def _compile(source: Module, machine: llvm.TargetMachine) -> bytes:
    """A line of JSON with the kernels' signatures, then their object code."""
    module = llvm.parse_assembly(str(source))
    module.triple, module.data_layout = machine.triple, str(machine.target_data)
    module.verify()
    tuning = llvm.create_pipeline_tuning_options(speed_level=2)
    tuning.loop_unrolling = tuning.loop_vectorization = tuning.slp_vectorization = False
    passes = llvm.create_pass_builder(machine, tuning)
    passes.getModulePassManager().run(module, passes)
    return json.dumps(source.signatures).encode() + b"\n" + bytes(machine.emit_object(module))


class Kernels:
    """Compiled kernels, by name. Calls release the GIL.

    `key` is all that decides what `write` writes, and is by default the source of this package.
    """

    def __init__(self, lanes: int, write: Callable[[int], Module] = kernels.write, key: str | None = None) -> None:
        self.lanes = lanes
        llvm.initialize_native_target()
        llvm.initialize_native_asmprinter()
        processor, features = llvm.get_host_cpu_name(), _host_features()
        target = llvm.Target.from_triple(llvm.get_process_triple())
        machine = target.create_target_machine(cpu=processor, features=features, opt=3, jit=True)

        digest = hashlib.sha256(f"{llvmlite.__version__} {machine.triple} {processor} {features} {lanes}".encode())
        digest.update((key or write.__qualname__).encode())
        for source in (
            ()
            if key
            else (*sorted(Path(__file__).parent.glob("*.py")), *(Path(str(each.__file__)) for each in (bands, forward)))
        ):
            digest.update(source.read_bytes())
        name = f"cpu-kernels-{digest.hexdigest()[:20]}"
        compiled = cache.read(name)
        if compiled is None:
            if key is None:
                log.info("Compiling the CPU kernels for this processor; this happens once.")
            compiled = _compile(write(lanes), machine)
            if key is None or cache.folder():  # one warning of a missing cache is enough
                cache.write(name, compiled)

        header, code = compiled.split(b"\n", 1)
        self._engine = llvm.create_mcjit_compiler(llvm.parse_assembly(""), machine)
        self._engine.add_object_file(llvm.ObjectFileRef.from_data(code))
        self._engine.finalize_object()
        self._functions = {
            kernel: ctypes.CFUNCTYPE(None, *(_ARGUMENT_TYPES[letter] for letter in signature))(
                self._engine.get_function_address(kernel)
            )
            for kernel, signature in json.loads(header).items()
        }

    def __getitem__(self, name: str) -> Callable[..., None]:
        return self._functions[name]


_kernels = functools.cache(Kernels)


def load(lanes: int | None = None) -> Kernels:
    with _LOADING:
        return _kernels(lanes or host_lanes())


_formulas: dict[object, tuple[Kernels, bool] | None] = {}


def load_formula(
    formula: Formula, kinds: tuple[formulas.Kind, ...], lanes: int, reduction: Reduction | None
) -> tuple[Kernels, bool] | None:
    """What `formulas.write` gives, compiled."""
    with _LOADING:
        if (key := (formula.__code__, kinds, lanes, reduction)) not in _formulas:
            written = formulas.write(formula, kinds, lanes, reduction)
            _formulas[key] = written and (Kernels(lanes, lambda _: written[0], str(written[0])), written[1])
        return _formulas[key]
