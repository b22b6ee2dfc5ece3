import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from pesims_gpu.backends.cuda import kernels, open_cuda
from tests.cuda import kernel_cases
from tests.cuda.sanitizers import host
from tests.image_cases import check_operations


def whole(view):
    """All the memory that it spans, since a kernel is given its strides. The last may have an imaginary part."""
    if view.flags.c_contiguous:
        return view
    length = 2 + sum((n - 1) * stride for n, stride in zip(view.shape, view.strides, strict=True)) // view.itemsize
    return np.lib.stride_tricks.as_strided(view, (length,), (view.itemsize,))


@pytest.mark.parametrize("case", kernel_cases.CASES, ids=lambda case: case.__name__)
def test_kernel_matches_numpy(cupy, case):
    loaded = kernels.Kernels(cupy)

    def run(name, grid, block, *arguments):
        arguments = [whole(each) if isinstance(each, np.ndarray) else each for each in arguments]
        uploaded = {each.ctypes.data: cupy.asarray(each) for each in arguments if isinstance(each, np.ndarray)}
        on_device = [uploaded[each.ctypes.data] if isinstance(each, np.ndarray) else each for each in arguments]
        loaded.launch(name, grid, block, *on_device)
        for before, after in zip(arguments, on_device, strict=True):
            if isinstance(before, np.ndarray):
                before[...] = after.get().reshape(before.shape)

    case(run, np.random.default_rng(1))


@pytest.mark.parametrize("seed", range(8))
def test_image_operations_match_numpy(cupy, seed):
    rng = np.random.default_rng(seed)
    with open_cuda(0) as backend, backend.active():
        check_operations(backend, *rng.integers(2, 40, 2).tolist(), rng)


def sanitized(*replacement):
    if host.COMPILER is None:
        pytest.skip("the sanitizers need g++")
    command = [sys.executable, "-m", "tests.cuda.kernel_cases", *replacement]
    return subprocess.run(
        command, env=host.sanitized_environment(), cwd=Path(__file__).parents[2], capture_output=True, text=True
    )


@pytest.mark.long
def test_kernels_are_clean_under_the_sanitizers():
    run = sanitized()
    assert run.returncode == 0, run.stderr


@pytest.mark.long
@pytest.mark.parametrize(
    ("case", "old", "new", "verdict"),
    [
        ("regrid", "if (pixel >= size) return;", "if (pixel > size) return;", "heap-buffer-overflow"),
        (
            "covariance",
            "frame_tile[(TILE_Y + 2 * HALO) * PITCH]",
            "frame_tile[(TILE_Y + 2 * HALO) * PITCH - 1]",
            "runtime error",
        ),
        ("covariance", "__syncthreads();  // the tiles are whole", "", "Not equal to tolerance"),
        ("covariance", "__syncthreads();  // the tiles may be replaced", "", "Not equal to tolerance"),
    ],
    ids=["global overrun", "shared overrun", "no barrier after loading", "no barrier before reloading"],
)
def test_the_harness_catches_a_planted_fault(case, old, new, verdict):
    run = sanitized(case, old, new)
    assert run.returncode != 0
    assert verdict in run.stderr


@pytest.mark.long
@pytest.mark.parametrize("architecture", [75, 80, 86, 87, 89, 90, 100, 103, 110, 120])
def test_kernels_compile_with_nvrtc_and_spill_nothing(architecture):
    nvrtc = pytest.importorskip("cuda.bindings.nvrtc", reason="needs the test-cuda extra")
    if architecture not in nvrtc.nvrtcGetSupportedArchs()[1]:
        pytest.skip("this NVRTC is too old for that architecture")
    # Without its cache, NVRTC runs the assembler every time, and so reports on every kernel.
    flags = (*kernels.OPTIONS, f"--gpu-architecture=sm_{architecture}", "--ptxas-options=-v", "--no-cache")
    for name, code in kernels.sources().items():
        _, program = nvrtc.nvrtcCreateProgram(code.encode(), name.encode(), 0, [], [])
        (status,) = nvrtc.nvrtcCompileProgram(program, len(flags), [flag.encode() for flag in flags])
        log = b" " * nvrtc.nvrtcGetProgramLogSize(program)[1]
        nvrtc.nvrtcGetProgramLog(program, log)
        assert status == nvrtc.nvrtcResult.NVRTC_SUCCESS, log.decode()
        usage = re.findall(r"(\d+) bytes stack frame, (\d+) bytes spill stores, (\d+) bytes spill loads", log.decode())
        assert usage == [("0", "0", "0")] * len(host.declarations(code)), log.decode()
        assert b"warning" not in log
