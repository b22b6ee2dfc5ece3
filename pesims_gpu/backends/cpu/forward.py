"""The joint fit's operator as calls of the compiled kernels."""

from __future__ import annotations

import functools
import math
import operator
import threading
from collections.abc import Callable
from typing import Any

import numpy as np

from ...planning.fit_tiles import FitGrids
from ...planning.grids import Grids
from ..base import Backend
from ..forward import LABELS, Model, Operator, Recording, Sums, Weighing, by_pairs, reading_places, spline_taps
from .compiler import Kernels
from .forward_kernels import INTEGERS, POINTERS
from .layout import Band, Buffer, GridPlan, Scratch, address_of, from_strips, in_strips, round_up

#: The pairs are shared out in at most this many groups. It is fixed so that sums do not depend on the threads.
GROUPS = 4
#: A group is worth its own sums if it has this many samples of the fine grid to work through.
GROUP_SAMPLES = 300_000
#: Rows of zeros above and below a plane of light: the reach of the spline's adjoint. To each side it has one strip.
HALO = 3
#: Derivatives take turns among a model's shifts or drifts, and those nudged along y and along x.
VARIANTS = 3


def _total(sums: np.ndarray) -> np.ndarray:
    """Of the runs, in the first one's place."""
    return functools.reduce(operator.iadd, sums)


class _Workspace(threading.local):
    """The buffers of whichever thread is asking. They stay at hand in its core's caches."""

    def __init__(self, fine: GridPlan, data: GridPlan, plane: tuple[int, ...], origin: int) -> None:
        self._held = on_fine, on_data, band, planes = (
            Scratch(fine),
            Scratch(data),
            Buffer(*fine.band.shape),
            Buffer(3, *plane),
        )
        self.words = {"fine": on_fine.address, "data": on_data.address, "band": band.address}
        self.words |= {name: planes.item(i) + origin for name, i in (("light", 0), ("spare", 2))}


class CpuOperator(Operator):
    def __init__(self, backend: Backend, grids: FitGrids, recording: Recording, kernels: Kernels) -> None:
        self.backend, self.grids, self.kernels, self.lanes = backend, grids, kernels, kernels.lanes
        self.band = band = Band(Grids(grids.extent, grids.fine, grids.fine, grids.aperture / grids.unit), self.lanes)
        self.fine, self.data = GridPlan(grids.fine, band), GridPlan(grids.data, band)
        self.plane = self._strips((grids.fine[0] + 2 * HALO, grids.fine[1] + 2 * self.lanes))
        self.origin = 4 * (self.plane[1] + HALO) * self.lanes
        self.local = _Workspace(self.fine, self.data, self.plane, self.origin)
        scales = {"ones": 1, "to_band": math.prod(grids.fine), "from_data": math.prod(grids.data)}
        self.tables = {name: band.table(np.full(grids.fine, 1 / size)) for name, size in scales.items()}
        self._preparing = threading.Lock()
        self._prepared: dict[str, list[tuple[tuple[object, ...], Any]]] = {}
        # An odd last frame has an empty partner, and the last vector reaches a little further.
        self._gain, self._frames = recording.gain, Buffer(len(recording.frames) + 2, *grids.data)
        self._frames.array[:-2] = recording.frames
        self._labels, self._dark = (in_strips(each, self.lanes) for each in (recording.labels, recording.dark))
        self._dark.array[self._dark.array == 0] = 1  # the padding must not divide by zero

    def _strips(self, shape: tuple[int, ...]) -> tuple[int, int, int]:
        return -(-shape[1] // self.lanes), shape[0], self.lanes

    def frames(self, which: np.ndarray) -> np.ndarray:
        return np.asarray(self._frames.array[which])

    def load(self, first: int, images: np.ndarray) -> None:
        self._frames.array[first : first + len(images)] = images

    def _once(self, prepare: Callable[..., Any], *parts: object, keep: int = 1) -> Any:
        """Most of a model stays the same from call to call, and its arrays are never changed in place."""
        with self._preparing:
            held = self._prepared.setdefault(prepare.__name__, [])
            for sources, prepared in held:
                if all(a is b or (type(a) is int and a == b) for a, b in zip(sources, parts, strict=True)):
                    return prepared
            held[:] = [(parts, prepare(*parts)), *held][:keep]
            return held[0][1]

    def _specimen(self, specimen: np.ndarray) -> Buffer:
        return in_strips(specimen, self.lanes)

    def _background(self, background: np.ndarray | None) -> Buffer:
        return Buffer(*self._strips(self.grids.data)) if background is None else in_strips(background, self.lanes)

    def _transfer(self, transfer: np.ndarray) -> Buffer:
        return self.band.pack(transfer[None])

    def _pattern(self, pattern: np.ndarray) -> Buffer:
        """With room for the vectors that reach beyond the end of each row."""
        out = Buffer(*pattern.shape[:-1], round_up(pattern.shape[-1], self.lanes) + 2 * self.lanes)
        out.array[..., : pattern.shape[-1]] = pattern
        return out

    def _warp(self, warp: np.ndarray | None) -> Buffer:
        out = Buffer(0 if warp is None else 4, *self.plane)
        if warp is not None:
            out.array[:, 1:-1, HALO:-HALO] = in_strips(warp.reshape(4, *self.grids.fine), self.lanes).array
        return out

    def _ramps(self, drifts: np.ndarray) -> np.ndarray:
        drifts = by_pairs(drifts).mean(1)
        along = zip(drifts.T, (self.band.y, self.band.x), self.grids.extent, strict=True)
        down, across = (np.exp(-2j * np.pi / n * np.outer(d, k)).astype(np.complex64) for d, k, n in along)
        down = down.view(np.float32).reshape(len(drifts), -1, self.lanes, 2).swapaxes(2, 3)
        return np.concatenate([down.reshape(len(drifts), -1), across.view(np.float32)], 1)

    def _records(
        self, origin: np.ndarray | None, shifts: np.ndarray, gains: np.ndarray, scan: np.ndarray | None, *shape: int
    ) -> tuple[np.ndarray, np.ndarray]:
        """Each frame's first coefficient (y, x, frame), and its record."""
        places = (
            np.ones_like(shifts) if origin is None else reading_places(origin, shifts, (shape[0], shape[1]), self.grids)
        )
        first, taps = spline_taps(places)
        scan = np.zeros_like(shifts) if scan is None else scan
        taps[:, 1] *= gains[:, None]
        index = np.arange(len(gains))
        rest = np.stack([gains, index % LABELS + 1, np.ones(len(gains))], 1)
        records = np.concatenate([taps.reshape(-1, 8), taps[:, :, ::-1].reshape(-1, 8), rest, scan], 1)
        return by_pairs(np.c_[first, index]), by_pairs(records, 0).astype(np.float32)

    def _call(
        self, name: str, model: Model, runs: list[np.ndarray], own: list[tuple[dict[str, int], list[int]]]
    ) -> None:
        """Each run of pairs has its `own` further words and arguments."""
        pattern, ramps = self._once(self._pattern, model.pattern), self._once(self._ramps, model.drifts, keep=VARIANTS)
        placed = model.origin, model.shifts, model.gains, model.scan, *model.pattern.shape[-2:]
        first, records = self._once(self._records, *placed, keep=VARIANTS)
        (height, width), shared = pattern.array.shape[-2:], model.pattern.ndim == 2
        if first[..., :2].min() < 0 or not (shared or len(model.pattern) == len(model.gains)):
            raise ValueError("the pattern does not cover the frames")
        offsets = first @ np.array([width, 1, 0 if shared else height * width])
        arrays = {"ramps": ramps, "records": records, "offsets": offsets}
        words = {key: address_of(array) for key, array in arrays.items()}
        words |= {key: table.address for key, table in self.tables.items()}
        # Named, so that they outlive the call even if another thread prepares another model meanwhile.
        specimen, warp = self._once(self._specimen, model.specimen), self._once(self._warp, model.warp)
        transfer = self._once(self._transfer, model.transfer)
        background = self._once(self._background, model.background)
        words |= {
            "specimen": specimen.address,
            "transfer": transfer.address,
            "background": background.address,
            "warp": warp.address + self.origin,
            "pattern": pattern.address,
            "column": self.plane[1],
            "plane": math.prod(self.plane),
            "pattern_row": width,
            "ramp_size": ramps.shape[1],
            "warped": model.warp is not None,
            "one_pattern": shared,
            "read": model.origin is not None,
        }

        def one(index: int) -> None:
            (more, arguments), pairs = own[index], np.ascontiguousarray(runs[index], np.int64)
            named = words | self.local.words | more
            block = np.array([named.get(key, 0) for key in (*POINTERS, *INTEGERS)], np.int64)
            self.kernels[name](address_of(block), address_of(pairs), len(pairs), *arguments)

        self.backend.each(one, range(len(runs)))

    def _runs(self, which: np.ndarray) -> list[np.ndarray]:
        pairs = which[::2] // 2
        worthwhile = min(len(pairs) * math.prod(self.grids.fine) / GROUP_SAMPLES, len(pairs))
        return np.array_split(pairs, GROUPS if worthwhile >= 2 * GROUPS else 2 if len(pairs) > 1 else 1)

    def predict(self, model: Model, which: np.ndarray) -> np.ndarray:
        out, runs = np.empty((round_up(len(which), 2), *self.grids.data), np.float32), self._runs(which)
        starts = np.cumsum([0, *map(len, runs[:-1])])
        self._call("model_predict", model, runs, [({}, [out[2 * start :].ctypes.data]) for start in starts])
        return out[: len(which)]

    def project(self, model: Model, which: np.ndarray, weighing: Weighing) -> Sums:
        runs, shared, grids = self._runs(which), model.pattern.ndim == 2, self.grids
        shapes = {
            "specimen_sum": self._strips(grids.fine),
            "pattern_sum": self._once(self._pattern, model.pattern).array.shape if shared else (1, 1),
            "background_sum": self._strips(grids.data),
            "misfits": (2,),
        }
        sums = {name: Buffer(len(runs), *shape) for name, shape in shapes.items()}
        scalars = np.array([self._gain, weighing.data, weighing.signal, weighing.flat, weighing.held_out], np.float32)
        words = {"frames": self._frames.address, "labels": self._labels.address, "dark": self._dark.address}
        words["scalars"] = address_of(scalars)
        own = [words | {name: each.item(i) for name, each in sums.items()} for i in range(len(runs))]
        self._call("model_project", model, runs, [(each, []) for each in own])
        specimen, pattern, background, misfits = (each.array for each in sums.values())
        return Sums(
            from_strips(_total(specimen), grids.fine[1]),
            _total(pattern)[:, : model.pattern.shape[1]] if shared else None,
            None if model.background is None else from_strips(_total(background), grids.data[1]),
            misfits.sum(0),
        )
