"""What a piece of the panel's work gives to be shown: images to lay over the frames, and what the fit found."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from ..analysis import figures, fit_figures
from ..analysis.methods_text import LIGHTS
from ..analysis.trust import Trust
from ..io import open_dataset
from ..io.planes import OUTPUT_AXES
from ..result import Result, warning_text
from ..series import learnt
from ..series.acquisition import RECONSTRUCTION, Acquisition
from . import layers
from .layers import Raw

DOUBT = "preview doubt"


@dataclass(frozen=True)
class Picture:
    """`corner`, `pitch` and `steps` are in the frames' pixels. `steps` has that of a volume's z."""

    kind: str
    channel: int
    data: Any
    corner: tuple[int, int]
    pitch: float
    visible: bool = True
    name: str = ""
    channels: int = 1
    steps: tuple[float, ...] = ()


@dataclass(frozen=True)
class Shown:
    """`warnings` have their remedies. `result` is a preview's, and `record` the provenance of a whole run.

    `spectrum` is a PNG of the image's, with its waves, if the light has some.
    """

    pictures: list[Picture]
    warnings: list[str]
    lines: list[str] = field(default_factory=list)
    spectrum: bytes | None = None
    result: Result | None = None
    record: dict[str, Any] | None = None


def _corner(acquisition: Acquisition) -> tuple[int, int]:
    return acquisition.planes.roi[0].start, acquisition.planes.roi[1].start


def _lines(channel: dict[str, Any]) -> list[str]:
    lines = [f"Method: {channel['method']} ({channel['method_reason']})."]
    if fit := channel.get("fit"):
        lines.append(f"Light: {LIGHTS[fit['light']]}.")
    return lines + [
        f"{heading}: {line}." for heading, line in learnt.in_words(channel) if heading in ("Haze", "Volume")
    ]


def _spectrum(channel: dict[str, Any], image: Any, pixel_size_nm: float) -> bytes | None:
    if not (waves := channel.get("fit", {}).get("waves")):
        return None
    turns = np.array([np.exp(1j * np.radians(each["angle_deg"])) * 1000 / each["period_nm"] for each in waves])
    return figures.png(fit_figures.spectrum(np.asarray(image), pixel_size_nm, np.c_[turns.imag, turns.real]), 70)


def of_a_preview(acquisition: Acquisition, channel: int, result: Result) -> Shown:
    pitch, corner = result.pixel_size_nm / result.optics.pixel_size_nm, _corner(acquisition)
    pictures = [Picture("preview residual", channel, result.fit.residual_map, corner, 1, False)] if result.fit else []
    pictures += [
        Picture("preview widefield", channel, result.widefield, corner, pitch),
        Picture("preview", channel, result.image, corner, pitch),
    ]
    found = {**learnt.describe(result), "measurements": result.measurements}
    warnings = [str(each) for each in (*acquisition.dataset.warnings, *result.warnings)]
    return Shown(pictures, warnings, _lines(found), _spectrum(found, result.image, result.pixel_size_nm), result)


def with_trust(preview: Shown, trust: Trust) -> Shown:
    image = preview.pictures[-1]
    top, left = (corner + part.start for corner, part in zip(image.corner, trust.place, strict=True))
    doubt = Picture(DOUBT, image.channel, 1 - trust.overall, (top, left), 1)
    line = "Red marks where the patterns did not show, things moved, or noise rules."
    return replace(preview, pictures=[*preview.pictures, doubt], lines=[*preview.lines, line])


def _over_the_frames(acquisition: Acquisition, raw: Raw, path: Path, kind: str, channel: int, owner: object) -> Any:
    """With the frames' own sliders, so that each frame has above it the image that it went into.

    A volume has only its own axes, with z last, so that napari can turn it.
    """
    result, planes = open_dataset(path, kind), acquisition.planes
    own = [axis for axis in result.axes if axis not in "CYX"]

    def image(index: tuple[int, ...], _: object = owner) -> np.ndarray:
        if acquisition.focus:
            where = {"C": channel} | dict(zip(own, index, strict=True))
        else:
            plane = planes.at({"C": channel} | dict(zip(raw.sliders, index, strict=False)))
            where = dict(zip(OUTPUT_AXES, plane, strict=True))
        return result[tuple(where.get(axis, slice(None)) for axis in result.axes)]

    sizes, axes = (result.sizes, own) if acquisition.focus else (planes.dataset.sizes, list(raw.sliders))
    leading = tuple(sizes[axis] for axis in axes) if planes.count > len(acquisition.optics) else ()
    return layers.lazily(leading, result.shape[-2:], result.dtype, image)


def of_a_run(acquisition: Acquisition, raw: Raw, name: str, path: Path, record: dict[str, Any], owner: object) -> Shown:
    """The pictures read `path` as they are shown, and keep its `owner` alive."""
    count, optics, pictures = len(acquisition.optics), acquisition.optics[0], []
    names = acquisition.dataset.metadata.channel_names
    steps = (acquisition.focus[0].z_step_nm / optics.pixel_size_nm,) if acquisition.focus else ()
    for kind in ("residual", "widefield", RECONSTRUCTION):
        for channel, found in enumerate(record["channels"]):
            if kind != "residual" or (kind in acquisition.saved and "fit" in found):
                data, pitch = _over_the_frames(acquisition, raw, path, kind, channel, owner), 1 / acquisition.upsampling
                label = f"{name} {kind}" + f" {dict(enumerate(names)).get(channel) or channel}" * (count > 1)
                visible = kind == RECONSTRUCTION or (kind == "widefield" and count == 1 and not steps)
                place = _corner(acquisition), 1 if kind == "residual" else pitch
                pictures.append(Picture(kind, channel, data, *place, visible, label, count, steps))
    first, image = record["channels"][0], pictures[-count].data
    spectrum = _spectrum(
        first, image[tuple(n // 2 for n in image.shape[:-2])], optics.pixel_size_nm / acquisition.upsampling
    )
    return Shown(pictures, list(map(warning_text, record["warnings"])), _lines(first), spectrum, record=record)
