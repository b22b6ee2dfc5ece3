"""One frame in a picture file, with the camera's own values."""

from __future__ import annotations

import re
from contextlib import ExitStack
from pathlib import Path

import numpy as np

from ...result import DataWarning
from ..dataset import Dataset
from . import Wanted

SUFFIXES = (".png", ".bmp", ".pgm", ".ppm", ".jpg", ".jpeg")
_GAP = rb"(?:\s|#[^\r\n]*)+"
_NETPBM = re.compile(rb"P([2356])" + (_GAP + rb"(\d+)") * 3 + rb"\s")


def _netpbm(content: bytes) -> np.ndarray:
    """Pillow would stretch the values to the full range."""
    if (header := _NETPBM.match(content)) is None:
        raise ValueError("its header is not that of a PGM file")
    kind, width, height, highest = map(int, header.groups())
    shape, dtype = (height, width, *[3] * (kind in (3, 6))), np.dtype(">u2" if highest > 255 else "u1")
    if kind < 5:
        return np.array(content[header.end() :].split()).astype(int).astype(dtype).reshape(shape)
    return np.frombuffer(content, dtype, int(np.prod(shape)), header.end()).reshape(shape)


def _pixels(path: Path) -> np.ndarray:
    content = path.read_bytes()
    if path.suffix.lower() in (".pgm", ".ppm"):
        return _netpbm(content)
    if content.startswith(b"\x89PNG") and content[24:25] == bytes([16]):  # Pillow keeps 8 bits of each colour
        import imagecodecs

        return np.asarray(imagecodecs.png_decode(content))
    import PIL.Image

    with PIL.Image.open(path) as picture:
        return np.asarray(picture.convert("RGB") if picture.mode == "P" else picture)


def read(path: Path, wanted: Wanted, resources: ExitStack) -> Dataset:
    wanted.require_no_part(path)
    pixels = _pixels(path)
    pixels = pixels[..., 0] if pixels.shape[2:] == (2,) else pixels  # grey, and its opacity
    lossy = DataWarning("lossy-format", "JPEG has changed the camera's values", "save the frames as TIFF or PNG")
    warnings = (lossy,) * (path.suffix.lower() in (".jpg", ".jpeg"))
    return Dataset(str(path), path.suffix[1:].upper(), "YXS"[: pixels.ndim], pixels, warnings=warnings)
