"""Images from frames that arrive one at a time."""

from __future__ import annotations

import collections
import dataclasses
import sys
import threading
import weakref
from collections.abc import Callable, Iterable, Iterator
from typing import Any, Self

import numpy as np

from .arrays import FEWEST_FRAMES, Array
from .backends.base import is_on_gpu
from .errors import InputError, NoSignalError, SettingsError
from .pipeline.next_plane import CarriedState
from .result import Result
from .settings import Settings, whole_number

#: The number of a window's first frame, its frames, and for those on a GPU the event after which each is whole.
Window = tuple[int, tuple[Array, ...], tuple[Any, ...]]


def _copy(frame: Any) -> tuple[Array, Any]:
    if not is_on_gpu(frame):
        return np.array(frame), None
    cupy = sys.modules["cupy"]
    with (frame := cupy.asarray(frame) if not isinstance(frame, cupy.ndarray) else frame).device:
        return frame.copy(), cupy.cuda.get_current_stream().record()


def _stacked(frames: tuple[Array, ...], copied: tuple[Any, ...]) -> Array:
    """On the frames' own device. Another thread may have copied them on another stream, and will reuse their memory."""
    if copied[0] is None:
        return np.stack(frames)
    cupy = sys.modules["cupy"]
    with frames[0].device:
        stream = cupy.cuda.get_current_stream()
        for event in copied:
            stream.wait_event(event)
        stack = cupy.stack(frames)
        stream.synchronize()
    return stack


class Windows:
    """Cuts frames into windows. Each frame is copied once, because cameras use their buffers again."""

    def __init__(self, patterns_per_image: int, window_step: int | None, settings: Settings) -> None:
        self.length = whole_number("patterns per image", patterns_per_image, FEWEST_FRAMES)
        self.step = self.length if window_step is None else whole_number("the window step", window_step, 1)
        if self.step % self.length and (settings.known_patterns is not None or settings.lattice is not None):
            raise SettingsError("known patterns do not line up with a sliding window; leave out window_step")
        self._frames, self.count = collections.deque[Array](maxlen=self.length), 0
        self._copied = collections.deque[Any](maxlen=self.length)

    def add(self, frame: Any) -> Window | None:
        """The window that this frame completes, if any."""
        frame, copied = _copy(frame)
        if frame.ndim != 2 or (self._frames and frame.shape != self._frames[-1].shape):
            expected = self._frames[-1].shape if self._frames else "(y, x)"
            raise InputError(
                f"frame {self.count} (counting from 0) has shape {frame.shape}, not {expected}; "
                "give one frame at a time, and start another stream when the camera's region changes"
            )
        self._frames.append(frame)
        self._copied.append(copied)
        self.count += 1
        first = self.count - self.length
        return (first, tuple(self._frames), tuple(self._copied)) if first >= 0 and first % self.step == 0 else None


class Steady:
    """Reconstructs window after window with what was chosen and learnt before."""

    def __init__(self, reconstruct: Callable[[Array, CarriedState | None, int], tuple[Result, CarriedState]]) -> None:
        self._reconstruct = reconstruct
        self._carried: CarriedState | None = None

    def __call__(self, window: Window) -> Result:
        first, frames, copied = window
        result, self._carried = self._reconstruct(_stacked(frames, copied), self._carried, first % len(frames))
        where = f"in the window from frame {first} on"
        warnings = tuple(dataclasses.replace(each, message=f"{where}: {each.message}") for each in result.warnings)
        return dataclasses.replace(
            result, warnings=warnings, measurements={**result.measurements, "first_frame": first}
        )


def results(frames: Iterable[Any], windows: Windows, steady: Steady) -> Iterator[Result]:
    for frame in frames:
        if (window := windows.add(frame)) is not None:
            yield steady(window)
    if 0 < windows.count < windows.length:
        raise InputError(f"the stream ended after {windows.count} frames; an image needs {windows.length}")


class _ThreadWatch:
    """Python tells only `threading.excepthook` of a thread's death. This hook passes the news on to the one before."""

    def __init__(self) -> None:
        self._before, self.streams = threading.excepthook, weakref.WeakSet[LiveStream]()

    def __call__(self, news: threading.ExceptHookArgs) -> None:
        for stream in list(self.streams):
            if news.thread is stream._camera:
                stream.close(news.exc_value)
        self._before(news)

    @staticmethod
    def add(stream: LiveStream) -> None:
        if not isinstance(hook := threading.excepthook, _ThreadWatch):
            threading.excepthook = hook = _ThreadWatch()
        hook.streams.add(stream)


class LiveStream:
    """Push a camera's frames in on one thread, and iterate over the results on another. See `Reconstructor.live`.

    An error that ends the camera's thread, or its `with` block, is raised by the iteration after the last whole window.

    Attributes:
        skipped: the windows that were dropped, because a newer one was whole before their turn came.
        blank: those that held no modulated light, as while a shutter is closed.
    """

    def __init__(self, windows: Windows, steady: Steady) -> None:
        self._windows, self._steady = windows, steady
        self._waiting: Window | None = None
        self._closed, self._changed = False, threading.Condition()
        self.skipped = self.blank = 0
        self._camera: threading.Thread | None = None
        self._error: BaseException | None = None
        _ThreadWatch.add(self)

    def push(self, frame: Any) -> None:
        """Copies the frame, and never waits for a reconstruction. After `close` it does nothing."""
        with self._changed:
            self._camera = threading.current_thread()
            if not self._closed and (window := self._windows.add(frame)) is not None:
                self.skipped += self._waiting is not None
                self._waiting = window
                self._changed.notify()

    def close(self, error: BaseException | None = None) -> None:
        """No more frames will come. The iteration ends after the last whole window, and raises the `error`."""
        with self._changed:
            self._closed, self._error = True, self._error or error
            self._changed.notify_all()

    def __iter__(self) -> Iterator[Result]:
        while True:
            with self._changed:
                self._changed.wait_for(lambda: self._waiting is not None or self._closed)
                window, self._waiting = self._waiting, None
            if window is None:
                if self._error is not None:
                    raise self._error
                return
            try:
                result = self._steady(window)
            except NoSignalError:
                self.blank += 1
            else:
                yield result

    def __enter__(self) -> Self:
        return self

    def __exit__(self, _: object, error: BaseException | None, __: object) -> None:
        self.close(error if isinstance(error, Exception) else None)
