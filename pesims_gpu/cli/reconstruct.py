"""`pesims reconstruct` and `pesims info`."""

from __future__ import annotations

import json
import time
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from ..errors import InputError
from . import console
from .flags import AsJson, Overwrite, Source, one_source, with_options

if TYPE_CHECKING:
    from ..jobs.task import Task

_OPTICS = {
    "na": "NA {}",
    "wavelength_nm": "wavelength {} nm",
    "pixel_size_nm": "pixel size {} nm",
    "excitation_nm": "excitation {} nm",
}


def _introduce(task: Task) -> None:
    from ..io.planes import describe

    planes = task.planes.count
    console.say(f"Input: {task.dataset.name} ({task.dataset.format}; {describe(task.dataset.sizes)})")
    console.say(
        f"  {planes} image{'s' * (planes > 1)} of {task.stack_shape[0]} frames along {task.planes.pattern_axes}"
    )
    for name, origin in task.origins.items():
        values = ", ".join(dict.fromkeys(f"{getattr(each, name):g}" for each in task.optics))
        console.say(f"  {_OPTICS[name].format(values)}, from {origin}")
    if "offset" not in task.options and task.settings.offset is not None:
        console.say(f"  offset {task.settings.offset:g}, from {task.dataset.metadata.origin}")


@with_options()
def reconstruct(
    source: Source,
    output: Annotated[Path, typer.Option("--output", "-o", metavar="FILE", help="Ends in .ome.tif or .ome.zarr.")],
    overwrite: Overwrite = False,
    **options: Any,
) -> None:
    """Reconstruct one acquisition."""
    from ..jobs import files, request
    from ..jobs.task import Task
    from ..reconstructor import Reconstructor

    options, started = request.checked(options), time.perf_counter()
    files.require_writable(output, options, overwrite)
    with Task(one_source(source), options) as task, Reconstructor() as reconstructor:
        _introduce(task)
        backend = reconstructor.backend(task.settings)
        threads = "" if backend.name == "cuda" else f", {backend.threads} thread{'s' * (backend.threads > 1)}"
        console.say(f"Back end: {backend.name} on {backend.device_name}{threads} ({backend.reason})")
        with console.progress_bar("Reconstructing") as progress:
            record = files.run(reconstructor, task, output, overwrite, progress)
    for index, channel in enumerate(record["channels"]):
        flags = " ".join(f"--{name} {value}" for name, value in channel["regularizers"].items() if value is not None)
        console.say(f"Regularizers{f' of channel {index}' * (len(record['channels']) > 1)}: {flags}")
    for warning in record["warnings"]:
        where = f"in {len(warning['planes'])} of {task.planes.count} planes, " * (task.planes.count > 1)
        console.complain("warning", f"{where}{warning['message']}; {warning['remedy']}")
    pixel = task.optics[0].pixel_size_nm / task.upsampling
    console.say(f"Wrote {output} ({pixel:g} nm pixels) in {time.perf_counter() - started:.2f} s")
    if page := files.report_path(options, output):
        console.say(f"Wrote {page}")


@with_options(only=("dataset", "axes"))
def info(source: Source, as_json: AsJson = False, **options: Any) -> None:
    """Show what is understood of an acquisition, or how a result was made."""
    from ..io import open_dataset, read_provenance
    from ..io.planes import find_pattern_axes

    with open_dataset(one_source(source), **options) as dataset:
        facts: dict[str, Any] = {"path": dataset.name, "format": dataset.format, "axes": dataset.axes}
        facts |= {"shape": list(dataset.shape), "dtype": dataset.dtype.name}
        facts |= {
            name: None if isinstance(value, tuple) and not any(value) else value
            for name, value in vars(dataset.metadata).items()
        }
        try:
            facts["pattern_axes"], facts["problem"] = find_pattern_axes(dataset), None
        except InputError as error:
            facts["pattern_axes"], facts["problem"] = None, str(error)
    try:
        facts["provenance"], facts["problem"] = read_provenance(facts["path"]), None
    except InputError:
        facts["provenance"] = None
    if as_json:
        print(json.dumps(facts, indent=1))
        return
    for name, value in facts.items():
        if name == "provenance" and value:
            console.say(f"{'made from':>16}: {value['input']['path']}, with {value['options']}")
            console.say(f"{'regularizers':>16}: {[each['regularizers'] for each in value['channels']]}")
        elif value is not None or name in ("pixel_size_nm", "na", "wavelength_nm"):
            shown = ", ".join(map(str, value)) if isinstance(value, list | tuple) else value
            console.say(f"{name.replace('_', ' '):>16}: {'unknown' if value is None else shown}")
