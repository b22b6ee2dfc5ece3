"""The `cpu` back end: vector kernels that LLVM compiles for the processor at hand."""

from __future__ import annotations

import numpy as np

from ...planning.grids import Grids
from ..base import Engine, FilterBank
from ..portable import NumpyBackend
from ..scan import ScanGrids, ScanOperator
from . import compiler
from .engine import ELEMENTS, CpuEngine
from .filter_bank import CpuFilterBank
from .scan import CpuScan

#: Pixels whose sums and maxima stay in the cache while the frames stream past.
_MOMENT_RUN = 1 << 14


class CpuBackend(NumpyBackend):
    name = "cpu"

    def __init__(self, threads: int = 1, lanes: int | None = None) -> None:
        super().__init__(threads)
        self.kernels = compiler.load(lanes)

    def engine(self, grids: Grids) -> Engine:
        return CpuEngine(self, grids, self.kernels)

    def filter_bank(self, grids: Grids, transfers: np.ndarray, preconditioner: np.ndarray) -> FilterBank:
        return CpuFilterBank(self, grids, transfers, preconditioner, self.kernels)

    def scan_operator(self, grids: ScanGrids) -> ScanOperator:
        return CpuScan(self, grids, self.kernels)

    def moments(self, frames: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        if frames.dtype not in ELEMENTS or not frames.flags.c_contiguous:
            return super().moments(frames)
        count, size = len(frames), frames[0].size
        whole = size - size % self.kernels.lanes
        sums, peaks = np.zeros(size, np.float32), np.full(size, -np.inf, np.float32)
        kernel = self.kernels[f"moments_{ELEMENTS[frames.dtype]}"]
        source, first, second = frames.ctypes.data, sums.ctypes.data, peaks.ctypes.data

        def run(start: int) -> np.ndarray:
            totals = np.empty(count, np.float32)
            kernel(source, count, size, start, min(start + _MOMENT_RUN, whole), first, second, totals.ctypes.data)
            return totals

        rest = frames.reshape(count, size)[:, whole:].astype(np.float32)
        sums[whole:], peaks[whole:] = rest.sum(0), rest.max(0)
        totals = sum(self.map(run, range(0, whole, _MOMENT_RUN)), rest.sum(1))
        return sums.reshape(frames.shape[1:]), peaks.reshape(frames.shape[1:]), totals
