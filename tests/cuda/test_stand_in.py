"""The stand-in is only worth something if it is as strict as CuPy, and shaped like it."""

import importlib
import inspect
import re

import numpy as np
import pytest

from pesims_gpu.backends.cuda import kernels
from tests.cuda.emulation import arrays, runtime
from tests.cuda.emulation.device import RaceError


def real_parameters(real):
    """Cython keeps a signature in the first line of the docstring."""
    try:
        return list(inspect.signature(real).parameters)
    except (TypeError, ValueError):
        written = re.match(r"[\w.]+\((.*)\)", (real.__doc__ or "").strip().splitlines()[0])
        words = (re.sub(r"=.*", "", part).split() for part in re.sub(r"\([^()]*\)", "", written[1]).split(","))
        return [part[-1].lstrip("*") for part in words if part and part != ["*"]]


def stand_in_callables():
    """Each callable with its path. Plans, pools and kernels are made by CuPy, so only their methods count."""
    for module_name, module in runtime.modules().items():
        for name, member in vars(module).items():
            if (inspect.isfunction(member) and name not in arrays.UFUNCS) or name in (
                "RawModule",
                "Device",
                "Event",
                "Stream",
                "CuFFTError",
            ):
                yield module_name, name, member
            if inspect.isclass(member):
                for method, function in vars(member).items():
                    if inspect.isfunction(function) and (not method.startswith("_") or method == "__call__"):
                        yield module_name, f"{name}.{method}", function


def test_the_stand_in_has_the_signatures_of_real_cupy():
    real_cupy = pytest.importorskip("cupy", reason="needs the test-cuda extra")
    assert real_cupy.cuda.cufft.getVersion() > 0  # the way in which the back end loads it
    differences, checked = [], 0
    for module_name, path, ours in stand_in_callables():
        real = importlib.import_module(module_name)
        for part in path.split("."):
            real = getattr(real, part)
        mine, theirs = (
            [p for p in names if p != "self"] for names in (inspect.signature(ours).parameters, real_parameters(real))
        )
        checked += 1
        if mine != theirs[: len(mine)]:
            differences.append((path, mine, theirs))
    assert not differences
    assert checked > 50
    for module_name, module in runtime.modules().items():
        for name, member in vars(module).items():
            if not name.startswith("_"):
                theirs = getattr(importlib.import_module(module_name), name, None) or importlib.import_module(
                    f"{module_name}.{name}"
                )
                assert not isinstance(member, int) or member == theirs
                assert not inspect.isclass(member) or all(
                    hasattr(theirs, each) for each in vars(member) if each[0] != "_"
                )
    assert all(isinstance(getattr(real_cupy, name), real_cupy.ufunc) for name in arrays.UFUNCS)
    assert issubclass(real_cupy.cuda.memory.OutOfMemoryError, MemoryError)


def test_arrays_of_the_two_libraries_do_not_mix(cupy):
    on_device, on_host = cupy.ones(3), np.ones(3)
    for mix in (
        lambda: on_device + on_host,
        lambda: on_host * on_device,
        lambda: np.asarray(on_device),
        lambda: cupy.sqrt(on_host),
    ):
        with pytest.raises(TypeError):
            mix()


def test_bad_launches_are_refused(gpu):
    kernel = runtime.RawModule(kernels.sources()["fista.cu"]).get_function("multiply")
    work, table, size, pairs = arrays.ones((2, 8), np.complex64), arrays.ones(8, np.float32), np.int32(8), np.int32(2)
    kernel((1, 1), (256,), (work, table, size, pairs))
    for grid, arguments in [
        ((1, 1), (work, table, 8, pairs)),
        ((1, 1), (work, arrays.ones(8), size, pairs)),
        ((1, 1), (work, arrays.ones(16, np.float32)[::2], size, pairs)),
        ((1, 1), (work, np.ones(8, np.float32), size, pairs)),
        ((1, 1), (work, table, size)),
        ((0, 1), (work, table, size, pairs)),
        ((1, 65536), (work, table, size, pairs)),
    ]:
        with pytest.raises((TypeError, ValueError)):
            kernel(grid, (256,), arguments)


def test_races_between_streams_are_refused(gpu):
    target, pinned, copies = arrays.empty(4, np.float32), runtime.empty_pinned(4, np.float32), runtime.Stream()
    with pytest.raises(RaceError, match="may still be using"):
        target.set(pinned, copies)
    copies.wait_event(runtime.COMPUTE.record())
    target.set(pinned, copies)
    with pytest.raises(RaceError, match="has not waited"):
        target.sum()
    with pytest.raises(RaceError, match="refilled"):
        target.set(pinned, copies)
