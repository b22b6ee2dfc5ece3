"""DeltaVision files, and the MRC format that they derive from."""

from __future__ import annotations

from contextlib import ExitStack
from pathlib import Path

from ..dataset import Dataset, Mapped, default_axes
from ..metadata import Metadata, nanometres, number
from . import library

_DV_MARKS = (b"\xa0\xc0", b"\xc0\xa0")


def _read_dv(path: Path, resources: ExitStack) -> Dataset:
    file = resources.enter_context(library("mrc", "mrc", "reading DV").DVFile(path))
    header, sizes = file.hdr, {axis: n for axis, n in file.sizes.items() if n > 1 or axis in "YX"}
    width, height, depth = (nanometres(each, "um") for each in (header.dx, header.dy, header.dz))
    wavelengths = tuple(number(getattr(header, f"wave{i + 1}")) for i in range(min(sizes.get("C", 1), 5)))
    metadata = Metadata("the DV header", width, height, wavelength_nm=wavelengths, z_step_nm=depth)
    return Dataset(str(path), "DV", "".join(sizes), Mapped(file.data.reshape(*sizes.values())), metadata, resources)


def read(path: Path, part: str | None, resources: ExitStack) -> Dataset:
    with path.open("rb") as file:
        if file.read(98)[96:] in _DV_MARKS:
            return _read_dv(path, resources)
    mrc = resources.enter_context(library("mrcfile", "mrc", "reading MRC").mmap(path, mode="r"))
    width, height = (nanometres(each, "angstrom") for each in (mrc.voxel_size.x, mrc.voxel_size.y))
    metadata = Metadata("the MRC header", width, height)
    return Dataset(str(path), "MRC", default_axes(mrc.data.shape), Mapped(mrc.data), metadata, resources)
