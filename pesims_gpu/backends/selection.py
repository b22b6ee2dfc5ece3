"""Opening the back end that was asked for, or the best one present."""

from __future__ import annotations

import functools
import platform
from pathlib import Path

import numpy as np

from ..errors import BackendError, with_flags
from ..planning.host import usable_cores
from .base import Backend
from .portable import NumpyBackend


@functools.cache
def processor_name() -> str:
    try:
        lines = Path("/proc/cpuinfo").read_text().splitlines()
    except OSError:
        lines = []
    names = (line.split(":", 1)[1].strip() for line in lines if line.startswith("model name"))
    return next(names, platform.processor() or platform.machine())


def _open(name: str, device: int | None, threads: int, precision: str) -> Backend:
    backend: Backend
    if name == "cuda":
        from .cuda import open_cuda

        return open_cuda(device)
    if name == "numpy":
        backend = NumpyBackend(threads, np.dtype(precision).type)
    else:
        try:
            from .cpu import CpuBackend

            backend = CpuBackend(threads)
        except (ImportError, OSError, RuntimeError) as error:
            cause = str(error).strip().partition("\n")[0]
            raise BackendError(
                f"the CPU kernels cannot be built ({cause}); reinstall llvmlite or use --backend numpy"
            ) from error
    backend.device_name = processor_name()
    return backend


def open_backend(
    name: str, device: int | None = None, threads: int | None = None, precision: str = "float32"
) -> Backend:
    """Only "auto" falls back, and its `reason` then says why. Naming a device is asking for the GPU."""
    threads = threads or usable_cores()
    if name != "auto" or device is not None:
        return _open("cuda" if name == "auto" else name, device, threads, precision)
    reason, candidates = "a GPU is ready", ["cuda", "cpu", "numpy"]
    if precision == "float64":
        reason, candidates = "only it computes in float64", ["numpy"]
    while True:
        try:
            backend = _open(candidates.pop(0), device, threads, precision)
        except BackendError as error:
            reason = with_flags(error)
        else:
            backend.reason = reason
            return backend
