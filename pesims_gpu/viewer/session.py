"""What the panel does, without Qt. One thread calls these, one at a time."""

from __future__ import annotations

import contextlib
import shutil
import tempfile
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from ..analysis.preview import Preview
from ..batch import jobfile
from ..dataflow.context import Progress
from ..errors import InputError
from ..io import atomic, open_dataset
from ..io.opening import files_in
from ..io.planes import OUTPUT_AXES
from ..io.writers import TiffOutput, output_kind
from ..pipeline.executor import Executor
from ..result import Result, warning_text
from ..series import reconstruction, request
from ..series.acquisition import CHANNEL, RECONSTRUCTION, Acquisition
from . import layers
from .layers import Raw

Options = dict[str, Any]
#: Those that a preview can change without starting again.
TUNABLE = ("xi", "epsilon")


@dataclass(frozen=True)
class Picture:
    """An image to lay over the frames. `corner` and `pitch` are in their pixels."""

    kind: str
    channel: int
    data: Any
    corner: tuple[int, int]
    pitch: float


@dataclass(frozen=True)
class Shown:
    """`warnings` have their remedies. `result` is a preview's, and `record` the provenance of a whole run."""

    pictures: list[Picture]
    warnings: list[str]
    method: str
    result: Result | None = None
    record: dict[str, Any] | None = None


@dataclass(frozen=True)
class _Run:
    raw: Raw
    options: Options
    path: Path


def _corner(acquisition: Acquisition) -> tuple[int, int]:
    return acquisition.planes.roi[0].start, acquisition.planes.roi[1].start


class Session:
    def __init__(self) -> None:
        self._executor, self._scratch = (
            Executor(),
            tempfile.TemporaryDirectory(prefix="pesims-", ignore_cleanup_errors=True),
        )
        self._preview: tuple[object, Preview] | None = None
        self.last_run: _Run | None = None

    def close(self) -> None:
        self._preview = None
        self._executor.close()
        self._scratch.cleanup()

    def _new_folder(self) -> Path:
        return Path(tempfile.mkdtemp(dir=self._scratch.name))

    def preview(self, raw: Raw, options: Options, where: dict[str, int], progress: Progress) -> Shown:
        """Of the plane that holds the frame at `where`. If only `TUNABLE` options differ, the patterns are kept."""
        options = _checked(options)
        with Acquisition(raw.source, options) as acquisition:
            plane = acquisition.planes.at({"C": raw.channel} | where)
            fixed = {name: value for name, value in options.items() if name not in TUNABLE}
            key, channel = (raw, acquisition.state, fixed, plane), plane[CHANNEL]
            if self._preview is not None and self._preview[0] == key and self._preview[1].tunable:
                preview = self._preview[1]
                preview.retuned(*map(options.get, TUNABLE))
            else:
                self._preview, settings = None, acquisition.settings[channel]
                backend, frames = self._executor.backend(settings), acquisition.frames(plane)
                preview = Preview(backend, frames, acquisition.optics[channel], settings, progress)
                self._preview = key, preview
        result = preview.result
        pitch, images = result.pixel_size_nm / result.optics.pixel_size_nm, (result.widefield, result.image)
        pictures = [
            Picture(kind, channel, image, _corner(acquisition), pitch)
            for kind, image in zip(("preview widefield", "preview"), images, strict=True)
        ]
        warnings = [str(each) for each in (*acquisition.dataset.warnings, *result.warnings)]
        return Shown(pictures, warnings, f"{result.settings.method} ({result.method_reason})", result)

    def run(self, raw: Raw, options: Options, progress: Progress) -> Shown:
        """The whole stack, into a scratch file, so that a long series needs no memory."""
        self._preview, path = None, self._new_folder() / "result.ome.tif"
        saved = request.saved_layers(options)
        options = _checked(options | {"save": ",".join(dict.fromkeys(["widefield", *saved]))})
        with Acquisition(raw.source, options) as acquisition:
            record = reconstruction.run(self._executor, acquisition, path, False, progress)
        self.last_run = _Run(raw, options, path)
        pictures = [
            Picture(
                kind,
                channel,
                _over_the_frames(acquisition, raw, path, kind, channel),
                _corner(acquisition),
                1 / acquisition.upsampling,
            )
            for kind in ("widefield", RECONSTRUCTION)
            for channel in range(len(acquisition.optics))
        ]
        warnings = list(map(warning_text, record["warnings"]))
        first = record["channels"][0]
        return Shown(pictures, warnings, f"{first['method']} ({first['method_reason']})", record=record)

    def _last(self) -> _Run:
        if self.last_run is None:
            raise InputError("there is no result yet; run the whole stack first")
        return self.last_run

    def save(self, path: Path, progress: Progress) -> Path:
        """The last run, with its provenance. The caller has asked whether to replace the file."""
        run = self._last()
        reconstruction.require_writable(path, run.options, overwrite=True)
        with Acquisition(run.raw.source, run.options) as acquisition:
            acquisition.require_not_an_input(path)
            if output_kind(path) is not TiffOutput:
                reconstruction.run(self._executor, acquisition, path, True, progress)
                return path
        partial = atomic.partial_name(path)
        try:
            with atomic.writing(path):
                shutil.copyfile(run.path, partial)
            atomic.commit(partial, path, overwrite=True)
        finally:
            atomic.discard(partial)
        return path

    def report(self, progress: Progress) -> Path:
        run, self._preview = self._last(), None
        if not (page := run.path.with_name("report.html")).exists():
            with Acquisition(run.raw.source, {**run.options, "report": True}) as acquisition:
                work = reconstruction.Series.begin(acquisition, self._new_folder() / "unused.ome.tif", page)
                with contextlib.ExitStack() as tidy:
                    tidy.callback(work.output.abandon)
                    work.progress = progress
                    work.choose_settings(self._executor)
            atomic.write_bytes(page, work.report or b"")
        return page

    def export(self, raw: Raw, options: Options, path: Path) -> Path:
        """A job file for `pesims batch --job`. Frames that are only in memory are saved beside it."""
        options, source = _checked(options), raw.source
        with Acquisition(source, options) as acquisition:
            acquisition.require_not_an_input(path)
            if not isinstance(source, Path):
                atomic.require_writable(source := path.with_suffix(".npy").absolute(), overwrite=False)
                with atomic.writing(source):
                    np.save(source, acquisition.dataset[...])
                options["axes"] = acquisition.dataset._stated
        atomic.write_bytes(path, jobfile.dumps(_as_one_input(source), options, "results").encode())
        return path


def _checked(options: request.Options) -> dict[str, Any]:
    """A result lies over the layer's own frames, so they are taken as the layer shows them."""
    return request.checked({**options, "layout": "none"})


def _as_one_input(source: Path) -> Path:
    """A batch searches folders, and would take each position's own for an input."""
    files = files_in(source) if source.is_dir() else []
    return source / f"*/*{files[0].suffix}" if files and files[0].parent != source else source


def _over_the_frames(acquisition: Acquisition, raw: Raw, path: Path, kind: str, channel: int) -> Any:
    """With the frames' own sliders, so that each frame has above it the image that it went into."""
    result, planes = open_dataset(path, kind), acquisition.planes

    def image(index: tuple[int, ...]) -> np.ndarray:
        plane = planes.at({"C": channel} | dict(zip(raw.sliders, index, strict=True)))
        where = dict(zip(OUTPUT_AXES, plane, strict=True))
        return result[tuple(where.get(axis, slice(None)) for axis in result.axes)]

    leading = (
        tuple(planes.dataset.sizes[axis] for axis in raw.sliders) if planes.count > len(acquisition.optics) else ()
    )
    shown = image if leading else lambda _: image((0,) * len(raw.sliders))
    return layers.lazily(leading, result.shape[-2:], result.dtype, shown)
