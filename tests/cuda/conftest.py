import gc
import sys

import pytest

from pesims_gpu.backends.cuda import probe
from tests.cuda.emulation import host, runtime
from tests.cuda.emulation.device import GPU


@pytest.fixture
def gpu(monkeypatch):
    """The stand-in for CuPy is installed. This is its pretend GPU, already past the self-check."""
    if host.COMPILER is None:
        pytest.skip("emulating the CUDA kernels needs g++")
    for name, module in runtime.modules().items():
        monkeypatch.setitem(sys.modules, name, module)
    gc.collect()
    GPU.reset()
    from pesims_gpu import selfcheck

    with probe.open_cuda(0) as backend:
        selfcheck.require_agreement(backend)
    GPU.reset()
    return GPU


@pytest.fixture(params=["stand-in", pytest.param("real", marks=pytest.mark.gpu)])
def cupy(request):
    """One test body serves the stand-in and real hardware."""
    if request.param == "stand-in":
        request.getfixturevalue("gpu")
    elif not probe.gpu_is_present():
        pytest.skip("needs a GPU")
    return probe.import_cupy()
