"""Choosing a card, checking it, and saying what is wrong."""

import sys

import pytest

from pesims_gpu import BackendError, Regularizers
from pesims_gpu.backends.cuda import uploads
from pesims_gpu.backends.cuda.backend import CudaBackend
from tests.cuda.stacks import TINY, on
from tests.support import pesims, small_scene


@pytest.fixture
def unchecked(card, tmp_path, monkeypatch):
    monkeypatch.setenv("PESIMS_CACHE_DIR", str(tmp_path))
    return card


def test_the_chosen_device_does_the_work(card):
    card.devices = 2
    assert on("auto", TINY[:6], device=1, iterations=2).device.startswith("GPU 1")
    with pytest.raises(BackendError, match="no GPU 2"):
        on("cuda", device=2)


def test_a_mismatch_stops_all_work_and_only_a_pass_is_remembered(unchecked):
    def miscalculate(images):
        images[:, ::5] *= 1.01

    unchecked.corrupt = miscalculate
    for backend in ("cuda", "auto"):
        with pytest.raises(BackendError, match="failed its self-check"):
            on(backend)
    assert pesims("doctor", check=False).code == 1

    for driver, runs in ((13000, 3), (13000, 1), (13010, 3)):  # a new driver is checked anew
        unchecked.reset(devices=1, driver_version=driver)
        on("cuda", TINY[:6], iterations=2)
        assert min(unchecked.log.count("fista_start"), 3) == runs


def test_the_self_check_streams_float32_frames(unchecked, monkeypatch):
    really = uploads.Uploader.blocks
    monkeypatch.setattr(uploads.Uploader, "blocks", lambda *given: ((i, each[:, ::-1]) for i, each in really(*given)))
    with pytest.raises(BackendError, match="failed its self-check"):
        on("cuda")
    assert "cut_pairs_float32" in unchecked.log


@pytest.mark.parametrize(
    ("fault", "message"),
    [
        ("no cupy", r"CuPy is not installed.*cuda12"),
        ({"driver_version": 0, "device_error": 35}, "no NVIDIA driver"),
        ({"driver_version": 12020, "device_error": 35}, r"CUDA 12\.2.*update the driver"),
        ({"devices": 0}, "sees no GPU"),
        ({"capability": 61}, r"capability 6\.1.*cuda12 extra"),
        ({"capacity": 0}, "no memory to spare"),
        ({"largest_plan": 0}, "no memory to spare"),
        ({"failing_products": 9}, "no memory to spare"),
        ("full at loading", "no memory to spare"),
        ("no cufft", r"library is missing.*libcufft.*install the cuda12"),
    ],
    ids=str,
)
def test_cuda_never_falls_back_and_auto_says_why_it_did(card, monkeypatch, fault, message):
    def fail(_):
        if fault == "no cufft":
            raise ImportError("libcufft.so.12: cannot open shared object file")
        raise sys.modules["cupy"].cuda.driver.CUDADriverError(2)

    if fault == "no cupy":
        monkeypatch.setitem(sys.modules, "cupy", None)
    elif isinstance(fault, str):
        monkeypatch.setattr(CudaBackend, "load_libraries", fail)
    else:
        card.reset(**{"devices": 1, **fault})
    with pytest.raises(BackendError, match=message) as raised:
        on("cuda")
    result = on("auto", small_scene().frames, regularizers=Regularizers(xi=1e-3))
    assert (result.settings.backend, result.backend_reason) == ("cpu", str(raised.value))
