"""What the host asks of the card, counted on the emulated one."""

import itertools
import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import tifffile

from pesims_gpu import Reconstructor, reconstruct, reconstruct_file
from pesims_gpu.backends.cuda.chunks import Chunks
from pesims_gpu.backends.recurrence import shortened
from pesims_gpu.pipeline import batches
from pesims_gpu.reduced import solvers
from pesims_gpu.simulation import simulate_movie
from tests.cuda.stacks import TINY, on, planned
from tests.support import OPTICS, difference, pesims, small_scene

#: In a process of its own, since it counts what is compiled.
FROM_NOTHING = """
import json
from tests.cuda import nogpu
card = nogpu.install()
card.reset(devices=1)
from tests.cuda.stacks import on
from pesims_gpu import Reconstructor
from tests.support import OPTICS, difference, small_scene
on("cuda", small_scene().frames)
found = {"kernels": len(card.kernels)}
for light, frames, side in (("spots", 36, 96), ("fringes", 9, 96), ("speckle", 20, 40)):
    stack = small_scene(illumination=light, frames=frames, shape=(side, side), photons=3000).frames
    card.reset(devices=1)
    ours, expected = (on(each, stack, method="auto") for each in ("cuda", "numpy"))
    found[ours.fit.light] = {**card.counts, "difference": float(difference(ours.image, expected.image))}
for light, frames in (("spots", 25), ("fringes", 9)):
    for method in ("auto", "linear"):
        with Reconstructor(OPTICS, offset=100, backend="cuda", method=method) as each:
            list(each.stream([*small_scene(illumination=light, frames=frames).frames] * 2, frames))
print(json.dumps(found | {"modules": len(card.modules) - 1}))
"""


@pytest.mark.parametrize(("light", "hot"), [("spots", 0), ("speckle", 0), ("speckle", 3), ("spots", 3)])
def test_a_warm_stack_takes_few_launches_and_waits_and_nothing_new(card, light, hot):
    frames = small_scene(illumination=light, shape=(100, 110)).frames.copy()
    frames[:, 30, 40 : 40 + hot] = 40_000 if light == "speckle" else 30_000
    with Reconstructor(OPTICS, offset=100, backend="cuda") as reconstructor:
        reconstructor.reconstruct(frames)
        card.reset(devices=1)
        assert reconstructor.reconstruct(frames).measurements["hot_pixels"] == hot
        counts = card.counts
    assert counts["launches"] <= 450 + 100 * bool(hot)
    assert counts["waits"] <= 12
    assert counts["plans"] == counts["allocations"] == 0
    assert frames.nbytes < counts["bytes up"] < 1.25 * frames.nbytes  # once, and in their own type


@pytest.mark.long
def test_each_light_takes_few_launches_uploads_and_modules_and_matches_numpy(card, tmp_path, monkeypatch):
    monkeypatch.setenv("PESIMS_CACHE_DIR", str(tmp_path))  # so the self-check counts too
    run = subprocess.run([sys.executable, "-c", FROM_NOTHING], cwd=Path(__file__).parents[2], capture_output=True)
    assert run.returncode == 0, run.stderr
    found = json.loads(run.stdout)
    assert 0 < found["kernels"] <= 60
    assert found["modules"] <= 110
    for light, most in {"scan": 3000, "waves": 3000, "speckle": 4500}.items():
        assert found[light]["launches"] <= most, light
        assert found[light]["bytes up"] <= 4e6, light
        assert found[light]["difference"] < 1e-3, light


def test_a_fista_step_is_four_transforms_and_four_launches_for_the_whole_batch(card):
    on("cuda")
    ends = [i for i, entry in enumerate(card.log) if entry in ("fista_start", "fista_update")]
    assert len(ends) == len(shortened(50).steps) + 1
    for before, after in itertools.pairwise(ends):
        step = card.log[before + 1 : after + 1]
        assert step[1::2] == ["multiply"] * 3 + ["fista_update"]
        assert [shape[0] for shape in step[::2]] == [(len(TINY) + 1) // 2] * 4


def test_work_starts_before_the_whole_stack_is_read(card):
    class Watched:
        shape, dtype = TINY.shape, TINY.dtype

        def __getitem__(self, frames):
            card.log.append("read")
            return TINY[frames]

    on("cuda", Watched())
    assert [entry for entry in card.log if entry in ("read", "add_moments_uint16")] == [
        "read",
        "add_moments_uint16",
    ] * 4


def test_streaming_adds_no_waits_but_for_the_clock(card):
    on("cuda")
    resident = card.counts["waits"]
    card.reset(devices=1)
    on("cuda", memory_limit=planned(TINY, OPTICS, 10**9).bytes * 0.6)
    assert card.counts["bytes up"] > 2 * TINY.nbytes
    assert card.counts["waits"] <= resident + 2


@pytest.mark.parametrize(("seconds", "chosen"), [({16: 1, 6: 0.7, 3: 0.8}, 6), ({16: 1, 6: 0.95, 3: 2}, 16)])
def test_the_chunk_is_tried_once_and_remembered(card, tmp_path, monkeypatch, seconds, chosen):
    monkeypatch.setenv("PESIMS_CACHE_DIR", str(tmp_path))
    grid, tried, really = planned(TINY, OPTICS, 10**9).grids.work, [], Chunks._seconds

    def measured(self, run, size):
        tried.append(size)
        assert really(self, run, size) > 0
        return seconds[size]

    monkeypatch.setattr(Chunks, "_seconds", measured)
    images = []
    for _ in range(2):
        card.reset(devices=1, cache_bytes=7 * 32 * np.prod(grid))
        images.append(on("cuda", iterations=6).image)
    assert tried == [16, 6, 3]
    assert card.log[card.log.index("fista_start") - 1] == (chosen, *grid)
    assert np.array_equal(*images)


def test_bench_reports_the_card_and_its_trials(card):
    card.cache_bytes = 40_000
    row = json.loads(pesims("bench", "--json", "--frames", 24, "--size", 40, "--repeats", 1).out)["backends"][2]
    assert row["hardware"]["l2_cache_bytes"] == 40_000
    assert len(row["hardware"]["fista_chunks"][0]["seconds_per_pair"]) > 1
    assert sum(row["stages"].values()) <= row["seconds"]


@pytest.mark.parametrize(("method", "launches", "waits"), [("linear", 40, 3), ("auto", 450, 6)])
def test_a_later_window_of_fringes_takes_few_launches_and_waits_and_nothing_new(card, method, launches, waits):
    frames = [*small_scene(illumination="fringes", frames=9, shape=(96, 96), photons=3000).frames] * 3
    with Reconstructor(OPTICS, offset=100, backend="cuda", method=method) as reconstructor:
        results = reconstructor.stream(frames, 9)
        list(itertools.islice(results, 2))
        card.reset(devices=1)
        ours, counts = next(results), card.counts
    assert counts["launches"] <= launches
    assert counts["waits"] <= waits
    assert counts["plans"] == counts["allocations"] == 0
    with Reconstructor(OPTICS, offset=100, backend="numpy", method=method) as reconstructor:
        *_, expected = reconstructor.stream(frames, 9)
    assert difference(ours.image, expected.image) < 2e-3


@pytest.mark.long
def test_small_time_points_of_a_file_are_fitted_together(card, tmp_path, monkeypatch):
    frames = simulate_movie(OPTICS, time_points=7, shape=(64, 64), photons=300, flow_nm=0, travel_nm=0).frames.copy()
    frames[4, 3] = 100
    calibration = reconstruct(frames[0], OPTICS, offset=100, method="auto", backend="cpu").calibration
    steps, images = [], []
    for most in (1, 16):
        monkeypatch.setattr(batches, "MOST", most)
        card.reset(devices=1)
        record = reconstruct_file(
            frames, path := tmp_path / f"{most}.ome.tif", axes="TIYX", calibration=calibration, backend="cuda"
        )
        assert [each["planes"] for each in record["warnings"] if each["code"] == "bad-frames"] == [[[0, 4, 0, 0]]]
        steps.append(card.log.count("positive_step"))
        images.append(tifffile.imread(path))
    assert steps[0] - steps[1] == 4 * sum(solvers.ROUNDS)  # five go together, beside the first and the damaged one
    assert difference(*images) < 0.03
