"""Finding out whether CUDA works here, and which part is missing if it does not."""

from __future__ import annotations

import importlib
import importlib.util
import os
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ...errors import BackendError
from .. import cache

if TYPE_CHECKING:
    from .backend import CudaBackend

INSTALL = "install the cuda12 extra, or cuda13 for a driver of CUDA 13 and a card from 2018 on (see docs/gpu.md)"
#: CUDA 13 compiles for no card before this compute capability, whatever the driver's version.
OLDEST_FOR_CUDA_13 = (7, 5)
#: In bytes. A card with less free memory than this is passed over if another has more.
ROOMY = 1 << 30
_NO_DEVICE = 100  # cudaErrorNoDevice


def _cause(error: BaseException) -> str:
    return next((line.strip() for line in str(error).splitlines() if any(map(str.isalpha, line))), type(error).__name__)


def import_cupy() -> Any:
    if "cupy" not in sys.modules:
        if importlib.util.find_spec("cupy") is None:
            raise BackendError(f"CuPy is not installed; for a GPU, {INSTALL}")
        # CuPy's own cache is in the home folder, which a container or a cluster may not let it write.
        homeless = not os.access(Path("~").expanduser() if "HOME" in os.environ else "", os.W_OK)
        if (homeless or {"PESIMS_CACHE_DIR", "PESIMS_CACHE_ROOT"} & set(os.environ)) and (home := cache.folder()):
            os.environ.setdefault("CUPY_CACHE_DIR", str(home / "cupy"))
    try:
        return importlib.import_module("cupy")
    except Exception as error:
        if sys.modules.get("cupy", ...) is None:
            raise BackendError(f"CuPy is not installed; for a GPU, {INSTALL}") from None
        raise BackendError(f"CuPy is installed but does not load ({_cause(error)}); {INSTALL}") from error


def device_count() -> int:
    runtime = import_cupy().cuda.runtime
    try:
        count = int(runtime.getDeviceCount())
    except runtime.CUDARuntimeError as error:
        if error.status == _NO_DEVICE:
            count = 0
        elif (driver := runtime.driverGetVersion()) == 0:
            raise BackendError(
                "no NVIDIA driver was found; install it, or in a container pass the GPU in (docker run --gpus all)"
            ) from error
        else:
            raise BackendError(
                f"the NVIDIA driver, for CUDA {driver // 1000}.{driver % 1000 // 10}, cannot run this CuPy "
                f"({_cause(error)}); update the driver or install the cuda12 extra"
            ) from error
    except (ImportError, OSError, RuntimeError) as error:
        raise BackendError(f"a CUDA library is missing ({_cause(error)}); {INSTALL}") from error
    if count == 0:
        raise BackendError("the NVIDIA driver sees no GPU; check nvidia-smi and CUDA_VISIBLE_DEVICES")
    return count


def gpu_is_present() -> bool:
    """Whether CuPy sees a GPU, so that failing to open it is a fault and not merely an absence."""
    try:
        return device_count() > 0
    except BackendError:
        return False


def _require_a_toolkit_for(cupy: Any, device: int) -> None:
    properties = cupy.cuda.runtime.getDeviceProperties(device)
    major, minor = properties["major"], properties["minor"]
    if (major, minor) < OLDEST_FOR_CUDA_13 and cupy.cuda.driver.get_build_version() >= 13000:
        raise BackendError(
            f"GPU {device} has compute capability {major}.{minor}, which CUDA 13 has dropped, whatever nvidia-smi "
            "shows; pip uninstall cupy-cuda13x, then install the cuda12 extra"
        )


def open_cuda(device: int | None) -> CudaBackend:
    """Without a `device`: CuPy's current one, or else the first of the others that opens and has room."""
    if device is not None:
        return _open(device)
    count, problems = device_count(), []
    runtime = import_cupy().cuda.runtime
    crowded: list[tuple[int, int]] = []
    for index in dict.fromkeys([runtime.getDevice(), *range(count)]):
        try:
            backend = _open(index)
        except BackendError as error:
            problems.append(error)
            continue
        with backend.active():
            free = backend.free_device_memory()
        if free >= ROOMY or count == 1:
            return backend
        backend.close()
        crowded.append((free, index))
    if not crowded:
        raise problems[0]
    return _open(max(crowded)[1])


def _open(device: int) -> CudaBackend:
    from .backend import CudaBackend, lacks_memory

    if device >= (count := device_count()):
        raise BackendError(f"there is no GPU {device}; this process sees {count}, numbered from 0")
    cupy = import_cupy()
    try:
        _require_a_toolkit_for(cupy, device)
        backend = CudaBackend(cupy, device)
        backend.load_libraries()
    except BackendError:
        raise
    except cupy.cuda.compiler.CompileException as error:
        raise BackendError(f"the CUDA kernels do not compile for GPU {device} ({_cause(error)}); {INSTALL}") from error
    except (MemoryError, ImportError, OSError, RuntimeError) as error:
        if lacks_memory(error):
            problem = f"GPU {device} has no memory to spare ({_cause(error)}); check nvidia-smi for other jobs on it"
        elif type(error).__name__ in ("CUDARuntimeError", "CUDADriverError", "CUBLASError"):
            problem = f"GPU {device} cannot be used ({_cause(error)}); check nvidia-smi for other jobs on it"
        else:
            problem = f"a CUDA library is missing ({_cause(error)}); {INSTALL}"
        raise BackendError(problem) from error
    return backend
