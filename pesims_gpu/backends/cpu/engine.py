"""The hot operations as calls of the compiled kernels, one pair of frames at a time.

A pair stays in the core's own caches for all of its FISTA steps. Spectra are `Buffer`s
of shape (pairs, *band.shape).
"""

from __future__ import annotations

import functools
import math
import threading
from dataclasses import dataclass
from typing import Any

import numpy as np

from ...planning.grids import Grids, Reassignment
from ..base import Backend, Chain, Cutout, Engine, PatternModel
from ..portable import PortableEngine
from ..recurrence import Recurrence, shortened
from .compiler import Kernels
from .layout import ELEMENTS, Band, Buffer, GridPlan, Planes, Scratch, address_of, in_strips, round_up
from .strip_fft import radices

#: The largest shift of pixel reassignment, in pixels of the fine grid. No vector is shorter.
HALO = 4


@dataclass(frozen=True)
class _Cutout:
    """Rows, columns, runs, mean and weight, as `frames_to_mixed` takes them."""

    arrays: tuple[np.ndarray, ...]
    addresses: tuple[int, ...]
    is_coarse: bool


@dataclass(frozen=True)
class _Model:
    transfer: Buffer
    transfer_squared: Buffer
    soft_edge: Buffer
    coefficients: np.ndarray
    steps: int


@dataclass(frozen=True)
class _Chain:
    """`grids` name the plan of each image."""

    grids: list[str]
    images: list[Buffer]
    filters: list[Buffer]


@functools.lru_cache(maxsize=8)
def _plans(grids: Grids, lanes: int) -> tuple[Band, GridPlan | None, GridPlan, GridPlan, Buffer, Buffer]:
    """The band, its transforms to the three grids, and tables that pass all of it and what the camera records."""
    band = Band(grids, lanes)
    # Periodic borders leave the camera's size as it is, and that may be a large prime.
    camera = GridPlan(grids.camera, band) if all(radices(n, lanes) for n in grids.camera) else None
    recorded = (2 * abs(band.y[:, None]) < grids.camera[0]) & (2 * abs(band.x) < grids.camera[1])
    tables = band.table(np.ones(grids.work)), in_strips((band.inside & recorded).T / np.prod(grids.camera), lanes)
    return band, camera, GridPlan(grids.work, band), GridPlan(grids.fine, band), *tables


@functools.lru_cache(maxsize=64)
def _in_vectors(packed: bytes, lanes: int) -> tuple[np.ndarray, np.ndarray]:
    """Columns, which a column of tiles shares, padded to whole vectors. And which of those are consecutive."""
    columns = np.frombuffer(packed, np.int64)
    columns = np.pad(columns, (0, round_up(len(columns), lanes) - len(columns)))
    return columns, (np.diff(columns.reshape(-1, lanes)) == 1).all(1).astype(np.int64)


class _Fresh(Buffer):
    """Spectra as a kernel makes them, with their power until that is taken."""

    __slots__ = ("power",)

    def __init__(self, pairs: int, band: Band) -> None:
        super().__init__(pairs, *band.shape, make=np.empty)
        self.power = Buffer(band.strips, band.width, band.lanes, make=np.empty)


class _Workspace(threading.local):
    """The buffers of whichever thread is asking."""

    def __init__(self, camera: GridPlan | None, work: GridPlan, fine: GridPlan) -> None:
        self.camera = None if camera is None else Scratch(camera)
        self.coarse: Scratch | None = None
        self.work, self.fine = Scratch(work), Scratch(fine)
        self.source, self.spare = Buffer(*work.band.shape), Buffer(*work.band.shape)
        self.frames, self.patterns = Planes(fine, HALO), Planes(fine, HALO)


class CpuEngine(Engine):
    def __init__(self, backend: Backend, grids: Grids, kernels: Kernels) -> None:
        super().__init__(grids)
        self.backend, self.kernels, self.lanes = backend, kernels, kernels.lanes
        self.band, self.camera, self.work, self.fine, self.everything, self.recorded = _plans(grids, self.lanes)
        self.size, self.local = math.prod(self.band.shape), _Workspace(self.camera, self.work, self.fine)
        #: The last window of shifts, with its arrays and their addresses.
        self._window: tuple[Reassignment, Any, list[int]] | None = None

    def prepare_cutout(self, cutout: Cutout) -> Cutout | _Cutout:
        if self.camera is None:
            return cutout
        columns = _in_vectors(cutout.columns.astype(np.int64).tobytes(), self.lanes)
        maps = in_strips(cutout.mean, self.lanes).array, in_strips(cutout.weight, self.lanes).array
        arrays = cutout.rows.astype(np.int64), *columns, *maps
        return _Cutout(arrays, tuple(map(address_of, arrays)), cutout.mean.shape != self.grids.camera)

    @functools.cached_property
    def _coarse(self) -> tuple[GridPlan, Buffer]:
        shape = self.grids.coarse
        return GridPlan(shape, self.band), self.band.table(np.full(self.grids.work, 1 / math.prod(shape)))

    def prepare_model(self, model: PatternModel) -> _Model:
        band, recurrence = self.band, shortened(model.iterations)
        squared = model.detection_otf.take(band.y, 0, mode="wrap") ** 2 * band.inside[:, :1]
        return _Model(
            band.table(model.detection_otf),
            in_strips(squared[:, self.work.x.frequencies].T, self.lanes),
            band.table(model.soft_edge),
            np.array([recurrence.leading, *np.ravel(recurrence.steps)], np.float32),
            len(recurrence.steps),
        )

    def prepare_specimen(self, specimen: np.ndarray) -> Buffer:
        return self.work.real_table(specimen / specimen.size)

    def prepare_filter(self, transfer: np.ndarray) -> Buffer:
        return self.band.table(transfer)

    def spectra(self, cutout: Cutout | _Cutout, frames: np.ndarray) -> Buffer:
        if isinstance(cutout, Cutout):
            return self.band.pack(PortableEngine(self.backend, self.grids).spectra(cutout, frames))
        if frames.dtype not in ELEMENTS or frames.strides[2] != frames.itemsize or not frames.flags.aligned:
            frames = np.ascontiguousarray(frames, np.float32)
        assert self.local.camera is not None
        grid, recorded, count = self.local.camera, self.recorded, len(frames)
        if cutout.is_coarse:
            plan, recorded = self._coarse
            grid = self.local.coarse = self.local.coarse or Scratch(plan)
        out = _Fresh((count + 1) // 2, self.band)
        source = address_of(frames), frames.strides[0] // frames.itemsize, count, frames.strides[1] // frames.itemsize
        kernel = self.kernels[f"batch_spectra_{ELEMENTS[frames.dtype]}"]
        kernel(grid.address, *source, *cutout.addresses, recorded.address, out.address, self.size, out.power.address)
        return out

    def estimate_patterns(self, model: _Model, specimen: Buffer, frames: Buffer) -> Buffer:
        local, out = self.local, _Fresh(len(frames.array), self.band)
        tables = model.transfer.address, model.transfer_squared.address, model.soft_edge.address
        inputs = local.work.address, frames.address, specimen.address, *tables
        steps = local.source.address, local.spare.address, address_of(model.coefficients), model.steps
        self.kernels["batch_patterns"](*inputs, *steps, out.address, self.size, len(out.array), out.power.address)
        return out

    def prepare_guide(self, guide: np.ndarray) -> Buffer:
        return self.band.table(guide)

    def prepare_chain(self, chain: Chain) -> _Chain:
        names = {self.grids.camera: "camera", self.grids.fine: "fine", self.grids.work: "work"}
        grids = [names[image.shape] for image in chain.images]
        made = {id(each): each for each in chain.images}
        tables = {key: getattr(self, names[each.shape]).real_table(each / each.size) for key, each in made.items()}
        filters = [self._unfiltered if each is None else self.band.pack(each[None]) for each in chain.filters]
        return _Chain(grids, [tables[id(each)] for each in chain.images], filters)

    @functools.cached_property
    def _unfiltered(self) -> Buffer:
        return self.band.pack(np.ones((1, *self.grids.work)))

    def _words(self, chain: _Chain) -> np.ndarray:
        """For this thread's buffers."""
        links = zip((getattr(self.local, name) for name in chain.grids), chain.images, chain.filters, strict=False)
        addresses = [each.address for link in links for each in link]
        return np.array([len(chain.grids), *addresses, chain.filters[-1].address], np.int64)

    def through(self, chain: _Chain, spectra: Buffer, plus: Buffer | None = None) -> Buffer:
        words, out = self._words(chain), Buffer(*spectra.array.shape, make=np.empty)
        self.kernels["batch_chain"](address_of(words), spectra.address, out.address, self.size, len(out.array))
        if plus is not None:
            out.array += plus.array
        return out

    def solve(self, chain: _Chain, guide: Buffer, recurrence: Recurrence, spectra: Buffer) -> Buffer:
        words, out, local = self._words(chain), Buffer(*spectra.array.shape, make=np.empty), self.local
        steps = np.array([(0, 0, recurrence.leading), *recurrence.steps], np.float32)
        bands = guide.address, spectra.address, out.address, local.source.address, local.spare.address
        self.kernels["batch_solve"](address_of(words), *bands, address_of(steps), len(steps), self.size, len(out.array))
        return out

    def cross_power(self, first: Buffer, second: Buffer) -> np.ndarray:
        products = np.einsum("pskav,pskbv->abskv", first.array, second.array)
        return self.band.unpack(products[0, 0] + products[1, 1] + 1j * (products[0, 1] - products[1, 0]))

    def _sums(self, frames: Buffer | None, patterns: Buffer, table: Buffer, reassignment: Reassignment) -> np.ndarray:
        local, (height, width) = self.local, self.grids.fine
        out = Buffer(2, height, self.fine.padded_width, make=np.empty)
        strides = local.frames.row_stride, local.frames.plane_stride
        if (held := self._window) is None or held[0] is not reassignment:
            arrays = reassignment.offsets @ (strides[0], 1), reassignment.weights.astype(np.float32)
            self._window = held = reassignment, arrays, [each.ctypes.data for each in arrays]
        window = *held[2], len(reassignment.weights) if frames else 0
        batch = frames.address if frames else 0, patterns.address, table.address, self.size, len(patterns.array), HALO
        images = local.frames.address, local.patterns.address, out.item(0), out.item(1)
        self.kernels["batch_covariance"](
            local.fine.address, *batch, *images, *window, height, self.fine.padded_width, *strides
        )
        return out.array[:, :, :width]

    def shifted_covariance(
        self, frames: Buffer, patterns: Buffer, reassignment: Reassignment
    ) -> tuple[np.ndarray, np.ndarray]:
        if reassignment.reach > HALO:
            raise ValueError(f"shifts reach {reassignment.reach} pixels, beyond the halo of {HALO}")
        covariance, variance = self._sums(frames, patterns, self.everything, reassignment)
        return covariance, variance

    def filtered_variance(self, frames: Buffer, transfer: Buffer) -> np.ndarray:
        return self._sums(None, frames, transfer, Reassignment.none())[1]

    def power(self, spectra: Buffer) -> np.ndarray:
        if isinstance(spectra, _Fresh) and hasattr(spectra, "power"):
            power = spectra.power.array
            del spectra.power  # the caller may add to it
            return power
        out = Buffer(self.band.strips, self.band.width, self.lanes, make=np.empty)
        self.kernels["batch_power"](spectra.address, self.size, len(spectra.array), out.address)
        return out.array

    def power_on_work_grid(self, power: np.ndarray) -> np.ndarray:
        return self.band.unpack(power)

    def from_work_grid(self, spectrum: np.ndarray) -> Buffer:
        return self.band.pack(spectrum[None])

    def on_work_grid(self, spectra: Buffer) -> np.ndarray:
        return self.band.unpack(spectra.array[..., 0, :] + 1j * spectra.array[..., 1, :])
