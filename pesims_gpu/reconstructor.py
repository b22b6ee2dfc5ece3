"""The Python interface to the engine: from frames in memory to a `Result`."""

from __future__ import annotations

import threading
from typing import Any, Self

from .errors import SettingsError
from .executor import Executor
from .optics import Optics
from .result import Result
from .runtime.context import Progress
from .runtime.stack import checked
from .settings import Settings


class Reconstructor:
    """Reconstructs stack after stack, keeping its threads, FFT plans and buffers from one to the next.

    Close it, or use it in a `with` block. Each stack gives exactly what `reconstruct` would. Calls from several
    threads take turns.

    Args:
        optics: the microscope.
        settings: the keywords of `reconstruct`.
    """

    def __init__(self, optics: Optics, **settings: Any) -> None:
        if not isinstance(optics, Optics):
            raise SettingsError("the optics are missing; give Optics(na=..., wavelength_nm=..., pixel_size_nm=...)")
        self._optics, self._settings = optics, Settings.from_keywords(settings)
        self._executor, self._turn = Executor(), threading.RLock()

    def reconstruct(self, frames: Any, *, progress: Progress | None = None) -> Result:
        """One image from one stack. Stacks may differ in shape, though plans are kept only while they do not."""
        with self._turn:
            return self._executor.reconstruct(frames, self._optics, self._settings, progress)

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
        settings: any field of `Settings`, such as `offset`, `method`, `backend` or `regularizers`.

    Raises:
        PesimsError: if the frames or the settings cannot give an image; the message says what to do.
    """
    frames = checked(frames)
    with Reconstructor(optics, **settings) as reconstructor:
        return reconstructor.reconstruct(frames, progress=progress)
