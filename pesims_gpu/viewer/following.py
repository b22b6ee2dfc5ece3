"""A layer that shows the latest image of a stream or of a watched folder."""

from __future__ import annotations

import contextlib
import threading
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from napari.utils import notifications
from qtpy.QtCore import QCoreApplication, QObject, Signal

from ..arrays import on_host
from ..batch.items import Batch
from ..batch.local import LocalRunner
from ..batch.outcome import Failure, Outcome
from ..batch.watch import Watch
from ..io import open_dataset
from ..result import Result, warning_text
from ..series import request
from ..streams import LiveStream
from .layers import KEY, contrast_of

#: How long an acquisition must be still before it is shown. It is done again if it then goes on.
SETTLE_S = 2.0


@dataclass(frozen=True)
class News:
    text: str
    warnings: tuple[str, ...] = ()
    image: np.ndarray | None = None
    pixel_size_nm: float = 1000.0


class Follower(QObject):
    """`produce` runs on a thread of its own, until its event is set. A slow viewer is shown only the latest image."""

    told, ended, _arrived = Signal(object), Signal(), Signal()

    def __init__(
        self, viewer: Any, name: str, produce: Callable[[Callable[[News], None], threading.Event], None]
    ) -> None:
        super().__init__(QCoreApplication.instance())
        self._viewer, self._name, self._stop = viewer, name, threading.Event()
        self._latest: dict[bool, News] = {}
        self.layer: Any = None
        self.on_stop: Callable[[], None] = lambda: None
        self._arrived.connect(self._show)
        self.thread_ = threading.Thread(target=self._run, args=(produce,), name="pesims-follow", daemon=True)

    def start(self) -> None:
        self.thread_.start()

    def stop(self) -> None:
        self._stop.set()
        self.on_stop()

    def _post(self, news: News) -> None:
        self._latest[news.image is None] = news
        self._arrived.emit()

    def _run(self, produce: Callable[..., None]) -> None:
        try:
            produce(self._post, self._stop)
        except Exception as error:
            self._post(News("Stopped.", (Failure.of(error).text,)))
        self.ended.emit()

    def _show(self) -> None:
        for news in filter(None, (self._latest.pop(key, None) for key in (False, True))):
            if self.layer is not None and self.layer not in self._viewer.layers:  # deleting it ends the following
                self.stop()
                return
            if news.image is not None:
                self._draw(news.image, news.pixel_size_nm / 1000)
            self.told.emit(news)

    def _draw(self, image: np.ndarray, pixel_um: float) -> None:
        if self.layer is None:
            self.layer = self._viewer.add_image(
                image,
                name=self._name,
                scale=(pixel_um,) * 2,
                units="um",
                contrast_limits=contrast_of(image),
                metadata={KEY: None},
            )
        else:
            self.layer.data, self.layer.scale = image, (pixel_um,) * 2


def follow_stream(viewer: Any, results: Iterable[Result], name: str) -> Follower:
    def produce(post: Callable[[News], None], stop: threading.Event) -> None:
        for count, result in enumerate(results, 1):
            skipped = f", {results.skipped} skipped" if isinstance(results, LiveStream) else ""
            post(
                News(
                    f"Image {count}{skipped}",
                    tuple(map(str, result.warnings)),
                    on_host(result.image),
                    result.pixel_size_nm,
                )
            )
            if stop.is_set():
                return

    def tell(news: News) -> None:
        viewer.status = news.text
        for warning in news.warnings:
            if (kind := "".join(filter(str.isalpha, warning))) not in said:
                said.add(kind)
                notifications.show_warning(warning)

    follower, said = Follower(viewer, name, produce), set[str]()
    follower.told.connect(tell)
    if isinstance(results, LiveStream):
        follower.on_stop = results.close
    follower.start()
    return follower


def follow_folder(viewer: Any, folder: Path, options: dict[str, Any]) -> Follower:
    """Not yet started. The results are kept in the folder's `results`, exactly as `pesims batch --watch` would."""
    options = request.checked(options)

    def produce(post: Callable[[News], None], stop: threading.Event) -> None:
        def told(outcome: Outcome) -> None:
            name = outcome.item.source.name
            if outcome.record is None:
                post(News(f"{name} failed.", (outcome.failure.text,) if outcome.failure else ()))
                return
            warnings = tuple(map(warning_text, outcome.record["warnings"]))
            with open_dataset(outcome.item.output) as result:
                image = result[tuple(slice(None) if axis in "YX" else -(axis == "T") for axis in result.axes)]
                post(News(f"Showing {name}.", warnings, image, result.metadata.pixel_size_nm or 1000))

        with contextlib.closing(LocalRunner(options)) as runner:
            Watch(Batch([(folder, options)], folder / "results"), runner, SETTLE_S, told).until(stop)

    return Follower(viewer, f"latest in {folder.name}", produce)
