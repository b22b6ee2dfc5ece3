"""Matrix products in full precision, even under CUPY_TF32=1.

CuPy has one such setting for the whole process. So the first thread to start changes it, and the last to end puts the
caller's back.
"""

from __future__ import annotations

import importlib
import threading
from typing import Any


class _FullPrecision:
    def __init__(self) -> None:
        self._lock, self._users = threading.Lock(), 0
        self._callers: dict[str, Any] = {}

    def __enter__(self) -> None:
        linalg = importlib.import_module("cupy._core._routines_linalg")
        with self._lock:
            if not self._users:
                self._callers = {kind: linalg.get_compute_type(kind) for kind in "fF"}
                for kind in self._callers:
                    linalg.set_compute_type(kind, linalg.COMPUTE_TYPE_DEFAULT)
            self._users += 1

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._users -= 1
            for kind, compute_type in self._callers.items() if not self._users else ():
                importlib.import_module("cupy._core._routines_linalg").set_compute_type(kind, compute_type)


FULL_PRECISION = _FullPrecision()
