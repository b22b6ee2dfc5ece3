"""What the stages may ask of a back end: arrays, FFTs, and the few operations that take the time."""

from __future__ import annotations

import functools
import time
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass
from typing import Any, Protocol, Self, TypeVar, cast

import numpy as np

from ..arrays import Array, Shape
from ..planning.fit_tiles import FitGrids
from ..planning.grids import Grids, Reassignment
from . import bands, warping
from .forward import Operator, Recording
from .images import ImageOperations
from .positive import PositiveStep, take_step
from .recurrence import Recurrence

Item = TypeVar("Item")
Outcome = TypeVar("Outcome")

#: The spectra of a batch of frames or patterns, two to a complex image, in an engine's own layout.
#: A slice gives a run of those pairs.
Spectra = Any
#: Takes frames of any type, their offset and a complex matrix, and gives what `bands.mix` states.
Mixer = Callable[[Array, float, np.ndarray], Array]
#: Enough for the channels of an ordinary acquisition.
MOST_KEPT = 8


def is_on_gpu(array: object) -> bool:
    return hasattr(array, "__cuda_array_interface__")


class Frames(Protocol):
    """A stack (frames, y, x) that can be read a run of frames at a time."""

    @property
    def shape(self) -> tuple[int, ...]: ...

    @property
    def dtype(self) -> Any: ...

    def __getitem__(self, frames: slice, /) -> Any: ...


def device_type(frames: Frames) -> np.dtype:
    """The frames' own type, as a GPU can hold it."""
    dtype: np.dtype = np.dtype(frames.dtype).newbyteorder("=")
    return dtype if dtype.itemsize <= 8 else np.dtype(np.float64)


@dataclass(frozen=True)
class Cutout:
    """How a tile is cut from a frame: weight * (frame[rows, columns] - mean).

    `rows` and `columns` are host arrays; `mean` and `weight` have the tile's shape: that of the camera's
    grid, or of the coarse one.
    """

    rows: np.ndarray
    columns: np.ndarray
    mean: Array
    weight: Array


@dataclass(frozen=True)
class PatternModel:
    """Part 1c, on the work grid: the detection OTF H, the soft-edge filter S, and the number of FISTA steps."""

    detection_otf: Array
    soft_edge: Array
    iterations: int


@dataclass(frozen=True)
class Chain:
    """A linear operator on spectra: the first filter, a product with the first image, the second filter, and so on.

    Filters are on the work grid, or None for the whole band. Each real image lies on any of the tile's grids.
    """

    filters: tuple[Array | None, ...]
    images: tuple[Array, ...]


#: Keeps the quotient in `FilterBank.descend` finite where an image is empty.
LEAST_ROOT = 1e-9


class FilterBank(ABC):
    """Complex filters with real transfer functions T_k, applied to one real image on the fine grid.

    Images are held in the bank's own layout, which suits any element-wise arithmetic. Several threads may use one
    bank at once.
    """

    def to_layout(self, image: Array) -> Array:
        return image

    def from_layout(self, image: Array) -> Array:
        return image

    @abstractmethod
    def energy(self, image: Array) -> Array:
        """sum_k |T_k image|^2."""

    @abstractmethod
    def descend(self, image: Array, weight: Array, pull: Array, steps: int) -> Array:
        """FISTA from `image`, over positive images and under the bank's preconditioner, on

        sum_r weight energy / 2 - pull sqrt(energy)
        """


class Engine(ABC):
    """The hot operations on tiles of one shape. The `prepare` methods change layouts, once."""

    def __init__(self, grids: Grids) -> None:
        self.grids = grids

    def prepare_cutout(self, cutout: Cutout) -> Any:
        return cutout

    def prepare_model(self, model: PatternModel) -> Any:
        return model

    def prepare_specimen(self, specimen: Array) -> Any:
        return specimen

    def prepare_guide(self, guide: Array) -> Any:
        return guide

    def prepare_filter(self, transfer: Array) -> Any:
        return transfer

    @abstractmethod
    def spectra(self, cutout: Any, frames: Array) -> Spectra:
        """Fourier coefficients, up to the cutoff, of a tile of each frame."""

    @abstractmethod
    def estimate_patterns(self, model: Any, specimen: Any, frames: Spectra) -> Spectra:
        """FISTA from zero on p <- S [p + O H (frame - H O p)]. The specimen O lies within [-1, 1]."""

    @abstractmethod
    def prepare_chain(self, chain: Chain) -> Any: ...

    @abstractmethod
    def through(self, chain: Any, spectra: Spectra, plus: Spectra | None = None) -> Spectra: ...

    @abstractmethod
    def solve(self, chain: Any, guide: Any, recurrence: Recurrence, spectra: Spectra) -> Spectra:
        """The recurrence's polynomial of M = 1 - guide (1 + chain), applied to guide spectra."""

    @abstractmethod
    def cross_power(self, first: Spectra, second: Spectra) -> Array:
        """Sum of conj(first) second over the packed images, on the work grid."""

    @abstractmethod
    def shifted_covariance(self, frames: Spectra, patterns: Spectra, reassignment: Reassignment) -> tuple[Array, Array]:
        """Sums over the batch of sum_s w(s) pattern(r - s) frame(r + s), and of pattern(r)^2, on the fine grid."""

    @abstractmethod
    def filtered_variance(self, frames: Spectra, transfer: Any) -> Array:
        """Sum over the batch of the squares of the filtered frames, on the fine grid."""

    @abstractmethod
    def power(self, spectra: Spectra) -> Array:
        """Sum of |coefficient|^2 over the packed images, for `power_on_work_grid`."""

    def power_on_work_grid(self, power: Array) -> Array:
        return power

    @abstractmethod
    def from_work_grid(self, spectrum: Array) -> Spectra:
        """One image's real coefficients on the work grid, as a batch."""

    def on_work_grid(self, spectra: Spectra) -> Array:
        """The coefficients as a complex array (pairs, y, x), in FFT order."""
        return spectra


class Backend(ImageOperations):
    """A device, with the plans, buffers and threads that a reconstruction holds on it until `close`."""

    name: str
    xp: Any
    real: type[np.floating] = np.float32
    threads: int = 1
    #: Where the work runs, in words.
    device_name: str = "CPU"
    #: Why this back end is the one in use.
    reason: str = "as requested"
    _engine: Engine | None = None
    _kind: object = None
    _kept: tuple[tuple[object, Any], ...] = ()

    @property
    def complex(self) -> np.dtype:
        return np.result_type(self.real, np.complex64)

    @property
    def host(self) -> Backend:
        """For arrays so small that launching work on them would take longer than doing it."""
        return self

    @property
    def free_threads(self) -> int:
        """How many threads work that starts here may use."""
        return 1

    def upload(self, array: Array) -> Array:
        """A host array on the device. Floating-point arrays take the working precision."""
        array = np.asarray(array)
        return self.xp.asarray(array.astype(self.real, copy=False) if array.dtype.kind == "f" else array)

    def constant(self, array: np.ndarray) -> Array:
        """Likewise, for one that is only read. A GPU keeps small ones, for when they come again."""
        return self.upload(array)

    def download(self, array: Array) -> np.ndarray:
        return np.asarray(array.get() if is_on_gpu(array) else array)

    def holds(self, array: object) -> bool:
        """Whether `array` lives on this back end's own GPU."""
        return False

    def blocks(self, frames: Frames, start: int, stop: int, size: int) -> Iterator[tuple[int, Array]]:
        """Frames on the device in their own type, `size` at a time, each block with the index of its first frame."""
        for first in range(start, stop, size):
            yield first, self.download(frames[first : min(first + size, stop)])

    def map(self, function: Callable[[Item], Outcome], items: Iterable[Item]) -> Iterator[Outcome]:
        """Outcomes in the order of the items, so that sums of them do not depend on the threads."""
        return map(function, items)

    def each(self, function: Callable[[Item], Outcome], items: Sequence[Item]) -> list[Outcome]:
        """Like `map`, where all outcomes may be held at once, so that no thread waits for a slow one."""
        return [function(item) for item in items]

    def mark(self) -> Any:
        """The moment at which all work queued so far ends."""
        return time.perf_counter()

    def seconds(self, start: Any, stop: Any) -> float:
        return float(stop - start)

    def free_device_memory(self) -> int | None:
        """Bytes that a GPU can still give, or None if the work uses the host's memory."""
        return None

    def limit_memory(self, limit: int | None) -> None:
        """For a device that would otherwise keep more than the plan asks for."""

    def reserve(self, size: int) -> None:
        """The stack at hand is expected to need so many bytes."""

    def description(self) -> dict[str, Any]:
        """What bears on this device's speed, and what has been learnt of it."""
        return {}

    def zeros(self, shape: tuple[int, ...]) -> Array:
        """Images in the working precision."""
        return self.xp.zeros(shape, self.real)

    def copy(self, images: Array) -> Array:
        return images.copy()

    def handed_over(self, images: Array) -> Array:
        """Contiguous, in memory that is the caller's from now on."""
        return images if images.flags.c_contiguous else self.as_real(images)

    def send(self, frames: Frames, first: int, target: Array) -> None:
        """Fill an array of the device with the frames from `first` on."""
        target[...] = frames[first : first + len(target)]

    def active(self) -> AbstractContextManager[object]:
        """The context in which this back end's arrays are made and used."""
        return nullcontext()

    def begin(self, kind: object) -> None:
        """Start on a stack. What the last one left is kept only if it was of the same `kind`."""
        if kind != self._kind:
            self.release()
        self._kind = kind

    def cached_engine(self, grids: Grids) -> Engine:
        if self._engine is None or self._engine.grids != grids:
            self._engine = self.engine(grids)
        return self._engine

    def is_out_of_memory(self, error: BaseException) -> bool:
        return isinstance(error, MemoryError)

    @abstractmethod
    def engine(self, grids: Grids) -> Engine: ...

    @abstractmethod
    def filter_bank(self, grids: Grids, transfers: Array, preconditioner: Array) -> FilterBank: ...

    @abstractmethod
    def operator(self, grids: FitGrids, recording: Recording) -> Operator: ...

    def banded(self, matrix: np.ndarray) -> Callable[[Array], Array]:
        """Gives matrix @ images, for a matrix whose rows each have one short run of entries."""
        return cast(Callable[[Array], Array], self.constant(matrix).__matmul__)

    def positive_step(self, step: PositiveStep) -> tuple[Array, Array, Array]:
        return take_step(self.xp, step)

    def mixer(self, carriers: bands.Carriers) -> Mixer:
        return functools.partial(bands.mix, self.real, carriers)

    def assemble(self, spectra: Array, tables: Array, places: np.ndarray, grid: Shape) -> Array:
        """The sum that `bands` states, as a half spectrum of `grid`.

        Args:
            spectra: halves, on a grid that holds the detection's band: C, one that is passed over, and each R and I.
            tables: complex, on that grid: `central` and `side`.
            places: (waves, 2) whole numbers of its coefficients.
        """
        return bands.assemble(spectra, tables, places, grid)

    def block_moments(self, images: Array, reference: Array | None = None) -> Array:
        """(4, images, y, x): each block's sum, sum of squares, sum of products with `reference`, and maximum."""
        return bands.block_moments(self.real, images, reference)

    def warped(self, coefficients: Array, flow: Array, times: np.ndarray) -> Array:
        """out[i](r) = image_i(r + times[i] flow(r)), for periodic images that are given by their spline's coefficients.

        Args:
            coefficients: of one image for all times, or of one for each: the image over `forward.reading_response`.
            flow: (2, y, x), in samples. No move may be as long as the image.
        """
        return warping.warped(coefficients, flow, times)

    def kept(self, key: object, make: Callable[[], Outcome]) -> Outcome:
        """Tables that serve stack after stack. Only those of the last few keys stay, until `release`."""
        found = [each for each in self._kept if each[0] is key] or [(key, make())]
        self._kept = (*[each for each in self._kept if each[0] is not key][1 - MOST_KEPT :], found[0])
        return cast(Outcome, found[0][1])

    def release(self) -> None:
        """Let go of all plans and buffers."""
        self._engine, self._kept = None, ()

    def close(self) -> None:
        self.release()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()
