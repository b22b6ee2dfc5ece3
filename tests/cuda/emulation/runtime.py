"""The stand-in's kernels, FFT plans, streams and devices, and the modules that present them as CuPy."""

import time
import types

import numpy as np
import scipy.fft

from . import arrays, host
from .device import GPU, Memory, OutOfMemoryError

CUFFT_FORWARD, CUFFT_INVERSE = -1, 1


class CUDARuntimeError(RuntimeError):
    def __init__(self, status):
        super().__init__(f"CUDA runtime error {status}")
        self.status = status


class CuFFTError(RuntimeError):
    def __init__(self, result):
        super().__init__(f"cuFFT error {result}")
        self.result = result


class CompileException(Exception):
    pass


class RawKernel:
    def __init__(self, code, name):
        self._code, self._name, self._parameters = code, name, host.declarations(code)[name]

    def __call__(self, grid, block, args, **kwargs):
        """Refuses what CuPy would pass on, to be misread by the kernel."""
        if not all(type(n) is int and n >= 1 for n in (*grid, *block)):
            raise ValueError(f"{self._name}: grid {grid} and block {block} must be positive integers")
        if grid[0] >= 2**31 or max((*grid[1:], 1)) > 65535 or np.prod(block) > 1024:
            raise ValueError(f"{self._name}: grid {grid} or block {block} is too large")
        if not isinstance(args, tuple) or len(args) != len(self._parameters):
            raise TypeError(f"{self._name} takes a tuple of {len(self._parameters)} arguments")
        for index, (argument, (kind, pointer)) in enumerate(zip(args, self._parameters, strict=True)):
            expected = host.C_TYPES[kind]
            if not isinstance(argument, arrays.ndarray if pointer else expected) or argument.dtype != expected:
                raise TypeError(f"{self._name}: argument {index} is not a {kind}{'*' * pointer}")
            if pointer and not argument.flags.c_contiguous:
                raise TypeError(f"{self._name}: argument {index} is strided")
        GPU.note("launches", self._name)
        values = arrays.unwrap(args)
        host.launch(self._code, self._name, grid, block, values, reverse=GPU.counts["launches"] % 2)
        if GPU.corrupt:
            GPU.corrupt(self._name, values)


class RawModule:
    def __init__(self, code=None, *, path=None, options=()):
        self._code = code

    def get_function(self, name):
        return RawKernel(self._code, name)


class PlanNd:
    """Holds a work area as large as its data, which is what cuFFT needs at most for these lengths."""

    def __init__(self, shape):
        self._shape, self._work = shape, Memory(GPU, 8 * int(np.prod(shape)))
        GPU.note("plans", shape)

    def fft(self, a, out, direction):
        self._work.touch()
        for each in (a, out):  # cuFFT sees only pointers
            if each.shape != self._shape or each.dtype != np.complex64 or not each.flags.c_contiguous:
                raise ValueError(f"the plan is for contiguous complex64 {self._shape}, not {each.dtype} {each.shape}")
        GPU.note("transforms", a.shape)
        transform = {CUFFT_FORWARD: scipy.fft.fft2, CUFFT_INVERSE: scipy.fft.ifft2}[direction]
        arrays.unwrap(out)[...] = transform(
            arrays.unwrap(a), norm="backward" if direction == CUFFT_FORWARD else "forward"
        )


def get_fft_plan(a, shape=None, axes=None, value_type="C2C"):
    if (error := GPU.plan_error) is not None and (error := error(a.shape)) is not None:
        raise error
    if not a.flags.c_contiguous or a.ndim != 3 or axes != (1, 2) or value_type != "C2C" or a.size >= 2**31:
        raise ValueError("the stand-in plans batches of contiguous complex images, with 32-bit sizes")
    return PlanNd(a.shape)


class Event:
    def __init__(self, block=False, disable_timing=False, interprocess=False):
        self._stream = self._after = self._time = None

    done = property(lambda self: False)

    def record(self, stream=None):
        self._stream, self._time = stream or COMPUTE, time.perf_counter()
        self._after = GPU.tick() if self._stream is COMPUTE else self._stream.last

    def synchronize(self):
        GPU.note("waits" if self._stream is COMPUTE else "waits for a copy", "event")
        if self._stream is not COMPUTE:
            GPU.host_has_seen = max(GPU.host_has_seen, self._after)


class Stream:
    def __init__(self, null=False, non_blocking=False):
        self.has_seen = self.last = 0

    def record(self, event=None):
        event = event or Event()
        event.record(self)
        return event

    def wait_event(self, event):
        if self is COMPUTE:
            GPU.compute_has_seen = max(GPU.compute_has_seen, event._after)
        else:
            self.has_seen = max(self.has_seen, event._after)

    def synchronize(self):
        self.record().synchronize()


COMPUTE = Stream()


class Device:
    def __init__(self, device=None):
        self.id = GPU.current if device is None else device

    def __enter__(self):
        if self.id >= GPU.devices:
            raise CUDARuntimeError(101)
        self._before, GPU.current = GPU.current, self.id
        return self

    def __exit__(self, *args):
        GPU.current = self._before


class MemoryPool:
    def free_bytes(self):
        return 0

    def used_bytes(self):
        return GPU.in_use

    def get_limit(self):
        return 0

    def free_all_blocks(self, stream=None):
        GPU.note("pool emptied")


def empty_pinned(shape, dtype=float, order="C"):
    array = np.empty(shape, dtype)
    start = array.__array_interface__["data"][0]
    GPU.pinned = {
        at: entry for at, entry in GPU.pinned.items() if at + entry["size"] <= start or at >= start + array.nbytes
    }
    GPU.pinned[start] = {"size": array.nbytes, "copied": 0}
    return array


def get_elapsed_time(start_event, end_event):
    return 1000 * (end_event._time - start_event._time)


def get_current_stream(device_id=-1):
    return COMPUTE


def get_default_memory_pool():
    return MemoryPool()


def getDeviceCount():
    if GPU.device_error is not None:
        raise GPU.device_error
    return GPU.devices


def getDeviceProperties(device):
    return {"name": b"Emulated on the host", "major": 8, "minor": 6}


def memGetInfo():
    return GPU.reported_capacity - GPU.in_use, GPU.reported_capacity


def driverGetVersion():
    return GPU.driver


def runtimeGetVersion():
    return 13000


def getVersion():
    return 12000


def modules():
    """What to put in `sys.modules`."""
    contents = {
        "cupy": [*arrays.FUNCTIONS, arrays.ndarray, RawModule, RawKernel, get_default_memory_pool],
        "cupy.cuda": [Device, Event, Stream, MemoryPool, get_elapsed_time, get_current_stream],
        "cupy.cuda.compiler": [CompileException],
        "cupy.cuda.cufft": [CuFFTError, PlanNd, getVersion],
        "cupy.cuda.memory": [OutOfMemoryError],
        "cupy.cuda.runtime": [
            CUDARuntimeError,
            getDeviceCount,
            getDeviceProperties,
            memGetInfo,
            driverGetVersion,
            runtimeGetVersion,
        ],
        "cupyx": [empty_pinned],
        "cupyx.scipy": [],
        "cupyx.scipy.fft": [get_fft_plan],
    }
    made = {name: types.ModuleType(name) for name in contents}
    for name, members in contents.items():
        vars(made[name]).update({each.__name__: each for each in members})
        if "." in name:
            setattr(made[name.rpartition(".")[0]], name.rpartition(".")[2], made[name])
    vars(made["cupy"]).update(arrays.UFUNCS, __version__="stand-in")
    vars(made["cupy.cuda.cufft"]).update(CUFFT_FORWARD=CUFFT_FORWARD, CUFFT_INVERSE=CUFFT_INVERSE)
    return made
