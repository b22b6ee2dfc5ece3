"""One GPU, with the FFT plans and buffers that a reconstruction holds on it."""

from __future__ import annotations

import gc
import importlib
import math
from collections.abc import Iterator
from contextlib import AbstractContextManager
from typing import Any

import numpy as np

from ...arrays import Array, Shape
from ...planning.grids import Grids
from ..base import Backend, Engine, FilterBank, Frames, is_on_gpu
from ..portable import PortableFilterBank
from ..portable_scan import PortableScan
from ..scan import ScanGrids, ScanOperator
from .engine import CudaEngine
from .kernels import Kernels
from .uploads import Uploader

_CUFFT_ALLOC_FAILED, _CUDA_OUT_OF_MEMORY = 2, 2


class CudaBackend(Backend):
    name = "cuda"

    def __init__(self, cupy: Any, device: int) -> None:
        self.xp, self.index = cupy, device
        self._cufft = cupy.cuda.cufft  # unlike an import, the attribute finds a cuFFT that pip installed
        self._make_plan = importlib.import_module("cupyx.scipy.fft").get_fft_plan
        # CuPy's own plan cache has no limit in bytes, so the plans are held here instead.
        self._plans: dict[tuple[int, ...], Any] = {}
        runtime = cupy.cuda.runtime
        properties = runtime.getDeviceProperties(device)
        self.device_name = f"GPU {device} ({properties['name'].decode()})"
        #: Everything that could change a result, for the self-check's record.
        self.versions = {
            "card": properties["name"].decode(),
            "compute capability": f"{properties['major']}.{properties['minor']}",
            "driver": runtime.driverGetVersion(),
            "runtime": runtime.runtimeGetVersion(),
            "cufft": self._cufft.getVersion(),
            "cupy": cupy.__version__,
        }
        with self.active():
            self.kernels = Kernels(cupy)
            self._uploader = Uploader(cupy, importlib.import_module("cupyx").empty_pinned)

    def load_libraries(self) -> None:
        """CuPy loads cuFFT and cuBLAS on first use. A missing one should show now, not halfway through a stack."""
        with self.active():
            square = self.xp.ones((16, 16), np.float32)
            self.download(self.rfft2(square @ square))
        self.release()

    def active(self) -> AbstractContextManager[object]:
        return self.xp.cuda.Device(self.index)

    def holds(self, array: object) -> bool:
        return isinstance(array, self.xp.ndarray) and array.device.id == self.index

    def blocks(self, frames: Frames, start: int, stop: int, size: int) -> Iterator[tuple[int, Array]]:
        if not is_on_gpu(frames):
            return self._uploader.blocks(frames, start, stop, size)
        return ((first, self.xp.asarray(frames[first : min(first + size, stop)])) for first in range(start, stop, size))

    def mark(self) -> Any:
        event = self.xp.cuda.Event()
        event.record()
        return event

    def seconds(self, start: Any, stop: Any) -> float:
        if not stop.done:
            stop.synchronize()
        return float(self.xp.cuda.get_elapsed_time(start, stop)) / 1000

    def free_device_memory(self) -> int:
        pool = self.xp.get_default_memory_pool()
        # What the plans of the last stack hold is about to be used again.
        free = (
            self.xp.cuda.runtime.memGetInfo()[0]
            + pool.free_bytes()
            + sum(8 * math.prod(shape) for shape in self._plans)
        )
        return int(min(free, pool.get_limit() - pool.used_bytes()) if pool.get_limit() else free)

    def is_out_of_memory(self, error: BaseException) -> bool:
        if isinstance(error, self._cufft.CuFFTError):
            return bool(error.result == _CUFFT_ALLOC_FAILED)
        if isinstance(error, self.xp.cuda.runtime.CUDARuntimeError):
            return bool(error.status == _CUDA_OUT_OF_MEMORY)
        return isinstance(error, MemoryError)

    def engine(self, grids: Grids) -> Engine:
        return CudaEngine(self, grids, self.kernels, self.transform)

    def filter_bank(self, grids: Grids, transfers: Array, preconditioner: Array) -> FilterBank:
        return PortableFilterBank(self, grids, transfers, preconditioner)

    def scan_operator(self, grids: ScanGrids) -> ScanOperator:
        return PortableScan(self, grids)

    def transform(self, images: Array, inverse: bool = False) -> Array:
        """The unnormalised transform of contiguous complex64 images, in place."""
        batch = images if images.ndim == 3 else images.reshape(-1, *images.shape[-2:])
        if (plan := self._plans.get(batch.shape)) is None:
            plan = self._plans[batch.shape] = self._make_plan(batch, axes=(1, 2), value_type="C2C")
        plan.fft(batch, batch, self._cufft.CUFFT_INVERSE if inverse else self._cufft.CUFFT_FORWARD)
        return images

    def fft2(self, images: Array, inverse: bool = False) -> Array:
        out = self.transform(self.xp.ascontiguousarray(images, np.complex64), inverse)
        if not inverse:
            out *= 1 / math.prod(out.shape[-2:])
        return out

    # Real transforms are of a few single images, and go through the complex plans: cuFFT's
    # own real inverse copies its input, and is undefined unless that is exactly Hermitian.

    def rfft2(self, images: Array) -> Array:
        spectra = self.transform(self.xp.ascontiguousarray(images, np.complex64))
        return spectra[..., : images.shape[-1] // 2 + 1] * (1 / math.prod(images.shape[-2:]))

    def irfft2(self, spectra: Array, shape: Shape) -> Array:
        # The real part of a one-sided spectrum's transform, with the mirrored columns counted twice.
        whole = self.xp.zeros((*spectra.shape[:-2], *shape), np.complex64)
        whole[..., : shape[1] // 2 + 1] = spectra
        doubled = whole[..., 1 : (shape[1] + 1) // 2]
        doubled *= 2
        return self.transform(whole, inverse=True).real.copy()

    def release(self) -> None:
        with self.active():
            # cuFFT must not lose a plan that queued work still needs.
            self.xp.cuda.get_current_stream().synchronize()
            super().release()
            self._plans.clear()
            self._uploader.release()
            gc.collect(1)  # the frames of a traceback can hold arrays in cycles
            self.xp.get_default_memory_pool().free_all_blocks()
