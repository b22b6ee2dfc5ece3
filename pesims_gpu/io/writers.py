"""OME-TIFF and OME-Zarr outputs that are laid out first and filled plane by plane.

Planes may arrive in any order and from any process that shares the storage, because an
`Output` is a plain description that can be sent to a worker.
"""

from __future__ import annotations

import dataclasses
import json
import math
import os
import shutil
import xml.etree.ElementTree as ET
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import tifffile

from .. import __version__, atomic
from ..errors import OutputError
from .readers import library

CREATOR = f"pesims-gpu {__version__}"
OME_NAMESPACE = "http://www.openmicroscopy.org/Schemas/OME/2016-06"
#: Larger outputs need BigTIFF's 64-bit offsets.
CLASSIC_TIFF_BYTES = 2**32 - 2**28
_COLOURS = ("00FF00", "FF00FF", "00FFFF", "FFFF00")
_OME_TYPES = {"float32": "float", "uint16": "uint16"}


@dataclass(frozen=True)
class Layer:
    """One kind of image in an output. `shape` is (position, time, channel, z, y, x)."""

    name: str
    shape: tuple[int, ...]
    pixel_size_nm: float
    dtype: str = "float32"

    @property
    def nbytes(self) -> int:
        return math.prod(self.shape) * np.dtype(self.dtype).itemsize


@dataclass(frozen=True)
class Annotation:
    """What the output says besides its pixel size. Tuples have one entry per channel."""

    na: float
    wavelength_nm: tuple[float, ...]
    excitation_nm: tuple[float | None, ...]
    channel_names: tuple[str, ...] = ()
    z_step_nm: float | None = None
    time_step_s: float | None = None
    offset: float | None = None
    refractive_index: float | None = None

    def channel_name(self, channel: int) -> str:
        name = self.channel_names[channel] if len(self.channel_names) == len(self.wavelength_nm) else ""
        return "".join(filter(str.isprintable, name)) or f"{self.wavelength_nm[channel]:g} nm"


def _ome_xml(layers: tuple[Layer, ...], annotation: Annotation, provenance: dict[str, Any] | None) -> bytes:
    def add(parent: ET.Element, tag: str, **attributes: object) -> ET.Element:
        return ET.SubElement(parent, tag, {key: str(value) for key, value in attributes.items() if value is not None})

    root = ET.Element("OME", xmlns=OME_NAMESPACE, Creator=CREATOR)
    instrument = add(root, "Instrument", ID="Instrument:0")
    add(instrument, "Detector", ID="Detector:0")
    add(instrument, "Objective", ID="Objective:0", LensNA=annotation.na)
    page = 0
    for index, (layer, position) in enumerate((each, p) for each in layers for p in range(each.shape[0])):
        image = add(
            root, "Image", ID=f"Image:{index}", Name=f"{layer.name} {position}" if layer.shape[0] > 1 else layer.name
        )
        if index == 0 and provenance is not None:
            add(image, "Description").text = json.dumps(provenance)
        add(image, "InstrumentRef", ID="Instrument:0")
        add(image, "ObjectiveSettings", ID="Objective:0", RefractiveIndex=annotation.refractive_index)
        sizes = {f"Size{axis}": n for axis, n in zip("TCZYX", layer.shape[1:], strict=True)}
        lengths = {"X": layer.pixel_size_nm, "Y": layer.pixel_size_nm, "Z": annotation.z_step_nm}
        scale = {f"PhysicalSize{axis}": f"{nm / 1000:.10g}" for axis, nm in lengths.items() if nm}
        interval = annotation.time_step_s if layer.shape[1] == layers[0].shape[1] else None
        pixels = add(
            image,
            "Pixels",
            ID=f"Pixels:{index}",
            DimensionOrder="XYZCT",
            Type=_OME_TYPES[layer.dtype],
            BigEndian="false",
            TimeIncrement=interval,
            **sizes,
            **scale,
        )
        for c, (emission, excitation) in enumerate(
            zip(annotation.wavelength_nm, annotation.excitation_nm, strict=True)
        ):
            colours = {"EmissionWavelength": emission, "ExcitationWavelength": excitation}
            channel = add(
                pixels,
                "Channel",
                ID=f"Channel:{index}:{c}",
                Name=annotation.channel_name(c),
                SamplesPerPixel=1,
                **colours,
            )
            if annotation.offset is not None:
                add(channel, "DetectorSettings", ID="Detector:0", Offset=annotation.offset)
        add(pixels, "TiffData", IFD=page, PlaneCount=math.prod(layer.shape[1:4]))
        page += math.prod(layer.shape[1:4])
    # Lengths are in OME's default unit, the micrometre. Bio-Formats cannot read character references.
    return b'<?xml version="1.0" encoding="UTF-8"?>' + ET.tostring(root, encoding="unicode").encode()


@dataclass(frozen=True)
class Output:
    """An output in the making, at `partial` until `commit` moves it to `path`."""

    path: Path
    partial: Path
    layers: tuple[Layer, ...]
    annotation: Annotation
    #: For a TIFF, where each layer's pixels start.
    offsets: tuple[int, ...] = ()

    @staticmethod
    def create(path: Path, layers: tuple[Layer, ...], annotation: Annotation, scratch: Path | None = None) -> Output:
        kind = output_kind(path)
        output = kind(path, atomic.partial_name(path, scratch), layers, annotation)
        size = sum(each.nbytes for each in layers)
        try:
            with atomic.writing(path):
                if size > (free := shutil.disk_usage(output.partial.parent).free):
                    raise OutputError(
                        f"{path} needs {size / 1e6:,.1f} MB but the disk is full ({free / 1e6:,.1f} MB left); "
                        "free some space"
                    )
                return output._lay_out()
        except BaseException:
            output.abandon()
            raise

    def write(self, name: str, plane: tuple[int, ...], images: np.ndarray) -> None:
        """One image, or a run of them along time, which then counts `plane`'s time in such runs."""
        index = [layer.name for layer in self.layers].index(name)
        images = np.asarray(images, self.layers[index].dtype).reshape(-1, *self.layers[index].shape[-2:])
        with atomic.writing(self.path):
            self._write(index, [(plane[0], plane[1] * len(images) + i, *plane[2:]) for i in range(len(images))], images)

    def describe(self, provenance: dict[str, Any] | None) -> None:
        with atomic.writing(self.path):
            self._describe(provenance)

    def commit(self, overwrite: bool) -> None:
        atomic.commit(self.partial, self.path, overwrite)

    def abandon(self) -> None:
        atomic.discard(self.partial)

    def _lay_out(self) -> Output:
        raise NotImplementedError

    def _write(self, layer: int, places: list[tuple[int, ...]], images: np.ndarray) -> None:
        raise NotImplementedError

    def _describe(self, provenance: dict[str, Any] | None) -> None:
        raise NotImplementedError


class TiffOutput(Output):
    """Each layer and position is an OME image of uncompressed pages."""

    def _lay_out(self) -> Output:
        size = sum(layer.nbytes + 1024 * math.prod(layer.shape[:4]) for layer in self.layers)
        offsets: list[int] = []
        with tifffile.TiffWriter(self.partial, bigtiff=size > CLASSIC_TIFF_BYTES, byteorder="<", ome=False) as tiff:
            for layer in self.layers:
                where = tiff.write(
                    shape=(math.prod(layer.shape[:4]), *layer.shape[4:]),
                    dtype=layer.dtype,
                    photometric="minisblack",
                    resolution=(1e7 / layer.pixel_size_nm,) * 2,
                    resolutionunit="CENTIMETER",
                    description=None if offsets else "unfinished",
                    software=CREATOR,
                    metadata=None,
                    returnoffset=True,
                )
                offsets.append(where[0])
        return dataclasses.replace(self, offsets=tuple(offsets))

    def _write(self, layer: int, places: list[tuple[int, ...]], images: np.ndarray) -> None:
        with self.partial.open("r+b") as file:
            for place, image in zip(places, images, strict=True):
                file.seek(
                    self.offsets[layer] + image.nbytes * int(np.ravel_multi_index(place, self.layers[layer].shape[:4]))
                )
                file.write(np.ascontiguousarray(image, image.dtype.newbyteorder("<")).data)

    def _describe(self, provenance: dict[str, Any] | None) -> None:
        tifffile.tiffcomment(os.fspath(self.partial), _ome_xml(self.layers, self.annotation, provenance))


class ZarrOutput(Output):
    """OME-Zarr 0.4, a chunk to a plane. Positions are numbered groups, and further layers are groups inside each."""

    def _group(self, layer: int, position: int) -> Path:
        home = self.partial / str(position) if self.layers[0].shape[0] > 1 else self.partial
        return home / self.layers[layer].name if layer else home

    def _axes(self, layer: Layer) -> list[int]:
        """Which of (time, channel, z, y, x) are kept."""
        return [i for i, n in enumerate(layer.shape[1:]) if n > 1 or i >= 3]

    def _lay_out(self) -> Output:
        zarr, annotation = library("zarr", "zarr", "writing OME-Zarr"), self.annotation
        root = zarr.open_group(str(self.partial), mode="w", zarr_format=2)
        if self.layers[0].shape[0] > 1:
            # Some readers know a set of positions by the first of these, and others by the second.
            fields = [{"path": str(position)} for position in range(self.layers[0].shape[0])]
            root.attrs.update({"bioformats2raw.layout": 3, "well": {"version": "0.4", "images": fields}})
        count, window = len(annotation.wavelength_nm), {"min": 0, "max": 65535, "start": 0, "end": 1000}
        colours = _COLOURS if count > 1 else ("FFFFFF",)
        channels = [
            {"label": annotation.channel_name(c), "color": colours[c % len(colours)], "window": window, "active": True}
            for c in range(count)
        ]
        for index, layer in enumerate(self.layers):
            steps = [annotation.time_step_s if layer.shape[1] == self.layers[0].shape[1] else None, None]
            steps += [nm and nm / 1000 for nm in (annotation.z_step_nm, layer.pixel_size_nm, layer.pixel_size_nm)]
            kinds, kept = [("time", "second"), ("channel", None), *[("space", "micrometer")] * 3], self._axes(layer)
            axes = [
                {"name": "tczyx"[i], "type": kinds[i][0]} | ({"unit": kinds[i][1]} if steps[i] else {}) for i in kept
            ]
            level = {
                "path": "0",
                "coordinateTransformations": [{"type": "scale", "scale": [steps[i] or 1.0 for i in kept]}],
            }
            for position in range(layer.shape[0]):
                group = zarr.open_group(str(self._group(index, position)), mode="a", zarr_format=2)
                group.attrs["multiscales"] = [{"version": "0.4", "name": layer.name, "axes": axes, "datasets": [level]}]
                group.attrs["omero"] = {"channels": channels}
                group.create_array(
                    "0",
                    shape=[layer.shape[1 + i] for i in kept],
                    chunks=[min(layer.shape[1 + i], 2048) if i >= 3 else 1 for i in kept],
                    dtype=layer.dtype,
                    chunk_key_encoding={"name": "v2", "separator": "/"},
                )
        return self

    def _write(self, layer: int, places: list[tuple[int, ...]], images: np.ndarray) -> None:
        if not self.partial.exists():  # Zarr would make the folders again
            raise OutputError(f"{self.path} was abandoned while it was being written")
        array = library("zarr", "zarr", "writing OME-Zarr").open_array(
            str(self._group(layer, places[0][0]) / "0"), mode="r+"
        )
        for place, image in zip(places, images, strict=True):
            array[tuple(place[1 + i] for i in self._axes(self.layers[layer])[:-2])] = image

    def _describe(self, provenance: dict[str, Any] | None) -> None:
        root = library("zarr", "zarr", "writing OME-Zarr").open_group(str(self.partial), mode="r+")
        root.attrs[atomic.STORE_MARK] = provenance


def output_kind(path: Path) -> type[Output]:
    if path.suffix.lower() in (".tif", ".tiff", ".btf"):
        return TiffOutput
    if path.suffix == ".zarr":
        return ZarrOutput
    raise OutputError(f"the output {path} has no known extension; end its name with .ome.tif or .ome.zarr")
