"""`pesims calibrate`."""

from __future__ import annotations

from pathlib import Path
from typing import Annotated, Any

import typer

from ..errors import SettingsError
from ..vocabulary.options import METHOD, OUTPUT
from . import console
from .flags import Overwrite, Source, with_options
from .reconstruct import introduce

_OF_A_METHOD = ("beta", "delta", "xi", "epsilon", "iterations", "borders", "pattern_covariance", "lattice")


@with_options(without=(OUTPUT, "calibration", "method", "movie", "even_bleaching", *_OF_A_METHOD))
def calibrate(
    source: Source,
    output: Annotated[Path, typer.Option("--output", "-o", metavar="FILE.json", help="The calibration to write.")],
    align_channels: Annotated[
        bool,
        typer.Option(
            help="Also measure how the channels lie. The slide must show the same objects in all.",
            rich_help_panel=METHOD,
        ),
    ] = False,
    overwrite: Overwrite = False,
    **options: Any,
) -> None:
    """Measure the microscope on a bright slide, for --calibration.

    Example:
        pesims calibrate beads.tif -o scope.json --offset 100 \\
        --na 1.49 --wavelength 685 --pixel-size 65
    """
    from .. import atomic
    from ..calibration import save_channels
    from ..io.opening import one_source
    from ..pipeline.executor import Executor
    from ..series import alignment, calibrating, learnt, request
    from ..series.acquisition import Acquisition

    options = request.checked(options | {"method": "auto"})
    if output.suffix.lower() != ".json":
        raise SettingsError(f"the calibration {output} is a JSON file; end its name with .json")
    atomic.require_writable(output, overwrite)
    with Acquisition(one_source(source), options) as acquisition, Executor() as executor:
        acquisition.require_not_an_input(output)
        introduce(acquisition)
        with console.progress_bar("Calibrating") as progress:
            calibrations, results = calibrating.calibrate(executor, acquisition, align_channels, progress)
    for index, (calibration, result) in enumerate(zip(calibrations, results, strict=True)):
        of = f" of channel {index}" * (len(results) > 1)
        for heading, line in learnt.in_words(learnt.describe(result) | {"measurements": result.measurements}):
            console.say(f"{heading}{of}: {line}")
        if calibration.alignment is not None:
            console.say(f"Alignment{of}: {alignment.in_words(calibration.alignment, calibration.optics.pixel_size_nm)}")
        for warning in result.warnings:
            console.complain("warning", f"channel {index}: " * bool(of) + str(warning))
    save_channels(calibrations, output, overwrite)
    console.say(f"Wrote {output}; use it with --calibration {output}")
