"""What a movie costs, beside `auto` on the same time points."""

import numpy as np
import pytest
import tifffile

from benchmarks.test_files import run_command
from pesims_gpu import Reconstructor, reconstruct_movie
from pesims_gpu.simulation import simulate_movie


@pytest.mark.parametrize(
    ("photons", "flow_nm"), [(30, 0), (30, 40), (1000, 150)], ids=["resting", "creeping", "racing"]
)
def test_a_time_point_beside_auto(interleaved, record, photons, flow_nm):
    scene = simulate_movie(time_points=12, shape=(256, 256), photons=photons, flow_nm=flow_nm, travel_nm=2 * flow_nm)

    def one_by_one():
        with Reconstructor(scene.optics, offset=100, method="auto") as reconstructor:
            return list(reconstructor.stream(np.concatenate(scene.frames), 9))

    movie, auto = interleaved(lambda: reconstruct_movie(scene.frames, scene.optics, offset=100), one_by_one, rounds=3)
    record(seconds_a_time_point=movie / 12, over_auto=movie / auto)
    assert movie <= 4 * auto


def test_ten_times_the_time_points(benchmark, record, tmp_path):
    frames = simulate_movie(time_points=10, shape=(256, 256), bleaching=0).frames
    flags = "--na 1.2 --wavelength 520 --pixel-size 65 --offset 100 --patterns-per-image 9 --movie"
    flags += " --backend cpu --memory-limit 500MB"

    def measure(repeats):
        series = np.concatenate([frames[:: (-1) ** each] for each in range(repeats)])
        tifffile.imwrite(tmp_path / "raw.tif", np.concatenate(series), photometric="minisblack")
        return run_command("reconstruct", tmp_path / "raw.tif", "-o", tmp_path / f"{repeats}.ome.tif", *flags.split())

    (seconds, peak), (few_seconds, few_peak) = benchmark.pedantic(measure, (10,), rounds=1), measure(1)
    record(time=seconds / few_seconds, memory=peak / few_peak, peak_gb=peak / 1e9)
    assert seconds <= 12 * few_seconds
    assert peak < min(1.15 * few_peak, 500e6)
