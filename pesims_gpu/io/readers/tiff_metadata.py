"""Calibration from the places where TIFF dialects keep it."""

from __future__ import annotations

import contextlib
import dataclasses
import xml.etree.ElementTree as ET
from typing import Any

import tifffile

from ..metadata import Metadata, nanometres, number, seconds


def _ome(xml: str, name: str) -> Metadata:
    root = ET.fromstring(xml)
    images = root.findall("{*}Image")
    image = next((each for each in images if each.get("Name") == name), images[0])
    pixels, channels = image.findall("{*}Pixels")[0], image.findall("{*}Pixels/{*}Channel")
    used = [each.get("ID") for each in image.findall("{*}ObjectiveSettings")]
    objectives = [each for each in root.findall(".//{*}Objective") if not used or each.get("ID") in used]
    offsets = {each.get("Offset") for each in image.findall(".//{*}DetectorSettings")}

    def length(element: ET.Element, key: str, default_unit: str) -> float | None:
        return nanometres(element.get(key), element.get(f"{key}Unit", default_unit))

    return Metadata(
        "the OME metadata",
        length(pixels, "PhysicalSizeX", "um"),
        length(pixels, "PhysicalSizeY", "um"),
        number(objectives[0].get("LensNA")) if len(objectives) == 1 else None,
        tuple(length(each, "EmissionWavelength", "nm") for each in channels),
        tuple(length(each, "ExcitationWavelength", "nm") for each in channels),
        tuple(each.get("Name", "") for each in channels),
        length(pixels, "PhysicalSizeZ", "um"),
        seconds(pixels.get("TimeIncrement"), pixels.get("TimeIncrementUnit", "s")),
        # Elsewhere this field may be a voltage, so it is believed only in the simulator's own files.
        number(offsets.pop()) if len(offsets) == 1 and root.get("Creator", "").startswith("pesims-gpu") else None,
    )


def _micromanager(tiff: tifffile.TiffFile) -> Metadata:
    summary = (tiff.micromanager_metadata or {}).get("Summary", {})
    frame = tiff.pages.first.tags.valueof("MicroManagerMetadata") or {}
    return Metadata(
        "the Micro-Manager metadata",
        nanometres(frame.get("PixelSizeUm") or summary.get("PixelSize_um"), "um"),
        channel_names=tuple(map(str, summary.get("ChNames") or ())),
        z_step_nm=nanometres(abs(float(summary.get("z-step_um") or 0)), "um"),
        time_step_s=seconds(summary.get("Interval_ms"), "ms"),
    )


def _resolution(tiff: tifffile.TiffFile) -> Metadata:
    page, imagej = tiff.pages.first, tiff.imagej_metadata or {}
    unit = imagej.get("unit") or getattr(page.resolutionunit, "name", "")
    width, height = (nanometres(1 / each, unit) if each else None for each in page.resolution)
    return Metadata(
        "the ImageJ calibration" if "unit" in imagej else "the TIFF resolution",
        width,
        height,
        z_step_nm=nanometres(imagej.get("spacing"), imagej.get("zunit", unit)),
        time_step_s=seconds(imagej.get("finterval"), imagej.get("tunit", "s")),
    )


def read_metadata(tiff: tifffile.TiffFile, series: Any) -> Metadata:
    """The richest source that can be parsed, with the pixel size from the next one if it has none."""
    found: list[Metadata] = []
    for present, parse in (
        (tiff.is_ome, lambda: _ome(tiff.ome_metadata, series.name)),
        (tiff.is_micromanager, lambda: _micromanager(tiff)),
        # Micro-Manager writes a resolution whether or not it is calibrated.
        (not tiff.is_micromanager, lambda: _resolution(tiff)),
    ):
        with contextlib.suppress(ET.ParseError, LookupError, TypeError, ValueError, AttributeError, ZeroDivisionError):
            found += [parse()] if present else []
    best = found[0] if found else Metadata()
    scale = next((each for each in found if each.pixel_size_nm), best)
    return dataclasses.replace(
        best,
        origin=best.origin if scale is best else f"{best.origin} and {scale.origin}",
        pixel_size_nm=scale.pixel_size_nm,
        pixel_height_nm=scale.pixel_height_nm,
        time_step_s=next((each.time_step_s for each in found if each.time_step_s), None),
    )
