"""`pesims demo`, `pesims simulate` and `pesims reproduce`: the commands that make their own data."""

from __future__ import annotations

import json
import re
from pathlib import Path
from typing import Annotated, Any

import typer

from ..errors import SettingsError
from ..vocabulary.choices import EXPERIMENTS, ILLUMINATIONS, SPECIMENS
from . import console
from .flags import Folder, Overwrite, with_options

FLAWS, SERIES = "Flaws that the file does not state", "Focal series"


def _numbers(flag: str, text: str) -> Any:
    try:
        return tuple(map(float, text.split(",")))
    except ValueError:
        raise SettingsError(f"{flag} is {text!r}; give numbers with commas between them") from None


def _prepare(paths: list[Path], overwrite: bool) -> None:
    from .. import atomic

    for path in paths:
        atomic.make_folder(path.parent)
        atomic.require_writable(path, overwrite)


@with_options(only=("backend", "device", "threads"))
def demo(output: Folder = Path("pesims-demo"), overwrite: Overwrite = False, **options: Any) -> None:
    """Simulate, reconstruct and draw a small stack.

    Example:
        pesims demo -o first-try/
    """
    from .. import atomic
    from ..analysis import figures
    from ..io import open_dataset
    from ..optics import Optics
    from ..series import simulated
    from ..simulation import simulate
    from .reconstruct import reconstruct

    raw, result, picture = paths = [output / name for name in ("raw.ome.tif", "result.ome.tif", "before-after.png")]
    _prepare(paths, overwrite)
    scene = simulate(Optics(1.2, 520, 35), shape=(256, 256), photons=2000, distortion_nm=60)
    simulated.save(raw, scene.frames, scene.optics.pixel_size_nm, scene.optics, overwrite, scene.offset)
    reconstruct([str(raw)], result, overwrite, method="auto", **options)
    with open_dataset(result) as written:
        frames = scene.frames - float(scene.offset)
        panels = [
            (f"One of {len(frames)} raw frames", frames[0]),
            ("Before: widefield", frames.mean(0)),
            ("After: --method auto", written[...]),
        ]
    atomic.write_bytes(picture, figures.png(figures.sheet(panels, 3, scene.optics.pixel_size_nm)), overwrite)
    console.say(f"Wrote {picture}")


def simulate(
    output: Annotated[Path, typer.Option("--output", "-o", metavar="FILE.ome.tif", help="The truth goes beside it.")],
    specimen: Annotated[str, typer.Option(help=f"{', '.join(SPECIMENS)}, or a picture file.")] = "filaments",
    illumination: Annotated[str, typer.Option(help=f"{', '.join(ILLUMINATIONS)}.")] = "spots",
    frames: Annotated[int, typer.Option(help="A square number for a scan; 9 or 15 for ordinary SIM.")] = 36,
    size: Annotated[str, typer.Option(metavar="N|HxW", help="In camera pixels.")] = "200",
    na: float = 0.8,
    wavelength: Annotated[float, typer.Option(metavar="NM")] = 605,
    pixel_size: Annotated[float, typer.Option(metavar="NM")] = 54.2,
    excitation: Annotated[float | None, typer.Option(metavar="NM")] = None,
    photons: Annotated[float, typer.Option(help="In the brightest pixel; 0 for no noise.")] = 1000,
    read_noise: Annotated[float, typer.Option(help="In counts.")] = 1.5,
    offset: Annotated[float, typer.Option(help="In counts.")] = 100,
    fill: Annotated[float, typer.Option(help="The share of DMD mirrors that are on.")] = 0.1,
    modulation: Annotated[float, typer.Option(help="Of fringes, lines and lattices, from 0 to 1.")] = 0.8,
    distortion: Annotated[float, typer.Option(metavar="NM", help="Displacement of the patterns, rms.")] = 0,
    defocus: Annotated[float, typer.Option(metavar="WAVES", help="Of the illumination.")] = 0,
    astigmatism: Annotated[float, typer.Option(metavar="WAVES", help="Of the illumination.")] = 0,
    aperture: Annotated[float, typer.Option(help="The true NA over the stated one.", rich_help_panel=FLAWS)] = 1,
    aberration: Annotated[
        str,
        typer.Option(
            metavar="D,A,C,S",
            help="Of the detection: defocus, astigmatism, coma and spherical, in radians rms.",
            rich_help_panel=FLAWS,
        ),
    ] = "0,0,0,0",
    drift: Annotated[
        str, typer.Option(metavar="Y,X", help="Over the stack, in nanometres.", rich_help_panel=FLAWS)
    ] = "0,0",
    haze: Annotated[float, typer.Option(help="Light out of focus over that in focus.", rich_help_panel=FLAWS)] = 0,
    flicker: Annotated[float, typer.Option(help="Of the light between frames, rms.", rich_help_panel=FLAWS)] = 0,
    unevenness: Annotated[
        float, typer.Option(help="Brightness at the right over the left.", rich_help_panel=FLAWS)
    ] = 1,
    seed: int = 0,
    save_patterns: Annotated[bool, typer.Option("--save-patterns", help="Write the true patterns too.")] = False,
    overwrite: Overwrite = False,
    planes: Annotated[int, typer.Option(help="More than 1 gives a focal series.", rich_help_panel=SERIES)] = 1,
    z_step: Annotated[float, typer.Option(metavar="NM", rich_help_panel=SERIES)] = 150,
    refractive_index: Annotated[float, typer.Option(help="Of the immersion.", rich_help_panel=SERIES)] = 1.33,
    bleaching: Annotated[float, typer.Option(help="The share lost by the last plane.", rich_help_panel=SERIES)] = 0,
) -> None:
    """Write a simulated stack and its truth. `reconstruct` reads it with no flags.

    Example:
        pesims simulate -o stack.ome.tif --illumination speckle --frames 100
    """
    from .. import atomic, simulation
    from ..io import open_dataset
    from ..optics import Optics
    from ..series import simulated
    from ..series.reconstruction import stem

    if not (match := re.fullmatch(r"(\d+)(?:x(\d+))?", size.lower())):
        raise SettingsError(f"the size is {size!r}; give pixels as 200, or as height and width, 200x300")
    if output.suffix.lower() not in (".tif", ".tiff"):
        raise SettingsError(f"a simulation is written as OME-TIFF; end {output} with .ome.tif")
    truth, patterns = (output.with_name(f"{stem(output)}-{kind}.ome.tif") for kind in ("truth", "patterns"))
    for path in (output, truth, patterns)[: 2 + save_patterns]:
        atomic.require_writable(path, overwrite)
    drawn: Any = specimen
    if specimen not in SPECIMENS and Path(specimen).suffix:
        with open_dataset(specimen) as picture:
            drawn = picture[...]
    shape = int(match[1]), int(match[2] or match[1])
    optics = Optics(na, wavelength, pixel_size, excitation_nm=excitation)
    flaws = simulation.Flaws(
        aperture=aperture, aberration_rad=_numbers("--aberration", aberration), drift_nm=_numbers("--drift", drift),
        haze=haze, flicker=flicker, unevenness=unevenness,
    )  # fmt: skip
    if planes != 1:
        *others, spherical = flaws.aberration_rad
        unused = save_patterns, distortion, defocus, astigmatism, fill != 0.1, *others
        if any(unused) or flaws != simulation.Flaws(aberration_rad=flaws.aberration_rad):
            raise SettingsError(
                "a focal series takes no flaws but --bleaching and --aberration 0,0,0,S, and no --fill or "
                "--save-patterns; leave the others out"
            )
        depth: Any = {"z_step_nm": z_step, "refractive_index": refractive_index}
        series = simulation.simulate_volume(
            optics, planes=planes, specimen=specimen, illumination=illumination, frames=frames, shape=shape,
            photons=photons or None, read_noise=read_noise, offset=offset, modulation=modulation,
            spherical_rad=spherical, bleaching=bleaching, seed=seed, **depth,
        )  # fmt: skip
        simulated.save(
            truth, series.truth[:, None], pixel_size * shape[0] / series.truth.shape[1], optics, overwrite, **depth
        )
        simulated.save(output, series.frames, pixel_size, optics, overwrite, offset, **depth)
        console.say(f"Wrote {output}, {truth}; reconstruct it with --volume")
        return
    scene = simulation.simulate(
        optics, specimen=drawn, illumination=illumination, frames=frames, shape=shape,
        photons=photons or None, read_noise=read_noise, offset=offset, fill=fill, distortion_nm=distortion,
        defocus_waves=defocus, astigmatism_waves=astigmatism, seed=seed, flaws=flaws, modulation=modulation,
    )  # fmt: skip
    simulated.save(truth, scene.truth, scene.truth_pixel_size_nm, optics, overwrite)
    if save_patterns:
        simulated.save(patterns, scene.patterns, pixel_size, optics, overwrite)
    simulated.save(output, scene.frames, pixel_size, optics, overwrite, offset)
    console.say(f"Wrote {output}, {truth}" + f", {patterns}" * save_patterns)
    if scene.lattice is not None:
        console.say(
            f"For msim: --lattice pitch={scene.lattice.pitch_px:.6g},steps={'x'.join(map(str, scene.lattice.steps))}"
        )


@with_options(only=("backend",))
def reproduce(
    name: Annotated[str, typer.Argument(help=f"{', '.join(EXPERIMENTS)}.")],
    output: Folder,
    quick: Annotated[
        bool, typer.Option("--quick", help="A smaller version, which does not give the paper's figures.")
    ] = False,
    overwrite: Overwrite = False,
    **options: Any,
) -> None:
    """Run one of the paper's simulations. Writes its figure, images and results.json.

    Example:
        pesims reproduce table1 -o table1/
    """
    from .. import atomic, reproduction
    from ..analysis import figures
    from ..io.provenance import versions
    from ..pipeline.executor import Executor
    from ..series import simulated
    from ..settings import one_of
    from ..simulation import PAPER_OPTICS

    one_of("the experiment", name, EXPERIMENTS)
    record, picture = output / "results.json", output / f"{name}.png"
    _prepare([record, picture], overwrite)
    with Executor() as executor:
        findings = reproduction.EXPERIMENTS[name](reproduction.Lab(executor, options.get("backend") or "auto", quick))
    images = {output / "images" / f"{title}.ome.tif": image for title, image in findings.images.items()}
    _prepare(list(images), overwrite)
    for path, image in images.items():
        simulated.save(path, image, PAPER_OPTICS.pixel_size_nm, PAPER_OPTICS, overwrite)
    atomic.write_bytes(picture, figures.png(findings.figure), overwrite)
    header = {
        "format": "pesims-gpu reproduction",
        "version": 1,
        "experiment": name,
        "quick": quick,
        "software": versions(),
    }
    atomic.write_bytes(record, json.dumps(header | findings.results, indent=1).encode(), overwrite)
    for key, value in findings.results.items():
        if key != "contrast_curves":
            console.say(f"{key}: {json.dumps(value)}")
    console.say(f"Wrote {picture}, {record} and {output / 'images'}")
