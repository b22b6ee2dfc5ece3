"""One batch at a time in an output folder, whoever runs it. The system frees the lock when its holder dies."""

from __future__ import annotations

import contextlib
import logging
import os
import stat
import sys
import threading
from collections.abc import Callable, Iterator
from pathlib import Path

from .. import atomic
from ..errors import OutputError

log = logging.getLogger(__name__)


def _share(path: Path, folder: Path) -> None:
    """Whoever may write to the folder may use what we keep in it."""
    mode = stat.S_IMODE(folder.stat().st_mode)
    with contextlib.suppress(OSError):  # it is another user's
        path.chmod(mode | stat.S_IRWXU if path.is_dir() else mode & 0o666 | 0o600)
    with contextlib.suppress(OSError, AttributeError):
        os.chown(path, -1, folder.stat().st_gid)


@contextlib.contextmanager
def _lock(path: Path) -> Iterator[Callable[[], bool]]:
    """Gives a function that tries to take it."""
    try:
        descriptor = os.open(path, os.O_RDWR | os.O_CREAT, 0o666)
    except PermissionError:  # another user's, and reading is enough on a local disk
        try:
            descriptor = os.open(path, os.O_RDONLY)
        except OSError:
            raise OutputError(f"{path.parent} belongs to another user; ask them to remove it, or to share it") from None
    _share(path, path.parent.parent)

    def take() -> bool:
        try:
            if sys.platform == "win32":
                import msvcrt

                msvcrt.locking(descriptor, msvcrt.LK_NBLCK, 1)
            else:
                import fcntl

                fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except (BlockingIOError, PermissionError):
            return False
        return True

    try:
        yield take
    finally:
        os.close(descriptor)


@contextlib.contextmanager
def exclusive(folder: Path, stop: threading.Event) -> Iterator[Path | None]:
    """An empty scratch folder, once no other batch is writing to `folder`. None if asked to stop first."""
    home = folder / ".pesims"
    atomic.make_folder(folder)
    with contextlib.ExitStack() as held:
        with atomic.writing(folder):
            home.mkdir(exist_ok=True)
            _share(home, folder)
            take = held.enter_context(_lock(home / "lock"))
            if not (taken := take()):
                log.info("Waiting for another batch that is writing to %s.", folder)
            while not taken and not stop.wait(0.2):
                taken = take()
        if not taken:
            yield None
            return
        for left_behind in (*home.glob("*partial"), *folder.glob(".pesims.*.partial")):  # by a run that was killed
            atomic.discard(left_behind)
        scratch = atomic.partial_name(Path("pesims"), home if os.access(home, os.W_OK) else folder)
        held.callback(atomic.discard, scratch)
        atomic.make_folder(scratch)
        _share(scratch, folder)
        yield scratch
