"""The `cpu` back end: vector kernels that LLVM compiles for the processor at hand."""

from __future__ import annotations

from typing import Any

import numpy as np

from ...planning.fit_tiles import FitGrids
from ...planning.grids import Grids
from ..base import Engine, FilterBank
from ..forward import Operator, Recording
from ..positive import PositiveStep
from . import compiler
from .bands import CpuBands
from .engine import CpuEngine
from .filter_bank import CpuFilterBank
from .forward import CpuOperator
from .layout import address_of


class CpuBackend(CpuBands):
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

    def operator(self, grids: FitGrids, recording: Recording) -> Operator:
        return CpuOperator(self, grids, recording, self.kernels)

    def positive_step(self, step: PositiveStep) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        *images, length, momentum, least, least_ahead, floor = vars(step).values()
        images, (height, width) = [np.ascontiguousarray(each, np.float32) for each in images], step.root.shape
        if (reach := 2 * width + 16) > step.root.size:  # two rows, and no less than a vector
            return super().positive_step(step)
        numbers = np.array([length, momentum, least, least_ahead, floor], np.float32)
        root, ahead, image = (np.empty((height, width), np.float32) for _ in range(3))
        scratch = np.empty((3, root.size + 2 * reach), np.float32)
        arrays = *images, root, ahead, image, scratch, numbers
        self.kernels["positive_step"](*map(address_of, arrays), reach, root.size, width)
        return root, ahead, image

    def warped(self, coefficients: np.ndarray, flow: np.ndarray, times: np.ndarray) -> np.ndarray:
        (height, width), flow, times = (
            flow.shape[1:],
            *(np.ascontiguousarray(each, np.float32) for each in (flow, times)),
        )
        rows, columns = (np.arange(-1, n + 2) % n for n in (height, width))
        padded = self.gather(coefficients.astype(np.float32, copy=False), rows, columns)
        out, stride = self.empty((len(times), height, width), np.float32), padded[0].size * (len(padded) > 1)
        arguments = address_of(padded), stride, address_of(flow), address_of(times), len(times), height, width
        self._share_out(self.kernels["warp"], (*arguments, address_of(out)), height, 8 * out.size)
        return out
