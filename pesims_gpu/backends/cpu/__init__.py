"""The `cpu` back end: vector kernels that LLVM compiles for the processor at hand."""

from __future__ import annotations

from typing import Any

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
_MOMENT_RUN = 10_240


class CpuBackend(NumpyBackend):
    name = "cpu"

    def __init__(self, threads: int = 1, lanes: int | None = None) -> None:
        super().__init__(threads)
        self.kernels = compiler.load(lanes)

    def description(self) -> dict[str, Any]:
        return {"vector_floats": self.kernels.lanes}

    def engine(self, grids: Grids) -> Engine:
        return CpuEngine(self, grids, self.kernels)

    def filter_bank(self, grids: Grids, transfers: np.ndarray, preconditioner: np.ndarray) -> FilterBank:
        return CpuFilterBank(self, grids, transfers, preconditioner, self.kernels)

    def scan_operator(self, grids: ScanGrids) -> ScanOperator:
        return CpuScan(self, grids, self.kernels)

    def add_moments(self, frames: np.ndarray, sums: np.ndarray, peaks: np.ndarray) -> np.ndarray:
        if frames.dtype not in ELEMENTS or not frames.flags.c_contiguous:
            return np.asarray(super().add_moments(frames, sums, peaks))
        count, size = len(frames), frames[0].size
        whole = size - size % self.kernels.lanes
        kernel = self.kernels[f"moments_{ELEMENTS[frames.dtype]}"]
        source, first, second = frames.ctypes.data, sums.ctypes.data, peaks.ctypes.data
        starts = range(0, whole, _MOMENT_RUN)
        totals = np.empty((len(starts), count), np.float32)
        out, share = totals.ctypes.data, max(-(-len(starts) // (2 * self.threads)), 1)

        def run(task: int) -> None:
            for index, start in enumerate(starts[task : task + share], task):
                stop = min(start + _MOMENT_RUN, whole)
                kernel(source, count, size, start, stop, first, second, out + 4 * index * count)

        list(self.map(run, range(0, len(starts), share)))
        if whole == size:
            return np.asarray(totals.sum(0))
        rest = (
            frames.reshape(count, 1, size)[..., whole:],
            *(each.reshape(1, size)[:, whole:] for each in (sums, peaks)),
        )
        return np.asarray(totals.sum(0) + super().add_moments(*rest))
