"""The pretend card: its settings and counts, and the parts of its libraries that are easier in NumPy."""

import collections
import ctypes
import hashlib
import importlib.util
import os
import re
import subprocess
import tempfile
import traceback
from pathlib import Path

import numpy as np
import scipy.fft

from . import patching, ptx

HERE = Path(__file__).parent
#: In the order of the enumerations in driver.c, and of CuPy's own type numbers.
COUNTS = ("launches", "waits", "uploads", "bytes up", "downloads", "bytes down", "allocations", "transforms", "plans")
REQUESTS = ("load_module", "find_kernel", "note_launch", "transform", "reduce", "count_values", "sort", "multiply")
DTYPES = ("i1", "u1", "i2", "u2", "i4", "u4", "i8", "u8", "f2", "f4", "f8", "c8", "c16", "?")
SETTINGS = {
    "devices": 0,
    "driver_version": 13000,
    "capability": 89,
    "cache_bytes": 0,
    "capacity": 24 << 30,
    "reported_capacity": 24 << 30,  # another process may take memory in between
    "device_error": 0,
    "failing_allocation": 0,
    "largest_plan": 1 << 40,  # in images
    "work_areas": 1,  # of a plan, over its data
    "failing_products": 0,
    "failing_plans": 0,  # cuFFT's code
    "skipping": 0,  # count the work, and do none
    "full_devices": 0,  # a bit for each
}
_KERNEL_FLAGS = ("-O1", "-w", "-mfma", "-mf16c", "-ffp-contract=off", "-fwrapv", "-fno-strict-aliasing")


def _compiled(source, *flags):
    """Builds are kept between runs, in a folder that is this user's alone."""
    folder = Path(tempfile.gettempdir(), f"pesims-nogpu-{os.getuid()}")
    folder.mkdir(0o700, exist_ok=True)
    assert folder.stat().st_uid == os.getuid(), f"{folder} belongs to someone else"
    digest = hashlib.sha256((source + (HERE / "device.h").read_text()).encode()).hexdigest()[:20]
    if not (library := folder / f"{digest}.so").exists():
        partial = f"{library}.{os.getpid()}"
        command = ["gcc", *flags, "-shared", "-fPIC", f"-I{HERE}", "-xc", "-", "-o", partial, "-lm"]
        subprocess.run(command, input=source, text=True, check=True)
        Path(partial).replace(library)
    return library


def _array(address, dtype, *shape):
    memory = (ctypes.c_char * (int(np.prod(shape)) * np.dtype(dtype).itemsize)).from_address(address)
    return np.frombuffer(memory, dtype).reshape(shape)


class Card:
    """The names in `SETTINGS`, and `in_use`, `peak` and `busy_ns`, are attributes that live in the driver."""

    def __init__(self):
        site = Path(importlib.util.find_spec("cupy").origin).parents[1]
        headers = f"-I{site}/nvidia/cu13/include", "-D__CUDACC_RTC__"
        library = _compiled((HERE / "driver.c").read_text(), "-O2", "-w", "-Wl,-soname,libcuda.so.1", *headers)
        vars(self)["_driver"] = driver = ctypes.CDLL(str(library), ctypes.RTLD_GLOBAL)
        os.environ.update(CUPY_COMPILE_WITH_PTX="1", CUPY_CACHE_DIR=str(library.with_name("cupy")))
        self._counts = (ctypes.c_long * len(COUNTS)).in_dll(driver, "counts")
        self._callback = ctypes.CFUNCTYPE(ctypes.c_long, ctypes.c_int, ctypes.POINTER(ctypes.c_long))(self._serve)
        ctypes.c_void_p.in_dll(driver, "python").value = ctypes.cast(self._callback, ctypes.c_void_p).value
        self.modules, self.kernels = [None], {}
        patching.redirect(site, driver)
        self.reset()

    def __getattr__(self, name):
        return ctypes.c_long.in_dll(self._driver, name).value

    def __setattr__(self, name, value):
        if name in (*SETTINGS, "peak"):
            ctypes.c_long.in_dll(self._driver, name).value = int(value)
        else:
            vars(self)[name] = value

    def reset(self, **settings):
        for name, value in (SETTINGS | settings).items():
            setattr(self, name, value)
        self._counts[:], self.peak = [0] * len(COUNTS), self.in_use
        self._in_use_before = self.in_use
        #: Each kernel's name and each transform's shape, in order.
        self.log = []
        #: The bytes that the libraries read and write, by their kind.
        self.traffic = collections.Counter()
        #: Takes the output of each transform, and may spoil it.
        self.corrupt = None

    @property
    def most_added(self):
        """The peak since `reset`, less what earlier tests had left."""
        return self.peak - self._in_use_before

    @property
    def counts(self):
        return collections.Counter(dict(zip(COUNTS, self._counts, strict=True)))

    def _serve(self, request, words):
        if REQUESTS[request] == "multiply":
            (m, n, k), size = words[3:6], words[11]
            self.traffic["products"] += size * (m * k + k * n + m * n)
        elif REQUESTS[request] == "reduce":
            self.traffic["reductions"] += words[2] * words[3] * np.dtype(DTYPES[words[5]]).itemsize
        if self.skipping and REQUESTS[request] in ("reduce", "count_values", "sort", "multiply"):
            return 0
        method = getattr(self, f"_{REQUESTS[request]}")
        try:
            return method(*words[: method.__code__.co_argcount - 1]) or 0
        except Exception:  # it cannot travel through C
            traceback.print_exc()
            return -1

    def _load_module(self, text):
        code = re.sub(r"//.*", "", ctypes.string_at(text).decode())
        self.modules.append(ctypes.CDLL(str(_compiled(ptx.translate(code), *_KERNEL_FLAGS))))
        return len(self.modules) - 1

    def _find_kernel(self, index, text):
        name, module = ctypes.string_at(text).decode(), self.modules[index]
        entry = ctypes.cast(module[f"kernel_{name}"], ctypes.c_void_p).value
        kernel = (ctypes.c_long * 2)(entry, ctypes.c_int.in_dll(module, f"cooperates_{name}").value)
        self.kernels[ctypes.addressof(kernel)] = name, kernel
        return ctypes.addressof(kernel)

    def _note_launch(self, kernel, threads):
        self.log.append(name := self.kernels[kernel][0])
        if name.startswith("cupy"):  # one thread to a sample, and its types are in its name
            sizes = [int(each) // 8 for each in re.findall(r"_(?:float|complex|u?int)(\d+)", name)]
            self.traffic["CuPy's kernels"] += threads * (sum(sizes) or 8)

    def _transform(self, source, target, direction, count, height, width):
        images, out = (_array(each, "c8", count, height, width) for each in (source, target))
        if not self.skipping:
            out[...] = scipy.fft.fft2(images) if direction == -1 else scipy.fft.ifft2(images, norm="forward")
        self.log.append(out.shape)
        self.traffic["transforms"] += 4 * out.nbytes  # two passes, each of which reads and writes
        if self.corrupt:
            self.corrupt(out)

    def _reduce(self, source, target, rows, length, operation, dtype):
        name = ("sum", "min", "max", "argmin", "argmax", "cumsum")[operation]
        result = getattr(_array(source, DTYPES[dtype], rows, length), name)(1)
        _array(target, "i4" if "arg" in name else DTYPES[dtype], *result.shape)[...] = result

    def _count_values(self, source, target, bins, length, dtype):
        _array(target, "i8", bins)[...] = np.bincount(_array(source, DTYPES[dtype], length), minlength=bins)

    def _sort(self, values, length, dtype):
        _array(values, DTYPES[dtype], length).sort()

    def _multiply(self, a, b, c, m, n, k, a_turned, b_turned, lda, ldb, ldc, size, in_tf32):
        """C = A B for column-major matrices."""
        dtype = {4: "f4", 8: "c8"}[size]

        def matrix(address, rows, columns, leading, turned):
            rows, columns = (columns, rows) if turned else (rows, columns)
            flat = _array(address, dtype, (columns - 1) * leading + rows)
            stored = np.lib.stride_tricks.as_strided(flat, (rows, columns), (size, size * leading))
            return stored.T if turned else stored

        factors = [matrix(a, m, k, lda, a_turned), matrix(b, k, n, ldb, b_turned)]
        if in_tf32:  # ten bits of mantissa
            factors = [((each.copy("C").view("u4") + 0x1000) & 0xFFFFE000).view(dtype) for each in factors]
        matrix(c, m, n, ldc, False)[...] = factors[0] @ factors[1]
