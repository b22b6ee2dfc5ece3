"""DeltaVision files, and the MRC format that they derive from."""

from __future__ import annotations

import io
import math
import struct
from contextlib import ExitStack
from pathlib import Path

import numpy as np

from ...errors import InputError
from ..dataset import Dataset
from ..lazy import Stored
from ..metadata import Metadata, nanometres, number
from . import Wanted, library
from .arrays import labelled

_DV_MARKS = (b"\xa0\xc0", b"\xc0\xa0")
#: The orders of a DV file's sections, by its sequence field, with the fastest axis first.
_SEQUENCES = (
    "ZTCP", "CZTP", "ZCTP", "ZPCT", "ZCPT", "CZPT", "CPTZ", "PCTZ",
    "PTCZ", "PZCT", "PCZT", "CPZT", "CTPZ", "TCPZ", "TPCZ",
)  # fmt: skip
#: No light microscope has pixels outside these limits. A number between them may be in nanometres.
SMALLEST_ANGSTROMS, LARGEST_MICROMETRES = 200, 20


def _dv_sizes(path: Path, head: bytes) -> dict[str, int]:
    """Slowest first."""
    order = "<" if head[96:98] == _DV_MARKS[0] else ">"
    width, height, sections = struct.unpack_from(f"{order}3i", head)
    kind, times, sequence, channels = (struct.unpack_from(f"{order}h", head, at)[0] for at in (160, 180, 182, 196))
    # Older files have a title where the newer ones count their positions.
    positions = struct.unpack_from(f"{order}i", head, 880)[0] if kind >= 100 or sequence > 2 else 1
    sizes = {"T": max(times, 1), "C": max(channels, 1), "P": max(positions, 1)}
    if sequence not in range(len(_SEQUENCES)) or sections % math.prod(sizes.values()):
        raise InputError(
            f"{path} has {sections} sections in sequence {sequence}, for {sizes['C']} channels, {sizes['T']} times and "
            f"{sizes['P']} positions, which is no order that is known; convert it to OME-TIFF with its own software"
        )
    sizes["Z"] = sections // math.prod(sizes.values())
    return {axis: sizes[axis] for axis in _SEQUENCES[sequence][::-1] if sizes[axis] > 1} | {"Y": height, "X": width}


def _read_dv(path: Path, file: io.BufferedIOBase, head: bytes, resources: ExitStack) -> Dataset:
    sizes = _dv_sizes(path, head)
    with library("mrc", "mrc", "reading DV").DVFile(path) as dv:
        header, dtype = dv.hdr, dv.dtype
    array = Stored(file, 1024 + header.ext_hdr_len, list(sizes.values()), dtype)
    width, height, depth = (nanometres(each, "um") for each in (header.dx, header.dy, header.dz))
    wavelengths = tuple(number(getattr(header, f"wave{i + 1}")) for i in range(min(sizes.get("C", 1), 5)))
    metadata = Metadata("the DV header", width, height, wavelength_nm=wavelengths, z_step_nm=depth)
    return Dataset(str(path), "DV", "".join(sizes), array, metadata, resources)


def _mrc_pixel(voxel: float) -> float | None:
    """The standard's unit is the angstrom, but light microscopes write micrometres. Exactly 1 is the default."""
    if voxel >= SMALLEST_ANGSTROMS:
        return nanometres(voxel, "angstrom")
    return nanometres(voxel, "um") if voxel < LARGEST_MICROMETRES and voxel != 1 else None


def read(path: Path, wanted: Wanted, resources: ExitStack) -> Dataset:
    wanted.require_no_part(path)
    file = resources.enter_context(path.open("rb"))
    if (head := file.read(1024))[96:98] in _DV_MARKS:
        return _read_dv(path, file, head, resources)
    mrcfile = library("mrcfile", "mrc", "reading MRC")
    # Older writers leave out the mark and the machine stamp, so the header is taken in the order that makes sense.
    headers = (
        np.frombuffer(head, mrcfile.dtypes.HEADER_DTYPE.newbyteorder(order)).view(np.recarray)[0] for order in "<>"
    )
    header, order = next(
        (
            (each, order)
            for each, order in zip(headers, "<>", strict=True)
            if 0 < each.nx < 65536 and 0 <= each.mode < 16
        ),
        (None, ""),
    )
    if header is None:
        raise ValueError("its header is not that of an MRC file")
    shape, dtype = mrcfile.utils.data_shape_from_header(header), mrcfile.utils.dtype_from_mode(header.mode)
    if header.mode == 0 and head[208:211] != b"MAP":  # before the mark, bytes were unsigned
        dtype = np.dtype(np.uint8)
    array = Stored(file, 1024 + int(header.nsymbt), shape, dtype.newbyteorder(order))
    voxels = [float(size) / max(int(n), 1) for size, n in ((header.cella.x, header.mx), (header.cella.y, header.my))]
    origin = "the MRC header" + ", read as micrometres" * (voxels[0] < LARGEST_MICROMETRES)
    metadata = Metadata(origin, _mrc_pixel(voxels[0]), _mrc_pixel(voxels[1]))
    return labelled(str(path), "MRC", array, None, metadata=metadata, _resources=resources)
