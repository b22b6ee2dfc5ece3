"""Redirecting functions that are linked statically into one of CuPy's extension modules."""

import ctypes
import mmap
import re
import struct
import subprocess

_CUB = {"reduce": "cub_reduce", "segmented_reduce": "cub_segmented", "scan": "cub_scan", "histogram_even": "cub_count"}


def _runtime(symbol):
    return "host_" + symbol.removesuffix("_v2")


def _cub(symbol):
    if found := re.match(r"_Z\d+cub_device_(\w+?)Pv", symbol):
        return "cub_workspace" if "workspace" in found[1] else _CUB.get(found[1])


def _thrust(symbol):
    return "thrust_sort" if symbol.startswith("_Z11thrust_sort") else None


#: Each module, with the name in `driver.c` that stands in for one of its symbols.
MODULES = {"cupy_backends/cuda/api/runtime": _runtime, "cupy/cuda/cub": _cub, "cupy/cuda/thrust": _thrust}


def _overwrite_with_jump(address, target):
    writable = mmap.PROT_READ | mmap.PROT_WRITE | mmap.PROT_EXEC
    if ctypes.CDLL(None).mprotect(ctypes.c_long(address & -mmap.PAGESIZE), 2 * mmap.PAGESIZE, writable):
        raise OSError("this system does not let code be patched")
    code = b"\x49\xbb" + struct.pack("<Q", target) + b"\x41\xff\xe3"  # mov r11, target; jmp r11
    ctypes.memmove(address, code, len(code))


def redirect(site, driver):
    for module, stand_in in MODULES.items():
        path = str(next(site.glob(f"{module}.*.so")))
        base = ctypes.c_long.from_address(ctypes.CDLL(path)._handle).value  # a link map starts with the load address
        table = subprocess.run(["nm", path], capture_output=True, text=True, check=True).stdout
        for offset, symbol in re.findall(r"^(\w+) [tT] (\w+)$", table, re.MULTILINE):
            if (name := stand_in(symbol)) and hasattr(driver, name):
                _overwrite_with_jump(base + int(offset, 16), ctypes.cast(driver[name], ctypes.c_void_p).value)
