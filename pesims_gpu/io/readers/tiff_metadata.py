"""Calibration from the places where TIFF dialects keep it."""

from __future__ import annotations

import contextlib
import dataclasses
import re
import xml.etree.ElementTree as ET
from typing import Any

from ..metadata import Metadata, nanometres, number, refractive_index, seconds
from .tiff_pages import PageFile

_UNREADABLE = LookupError, TypeError, ValueError, AttributeError, ZeroDivisionError


def from_ome(root: ET.Element, image: ET.Element) -> Metadata:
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
        refractive_index(
            next((each.get("RefractiveIndex") for each in image.findall("{*}ObjectiveSettings")), None),
            objectives[0].get("Immersion") if len(objectives) == 1 else None,
        ),
    )


def from_micromanager(file: PageFile, summary: dict[str, Any]) -> Metadata:
    frame = file.page(0).tags.valueof("MicroManagerMetadata") or {}
    stated = frame.get("PixelSizeUm") or summary.get("PixelSize_um")
    if not number(stated) and (found := re.search(r'PhysicalSizeX="([^"]+)"', file.first.description)):
        stated = found[1]
    return Metadata(
        "the Micro-Manager metadata",
        nanometres(stated, "um"),
        channel_names=tuple(map(str, summary.get("ChNames") or ())),
        z_step_nm=nanometres(abs(float(summary.get("z-step_um") or 0)), "um"),
        time_step_s=seconds(summary.get("Interval_ms"), "ms"),
    )


def _resolution(file: PageFile) -> Metadata:
    page, imagej = file.first, file.tiff.imagej_metadata or {}
    unit = imagej.get("unit") or getattr(page.resolutionunit, "name", "")
    units = unit, imagej.get("yunit", unit)
    width, height = (nanometres(1 / n, own) if n else None for n, own in zip(page.resolution, units, strict=True))
    return Metadata(
        "the ImageJ calibration" if "unit" in imagej else "the TIFF resolution",
        width,
        height,
        z_step_nm=nanometres(imagej.get("spacing"), imagej.get("zunit", unit)),
        time_step_s=seconds(imagej.get("finterval"), imagej.get("tunit", "s")),
    )


def _metamorph(file: PageFile) -> Metadata:
    if file.tiff.is_stk:
        tags = file.tiff.stk_metadata
        keys = ["SpatialCalibration", "CalibrationUnits", "XCalibration", "YCalibration"]
    else:
        tags = file.tiff.metaseries_metadata["PlaneInfo"]
        keys = [f"spatial-calibration-{key}" for key in ("state", "units", "x", "y")]
    calibrated, unit, width, height = map(tags.get, keys)
    unit = unit if calibrated not in (0, "off") else None
    return Metadata("the MetaMorph calibration", nanometres(width, unit), nanometres(height, unit))


def _lsm(file: PageFile) -> Metadata:
    tags = file.tiff.lsm_metadata
    width, height, depth = (nanometres(tags[f"VoxelSize{axis}"], "m") for axis in "XYZ")
    interval = seconds(tags.get("TimeIntervall"), "s")
    return Metadata("the LSM metadata", width, height, z_step_nm=depth, time_step_s=interval)


def from_tags(file: PageFile) -> Metadata:
    """Of a file that is not described by OME or by Micro-Manager's index."""
    file.page(0)
    with contextlib.suppress(*_UNREADABLE):
        if file.tiff.is_lsm:
            return _lsm(file)
        # These two write a resolution whether or not they are calibrated.
        if "MicroManagerMetadata" in file.first.tags:
            return from_micromanager(file, {})
        return _metamorph(file) if file.tiff.is_stk or file.tiff.is_metaseries else _resolution(file)
    return Metadata()


def with_scale_of(ome: Metadata, file: PageFile) -> Metadata:
    """With the pixel size of the file's own tags, if OME states none."""
    if ome.pixel_size_nm or not (tags := from_tags(file)).pixel_size_nm:
        return ome
    origin = f"{ome.origin} and {tags.origin}"
    return dataclasses.replace(
        ome, origin=origin, pixel_size_nm=tags.pixel_size_nm, pixel_height_nm=tags.pixel_height_nm
    )
