"""`pesims tune` and `pesims compare`: one plane, several ways, in one picture."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from ..errors import OutputError, SettingsError
from ..vocabulary.options import OUTPUT
from . import console
from .flags import Overwrite, Picture, Source, with_options

if TYPE_CHECKING:
    from ..analysis.figures import Panel
    from ..pipeline.executor import Executor
    from ..series.acquisition import Acquisition

Channel = Annotated[int, typer.Option(min=0, help="The channel to show, counting from 0.")]
#: A larger field is shown by its busiest square of this many pixels.
SHOWN_SIDE = 384


@contextmanager
def _one_plane(
    source: list[str], output: Path, overwrite: bool, channel: int, options: dict[str, Any]
) -> Iterator[tuple[Executor, Acquisition, Any]]:
    from .. import atomic
    from ..io.opening import one_source
    from ..pipeline.executor import Executor
    from ..series import request
    from ..series.acquisition import Acquisition

    options = request.checked(options)
    if output.suffix.lower() != ".png":
        raise OutputError(f"the output {output} is a picture; end its name with .png")
    atomic.require_writable(output, overwrite)
    with Acquisition(one_source(source), options) as acquisition, Executor() as executor:
        acquisition.require_not_an_input(output)
        if channel >= len(acquisition.optics):
            name, count = acquisition.dataset.name, len(acquisition.optics)
            raise SettingsError(f"there is no channel {channel}; {name} has {count}, counted from 0")
        for warning in acquisition.dataset.warnings:
            console.complain("warning", str(warning))
        yield executor, acquisition, acquisition.frames(acquisition.representatives[channel])


def _write_sheet(panels: list[Panel], columns: int, acquisition: Acquisition, output: Path, overwrite: bool) -> None:
    from .. import atomic
    from ..analysis import figures

    part, last = figures.busiest(panels[-1][1], SHOWN_SIDE), panels[-1][1]
    pixel_size_nm = acquisition.optics[0].pixel_size_nm * acquisition.stack_shape[1] / last.shape[0]
    sheet = figures.sheet([(title, image[part]) for title, image in panels], columns, pixel_size_nm, 3.6)
    atomic.write_bytes(output, figures.png(sheet), overwrite)
    console.say(f"Wrote {output}")


@with_options(without=(OUTPUT,))
def tune(
    source: Source,
    output: Picture,
    vary: Annotated[
        list[str] | None,
        typer.Option(metavar="NAME[=LOW:HIGH:COUNT]", help="A regularizer to vary; once or twice. By default xi."),
    ] = None,
    channel: Channel = 0,
    overwrite: Overwrite = False,
    **options: Any,
) -> None:
    """Draw a contact sheet over one or two regularizers.

    Example:
        pesims tune raw.ome.tif -o sheet.png --vary xi=1e-6:1e-3:4
    """
    from ..analysis.sweep import parse_sweep, sweep

    ranges = dict(map(parse_sweep, vary or ["xi"]))
    if len(ranges) > 2 or len(ranges) < len(vary or ()):
        raise SettingsError("a sheet has two directions; give --vary for one regularizer, or for two different ones")
    with _one_plane(source, output, overwrite, channel, options) as (executor, acquisition, frames):
        images = sweep(executor, frames, acquisition.optics[channel], acquisition.settings[channel], ranges)
    for used, _ in images:
        console.say(str(used))
    panels = [
        (", ".join(f"{name} {getattr(used, name):g}" for name in ranges if getattr(used, name)), image)
        for used, image in images
    ]
    columns = len([*ranges.values()][-1]) if len(ranges) == 2 else math.ceil(len(panels) / math.ceil(len(panels) / 4))
    _write_sheet(panels, columns, acquisition, output, overwrite)


@with_options(without=(OUTPUT, "method"))
def compare(
    source: Source,
    output: Picture,
    methods: Annotated[
        str,
        typer.Option(
            metavar="NAMES",
            help="With commas. --known-patterns go to msim if it is listed without --lattice, or else to PE-SIMS.",
        ),
    ] = "widefield,widefield-deconvolved,s-sofi,pe-sims,pe-sims-pr,refined,auto",
    channel: Channel = 0,
    overwrite: Overwrite = False,
    **options: Any,
) -> None:
    """Put several methods side by side on one stack.

    Example:
        pesims compare raw.ome.tif -o sheet.png --methods widefield,refined
    """
    from ..settings import one_of
    from ..vocabulary.method_table import METHODS

    names = [name.strip() for name in methods.split(",")]
    for name in names:
        one_of("method", name, METHODS)
    panels, rows, light = [], [], options.pop("light", None) or "auto"
    warnings: dict[str, object] = {}
    with _one_plane(source, output, overwrite, channel, options) as (executor, acquisition, frames):
        # A calibration stack that is there for msim must not take the blindness out of PE-SIMS.
        takers = [name for name in names if "known_patterns" in METHODS[name].takes]
        finding_spots = [name for name in takers if "lattice" in METHODS[name].takes]
        given_to = set(takers) - set(finding_spots)
        if finding_spots and acquisition.settings[channel].lattice is None:
            given_to = set(finding_spots)
        known = acquisition.settings[channel].known_patterns
        wanted = [
            dataclasses.replace(
                acquisition.settings[channel],
                method=name,
                light=light if "light" in METHODS[name].takes else "auto",
                known_patterns=known if name in given_to else None,
            )
            for name in names
        ]
        with console.progress_bar("Comparing") as progress:
            for index, settings in enumerate(wanted):
                result = executor.reconstruct(frames, acquisition.optics[channel], settings)
                known_note = " (known patterns)" * (
                    settings.known_patterns is not None and settings.method not in finding_spots
                )
                chosen = f": {result.settings.method}" * (result.settings.method != settings.method)
                panels.append((settings.method + chosen + known_note, result.image))
                rows.append((panels[-1][0], f"{sum(result.timings.values()):.2f}", str(result.settings.regularizers)))
                warnings |= {warning.code: warning for warning in result.warnings}
                progress((index + 1) / len(wanted))
    console.table(("method", "seconds", "regularizers"), rows)
    for warning in warnings.values():
        console.complain("warning", str(warning))
    _write_sheet(panels, math.ceil(len(panels) / math.ceil(len(panels) / 4)), acquisition, output, overwrite)
