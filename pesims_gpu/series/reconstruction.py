"""Reconstructing every plane of one input into one output."""

from __future__ import annotations

import dataclasses
import functools
import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from .. import atomic
from ..dataflow.context import Progress
from ..errors import NoSignalError, SettingsError
from ..io.planes import Plane
from ..io.writers import Output, output_kind
from ..pipeline.executor import Executor
from ..pipeline.next_plane import CarriedState
from ..result import Result
from . import request
from .acquisition import CHANNEL, Acquisition
from .ahead import WriteBehind
from .records import PlaneRecord

#: Runs a piece of writing, now or on another thread.
Writer = Callable[[Callable[[], None]], object]


def stem(path: Path) -> str:
    """A name without its extensions."""
    name = path.name if path.is_dir() and path.suffix != ".zarr" else path.stem
    return name[:-4] if name.lower().endswith(".ome") else name


def report_path(options: request.Options, output: Path) -> Path | None:
    wanted = options.get("report")
    if wanted is True or wanted == "auto":
        return output.with_name(f"{stem(output)}.html")
    if wanted and Path(wanted).suffix.lower() not in (".html", ".htm"):
        raise SettingsError(f"the report {wanted} is a web page; end its name with .html")
    return Path(wanted) if wanted else None


@dataclass
class Series:
    """The planes of an acquisition that have been reconstructed into `output` so far."""

    acquisition: Acquisition
    output: Output
    #: Where the report goes, and the state of the input's files when their reading began.
    page: Path | None
    state: str
    records: list[PlaneRecord] = field(default_factory=list)
    #: The report's part on each channel.
    sections: list[dict[str, Any]] = field(default_factory=list)
    write: Writer = lambda action: action()
    progress: Progress = lambda _: None
    #: What each channel's next plane is given.
    _carried: dict[int, CarriedState | None] = field(default_factory=dict)

    @staticmethod
    def begin(acquisition: Acquisition, path: Path, page: Path | None, scratch: Path | None = None) -> Series:
        for each in filter(None, (path, page)):
            acquisition.require_not_an_input(each)
        return Series(acquisition, acquisition.create_output(path, scratch), page, acquisition.state)

    def _movie(self, executor: Executor, first: Plane, progress: Progress) -> tuple[Plane, Result]:
        """Returns its first time point that is not blank."""
        shown, records = None, []
        for plane, result in self.acquisition.movie(executor, first, progress):
            self.write(functools.partial(self.acquisition.store, self.output, plane, result))
            records.append(PlaneRecord.of(plane, result, None))
            shown = shown or ((plane, result) if isinstance(result, Result) else None)
        if shown is None:
            raise NoSignalError("no time point holds modulated light; check the offset and the frames' order")
        record = PlaneRecord.of(first, shown[1], CarriedState.of(shown[1]))
        self.records.append(dataclasses.replace(record, time_points=tuple(records)))
        return shown

    def _one(
        self, executor: Executor, plane: Plane, carried: CarriedState | None, following: list[Plane]
    ) -> tuple[Plane, Any]:
        done, total = len(self.records), len(self.acquisition.units)
        if self.acquisition.is_movie:
            return self._movie(executor, plane, lambda part: self.progress((done + part) / total))
        for each in following:
            self.acquisition.read_ahead(each)
        result, self._carried[plane[CHANNEL]] = self.acquisition.reconstruct(
            executor, plane, carried, lambda part: self.progress((done + part) / total)
        )
        self.write(functools.partial(self.acquisition.store, self.output, plane, result))
        self.records.append(PlaneRecord.of(plane, result, None if carried else self._carried[plane[CHANNEL]]))
        return plane, result

    def choose_settings(self, executor: Executor) -> None:
        """Reconstruct one plane of each channel. What is chosen and learnt there serves the others."""
        chosen = self.acquisition.representatives
        order = [*chosen, *(plane for plane in self.remaining() if plane not in chosen)]
        for channel, unit in enumerate(chosen, 1):
            plane, result = self._one(executor, unit, None, order[channel : channel + 1])
            self._examine(executor, plane, result)
            del result

    def _examine(self, executor: Executor, plane: Plane, result: Result) -> None:
        """Measure the resolution if that is quick beside the image, or for a report, which is begun here."""
        acquisition, measured = self.acquisition, None
        is_reported, light = acquisition.options.get("report"), result.calibration and result.calibration.light
        is_quick = result.settings.method == "joint" and not (light and light.kind == "scan" and not light.waves)
        if not acquisition.focus and (is_reported or is_quick):
            from ..analysis import resolution

            measured = resolution.measure(executor, acquisition.frames(plane), result)
            self.records[-1].learnt["resolution"] = resolution.described(result, measured)
        if is_reported:
            from ..analysis import report

            where = f"position {plane[0]}, time {plane[1]}, channel {plane[2]}" + f", z {plane[3]}" * (
                not acquisition.focus
            )
            is_one = len(acquisition.units) == 1 and not acquisition.is_movie
            self.sections.append(
                report.section(executor, acquisition.frames(plane), result, measured, where * (not is_one))
            )

    def report(self, record: dict[str, Any]) -> bytes:
        """The page, given the provenance of the whole run."""
        from ..analysis import report

        dataset = self.acquisition.dataset
        metadata = {"format": dataset.format, "channels": ", ".join(dataset.metadata.channel_names)}
        return report.page(dataset.name, metadata, self.sections, record).encode("utf-8", "replace")

    def remaining(self) -> list[Plane]:
        done = {record.plane for record in self.records}
        return [plane for plane in self.acquisition.units if plane not in done]

    def reconstruct(self, executor: Executor, planes: list[Plane]) -> None:
        ready: dict[Plane, Result | None] = {}
        for index, plane in enumerate(planes, 1):
            carried = self._carried.get(plane[CHANNEL]) or self.records[plane[CHANNEL]].carried
            if plane not in ready:
                ready |= self.acquisition.together(executor, planes[index - 1 : index + 200], carried)
            if (result := ready.pop(plane, None)) is None:
                self._one(executor, plane, carried, planes[index : index + 1])
                continue
            self.write(functools.partial(self.acquisition.store, self.output, plane, result))
            self.records.append(PlaneRecord.of(plane, result, None))
            self.progress(len(self.records) / len(self.acquisition.units))

    def finish(self, overwrite: bool) -> dict[str, Any]:
        """The one place where an input becomes done. The output comes last, because its presence says so."""
        self.acquisition.require_unchanged(self.state)
        record, page = self.acquisition.provenance(self.records), self.page
        self.output.describe(record)
        if page is not None and self.sections:
            atomic.write_bytes(
                page,
                self.report(record),
                overwrite,
                self.output.partial.parent if page.parent == self.output.path.parent else None,
            )
        self.output.commit(overwrite)
        return record


def require_writable(output: Path, options: request.Options, overwrite: bool) -> None:
    output_kind(output)
    for path in filter(None, (output, report_path(options, output))):
        atomic.require_writable(path, overwrite)


def run(
    executor: Executor, acquisition: Acquisition, path: Path, overwrite: bool, progress: Progress | None
) -> dict[str, Any]:
    atomic.discard_leftovers(path)
    series = Series.begin(acquisition, path, report_path(acquisition.options, path))
    series.progress = progress or series.progress
    try:
        with atomic.claimed(series.output.partial), ThreadPoolExecutor(1, "pesims-write") as writer:
            series.write = write = WriteBehind(writer)
            series.choose_settings(executor)
            series.reconstruct(executor, series.remaining())
            write.wait()
            return series.finish(overwrite)
    finally:
        series.output.abandon()


def reconstruct_file(
    source: Any,
    output: str | os.PathLike[str],
    *,
    overwrite: bool = False,
    progress: Progress | None = None,
    **options: Any,
) -> dict[str, Any]:
    """What `pesims reconstruct` does. Returns the provenance that is stored in the output.

    Args:
        source: a file, folder or glob, or an array (NumPy, memory-mapped, Zarr or Dask) with `axes` if it
            has more than three.
        output: ends in .ome.tif or .ome.zarr. It appears whole or not at all.
        options: the command's flags with underscores, and with `_nm` on lengths, such as `pixel_size_nm=65`.
            Those that take a file also take an array.
    """
    options = request.checked(options)
    require_writable(Path(output), options, overwrite)
    with Acquisition(source, options) as acquisition, Executor() as executor:
        return run(executor, acquisition, Path(output), overwrite, progress)
