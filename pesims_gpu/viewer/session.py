"""What the panel does, without Qt. One thread calls these, one at a time."""

from __future__ import annotations

import contextlib
import shutil
import tempfile
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from .. import atomic
from ..analysis import trust
from ..analysis.preview import Preview
from ..batch import jobfile
from ..dataflow.context import Progress
from ..io import open_dataset, read_provenance
from ..io.opening import files_in
from ..io.planes import OUTPUT_AXES, Plane
from ..io.writers import Output, TiffOutput, output_kind
from ..pipeline.executor import Executor
from ..series import reconstruction, request
from ..series.acquisition import CHANNEL, Acquisition
from . import pictures
from .layers import Raw
from .pictures import Shown

Options = dict[str, Any]
#: Those that a preview can change without starting again.
TUNABLE = ("xi", "epsilon")


@dataclass(frozen=True, eq=False)
class Run:
    """A whole run's scratch file, which lasts as long as this does. `name` is that of the frames."""

    raw: Raw
    name: str
    options: Options
    scratch: tempfile.TemporaryDirectory[str]

    @property
    def path(self) -> Path:
        return Path(self.scratch.name, "result.ome.tif")

    def __deepcopy__(self, _: object) -> Run:
        return self


def _scratch() -> tempfile.TemporaryDirectory[str]:
    return tempfile.TemporaryDirectory(prefix="pesims-", ignore_cleanup_errors=True)


class Session:
    def __init__(self) -> None:
        self._executor = Executor()
        self._preview: tuple[object, Preview] | None = None
        self._previewed: tuple[Options, Plane] | None = None

    def close(self) -> None:
        """More work would open everything again."""
        self._preview = None
        self._executor.close()

    def preview(self, raw: Raw, options: Options, where: dict[str, int], again: bool, progress: Progress) -> Shown:
        """Of the plane that holds the frame at `where`. `again` keeps the patterns, if the options allow."""
        if options.get("volume"):  # which says that z holds no patterns
            with Acquisition(raw.source, _checked(raw, options)) as acquisition:
                options = options | {"pattern_axis": acquisition.planes.pattern_axes}
        options = _checked(
            raw, {name: value for name, value in options.items() if name not in ("volume", "movie", "even_bleaching")}
        )
        with Acquisition(raw.source, options) as acquisition:
            plane = acquisition.planes.at({"C": raw.channel} | where)
            fixed = {name: value for name, value in options.items() if name not in TUNABLE}
            key, channel = (raw, acquisition.state, fixed, plane), plane[CHANNEL]
            if again and self._preview is not None and self._preview[0] == key and self._preview[1].tunable:
                preview = self._preview[1]
                preview.retuned(*map(options.get, TUNABLE))
            else:
                self._preview, settings = None, acquisition.settings[channel]
                backend, frames = self._executor.backend(settings), acquisition.frames(plane)
                preview = Preview(backend, frames, acquisition.optics[channel], settings, progress)
                self._preview = key, preview
        self._previewed = options, plane
        return pictures.of_a_preview(acquisition, channel, preview.result)

    def trust(self, raw: Raw, options: Options, where: dict[str, int], progress: Progress) -> Shown:
        """A preview, with a map of where to believe it."""
        shown = self.preview(raw, options, where, True, lambda done: progress(0.25 * done))
        assert self._previewed is not None
        assert shown.result is not None
        with Acquisition(raw.source, self._previewed[0]) as acquisition:
            frames = acquisition.frames(self._previewed[1])
            found = trust.measure(self._executor, frames, shown.result, lambda done: progress(0.25 + 0.75 * done))
        return pictures.with_trust(shown, found)

    def run(self, raw: Raw, name: str, options: Options, progress: Progress) -> tuple[Run, Shown]:
        """The whole stack, into a scratch file, so that a long series needs no memory."""
        available = request.saved_layers(options | {"save": "all"})
        saved = [*(each for each in ("widefield", "residual") if each in available), *request.saved_layers(options)]
        self._preview, options = None, _checked(raw, options | {"save": ",".join(dict.fromkeys(saved))})
        with Acquisition(raw.source, options) as acquisition:
            run = Run(raw, name, options, _scratch())
            record = reconstruction.run(self._executor, acquisition, run.path, False, progress)
        return run, pictures.of_a_run(acquisition, raw, name, run.path, record, run)

    def save(self, run: Run, path: Path) -> Path:
        """The very pixels that are shown, with their provenance. The caller has asked whether to replace the file."""
        reconstruction.require_writable(path, run.options, overwrite=True)
        with Acquisition(run.raw.source, run.options) as acquisition:
            acquisition.require_not_an_input(path)
            run.raw.saved.add(path.absolute())
            if output_kind(path) is not TiffOutput:
                _convert(run.path, acquisition.create_output(path))
                return path
        partial = atomic.partial_name(path)
        try:
            with atomic.writing(path):
                shutil.copyfile(run.path, partial)
            atomic.commit(partial, path, overwrite=True)
        finally:
            atomic.discard(partial)
        return path

    def report(self, run: Run, progress: Progress) -> Path:
        self._preview = None
        if not (page := run.path.with_name("report.html")).exists():
            with Acquisition(run.raw.source, {**run.options, "report": True}) as acquisition:
                work = reconstruction.Series.begin(acquisition, run.path.with_name("unused.ome.tif"), page)
                with contextlib.ExitStack() as tidy:
                    tidy.callback(work.output.abandon)
                    work.progress = progress
                    work.choose_settings(self._executor)
                record = read_provenance(run.path)
                for channel, again in zip(record["channels"], work.records, strict=True):
                    channel |= {name: value for name, value in again.learnt.items() if name == "resolution"}
                atomic.write_bytes(page, work.report(record))
        return page

    def export(self, raw: Raw, options: Options, path: Path) -> Path:
        """A job file for `pesims batch --job`. Frames that are only in memory are saved beside it."""
        options, source = _checked(raw, options), raw.source
        with Acquisition(source, options) as acquisition:
            acquisition.require_not_an_input(path)
            if not isinstance(source, Path):
                atomic.require_writable(source := path.with_suffix(".npy").absolute(), overwrite=False)
                with atomic.writing(source):
                    np.save(source, acquisition.dataset[...])
                options["axes"] = acquisition.dataset._stated
        atomic.write_bytes(path, jobfile.dumps(_as_one_input(source), options, "results").encode())
        return path


def _checked(raw: Raw, options: request.Options) -> dict[str, Any]:
    """A file is unfolded as its layer was. Frames that are only in a layer are taken as it shows them."""
    return request.checked(options if isinstance(raw.source, Path) else {**options, "layout": "none"})


def _as_one_input(source: Path) -> Path:
    """A batch searches folders, and would take each position's own for an input."""
    files = files_in(source) if source.is_dir() else []
    return source / f"*/*{files[0].suffix}" if files and files[0].parent != source else source


def _convert(source: Path, output: Output) -> None:
    try:
        for layer in output.layers:
            with open_dataset(source, layer.name) as written:
                for plane in np.ndindex(layer.shape[:4]):
                    where = dict(zip(OUTPUT_AXES, plane, strict=True))
                    output.write(
                        layer.name, plane, written[tuple(where.get(axis, slice(None)) for axis in written.axes)]
                    )
        output.describe(read_provenance(source))
        output.commit(overwrite=True)
    finally:
        output.abandon()
