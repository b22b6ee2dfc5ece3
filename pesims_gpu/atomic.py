"""Outputs appear whole or not at all: they are written under another name, flushed to disk, and renamed."""

from __future__ import annotations

import contextlib
import errno
import glob
import json
import os
import secrets
import shutil
import zlib
from collections.abc import Iterator
from pathlib import Path

from .errors import OutputError, PesimsError

#: The root attribute of every Zarr store that we write. It holds the provenance, if there is any.
STORE_MARK = "pesims-gpu"


@contextlib.contextmanager
def writing(path: Path) -> Iterator[None]:
    try:
        yield
    except PesimsError:
        raise
    except OSError as error:
        # NumPy reports a short write with no error number.
        if error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG, None):
            raise OutputError(
                f"{path} cannot be written: the disk is full or its quota is used up; free some space"
            ) from error
        cure = "close the program that holds it, or " * path.is_file() + "choose a folder that you can write"
        raise OutputError(f"{path} cannot be written ({error.strerror}); {cure}") from error


def _short_name(path: Path) -> str:
    """It leaves room for a suffix, and still belongs to one output."""
    return path.name if len(path.name) <= 50 else f"{path.name[:42]}{zlib.crc32(os.fsencode(path.name)):08x}"


def partial_name(path: Path, folder: Path | None = None) -> Path:
    return (folder or path.parent) / f".{_short_name(path)}.{secrets.token_hex(4)}.partial"


@contextlib.contextmanager
def claimed(partial: Path) -> Iterator[bool]:
    """Locks it as in use, if nobody else has and the file system can. The lock ends with its process."""
    with contextlib.ExitStack() as held:
        try:
            import fcntl

            held.callback(os.close, descriptor := os.open(partial, os.O_RDONLY if partial.is_dir() else os.O_RDWR))
            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
            is_ours = True
        except (ImportError, OSError):
            is_ours = False
        yield is_ours


def discard_leftovers(path: Path) -> None:
    """Remove what killed runs have left of this output."""
    for partial in path.parent.glob(f".{glob.escape(_short_name(path))}.{'[0-9a-f]' * 8}.partial"):
        with claimed(partial) as is_orphan:
            if is_orphan:
                discard(partial)


def discard(path: Path) -> None:
    if path.is_dir() and not path.is_symlink():
        shutil.rmtree(path, ignore_errors=True)
    else:
        with contextlib.suppress(OSError):
            path.unlink()


def _is_our_store(path: Path) -> bool:
    try:
        return STORE_MARK in json.loads((path / ".zattrs").read_bytes())
    except (OSError, ValueError, TypeError):
        return False


def require_replaceable(path: Path, overwrite: bool) -> None:
    if os.path.lexists(path) and not overwrite:
        raise OutputError(f"{path} exists; give --overwrite to replace it, or choose another name")
    if path.exists() and not path.is_file() and not _is_our_store(path):
        raise OutputError(
            f"{path} is not a file or a result of pesims-gpu, and will not be replaced; choose another name"
        )


def require_writable(path: Path, overwrite: bool) -> None:
    """Find out before the work starts."""
    with writing(path):
        require_replaceable(path, overwrite)
        if not path.parent.is_dir():
            raise OutputError(f"{path} cannot be written: the folder {path.parent} does not exist; create it first")
        probe = partial_name(path)
        probe.touch()
        probe.unlink(missing_ok=True)


def make_folder(folder: Path) -> None:
    with writing(folder):
        folder.mkdir(parents=True, exist_ok=True)


def _flush(path: Path) -> None:
    if path.is_dir() and os.name == "nt":
        return
    descriptor = os.open(path, os.O_RDONLY if path.is_dir() else os.O_RDWR)
    try:
        os.fsync(descriptor)
    except OSError as error:
        if error.errno not in (errno.EINVAL, errno.ENOTSUP):  # some network file systems cannot flush a folder
            raise
    finally:
        os.close(descriptor)


def commit(partial: Path, path: Path, overwrite: bool) -> None:
    with writing(path):
        for each in [*(partial.rglob("*") if partial.is_dir() else ()), partial]:
            _flush(each)
        require_replaceable(path, overwrite)
        old = partial_name(path, partial.parent)
        if path.is_dir():  # a folder cannot be replaced in one step
            path.rename(old)
        try:
            partial.replace(path)
        except BaseException:
            if old.exists():
                old.rename(path)
            raise
        discard(old)
        _flush(path.parent)


def write_bytes(path: Path, content: bytes, overwrite: bool = True, scratch: Path | None = None) -> None:
    partial = partial_name(path, scratch)
    try:
        with writing(path):
            partial.write_bytes(content)
        commit(partial, path, overwrite)
    finally:
        discard(partial)
