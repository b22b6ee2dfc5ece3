"""The `cpu` back end: vector kernels that LLVM compiles for the processor at hand."""

from __future__ import annotations

from typing import Any

import numpy as np

from ...planning.grids import Grids
from ...planning.pieces import PieceGrids
from ..base import Engine, FilterBank
from ..forward import Operator, Recording
from . import compiler
from .engine import CpuEngine
from .filter_bank import CpuFilterBank
from .forward import CpuOperator
from .images import CpuImages


class CpuBackend(CpuImages):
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

    def operator(self, grids: PieceGrids, recording: Recording) -> Operator:
        return CpuOperator(self, grids, recording, self.kernels)
