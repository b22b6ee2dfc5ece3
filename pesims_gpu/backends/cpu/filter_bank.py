"""The refinement's filter bank as calls of `filter_kernels`. Images are [x / V][y][V]."""

from __future__ import annotations

import threading

import numpy as np

from ...planning.grids import Grids
from ..base import Backend, FilterBank
from ..recurrence import momenta
from .compiler import Kernels
from .layout import Band, Buffer, GridPlan, address_of, from_strips, in_strips

#: Filtered samples in a task: enough to make Python's part of it small.
TASK = 1 << 16


class _Workspace(threading.local):
    """The buffers of whichever thread is asking. Those that help it share its mixed arrays, but not its strips."""

    def __init__(self, plan: GridPlan, grids: int, tasks: int) -> None:
        self.mixed, self.strips = Buffer(grids, *plan.mixed_shape), Buffer(tasks, grids, *plan.strip_shape)
        self.words = [np.array(list(map(plan.words, self.mixed.array, own))) for own in self.strips.array]


class CpuFilterBank(FilterBank):
    def __init__(
        self, backend: Backend, grids: Grids, transfers: np.ndarray, preconditioner: np.ndarray, kernels: Kernels
    ) -> None:
        self.backend, self.kernels, self.lanes, self.shape = backend, kernels, kernels.lanes, grids.fine
        band = Band(grids, self.lanes)
        self.plan, self.count = GridPlan(grids.fine, band), len(transfers)
        self.rows, self.columns = band.strips, self.plan.padded_width // self.lanes
        # A step applies each transfer twice, and transforms forth and back twice.
        self.transfers, self.preconditioner = band.table(transfers / preconditioner.size), band.table(preconditioner)
        self.most_tasks = max(min(transfers.size // TASK, backend.free_threads, self.rows), 1)
        self.local = _Workspace(self.plan, self.count + 1, self.most_tasks)

    def _pass(self, name: str, strips: int, *arguments: float) -> None:
        kernel, words = self.kernels[f"bank_{name}"], self.local.words
        tasks = min(self.most_tasks, self.backend.free_threads)

        def run(task: int) -> None:
            first, stop = strips * task // tasks, strips * (task + 1) // tasks
            kernel(address_of(words[task]), self.count, *arguments, first, stop)

        self.backend.each(run, range(tasks))

    def to_layout(self, image: np.ndarray) -> np.ndarray:
        return in_strips(image, self.lanes).array

    def from_layout(self, image: np.ndarray) -> np.ndarray:
        return from_strips(image, self.shape[1])

    def energy(self, image: np.ndarray) -> np.ndarray:
        image = np.array(image, np.float32, order="C")
        self._pass("load", self.columns, address_of(image))
        self._pass("spread", self.rows, self.transfers.address)
        self._pass("energy", self.columns, address_of(image))
        return image

    def descend(self, image: np.ndarray, weight: np.ndarray, pull: np.ndarray, steps: int) -> np.ndarray:
        image, ahead = (np.array(image, np.float32, order="C") for _ in range(2))
        weight, pull = (np.ascontiguousarray(each, np.float32) for each in (weight, pull))
        self._pass("load", self.columns, address_of(image))
        for momentum in momenta(steps):
            self._pass("spread", self.rows, self.transfers.address)
            self._pass("weigh", self.columns, address_of(weight), address_of(pull))
            self._pass("collect", self.rows, self.transfers.address, self.preconditioner.address)
            self._pass("update", self.columns, address_of(image), address_of(ahead), momentum)
        return image
