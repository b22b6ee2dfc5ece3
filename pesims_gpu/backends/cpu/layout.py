"""Host-side twins of the layouts in `plane_fft`: aligned buffers, tables and grid descriptions."""

from __future__ import annotations

import ctypes
import math
from collections.abc import Callable

import numpy as np

from ...arrays import Shape
from ...planning.grids import Grids
from .strip_fft import Axis, by_magnitude

CACHE_LINE = 64
#: The types of sample that the kernels read, by LLVM's names for them.
ELEMENTS = {np.dtype(np.uint16): "i16", np.dtype(np.float32): "float"}


def address_of(array: np.ndarray) -> int:
    """`array.ctypes.data` in a tenth of the time. NumPy's binary interface has it first after the object's header."""
    return ctypes.c_size_t.from_address(id(array) + object.__basicsize__).value


class Buffer:
    """Floats that start on a cache line, with their address at hand for the kernels."""

    __slots__ = ("address", "array")

    def __init__(self, *shape: int, make: Callable[..., np.ndarray] = np.zeros) -> None:
        raw = make((math.prod(shape) + CACHE_LINE // 4,), np.float32)
        start = address_of(raw)
        skip = -start % CACHE_LINE
        self.array: np.ndarray = np.ndarray(shape, np.float32, raw, skip)
        self.address = start + skip

    def __getitem__(self, run: slice) -> Buffer:
        """A view of a run along the first axis."""
        view = Buffer.__new__(Buffer)
        view.array, view.address = self.array[run], self.item(run.start)
        return view

    def item(self, index: int) -> int:
        """The address of `array[index]`."""
        return int(self.address + index * self.array.strides[0])


def round_up(n: int, multiple: int) -> int:
    return -(-n // multiple) * multiple


def _as_vectors(floats: np.ndarray, lanes: int) -> np.ndarray:
    """Each vector as one element, which NumPy copies three times as fast."""
    return floats.view(f"V{4 * lanes}")


def in_strips(images: np.ndarray, lanes: int) -> Buffer:
    """Images [y][x] as [x / V][y][V], padded with zeros."""
    *leading, height, width = images.shape
    if images.dtype != np.float32 or images.strides[-1] != 4:
        images = np.ascontiguousarray(images, np.float32)
    full, rest = divmod(width, lanes)
    out = Buffer(*leading, full + bool(rest), height, lanes, make=np.empty)
    if full:
        vectors = _as_vectors(images[..., : full * lanes], lanes)
        _as_vectors(out.array, lanes)[..., :full, :, 0] = vectors.swapaxes(-1, -2)
    if rest:
        out.array[..., full, :, :] = 0
        out.array[..., full, :, :rest] = images[..., full * lanes :]
    return out


def from_strips(images: np.ndarray, width: int) -> np.ndarray:
    vectors = _as_vectors(images, images.shape[-1])[..., 0]
    return np.ascontiguousarray(vectors.swapaxes(-1, -2)).view(np.float32)[..., :width]


class Band:
    """The frequencies below a tile's cutoff, and how they map to the work grid."""

    def __init__(self, grids: Grids, lanes: int) -> None:
        self.lanes, self.work = lanes, grids.work
        height, self.width = (2 * math.ceil(grids.cutoff * n) - 1 for n in grids.camera)
        self.height = round_up(height, lanes)
        self.strips = self.height // lanes
        self.shape = (self.strips, self.width, 2, lanes)
        self.y, self.x = by_magnitude(self.height), by_magnitude(self.width)
        self.inside = np.hypot(self.y[:, None] / grids.camera[0], self.x / grids.camera[1]) < grids.cutoff
        self.live = self.inside[::lanes].sum(1, dtype=np.int64)

    def take(self, array: np.ndarray) -> np.ndarray:
        """From the work grid to [..., ky, kx]."""
        return array.take(self.y, -2, mode="wrap").take(self.x, -1, mode="wrap") * self.inside

    def table(self, transfer: np.ndarray) -> Buffer:
        return in_strips(self.take(transfer).swapaxes(-1, -2), self.lanes)

    def pack(self, spectra: np.ndarray) -> Buffer:
        out = Buffer(len(spectra), *self.shape)
        entries = self.take(spectra).reshape(len(spectra), self.strips, self.lanes, self.width).swapaxes(2, 3)
        out.array[..., 0, :], out.array[..., 1, :] = entries.real, entries.imag
        return out

    def unpack(self, entries: np.ndarray) -> np.ndarray:
        """From [..., ky / V, kx, V] to the work grid."""
        rows = entries.swapaxes(-1, -2).reshape(*entries.shape[:-3], self.height, self.width) * self.inside
        out = np.zeros((*entries.shape[:-3], *self.work), entries.dtype)
        real = self.inside[:, 0]
        out[..., self.y[real, None], self.x] = rows[..., real, :]
        return out


class GridPlan:
    """The transforms between a band and one grid."""

    def __init__(self, shape: Shape, band: Band) -> None:
        self.shape, self.band = shape, band
        self.y, self.x = Axis(shape[0], band.height, band.lanes), Axis(shape[1], band.width, band.lanes)
        self.padded_width = round_up(shape[1], band.lanes)
        self.live = np.minimum(band.live, shape[1])
        self.mixed_shape = band.strips, self.padded_width, 2, band.lanes
        self.strip_shape = shape[0] + 1, 2, band.lanes

    def words(self, mixed: np.ndarray, strip: np.ndarray) -> np.ndarray:
        """The kernels' description of this grid. The buffers must live as long as it is used."""
        y, x, live, *buffers = map(address_of, (self.y.words, self.x.words, self.live, mixed, strip))
        return np.array([y, x, self.band.strips, self.band.width, live, self.padded_width, *buffers], np.int64)

    def real_table(self, image: np.ndarray) -> Buffer:
        """An image for `modulate`. Both of its transforms run forwards, which reverses y."""
        return in_strips(image[-self.y.frequencies], self.band.lanes)


class Scratch:
    """One thread's buffers for a `GridPlan`. `address` is the kernels' description of the grid."""

    def __init__(self, plan: GridPlan) -> None:
        self._buffers = Buffer(*plan.mixed_shape).array, Buffer(*plan.strip_shape).array
        self._words = plan.words(*self._buffers)
        self.address = address_of(self._words)


class Planes:
    """A pair of images with a periodic halo of one vector to each side, and `halo` rows."""

    def __init__(self, plan: GridPlan, halo: int) -> None:
        lanes = plan.band.lanes
        self.row_stride = plan.padded_width + 2 * lanes
        self._buffer = Buffer(2, plan.shape[0] + 2 * halo, self.row_stride)
        self.plane_stride = self._buffer.array[0].size
        self.address = self._buffer.address + 4 * (halo * self.row_stride + lanes)
