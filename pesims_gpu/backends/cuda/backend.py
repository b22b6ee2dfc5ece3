"""One GPU, with the FFT plans and buffers that a reconstruction holds on it."""

from __future__ import annotations

import gc
import importlib
import math
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from ...arrays import Array
from ...errors import BackendError
from ...planning.fit_tiles import FitGrids
from ...planning.grids import Grids
from ..base import Backend, Engine, FilterBank, Frames, is_on_gpu
from ..forward import Operator, Recording
from ..portable import NumpyBackend
from ..positive import PositiveStep
from .bands import CudaBands
from .chunks import Chunks
from .engine import CudaEngine
from .filter_bank import CudaFilterBank
from .forward import CudaOperator
from .kernels import Kernels
from .precision import FULL_PRECISION
from .uploads import Uploader

#: The codes with which the runtime, the driver, cuFFT and cuBLAS report a lack of memory.
_NO_MEMORY = {"CUDARuntimeError": 2, "CUDADriverError": 2, "CuFFTError": 2, "CUBLASError": 3}
#: The gaps between arrays in one block take less than this, as a factor on the estimated peak.
ROOM_FOR_GAPS = 1.3
#: In bytes. A plan may always have a work area of this size.
SMALL_AREA = 1 << 18


def lacks_memory(error: BaseException) -> bool:
    """By name, because importing a library's error would load that library."""
    code = getattr(error, "status", getattr(error, "result", None))
    return isinstance(error, MemoryError) or (code is not None and _NO_MEMORY.get(type(error).__name__) == code)


class CudaBackend(CudaBands):
    name = "cuda"

    def __init__(self, cupy: Any, device: int) -> None:
        super().__init__()
        self.xp, self.index, self._host = cupy, device, NumpyBackend()
        # A pool keeps the blocks that are freed, so only one of our own can be held to a limit.
        self._pool = cupy.cuda.MemoryPool()
        self._reserved = False
        self._callers_allocator = cupy.cuda.get_allocator()
        self._cufft = cupy.cuda.cufft  # unlike an import, the attribute finds a cuFFT that pip installed
        self._make_plan = importlib.import_module("cupyx.scipy.fft").get_fft_plan
        # CuPy's own plan cache has no limit in bytes, so the plans are held here instead.
        self._plans: dict[tuple[int, ...], Any] = {}
        runtime = cupy.cuda.runtime
        properties = runtime.getDeviceProperties(device)
        # CUDA need not number the cards as nvidia-smi does, but both show the bus.
        bus = f"{properties['pciDomainID']:04x}:{properties['pciBusID']:02x}:{properties['pciDeviceID']:02x}"
        self.device_name = f"GPU {device} ({properties['name'].decode()}, bus {bus})"
        #: Everything that could change a result, for the self-check's record.
        self.versions = {
            "card": properties["name"].decode(),
            "compute capability": f"{properties['major']}.{properties['minor']}",
            "driver": runtime.driverGetVersion(),
            "runtime": runtime.runtimeGetVersion(),
            "cufft": self._cufft.getVersion(),
            "cupy": cupy.__version__,
        }
        #: What bears on speed, for `pesims bench`.
        self.hardware = {
            "multiprocessors": properties["multiProcessorCount"],
            "l2_cache_bytes": properties["l2CacheSize"],
            "memory_bytes": properties["totalGlobalMem"],
            "memory_bus_bits": properties["memoryBusWidth"],
        }
        self.chunks = Chunks(self, properties["l2CacheSize"], self.versions, self._forget_plans)
        with self.active():
            self.kernels = Kernels(cupy)
            self._uploader = Uploader(cupy, importlib.import_module("cupyx").empty_pinned)

    def load_libraries(self) -> None:
        """CuPy loads cuFFT and cuBLAS on first use. A missing one should show now, not halfway through a stack."""
        with self.active():
            square = self.upload(np.ones((16, 16)))
            self.download(self.rfft2(square @ square))
        self.release()

    @property
    def host(self) -> Backend:
        return self._host

    @contextmanager
    def active(self) -> Iterator[None]:
        with FULL_PRECISION, self.xp.cuda.Device(self.index), self.xp.cuda.using_allocator(self._pool.malloc):
            yield

    def limit_memory(self, limit: int | None) -> None:
        self._pool.set_limit(limit or self.xp.get_default_memory_pool().get_limit())
        if limit and self._pool.total_bytes() > limit:
            self.release()

    def reserve(self, size: int) -> None:
        """One block for the pool to divide, so that this stack and the next need nothing more from the driver."""
        size, limit = int(ROOM_FOR_GAPS * size), self._pool.get_limit() or math.inf
        if not self._reserved and self._pool.total_bytes() + size < min(limit, self.xp.cuda.runtime.memGetInfo()[0]):
            self._pool.malloc(size)
        self._reserved = True

    def handed_over(self, images: Array) -> Array:
        with self.xp.cuda.using_allocator(self._callers_allocator):
            out = self.xp.empty(images.shape, np.float32)
        return self._gather_into(out, images)

    def send(self, frames: Frames, first: int, target: Array) -> None:
        self._uploader.fill(frames, first, target)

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
        callers = self.xp.get_default_memory_pool()
        # What the last stack left in the pool and in its plans is about to be used again.
        free = self.xp.cuda.runtime.memGetInfo()[0] + self._pool.total_bytes()
        return int(min(free, callers.get_limit() - callers.used_bytes()) if callers.get_limit() else free)

    def is_out_of_memory(self, error: BaseException) -> bool:
        return lacks_memory(error)

    def engine(self, grids: Grids) -> Engine:
        return CudaEngine(self, grids, self.kernels, self.transform, self.chunks)

    def filter_bank(self, grids: Grids, transfers: Array, preconditioner: Array) -> FilterBank:
        return CudaFilterBank(self, grids, transfers, preconditioner)

    def operator(self, grids: FitGrids, recording: Recording) -> Operator:
        return CudaOperator(self, grids, recording)

    def positive_step(self, step: PositiveStep) -> tuple[Array, Array, Array]:
        root, ahead, descent, curvature, boost, *numbers = vars(step).values()
        images = [self.contiguous(each) for each in (root, ahead, descent, curvature, boost)]
        ratio, out = self.xp.empty(root.shape, np.float32), self.xp.empty((3, *root.shape), np.float32)
        self.kernels.for_each_pixel("positive_ratio", root.size, 1, *images[1:4], root.shape[1], root.size, ratio)
        self.kernels.for_each_pixel(
            "positive_step", root.size, 1, *images, ratio, *numbers, root.shape[1], root.size, out
        )
        return out[0], out[1], out[2]

    def _plan(self, batch: Array, room: int) -> Any:
        """None if the batch must be halved, because its work area cannot be had or takes more than `room` bytes."""
        if batch.shape not in self._plans:
            try:
                plan = self._make_plan(batch, axes=(1, 2), value_type="C2C")
                is_greedy = (
                    len(batch) > 1 and plan.work_area is not None and plan.work_area.mem.size > max(room, SMALL_AREA)
                )
                self._plans[batch.shape] = None if is_greedy else plan
            except (MemoryError, self._cufft.CuFFTError) as error:
                if len(batch) == 1 or not lacks_memory(error):
                    raise
                self._plans[batch.shape] = None
        return self._plans[batch.shape]

    def transform(self, images: Array, inverse: bool = False, room: int = 0) -> Array:
        """The memory plan allows for a work area as large as the data, but cuFFT may ask for 8 times that."""
        batch = images if images.ndim == 3 else images.reshape(-1, *images.shape[-2:])
        room = room or int(1.1 * images.nbytes)
        try:
            if (plan := self._plan(batch, room)) is None:
                self.transform(batch[: len(batch) // 2], inverse, room)
                self.transform(batch[len(batch) // 2 :], inverse, room)
            else:
                plan.fft(batch, batch, self._cufft.CUFFT_INVERSE if inverse else self._cufft.CUFFT_FORWARD)
        except self._cufft.CuFFTError as error:
            if lacks_memory(error):
                raise
            raise BackendError(
                f"cuFFT failed on {self.device_name} ({error}, for {' x '.join(map(str, batch.shape))} samples); "
                "run `pesims doctor`, and meanwhile use --backend cpu"
            ) from error
        return images

    def description(self) -> dict[str, Any]:
        trials = [
            {"grid": grid, "seconds_per_pair": seconds, "chosen": self.chunks.chosen(grid)}
            for grid, seconds in self.chunks.trials.items()
        ]
        return {**self.versions, **self.hardware, "fista_chunks": trials, "pool_bytes": self._pool.total_bytes()}

    def _forget_plans(self) -> None:
        self.xp.cuda.get_current_stream().synchronize()  # cuFFT must not lose a plan that queued work still needs
        self._plans.clear()

    def release(self) -> None:
        with self.active():
            self._forget_plans()
            super().release()
            self._uploader.release()
            gc.collect(1)  # the frames of a traceback can hold arrays in cycles
            self._reserved = False
            self._pool.free_all_blocks()
            self.xp.get_default_memory_pool().free_all_blocks()
