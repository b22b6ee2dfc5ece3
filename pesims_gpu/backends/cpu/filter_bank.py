"""The refinement's filter bank as calls of the compiled kernels. Images are [x / V][y][V]."""

from __future__ import annotations

import numpy as np

from ...planning.grids import Grids
from ..base import Backend, FilterBank
from .compiler import Kernels
from .layout import Band, Buffer, GridPlan, Scratch, in_strips

#: The filters are shared out in this many groups. It is fixed so that sums do not depend on the threads.
GROUPS = 2


class _Group:
    """Some of the filters, with the buffers to apply them."""

    def __init__(self, plan: GridPlan, transfers: np.ndarray, layout: tuple[int, int, int]) -> None:
        self.scratch, self.energy = Scratch(plan), Buffer(*layout)
        self.transfers = [plan.band.table(transfer) for transfer in transfers]
        self.filtered = Buffer(len(transfers), *layout[:2], 2, layout[2])
        self.band, self.total = Buffer(*plan.band.shape), Buffer(*plan.band.shape)


class CpuFilterBank(FilterBank):
    def __init__(
        self, backend: Backend, grids: Grids, transfers: np.ndarray, preconditioner: np.ndarray, kernels: Kernels
    ) -> None:
        self.backend, self.lanes, self.shape = backend, kernels.lanes, grids.fine
        self.forward, self.back = kernels["filter_forward"], kernels["filter_back"]
        band = Band(grids, self.lanes)
        self.plan = GridPlan(grids.fine, band)
        layout = (self.plan.padded_width // self.lanes, grids.fine[0], self.lanes)
        self.groups = [_Group(self.plan, transfers[i::GROUPS], layout) for i in range(GROUPS)]
        self.normalise = band.table(np.full(grids.fine, 1 / preconditioner.size, np.float32))
        self.preconditioner = band.table(preconditioner / preconditioner.size)
        self.spectrum, self.ones = Buffer(*band.shape), Buffer(*layout[:2], 2, self.lanes)
        self.ones.array[:, :, 0] = 1

    def to_layout(self, image: np.ndarray) -> np.ndarray:
        return in_strips(image, self.lanes).array

    def from_layout(self, image: np.ndarray) -> np.ndarray:
        return image.swapaxes(0, 1).reshape(self.shape[0], -1)[:, : self.shape[1]]

    def energy(self, image: np.ndarray) -> np.ndarray:
        image = np.ascontiguousarray(image, np.float32)
        grid = self.groups[0].scratch.address
        self.back(grid, self.spectrum.address, self.normalise.address, self.ones.address, image.ctypes.data)

        def apply(group: _Group) -> np.ndarray:
            group.energy.array.fill(0)
            for k, transfer in enumerate(group.transfers):
                outputs = group.filtered.item(k), group.energy.address
                self.forward(group.scratch.address, self.spectrum.address, transfer.address, *outputs)
            return group.energy.array

        first, *rest = self.backend.each(apply, self.groups)
        return sum(rest, first)

    def back_project(self, weight: np.ndarray) -> np.ndarray:
        weight = np.ascontiguousarray(weight, np.float32)

        def apply(group: _Group) -> _Group:
            for k, transfer in enumerate(group.transfers):
                inputs = transfer.address, group.filtered.item(k), weight.ctypes.data
                self.back(group.scratch.address, (group.band if k else group.total).address, *inputs)
                if k:
                    group.total.array += group.band.array
            return group

        first, *rest = self.backend.each(apply, self.groups)
        for group in rest:
            first.total.array += group.total.array
        outputs = first.filtered.address, first.energy.address
        self.forward(first.scratch.address, first.total.address, self.preconditioner.address, *outputs)
        return first.filtered.array[0, :, :, 0].copy()
