"""Focal series: against `auto` plane by plane, against their depth, and a large one under a limit."""

import numpy as np
import pytest
import tifffile

from benchmarks.test_files import run_command
from pesims_gpu import Optics, read_provenance, reconstruct_file, reconstruct_volume
from pesims_gpu.simulation import simulate_volume

OPTICS = Optics(1.2, 520, 65)
OPTIONS = {"na": 1.2, "wavelength_nm": 520, "pixel_size_nm": 65, "offset": 100, "backend": "cpu", "axes": "ZIYX"}
DEPTH = {"z_step_nm": 150, "refractive_index": 1.33}


@pytest.mark.parametrize(
    ("light", "frames", "side"), [("three-beam", 15, 240), ("spots", 25, 120), ("speckle", 49, 80)]
)
def test_a_volume_beside_its_planes(interleaved, record, tmp_path, light, frames, side):
    series = simulate_volume(OPTICS, illumination=light, frames=frames, shape=(side, side)).frames

    def run(**options):
        return lambda: reconstruct_file(series, tmp_path / "out.ome.tif", overwrite=True, **OPTIONS, **options)

    volume, planes = interleaved(run(volume=True, **DEPTH), run(method="auto"), rounds=1)
    record(seconds=volume, over_plane_by_plane=volume / planes)
    assert volume < 3 * planes


def test_ten_times_the_planes(interleaved, record):
    series = simulate_volume(OPTICS, planes=12, shape=(160, 160)).frames
    deep = np.concatenate([series, series[::-1]] * 5)
    runs = (lambda each=each: reconstruct_volume(each, OPTICS, offset=100, **DEPTH) for each in (series, deep))
    few, many = interleaved(*runs, rounds=1)
    record(seconds=few, ten_times_the_planes=many / few)
    assert many < 13 * few


def test_a_large_series_under_4_gb(benchmark, record, tmp_path):
    piece = simulate_volume(OPTICS, planes=30, shape=(256, 256), periodic=True).frames
    tifffile.imwrite(tmp_path / "raw.tif", np.tile(piece, (1, 1, 4, 4)))
    flags = "--na 1.2 --wavelength 520 --pixel-size 65 --offset 100 --axes ZIYX --backend cpu --memory-limit 4GB"
    arguments = tmp_path / "raw.tif", "-o", tmp_path / "out.ome.tif", *flags.split()
    more = "--volume --z-step 150 --refractive-index 1.33"
    seconds, peak = benchmark.pedantic(run_command, ("reconstruct", *arguments, *more.split()), rounds=1)
    record(seconds=seconds, peak_gb=peak / 1e9)
    assert read_provenance(tmp_path / "out.ome.tif")["channels"][0]["fit"]["light"] == "waves"
    assert peak < 4e9
