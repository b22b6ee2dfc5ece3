"""The real CuPy wheel, run on a machine without a GPU.

`install` must come before CuPy is imported. It changes only this process's memory:

- `driver.c` is loaded under the name of the CUDA driver, and its cuFFT and cuBLAS functions shadow the real ones.
- The CUDA runtime, CUB and Thrust are linked statically into CuPy's modules, so `patching` redirects them.
- Every kernel, CuPy's own too, is compiled by the real NVRTC to PTX. `ptx` turns that into C, and gcc compiles it.

So argument passing, types, strides, launch limits, the memory pool and the generated code are all real. Work is done
at once and in order, so this shows no races between streams and no speeds. It depends on the symbols of one wheel.
"""

import ctypes
import importlib.metadata
import platform
import shutil
import sys

WHEEL, VERSION = "cupy-cuda13x", "14.2.0"


def obstacle():
    """Why it cannot be installed here, or None."""
    if (sys.platform, platform.machine()) != ("linux", "x86_64") or not (shutil.which("gcc") and shutil.which("nm")):
        return "needs a GPU, or gcc and binutils on x86-64 Linux"
    try:
        ctypes.CDLL("libcuda.so.1")
    except OSError:
        versions = [each.version for each in importlib.metadata.distributions(name=WHEEL)]
        return None if versions == [VERSION] else f"needs a GPU, or {WHEEL} {VERSION} from the test-cuda extra"
    return "a real CUDA driver is installed"


def install():
    """Returns the `Card`, which has no device until one is plugged in."""
    from .card import Card

    assert "cupy" not in sys.modules, "CuPy has already looked for a driver"
    return Card()
