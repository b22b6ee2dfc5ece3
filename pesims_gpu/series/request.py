"""From options as users type them, and a file's metadata, to `Optics` and `Settings`."""

from __future__ import annotations

import dataclasses
import os
from collections.abc import Mapping
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np

from ..arrays import on_host
from ..calibration import Calibration, load_channels
from ..errors import InputError, SettingsError, with_flags
from ..io import open_dataset
from ..io.metadata import Metadata
from ..io.pattern_axis import describe
from ..io.planes import OUTPUT_AXES, Planes
from ..movie import sequence
from ..optics import Optics, wavelength
from ..optics.focus import Focus, z_step
from ..settings import Lattice, Regularizers, Settings, one_of
from ..vocabulary.method_table import DEFAULT_METHOD, INTERMEDIATES, METHODS
from ..vocabulary.options import OPTIONS, is_number
from ..volume.assembly import require_a_method
from . import calibration_files

Options = Mapping[str, Any]

_REGULARIZERS = [each.name for each in dataclasses.fields(Regularizers)]
_LATTICE_KEYS = {"pitch": "pitch_px", "steps": "steps", "origin": "origin_px", "step": "step_px", "angle": "angle_deg"}


def names_file(name: str, value: object) -> bool:
    return OPTIONS[name].is_path and (
        isinstance(value, os.PathLike) or (isinstance(value, str) and not is_number(value))
    )


def _numbers(name: str, value: Any) -> list[float]:
    """One number, a list of them, or text with commas."""
    parts = value.split(",") if isinstance(value, str) else np.ravel(value).tolist()
    if not parts or not all(is_number(part) and not isinstance(part, bool) for part in parts):
        raise SettingsError(f"{OPTIONS[name].flag} is {value!r}; give a number of nanometres, or one per channel")
    return [float(part) for part in parts]


def _lattice(text: Any) -> Any:
    if not isinstance(text, str):
        return text
    try:
        fields = {
            key.strip(): [float(n) for n in value.split("x")]
            for key, value in (part.split("=") for part in text.split(","))
        }
        fields["steps"] = [int(n) if n.is_integer() else n for n in fields["steps"]]
        return Lattice(**{_LATTICE_KEYS[k]: v[0] if k in ("pitch", "angle") else tuple(v) for k, v in fields.items()})  # type: ignore[arg-type]
    except SettingsError:
        raise
    except (KeyError, TypeError, ValueError):
        raise SettingsError(
            f"the lattice {text!r} is not understood; "
            "write pitch=17.3,steps=5x5 and, if needed, origin=YxX,step=YxX,angle=DEGREES"
        ) from None


def region(options: Options) -> str | None:
    return options.get("region") or options.get("roi")


def _method(options: Options) -> Any:
    return options.get(
        "method", "auto" if any(map(options.get, ("volume", "movie", "calibration"))) else DEFAULT_METHOD
    )


def calibrations(options: Options, channels: int | None = None) -> list[Calibration]:
    """Each channel's, or none. An option may name a file, or be a `Calibration` or a list of them."""
    if (given := options.get("calibration")) is None:
        return []
    found = (
        load_channels(given)
        if names_file("calibration", given)
        else given
        if isinstance(given, list | tuple)
        else [given]
    )
    if not found or not all(isinstance(each, Calibration) for each in found):
        raise SettingsError(f"--calibration is {given!r}; give a file that `pesims calibrate` wrote")
    if channels not in (None, len(found)):
        raise SettingsError(
            f"the calibration holds {len(found)} channel{'s' * (len(found) > 1)}, but the input has {channels}; "
            "calibrate on a slide with the same channels"
        )
    return list(found)


def saved_layers(options: Options) -> list[str]:
    """The intermediates that `save` asks for."""
    wanted = options.get("save") or []
    one_of("method", method := _method(options), METHODS)
    available = ("widefield", "widefield-deconvolved") if options.get("volume") else METHODS[method].intermediates
    words = ["all"] if wanted is True else wanted.split(",") if isinstance(wanted, str) else wanted
    names = [str(word).strip().lower().replace("_", "-") for word in words]
    for name in names:
        if name in INTERMEDIATES and name not in available:
            others = [each for each in METHODS if name in METHODS[each].intermediates and not options.get("volume")]
            raise SettingsError(
                f"{'a volume' if options.get('volume') else method} does not make {name}; "
                f"save {', '.join(available[:-1])} or {available[-1]}"
                + f", or use --method {' or '.join(others[:2])}"
                * bool(others)
            )
        one_of("the intermediate", name, (*available, "all"))
    return [name for name in available if name in names or ("all" in names and name not in ("patterns", "uncertainty"))]


def plain_settings(options: Options) -> Settings:
    """The settings, with the names of calibration files still in place of their images."""
    known = {each.name for each in dataclasses.fields(Settings)}
    keywords = {name: value for name, value in options.items() if name in known}
    if isinstance(offset := keywords.get("offset"), str) and is_number(offset):
        keywords["offset"] = float(offset)
    keywords["regularizers"] = Regularizers(**{name: options.get(name) for name in _REGULARIZERS})
    keywords["method"] = _method(options) if {"method", "volume", "movie", "calibration"} & set(options) else None
    keywords["calibration"] = next(iter(calibrations(options)), None)
    keywords["lattice"] = _lattice(options.get("lattice"))
    keywords["keep_patterns"] = "patterns" in saved_layers(options)
    keywords["uncertainty"] = "uncertainty" in saved_layers(options)
    return Settings.from_keywords(keywords)


def checked(options: Options) -> dict[str, Any]:
    """The options that are set, with files by their full paths. Raises whatever can be told without an input."""
    for name in options:
        one_of("the option", name, OPTIONS)
    options = {name: value for name, value in options.items() if value is not None}
    for name, value in options.items():
        if names_file(name, value):
            options[name] = str(Path(value).absolute())
            if not Path(value).exists() and "*" not in str(value):
                raise InputError(f"{value}, given as {OPTIONS[name].flag}, does not exist; check the path")
    if "region" in options and "roi" in options:
        raise SettingsError("--region and --roi are one option; give only one of them")
    settings = plain_settings(options)
    if options.get("volume"):
        require_a_method(settings)
    if options.get("movie"):
        if options.get("volume"):
            raise SettingsError("--movie solves planes, and --volume one time point at a time; give only one of them")
        if options.get("window_step"):
            raise SettingsError("a movie already shares light between time points; leave out --window-step")
        sequence.require_a_method(settings)
    elif options.get("even_bleaching"):
        raise SettingsError("--even-bleaching evens out the time points of a movie; give --movie too")
    if "z_step_nm" in options:
        options["z_step_nm"] = z_step(options["z_step_nm"])
    for name, words in (("wavelength_nm", "wavelength"), ("excitation_nm", "excitation wavelength")):
        for value in _numbers(name, options[name]) if name in options else ():
            wavelength(words, value)
    if {"na", "wavelength_nm", "pixel_size_nm"} <= set(options):
        Optics(options["na"], _numbers("wavelength_nm", options["wavelength_nm"])[0], options["pixel_size_nm"])
    return options


def resolve_optics(options: Options, metadata: Metadata, channels: int) -> tuple[list[Optics], dict[str, str]]:
    """Each channel's optics, and where each value came from. Options win over the file."""
    values: dict[str, Any] = {}
    origins, calibrated = {}, [each.optics for each in calibrations(options, channels)]
    for name in ("na", "wavelength_nm", "pixel_size_nm", "excitation_nm"):
        stated, per_channel = getattr(metadata, name), isinstance(getattr(metadata, name), tuple)
        if name in options:
            values[name] = _numbers(name, options[name]) if per_channel else [options[name]]
            origins[name] = OPTIONS[name].flag
            if len(values[name]) not in (1, channels):
                raise SettingsError(
                    f"{origins[name]} has {len(values[name])} values for {channels} channels; give one, or one each"
                )
        elif stated and (not per_channel or (all(stated) and (len(stated) in (1, channels) or len(set(stated)) == 1))):
            values[name], origins[name] = list(stated[:channels]) if per_channel else [stated], metadata.origin
        elif calibrated and all(getattr(each, name) for each in calibrated):
            values[name], origins[name] = [getattr(each, name) for each in calibrated], "the calibration"
    if missing := [OPTIONS[name].flag for name in ("na", "wavelength_nm", "pixel_size_nm") if name not in values]:
        what = ", ".join(flag[2:].replace("-", " ").replace("na", "NA") for flag in missing)
        raise SettingsError(f"the optics are incomplete: the file does not state the {what}; give {' '.join(missing)}")
    width, height = metadata.pixel_size_nm, metadata.pixel_height_nm
    if "pixel_size_nm" not in options and width and height and abs(width / height - 1) > 0.01:
        raise InputError(
            f"the file's pixels are {width:g} x {height:g} nm, but they must be square; if they are, give --pixel-size"
        )

    try:
        optics = [
            Optics(
                **{name: each[c % len(each)] for name, each in values.items()},
                illumination_na=options.get("illumination_na", calibrated[c].illumination_na if calibrated else None),
            )
            for c in range(channels)
        ]
    except SettingsError as error:
        from_file = [OPTIONS[name].flag for name in origins if name not in options]
        raise SettingsError(
            f"{with_flags(error)} ({' '.join(from_file)} came from {metadata.origin})"
            if from_file
            else with_flags(error)
        ) from None
    for name in ("psf", "illumination_psf"):
        given, pixel = options.get(name), options.get("psf_pixel_size_nm")
        psfs: list[Any] = [given] * channels
        if isinstance(given, str) or (pixel and hasattr(given, "shape")):
            by_flag = "pixel_size_nm" in options
            psfs, origins[name] = calibration_files.measured_psfs(
                given, optics, pixel, metadata.pixel_size_nm, by_flag, bool(options.get("volume"))
            )
        optics = [dataclasses.replace(each, **{name: psf}) for each, psf in zip(optics, psfs, strict=True)]
    return optics, origins


def resolve_focus(options: Options, planes: Planes, optics: list[Optics]) -> tuple[list[Focus], dict[str, str]]:
    """For a volume: each channel's, and where its two values came from."""
    dataset = planes.dataset
    if planes.shape[-1] < 2:
        raise InputError(
            f"{dataset.name} ({describe(dataset.sizes)}) has no axis of planes, so it is no volume; for one long "
            "axis give its order, as --layout A3,Z,H5 for an OMX series or --layout Z,H25 for 25 patterns to a plane, "
            "and otherwise name one axis Z with --axes"
        )
    stated = {"z_step_nm": planes.spacing("Z"), "refractive_index": dataset.metadata.refractive_index}
    if missing := [OPTIONS[name].flag for name, value in stated.items() if value is None and name not in options]:
        what = " or the ".join(flag[2:].replace("-", " ") for flag in missing)
        raise SettingsError(f"the file does not state the {what}, which a volume needs; give {' and '.join(missing)}")
    origins = {name: OPTIONS[name].flag if name in options else dataset.metadata.origin for name in stated}
    try:
        return [Focus.stated(each, *(options.get(*item) for item in stated.items())) for each in optics], origins
    except SettingsError as error:
        from_file = " ".join(OPTIONS[name].flag for name in stated if name not in options)
        raise SettingsError(
            f"{with_flags(error)}{f' ({from_file} came from {dataset.metadata.origin})' * bool(from_file)}"
        ) from None


def _like_a_frame(image: np.ndarray, planes: Planes) -> np.ndarray:
    """Cropped like the frames. If those lay side by side and it is tiled like them, each tile shows the same pixels."""
    rows, height, columns, width = (planes.dataset.sizes.get(axis, 1) for axis in "AYHX")
    if image.shape == (rows * height, columns * width):
        image = image.reshape(rows, height, columns, width).mean((0, 2))
    return image[planes.roi] if image.shape == (height, width) else image


def resolve_settings(options: Options, planes: Planes, resources: ExitStack) -> list[Settings]:
    """Each channel's, with calibration files loaded, and cropped like the frames."""
    settings, whole = plain_settings(options), (planes.dataset.sizes["Y"], planes.dataset.sizes["X"])
    loaded: dict[str, Any] = {}
    if settings.offset is None:
        loaded["offset"] = planes.dataset.metadata.offset
    own: list[dict[str, Any]] = [{} for _ in range(planes.shape[OUTPUT_AXES.index("C")])]
    for each, calibration in zip(own, calibrations(options, len(own)), strict=False):
        each["calibration"] = calibration
    for name in ("offset", "flat_field"):
        given = getattr(settings, name)
        if isinstance(given, str) or np.ndim(given := on_host(given)) >= 2:
            images = calibration_files.mean_images(
                given if isinstance(given, str) else np.asarray(given), OPTIONS[name].flag, len(own)
            )
            for each, (image, noise) in zip(own, images, strict=True):
                each[name] = _like_a_frame(image, planes)
                if name == "offset" and noise is not None:
                    each["read_noise"] = _like_a_frame(noise, planes)
    if settings.known_patterns is not None:
        dataset = resources.enter_context(open_dataset(settings.known_patterns))
        scale = max(dataset.sizes["Y"] // whole[0], 1)
        roi = ",".join(f"{part.start * scale}:{part.stop * scale}" for part in planes.roi) if region(options) else None
        window = planes.windows[0]
        if len(planes.windows) > 1 and (planes.windows[1].start - window.start) % (len(window) * window.step):
            raise SettingsError("known patterns do not line up with a sliding window; leave out --window-step")
        patterns = Planes.of(dataset, roi=roi)
        if len(patterns.windows[0]) > len(window):
            patterns = Planes.of(dataset, roi=roi, frames=f"{window.start}:{window.stop}:{window.step}")
        if patterns.shape not in ((1, 1, 1, 1), (1, 1, len(own), 1)):
            raise InputError(
                f"{dataset.name} holds {patterns.count} sets of patterns; give one, or one for each channel"
            )
        for channel, each in enumerate(own):
            each["known_patterns"] = patterns.frames(patterns.all()[channel % patterns.count])
    if settings.lattice is not None:
        origin = tuple(o - part.start for o, part in zip(settings.lattice.origin_px, planes.roi, strict=True))
        loaded["lattice"] = dataclasses.replace(settings.lattice, origin_px=origin)
    return [dataclasses.replace(settings, **loaded | each) for each in own]
