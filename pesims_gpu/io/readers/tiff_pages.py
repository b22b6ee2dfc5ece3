"""A TIFF file as the pages that it really holds, whatever its header says of them."""

from __future__ import annotations

import functools
import re
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np
import tifffile

from ...errors import InputError
from ..dataset import reading, require_plausible, tiff_complaints

_DAMAGE = re.compile(r"invalid (page )?offset|corrupt|failed to read|truncat|cannot read|no pages", re.I)
#: tifffile infers the pages of a ScanImage file from the first few, and loses the last. Only a classic TIFF beyond
#: this size needs that, because its offsets have overflowed.
_OFFSETS_OVERFLOW = 2**31


@contextmanager
def strict(path: Path) -> Iterator[None]:
    """tifffile only logs that pages are lost, and carries on with fewer."""
    with reading(path), tiff_complaints() as complaints:
        yield
    for text in complaints:
        if "TiffTag" not in text and _DAMAGE.search(text):
            raise InputError(
                f"{path} is truncated or damaged ({re.sub(r'<tifffile[^>]*> ?', '', text)[:160]}); copy it again"
            )


class PageFile:
    """Its handle is closed again when another file of the same `Files` is read."""

    def __init__(self, path: Path, files: Files) -> None:
        self.path, self._files = path, files
        #: Where the pages that have been parsed keep their pixels, if they keep them plainly, and their shape and type.
        self._plain: dict[int, tuple[int, tuple[int, ...], Any]] = {}
        with strict(path):
            flags = {"is_scanimage": False} if path.stat().st_size < _OFFSETS_OVERFLOW else {}
            self.tiff = files.resources.enter_context(tifffile.TiffFile(path, **flags))
            self._open()
            self.first = first = self.tiff.pages.first
        require_plausible(str(path), 1, first.imagelength * first.imagewidth, first.bitspersample // 8)
        self.shape, self.dtype = first.shape, first.dtype
        self.axes = first.axes.replace("S", "?") if self._samples_are_frames() else first.axes

    def _samples_are_frames(self) -> bool:
        first = self.first
        return bool(
            first.samplesperpixel > 4 or (first.axes[0] == "S" and first.photometric != tifffile.PHOTOMETRIC.RGB)
        )

    def _open(self) -> Any:
        if (last := self._files.last_read) not in (None, self):
            last.tiff.filehandle.close()
        self._files.last_read = self
        self.tiff.filehandle.open()
        return self.tiff.filehandle

    @functools.cached_property
    def count(self) -> int:
        with strict(self.path):
            self._open()
            return len(self.tiff.pages)

    def page(self, index: int) -> Any:
        with strict(self.path):
            self._open()
            page = self.tiff.pages[index]
            if page.is_final and sum(page.databytecounts) >= page.nbytes and all(page.dataoffsets):
                self._plain[index] = page.dataoffsets[0], page.shape, page.dtype
            return page

    def frame(self, index: int) -> np.ndarray:
        """Parsing a page takes longer than reading a small frame, so a plain one is parsed only once."""
        return self.plain(*self._plain[index]) if index in self._plain else self.pixels(self.page(index))

    def skim(self, pages: range) -> None:
        """For one array's pages. Those that lie in a row behind a plain first one need no parsing."""
        first, listed = self.page(pages[0]), self.tiff.pages
        if pages[0] not in self._plain:
            return
        with strict(self.path), suppress(RuntimeError):  # a page unlike the first is left to be parsed
            listed.set_keyframe(pages[0])
            listed.useframes = True  # which reads little more than a page's offsets
            try:
                for place, index in enumerate(pages):
                    offsets = tuple(each + place * first.nbytes for each in first.dataoffsets)
                    if tuple(listed[index].dataoffsets) == offsets:
                        self._plain[index] = offsets[0], first.shape, first.dtype
            finally:
                listed.useframes = False

    def page_at(self, offset: int) -> Any:
        with strict(self.path):
            self._open().seek(offset)
            return tifffile.TiffPage(self.tiff, index=0)

    def pixels(self, page: Any) -> np.ndarray:
        handle = self._open()
        if max(map(sum, zip(page.dataoffsets, page.databytecounts, strict=True))) > handle.size:
            raise InputError(f"{self.path} is truncated: it ends inside a frame; copy it again")
        with strict(self.path):
            return np.asarray(page.asarray(maxworkers=1))

    def plain(self, offset: int, shape: tuple[int, ...], dtype: Any) -> np.ndarray:
        """Pixels that have no page of their own."""
        out, handle = np.empty(shape, np.dtype(dtype).newbyteorder(self.tiff.byteorder)), self._open()
        handle.seek(offset)
        if handle.readinto(out.reshape(-1).view(np.uint8).data) < out.nbytes:
            raise InputError(f"{self.path} is truncated: it ends before its last frame; copy it again")
        return out


class Files:
    """The TIFF files of one acquisition. There may be more of them than a process can keep open."""

    def __init__(self, resources: ExitStack) -> None:
        self.resources, self._files = resources, dict[Path, PageFile]()
        self.last_read: Any = None

    def __getitem__(self, path: Path) -> PageFile:
        if path not in self._files:
            self._files[path] = PageFile(path, self)
        return self._files[path]
