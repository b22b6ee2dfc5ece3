"""Small files that are costly to make and safe to lose: compiled kernels and self-check outcomes."""

from __future__ import annotations

import contextlib
import hashlib
import logging
import os
import tempfile
from collections.abc import Iterator
from pathlib import Path

import platformdirs

log = logging.getLogger(__name__)

_DIGEST_BYTES = 32


def _candidates() -> Iterator[Path]:
    if chosen := os.environ.get("PESIMS_CACHE_DIR"):
        yield Path(chosen)
    own = f"pesims-gpu-{os.getuid() if hasattr(os, 'getuid') else 'cache'}"
    if shared := os.environ.get("PESIMS_CACHE_ROOT"):  # a folder that several users share
        yield Path(shared) / own
    with contextlib.suppress(RuntimeError, KeyError):  # a container's user may have no home
        yield platformdirs.user_cache_path("pesims-gpu")
    with contextlib.suppress(OSError):
        yield Path(tempfile.gettempdir()) / own


def folder() -> Path | None:
    """The first cache folder that this user can write.

    The cache holds machine code, so a folder that belongs to someone else is never used.
    """
    for candidate in _candidates():
        with contextlib.suppress(OSError):
            if candidate.parts[:1] == ("~",):
                continue
            candidate.mkdir(mode=0o700, parents=True, exist_ok=True)
            owned = not hasattr(os, "getuid") or candidate.stat().st_uid == os.getuid()
            if owned and os.access(candidate, os.W_OK):
                return candidate
    return None


def read(name: str) -> bytes | None:
    """What `write` stored, or None if it is missing or damaged."""
    if (home := folder()) is None:
        return None
    try:
        stored = (home / name).read_bytes()
    except OSError:
        return None
    digest, content = stored[:_DIGEST_BYTES], stored[_DIGEST_BYTES:]
    return content if hashlib.sha256(content).digest() == digest else None


def write(name: str, content: bytes) -> None:
    if (home := folder()) is not None:
        partial = home / f"{name}.{os.getpid()}.partial"
        try:
            partial.write_bytes(hashlib.sha256(content).digest() + content)
            partial.replace(home / name)
            return
        except OSError:
            with contextlib.suppress(OSError):
                partial.unlink()
    log.warning("Could not cache %s, so it will be made again. Set PESIMS_CACHE_DIR to a writable folder.", name)
