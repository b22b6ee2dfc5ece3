"""`pesims batch`."""

from __future__ import annotations

import contextlib
import logging
import re
import signal
import threading
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from ..errors import InputError, PesimsError, SettingsError, with_flags
from . import console
from .flags import with_options

if TYPE_CHECKING:
    from ..batch.items import Batch
    from ..batch.run import Runner

log = logging.getLogger("pesims_gpu.batch")
SOME_FAILED = 1


def _devices(text: str | None) -> list[int]:
    if text is None:
        return []
    if text == "all":
        from ..backends.cuda.probe import device_count

        return list(range(device_count()))
    if not re.fullmatch(r" *\d+( *, *\d+)* *", text):
        raise SettingsError(f"--devices is {text!r}; give GPU indices such as 0,1, or all")
    return list(dict.fromkeys(map(int, text.split(","))))


def _assemble(
    inputs: list[str], job: Path | None, output: Path | None, flags: dict[str, Any], form: str, overwrite: bool
) -> Batch:
    """An input's own entry in the job file wins over the flags, and the flags over the job file's defaults."""
    from ..batch import jobfile
    from ..batch.items import Batch
    from ..series import request
    from ..settings import one_of

    one_of("the format", form, ("ome.tif", "ome.zarr"))
    file = jobfile.load(job) if job else jobfile.JobFile()
    shared = file.defaults | {name: value for name, value in flags.items() if value is not None}
    entries = [*((Path(each), {}) for each in inputs), *file.inputs]
    if not entries:
        raise SettingsError("there are no inputs; name files or folders, or give a job file with [[input]] entries")
    if (folder := output or file.output) is None:
        raise SettingsError("there is no output folder; give -o DIR")
    return Batch(
        [(path, request.checked(shared | own)) for path, own in entries], folder.absolute(), f".{form}", overwrite
    )


def _runner(wanted: Batch, scheduler: str | None, devices: list[int]) -> Runner:
    from ..batch.local import LocalRunner

    if scheduler is None and len(devices) <= 1:
        return LocalRunner(wanted.inputs[0][1])
    from ..backends.cuda.probe import device_count
    from ..batch.cluster import DaskRunner

    if devices and max(devices) >= (count := device_count()):
        raise SettingsError(f"there is no GPU {max(devices)}; this machine shows {count}, numbered from 0")
    return DaskRunner(scheduler, devices)


def _list_items(wanted: Batch) -> bool:
    """Returns whether every input could be opened."""
    from ..batch.items import assign
    from ..series.acquisition import Acquisition

    sound, (sources, passed_over) = True, wanted.discover()
    for path, reason in passed_over.items():
        console.say(f"pass {path}: {reason}")
    for item in assign(wanted, sources):
        try:
            with Acquisition(item.source, item.options) as acquisition:
                size, optics = " x ".join(map(str, acquisition.stack_shape)), acquisition.optics[0]
                facts = f"{acquisition.planes.count} of {size}, NA {optics.na:g}, {optics.wavelength_nm:g} nm, "
                facts += f"{optics.pixel_size_nm:g} nm pixels"
                facts += "".join(
                    f", {name} {value}"
                    for name, value in sorted(item.options.items())
                    if name not in acquisition.origins
                )
            console.say(f"{'skip' if item.finished else 'do  '} {item.source} -> {item.output} ({facts})")
        except PesimsError as error:
            sound = False
            console.say(f"fail {item.source}: {with_flags(error)}")
    return sound


@with_options()
def batch(
    inputs: Annotated[list[str] | None, typer.Argument(metavar="INPUT", help="Files, folders or globs.")] = None,
    output: Annotated[
        Path | None, typer.Option("--output", "-o", metavar="DIR", help="For results and the summary.")
    ] = None,
    job: Annotated[Path | None, typer.Option(metavar="FILE.toml", help="Inputs, defaults and overrides.")] = None,
    form: Annotated[str, typer.Option("--format", metavar="KIND", help="ome.tif or ome.zarr.")] = "ome.tif",
    dry_run: Annotated[bool, typer.Option("--dry-run", help="List what would be done, and write nothing.")] = False,
    overwrite: Annotated[bool, typer.Option("--overwrite", help="Redo what is finished, too.")] = False,
    watch: Annotated[bool, typer.Option("--watch", help="Keep taking up new acquisitions.")] = False,
    settle: Annotated[
        float, typer.Option(min=0, metavar="SECONDS", help="How long a watched input must be still.")
    ] = 10,
    devices: Annotated[str | None, typer.Option(metavar="0,1|all", help="One worker per GPU.")] = None,
    scheduler: Annotated[str | None, typer.Option(metavar="ADDRESS", help="Run on this Dask cluster.")] = None,
    **options: Any,
) -> None:
    """Reconstruct many acquisitions. Run it again to do what is left. Exits with 1 if some failed.

    Example:
        pesims batch night/ -o results/ --offset 100
        pesims batch --job job.toml --watch
    """
    from ..batch import run as batches
    from ..batch.summary import Summary
    from ..batch.watch import Watch

    if devices is not None and (
        scheduler is not None or options["device"] is not None or options["backend"] in ("cpu", "numpy")
    ):
        raise SettingsError(
            "--devices starts workers on this machine's GPUs; leave out --scheduler, --device and CPU back ends"
        )
    gpus = _devices(devices)
    options |= {"backend": "cuda", "device": gpus[0] if len(gpus) == 1 else None} if gpus else {}
    wanted = _assemble(inputs or [], job, output, options, form, overwrite)
    if dry_run:
        raise typer.Exit(0 if _list_items(wanted) else SOME_FAILED)

    stop, received = threading.Event(), []

    def on_signal(number: int, _: object) -> None:
        received.append(number)
        signal.signal(number, signal.SIG_DFL)  # a second one does not wait
        # From a thread, because the interrupted code may hold the event's lock.
        threading.Thread(target=stop.set).start()

    for number in (signal.SIGTERM, signal.SIGINT):
        signal.signal(number, on_signal)
    sources, passed_over = ({}, {}) if watch else wanted.discover()
    batches.note_passed_over(summary := Summary(wanted.folder), passed_over)
    if not (watch or sources):
        raise InputError("no acquisitions were found in the inputs; check the paths, or add --watch to wait for some")
    with contextlib.closing(_runner(wanted, scheduler, gpus)) as runner:
        if watch:
            log.info("Watching for acquisitions; results go to %s.", wanted.folder)
            watching = Watch(wanted, runner, settle)
            statuses, summary = watching.until(stop), watching.summary
        else:
            with console.progress_bar("Batch") as progress:
                statuses = batches.run_once(
                    wanted, sources, runner, stop, lambda done, total: progress(done / total), summary
                )
    others = f", {len(passed_over)} passed over" * bool(passed_over)
    console.say(f"{batches.tally(statuses)}{others}; the summary is {summary.table}")
    if "pending" in statuses.values() and received:
        raise typer.Exit(128 + received[0])
    raise typer.Exit(SOME_FAILED if "failed" in statuses.values() else 0)
