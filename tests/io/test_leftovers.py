"""What a killed run leaves, and what a rerun may remove."""

import subprocess
import sys

import pytest
import tifffile

from pesims_gpu import reconstruct_file
from tests.support import OPTIONS, small_scene

KILLED = f"""
import os, sys, pesims_gpu
pesims_gpu.reconstruct_file(*sys.argv[1:], progress=lambda _: os._exit(9), **{OPTIONS!r})
"""
pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="files are not locked there")


@pytest.mark.parametrize("name", ["a[1].ome.tif", "a" * 60 + ".ome.zarr"])
def test_a_rerun_removes_the_partial_output(tmp_path, name):
    tifffile.imwrite(raw := tmp_path / "raw.tif", small_scene().frames)
    assert subprocess.run([sys.executable, "-c", KILLED, raw, tmp_path / name]).returncode == 9
    (left,) = tmp_path.glob(".*.partial")
    reconstruct_file(raw, tmp_path / name.replace(".ome", "2.ome"), **OPTIONS)
    assert left.exists()
    reconstruct_file(raw, tmp_path / name, **OPTIONS)
    assert list(tmp_path.glob(".*")) == []


def test_the_partial_output_of_a_living_run_stays(tmp_path):
    def run(progress=None):
        return reconstruct_file(
            small_scene().frames, tmp_path / "a.ome.tif", overwrite=True, progress=progress, **OPTIONS
        )

    others = []
    run(lambda _: others or others.append(run()))
    assert (len(others), [each.name for each in tmp_path.iterdir()]) == (1, ["a.ome.tif"])
