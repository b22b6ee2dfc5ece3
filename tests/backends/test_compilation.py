import os
import subprocess
import sys

import pytest

from pesims_gpu.backends import cache

LOAD = "import logging; logging.basicConfig(level='INFO'); from pesims_gpu.backends.cpu import CpuBackend; CpuBackend()"


def says_it_compiles(**environment):
    environment = os.environ | {
        "PATH": "",
        **{key: str(value) for key, value in environment.items()},
    }  # no compiler to find
    return (
        "Compiling"
        in subprocess.run(
            [sys.executable, "-c", LOAD], env=environment, capture_output=True, text=True, check=True
        ).stderr
    )


@pytest.mark.exhaustive
def test_kernels_compile_once_and_again_if_the_cache_is_damaged(tmp_path):
    assert [says_it_compiles(PESIMS_CACHE_DIR=tmp_path) for _ in range(2)] == [True, False]
    (stored,) = tmp_path.iterdir()
    stored.write_bytes(stored.read_bytes()[:-99])
    assert says_it_compiles(PESIMS_CACHE_DIR=tmp_path)


def test_the_cache_falls_back_to_a_private_temporary_folder(tmp_path, monkeypatch):
    (tmp_path / "file").touch()
    monkeypatch.delenv("PESIMS_CACHE_DIR")
    monkeypatch.setattr(cache.platformdirs, "user_cache_path", lambda name: tmp_path / "file" / name)
    monkeypatch.setattr(cache.tempfile, "gettempdir", lambda: str(tmp_path))
    cache.write("note", b"kept")
    assert cache.read("note") == b"kept"
    assert cache.folder().stat().st_mode & 0o077 == 0

    stranger = os.getuid() + 1  # to whom the same folders belong to someone else
    monkeypatch.setattr(cache.os, "getuid", lambda: stranger)
    assert cache.read("note") is None
