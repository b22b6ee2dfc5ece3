"""The Python interface to the engine: from frames in memory to a `Result`."""

from __future__ import annotations

import os
import threading
from collections.abc import Iterable, Iterator
from typing import Any, Self

from .dataflow.context import Progress
from .dataflow.stack import Stacks, checked
from .errors import InputError, SettingsError
from .movie import sequence
from .movie.assembly import assembled
from .optics import Optics
from .optics.focus import Focus
from .pipeline.executor import Executor, on_their_gpu
from .pipeline.next_plane import CarriedState
from .result import Movie, Result, Volume
from .settings import Settings
from .streams import LiveStream, Steady, Windows, results
from .volume import assembly


def _require_optics(optics: object) -> None:
    if not isinstance(optics, Optics):
        raise SettingsError("the optics are missing; give Optics(na=..., wavelength_nm=..., pixel_size_nm=...)")


class Reconstructor:
    """Reconstructs stack after stack, keeping its threads, FFT plans and buffers from one to the next.

    Close it, or use it in a `with` block. Each stack gives exactly what `reconstruct` would. Calls from several
    threads take turns.

    Args:
        optics: the microscope.
        settings: the keywords of `reconstruct`.
    """

    def __init__(self, optics: Optics, **settings: Any) -> None:
        _require_optics(optics)
        self._optics, self._settings = optics, Settings.from_keywords(settings)
        self._executor, self._turn = Executor(), threading.RLock()

    def reconstruct(self, frames: Any, *, progress: Progress | None = None) -> Result:
        """One image from one stack. Stacks may differ in shape, though plans are kept only while they do not."""
        with self._turn:
            return self._executor.reconstruct(frames, self._optics, self._settings, progress)

    def _steady(self) -> Steady:
        def reconstruct(frames: Any, carried: CarriedState | None, phase: int) -> tuple[Result, CarriedState]:
            with self._turn:
                return self._executor.reconstruct_next(frames, self._optics, self._settings, carried, phase=phase)

        return Steady(reconstruct)

    def stream(
        self, frames: Iterable[Any], patterns_per_image: int, window_step: int | None = None
    ) -> Iterator[Result]:
        """An image from each window of frames, which are taken only as they are needed.

        The method, the regularizers and the optics are settled on the first window, so that the images compare.
        They are learnt again, with a warning, if a later window shows that they were wrong.
        `measurements["first_frame"]` says where each one starts. Frames after the last whole window give none.

        Args:
            frames: any iterable of (y, x) arrays.
            window_step: frames from one window's start to the next one's; by default `patterns_per_image`.
        """
        if isinstance(frames, str | os.PathLike) or not isinstance(frames, Iterable):
            raise InputError(
                f"the frames are a {type(frames).__name__}; give an iterable of frames, or use reconstruct_file"
            )
        windows = Windows(patterns_per_image, window_step, self._settings)
        return results(frames, windows, self._steady())

    def live(self, patterns_per_image: int, window_step: int | None = None) -> LiveStream:
        """Like `stream`, for a camera that cannot wait: it is pushed to, and skips whole windows when it is behind."""
        windows = Windows(patterns_per_image, window_step, self._settings)
        return LiveStream(windows, self._steady())

    def close(self) -> None:
        """Free the threads and the device's memory. Another stack would open them again."""
        with self._turn:
            self._executor.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()


def reconstruct(frames: Any, optics: Optics, *, progress: Progress | None = None, **settings: Any) -> Result:
    """Reconstruct one super-resolved image from frames taken under unknown patterns.

    Args:
        frames: (frames, y, x) camera counts of any real type: a NumPy, memory-mapped, Zarr, Dask or
            CuPy array. It is read in batches and never changed.
        optics: the microscope.
        progress: called with the fraction of the work that is done.
        settings: any field of `Settings`, such as `offset`, `method`, `backend` or `calibration`.

    Raises:
        PesimsError: if the frames or the settings cannot give an image; the message says what to do.
    """
    frames = checked(frames)
    with Reconstructor(optics, **settings) as reconstructor:
        return reconstructor.reconstruct(frames, progress=progress)


def reconstruct_volume(
    frames: Any,
    optics: Optics,
    *,
    z_step_nm: float | None = None,
    refractive_index: float | None = None,
    progress: Progress | None = None,
    **settings: Any,
) -> Volume:
    """Reconstruct a focal series as one volume, under any light that `method="auto"` fits.

    Args:
        frames: (z, frames, y, x) camera counts, or a list of stacks. They are read one plane at a time.
        z_step_nm: the distance between planes, in either direction. It is required, like the next.
        refractive_index: of the immersion: 1 for air, 1.33 for water, 1.52 for oil.
        settings: as for `reconstruct`.
    """
    _require_optics(optics)
    focus = Focus.stated(optics, z_step_nm, refractive_index)
    chosen = on_their_gpu(frames, Settings.from_keywords(settings | {"method": settings.get("method") or "auto"}))
    with Executor() as executor:
        return assembly.reconstruct_on(executor.backend(chosen), frames, focus, chosen, progress)[0]


def reconstruct_movie(
    frames: Any, optics: Optics, *, even_bleaching: bool = False, progress: Progress | None = None, **settings: Any
) -> Movie:
    """Reconstruct a time series together, under fringes or a scan, so that time points help each other.

    Args:
        frames: (time, frames, y, x) camera counts, or a list of stacks. Only a window of them is held.
        even_bleaching: whether to divide out the steady fading of the series.
        settings: as for `reconstruct`.
    """
    _require_optics(optics)
    shape = getattr(frames, "shape", None)
    if isinstance(frames, str | os.PathLike) or not hasattr(frames, "__getitem__") or (shape and len(shape) != 4):
        what = f"has shape {tuple(shape)}" if shape else f"is a {type(frames).__name__}"
        raise InputError(f"the series {what}; give (time, frames, y, x), or use reconstruct_file for a file")
    stacks = Stacks(frames)
    if shape is None and len({each.shape for each in map(checked, frames)}) > 1:
        raise InputError("the time points differ in their frames or their size; give the same for each")
    chosen = on_their_gpu(frames, Settings.from_keywords(settings | {"method": settings.get("method") or "auto"}))
    with Executor() as executor:
        results = sequence.time_points(executor, stacks, optics, chosen, even_bleaching, progress)
        return assembled(results, len(stacks), chosen.memory_limit is not None)
