"""The options of a file's reconstruction: one table for the flags, the job file and `reconstruct_file`."""

from __future__ import annotations

from dataclasses import dataclass

from . import choices
from .method_table import INTERMEDIATES, METHODS


@dataclass(frozen=True)
class Option:
    """`name` is the Python keyword. The flag is the name with dashes, and without its unit."""

    name: str
    kind: type
    group: str
    help: str
    metavar: str | None = None
    #: Whether text, or text that is not a number, names a file.
    is_path: bool = False
    #: The words that it takes, if they are few.
    choices: tuple[str, ...] = ()

    @property
    def flag(self) -> str:
        return "--" + self.name.removesuffix("_nm").replace("_", "-")


def _either(words: tuple[str, ...]) -> str:
    return f"{', '.join(words[:-1])} or {words[-1]}"


OPTICS, CAMERA, METHOD, SELECTION, OUTPUT, COMPUTE = "Optics", "Camera", "Method", "Selection", "Output", "Compute"

OPTIONS = {
    option.name: option
    for option in (
        Option("na", float, OPTICS, "Numerical aperture of the objective. Optics default to what the file says."),
        Option("wavelength_nm", str, OPTICS, "Emission wavelength; one per channel, with commas.", "NM"),
        Option("pixel_size_nm", float, OPTICS, "The camera's pixel at the sample.", "NM"),
        Option("excitation_nm", str, OPTICS, "Excitation wavelength; by default the emission's.", "NM"),
        Option("illumination_na", float, OPTICS, "Aperture that forms the patterns; by default --na."),
        Option("psf", str, OPTICS, "Image or focal series of one bead, in place of the ideal PSF.", "FILE", True),
        Option("illumination_psf", str, OPTICS, "The same for the illumination.", "FILE", True),
        Option("psf_pixel_size_nm", float, OPTICS, "The pixel of those images, in place of their own tag.", "NM"),
        Option("z_step_nm", float, OPTICS, "The distance between the planes of a focal series.", "NM"),
        Option("refractive_index", float, OPTICS, "Of the immersion, for --volume: 1.33 for water, 1.52 for oil.", "N"),
        Option("calibrate", bool, OPTICS, "Measure the real aperture and the drift from the frames (the default)."),
        Option(
            "calibration",
            str,
            OPTICS,
            "What `pesims calibrate` measured. It also states the optics.",
            "FILE.json",
            True,
        ),
        Option("offset", str, CAMERA, "Dark level in counts, or a file of darks.", "COUNTS|FILE", True),
        Option("flat_field", str, CAMERA, "Image of a uniform sample, without offset.", "FILE", True),
        Option("hot_pixels", bool, CAMERA, "Replace hot pixels from their neighbours (the default)."),
        Option("repair", bool, CAMERA, "Find bad frames and pixels, and correct them or leave them out (the default)."),
        Option(
            "equalize",
            str,
            CAMERA,
            f"Even out the frames' brightness: {_either(choices.EQUALIZATIONS)}.",
            "KIND",
            choices=choices.EQUALIZATIONS,
        ),
        Option(
            "method",
            str,
            METHOD,
            f"{_either(tuple(METHODS))}. The first is the default, auto is best, and linear is fastest.",
            "NAME",
            choices=tuple(METHODS),
        ),
        Option(
            "light",
            str,
            METHOD,
            f"What auto, linear and joint fit: {_either(choices.LIGHTS)}.",
            "KIND",
            choices=choices.LIGHTS,
        ),
        Option("volume", bool, METHOD, "Reconstruct each focal series as one volume, with --method auto."),
        Option(
            "movie", bool, METHOD, "Solve the time points together, with --method auto. It helps dim and moving cells."
        ),
        Option("even_bleaching", bool, METHOD, "Divide out a movie's steady fading."),
        Option("beta", float, METHOD, "Regularizer of the widefield deconvolution. All four default to automatic."),
        Option("delta", float, METHOD, "Regularizer of the patterns' soft edge."),
        Option("xi", float, METHOD, "Regularizer of the final deconvolution; smaller is sharper and noisier."),
        Option("epsilon", float, METHOD, "Regularizer of the shading correction."),
        Option("iterations", int, METHOD, "FISTA steps (50)."),
        Option("borders", str, METHOD, f"{_either(choices.BORDERS)}.", "KIND", choices=choices.BORDERS),
        Option(
            "pattern_covariance",
            str,
            METHOD,
            f"{_either(choices.PATTERN_COVARIANCES)}.",
            "KIND",
            choices=choices.PATTERN_COVARIANCES,
        ),
        Option("known_patterns", str, METHOD, "Measured patterns, or msim's calibration stack.", "FILE", True),
        Option("lattice", str, METHOD, "msim's scan in pixels, as pitch=17.3,steps=5x5,origin=2x3.5", "SPEC"),
        Option("dataset", str, SELECTION, "The array or series, in a file that holds several.", "NAME"),
        Option("join", bool, SELECTION, "Take several files, or appended arrays, as one recording."),
        Option("axes", str, SELECTION, "A letter per axis, such as TIYX, in place of the file's own.", "LETTERS"),
        Option("pattern_axis", str, SELECTION, "The axis along which the pattern changes.", "LETTER"),
        Option("layout", str, SELECTION, "Of SIM frames: tiles as 3x5, one long axis as A3,Z,H5, or none.", "SPEC"),
        Option("patterns_per_image", int, SELECTION, "Split a flat stack into images of this many frames."),
        Option("window_step", int, SELECTION, "Slide that window by this many frames."),
        Option("region", str, SELECTION, "Only these pixels, or the left, right, top or bottom half.", "Y0:Y1,X0:X1"),
        Option("roi", str, SELECTION, "Another name for --region.", "Y0:Y1,X0:X1"),
        Option("frames", str, SELECTION, "Only the first N frames, or START:STOP.", "RANGE"),
        Option("skip_frames", str, SELECTION, "Leave these out of each image, counting from 0.", "0,7,20-24"),
        Option(
            "save",
            str,
            OUTPUT,
            f"Add {', '.join(INTERMEDIATES)}, if the method makes it; bare, all but patterns and uncertainty.",
            "[NAMES]",
        ),
        Option("report", str, OUTPUT, "Write an HTML report; bare, beside the output.", "[FILE.html]"),
        Option("backend", str, COMPUTE, f"{_either(choices.BACKENDS)}.", "NAME", choices=choices.BACKENDS),
        Option("device", int, COMPUTE, "The GPU's index."),
        Option("threads", int, COMPUTE, "CPU threads; by default all that the process may use."),
        Option("precision", str, COMPUTE, "float32, or float64 on the numpy back end.", "TYPE"),
        Option("memory_limit", str, COMPUTE, "Such as 2GB; by default what is free.", "SIZE"),
    )
}


def is_number(text: object) -> bool:
    try:
        float(text)  # type: ignore[arg-type]
    except (TypeError, ValueError):
        return False
    return True
