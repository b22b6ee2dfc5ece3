"""`pesims reconstruct`."""

from __future__ import annotations

import time
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from . import console
from .flags import Overwrite, Source, with_options

if TYPE_CHECKING:
    from ..series.acquisition import Acquisition

_OPTICS = {
    "na": "NA {}",
    "wavelength_nm": "wavelength {} nm",
    "pixel_size_nm": "pixel size {} nm",
    "excitation_nm": "excitation {} nm",
    "z_step_nm": "z step {} nm",
    "refractive_index": "refractive index {}",
    "psf": "measured PSF with {} nm pixels",
    "illumination_psf": "measured illumination PSF with {} nm pixels",
}


def introduce(acquisition: Acquisition) -> None:
    import numpy as np

    from ..io.pattern_axis import describe

    planes = acquisition.planes.count
    console.say(
        f"Input: {acquisition.dataset.name} ({acquisition.dataset.format}; {describe(acquisition.dataset.sizes)})"
    )
    frames, axes = acquisition.stack_shape[0], acquisition.planes.pattern_axes
    console.say(f"  {planes} image{'s' * (planes > 1)} of {frames} frames along {axes}")
    for name, origin in acquisition.origins.items():
        used = (
            getattr(each, name)
            for each in (acquisition.optics if hasattr(acquisition.optics[0], name) else acquisition.focus)
        )
        values = ", ".join(dict.fromkeys(f"{getattr(each, 'pixel_size_nm', each):g}" for each in used))
        console.say(f"  {_OPTICS[name].format(values)}, from {origin}")
    if acquisition.could_be_volumes:
        step = acquisition.z_step_nm
        console.say(f"  The planes lie {step:g} nm apart: --volume would solve them together, and resolve depth.")
    options, settings = acquisition.options, acquisition.settings
    if "calibration" in options:
        console.say(
            f"  calibration from {options['calibration']}" + ", which aligns the channels" * any(acquisition.alignments)
        )
    if "illumination_na" in options:
        console.say(f"  illumination NA {options['illumination_na']:g}, from --illumination-na")
    for name, words in (("offset", "offset"), ("flat_field", "flat field")):
        if (value := getattr(settings[0], name)) is not None:
            means = ", ".join(dict.fromkeys(f"{np.mean(getattr(each, name)):.5g}" for each in settings))
            origin = (
                options[name]
                if np.ndim(value)
                else "--offset"
                if name in options
                else acquisition.dataset.metadata.origin
            )
            console.say(f"  {words} {'of mean ' * bool(np.ndim(value))}{means}, from {origin}")


@with_options()
def reconstruct(
    source: Source,
    output: Annotated[Path, typer.Option("--output", "-o", metavar="FILE", help="Ends in .ome.tif or .ome.zarr.")],
    overwrite: Overwrite = False,
    **options: Any,
) -> None:
    """Reconstruct one acquisition.

    Example:
        pesims reconstruct raw.tif -o out.ome.tif --offset 100 \\
        --na 1.49 --wavelength 685 --pixel-size 65 --method auto
    """
    from ..io.opening import one_source
    from ..pipeline.executor import Executor
    from ..result import warning_text
    from ..series import learnt, reconstruction, request
    from ..series.acquisition import Acquisition

    options, started = request.checked(options), time.perf_counter()
    reconstruction.require_writable(output, options, overwrite)
    with Acquisition(one_source(source), options) as acquisition, Executor() as executor:
        introduce(acquisition)
        backend = executor.backend(acquisition.settings[0])
        threads = "" if backend.name == "cuda" else f", {backend.threads} thread{'s' * (backend.threads > 1)}"
        console.say(f"Back end: {backend.name} on {backend.device_name}{threads} ({backend.reason})")
        with console.progress_bar("Reconstructing") as progress:
            record = reconstruction.run(executor, acquisition, output, overwrite, progress)
    for index, channel in enumerate(record["channels"]):
        for heading, line in learnt.in_words(channel):
            console.say(f"{heading}{f' of channel {index}' * (len(record['channels']) > 1)}: {line}")
    for warning in record["warnings"]:
        console.complain("warning", warning_text(warning))
    pixel = acquisition.optics[0].pixel_size_nm / acquisition.upsampling
    console.say(f"Wrote {output} ({pixel:g} nm pixels) in {time.perf_counter() - started:.2f} s")
    if page := reconstruction.report_path(options, output):
        console.say(f"Wrote {page}")
    if (
        acquisition.planes.shape[1] > 1
        and not (acquisition.is_movie or acquisition.focus)
        and any(map(learnt.is_dim, record["channels"]))
    ):
        console.say("This series is dim: --movie would let its time points help each other.")
    if not {"method", "volume", "movie", "calibration"} & set(options) and not any(
        "fit" in each for each in record["channels"]
    ):
        console.say(
            "Add --method auto for true brightness and a sharper image under any light; it takes several times as long."
        )
