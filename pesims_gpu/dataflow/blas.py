"""Keeping BLAS to one thread while any reconstruction runs.

The matrices here are small, and idle BLAS threads would spin on the cores that the kernels need. The setting belongs
to the whole process, so the first reconstruction to start changes it, and the last to end puts it back.
"""

from __future__ import annotations

import contextlib
import functools
import threading
from collections.abc import Iterator

import threadpoolctl

_controller = functools.cache(threadpoolctl.ThreadpoolController)


class _Users:
    lock, count, restore = threading.Lock(), 0, contextlib.ExitStack()


@contextlib.contextmanager
def one_thread() -> Iterator[None]:
    with _Users.lock:
        if _Users.count == 0:
            _Users.restore.enter_context(_controller().limit(limits=1, user_api="blas"))
        _Users.count += 1
    try:
        yield
    finally:
        with _Users.lock:
            _Users.count -= 1
            if _Users.count == 0:
                _Users.restore.close()
