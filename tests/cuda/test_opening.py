"""Choosing a card, checking it, and saying what is wrong."""

import contextlib
import sys

import pytest

from pesims_gpu import BackendError, Reconstructor, Regularizers, Settings, streams
from pesims_gpu.backends.cuda import probe, uploads
from pesims_gpu.backends.cuda.backend import CudaBackend
from pesims_gpu.backends.cuda.kernels import Kernels
from pesims_gpu.backends.cuda.precision import FULL_PRECISION
from tests.cuda.stacks import TINY, on
from tests.support import OPTICS, pesims, small_scene


@pytest.fixture
def unchecked(card, tmp_path, monkeypatch):
    monkeypatch.setenv("PESIMS_CACHE_DIR", str(tmp_path))
    return card


def test_the_chosen_device_does_the_work(card):
    card.devices = 2
    assert on("auto", TINY[:6], device=1, iterations=2).device.startswith("GPU 1")
    with pytest.raises(BackendError, match="no GPU 2"):
        on("cuda", device=2)


def test_the_current_device_is_taken_unless_it_is_full_and_is_named_by_its_bus(card):
    card.devices = 2
    with probe.import_cupy().cuda.Device(1):
        assert on("cuda", TINY[:6], iterations=2).device == "GPU 1 (Emulated on the host, bus 0000:42:00)"
    card.full_devices = 1
    assert on("auto", TINY[:6], iterations=2).device.startswith("GPU 1")


def test_a_stream_leaves_frames_on_their_own_device(card):
    card.devices, cupy = 2, probe.import_cupy()
    with cupy.cuda.Device(1):
        frames = cupy.asarray(TINY[:6])
    with Reconstructor(OPTICS, offset=100, iterations=2) as reconstructor:
        (result,) = reconstructor.stream(frames, 6)
    assert result.image.device.id == 1


def test_a_frame_is_not_read_before_the_stream_that_copied_it_is_done(cupy, monkeypatch):
    class Reader:
        def __init__(self):
            self.awaited = []
            self.wait_event, self.synchronize = self.awaited.append, lambda: None

    windows, reader = streams.Windows(4, None, Settings()), Reader()
    with cupy.cuda.Stream():
        *_, (_, frames, events) = (windows.add(frame) for frame in cupy.asarray(TINY[:4]))
    monkeypatch.setattr(cupy.cuda, "get_current_stream", lambda: reader)
    streams._stacked(frames, events)
    assert [type(each) for each in reader.awaited] == [cupy.cuda.Event] * 4


def test_full_precision_lasts_until_the_last_thread_ends_and_the_callers_setting_returns(cupy):
    from cupy._core import _routines_linalg as linalg

    before = linalg.get_compute_type("f")
    linalg.set_compute_type("f", linalg.COMPUTE_TYPE_TF32)
    try:
        first, second = contextlib.ExitStack(), contextlib.ExitStack()
        for each in (first, second):
            each.enter_context(FULL_PRECISION)
        first.close()
        assert linalg.get_compute_type("f") == linalg.COMPUTE_TYPE_DEFAULT
        second.close()
        assert linalg.get_compute_type("f") == linalg.COMPUTE_TYPE_TF32
    finally:
        linalg.set_compute_type("f", before)


@pytest.mark.parametrize("opened", [False, True])
def test_an_error_of_cufft_is_named_as_such(card, opened):
    with Reconstructor(OPTICS, offset=100, backend="cuda", iterations=2) as reconstructor:
        if opened:
            reconstructor.reconstruct(TINY[:4, :20])
        card.failing_plans = 5
        with pytest.raises(BackendError, match=r"cuFFT failed on GPU 0.*CUFFT_INTERNAL_ERROR"):
            reconstructor.reconstruct(TINY[:6])


@pytest.mark.parametrize("kernel", ["compare_frames", "positive_step", "solve_update"])
def test_the_self_check_covers_the_fit(unchecked, monkeypatch, kernel):
    really = Kernels.launch

    def launch(self, name, grid, block, *arguments):
        really(self, name, grid, block, *arguments)
        if name == kernel:
            arguments[0 if kernel != "positive_step" else -1][...] *= 1.02

    monkeypatch.setattr(Kernels, "launch", launch)
    with pytest.raises(BackendError, match="failed its self-check"):
        on("cuda")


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
