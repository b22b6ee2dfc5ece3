import csv
import errno
import os
import random
import shutil
import signal
import time
from pathlib import Path

import numpy as np
import pytest
import tifffile

from pesims_gpu import read_provenance, reconstruct_file
from pesims_gpu.batch import summary
from pesims_gpu.io import writers
from tests.batch.night import PATIENCE_S, acquire, batch_process, images, rows, statuses, wait_for
from tests.io import forms
from tests.support import OPTIONS, pesims, small_scene

STORED = Path(__file__).parents[1] / "stored"


def batch(*arguments):
    return pesims("batch", *arguments, optics=True, check=False)


def test_one_bad_input_stops_nothing_and_is_explained(tmp_path):
    inputs = [acquire(tmp_path / "in" / f"{name}.tif", seed) for seed, name in enumerate(["a", "b", "=c"])]
    out = tmp_path / "out"
    inputs[0].write_bytes(inputs[0].read_bytes()[:5000])
    run = batch(*inputs, tmp_path / "absent.tif", "-o", out)
    assert (run.code, statuses(out)) == (1, ["failed", "done", "done", "failed"])
    assert "\x1b" not in run.err
    with (out / "summary.csv").open(newline="") as file:
        table = list(csv.DictReader(file))
    assert "truncated" in table[0]["error"]
    assert '"xi"' in table[1]["settings"]
    assert float(table[1]["seconds"]) > 0
    reconstruct_file(inputs[1], tmp_path / "b.ome.tif", **OPTIONS)
    assert images(out)["b.ome.tif"] == images(tmp_path)["b.ome.tif"]


def test_text_stays_text_in_a_spreadsheet():
    row = {
        "input": "=cmd|'/c calc'!A1",
        "status": "failed",
        "output": "1e5",
        "error": "@Zoë",
        "seconds": 1.5,
        "warnings": [],
        "settings": {},
    }
    assert (
        summary._csv([row]).decode("utf-8-sig").splitlines()[1] == "'=cmd|'/c calc'!A1,failed,'1e5,'@Zoë,1.5,,{},,,,,"
    )


def test_a_rerun_redoes_exactly_what_changed(tmp_path):
    inputs, out = [acquire(tmp_path / "in" / f"{i}.tif", i) for i in range(4)], tmp_path / "out"
    assert batch(tmp_path / "in", "-o", out).code == 0
    assert (batch(tmp_path / "in", "-o", out, "--threads", 1).code, statuses(out)) == (0, ["skipped"] * 4)
    acquire(inputs[0], 9)
    (out / "1.ome.tif").unlink()
    os.truncate(out / "2.ome.tif", 9000)
    assert [line[:4] for line in batch(tmp_path / "in", "-o", out, "--dry-run").out.splitlines()] == ["do  "] * 3 + [
        "skip"
    ]
    batch(tmp_path / "in", "-o", out)
    assert statuses(out) == ["done", "done", "done", "skipped"]
    batch(tmp_path / "in", "-o", out, "--xi", 1e-3)
    assert (statuses(out), len(images(out))) == (["done"] * 4, 4)


def test_names_never_collide_and_other_files_are_never_replaced(tmp_path):
    inputs = [acquire(tmp_path / folder / "cell.tif", i) for i, folder in enumerate(["mon/a", "tue/a", "wed/a", "b"])]
    out = tmp_path / "out"
    out.mkdir()
    tifffile.imwrite(out / "b_cell.ome.tif", np.ones((8, 8), "u1"))
    batch(*inputs[:3], "-o", out)
    before = images(out)
    batch(*inputs[::-1], "-o", out)
    assert statuses(out) == ["skipped"] * 3 + ["done"]
    assert before.items() <= images(out).items()
    assert [read_provenance(row["output"])["input"]["path"] for row in rows(out)] == list(map(str, inputs))


def test_folders_are_searched_for_every_kind_of_acquisition(tmp_path):
    for name in ("folder of frames", "OME over several files", "OME-Zarr 0.5", "npy"):
        (tmp_path / name).mkdir()
        forms.FORMS[name][0](tmp_path / name, small_scene().frames)
    for expected in ("done", "skipped"):  # the results lie inside the folder that is searched
        assert (batch(tmp_path, "-o", tmp_path, "--format", "ome.zarr").code, statuses(tmp_path)) == (0, [expected] * 4)


def test_a_job_file_gives_defaults_and_overrides(tmp_path):
    shutil.copy(STORED / "job-v1.toml", tmp_path)
    acquire(tmp_path / "night/Zoë.tif"), acquire(tmp_path / "night/plain.tif")
    pesims("batch", "--job", tmp_path / "job-v1.toml", "--dry-run")
    assert not (tmp_path / "results").exists()
    pesims("batch", "--job", tmp_path / "job-v1.toml", "--xi", 0.01, "--report")
    used = [(row["settings"]["method"], row["settings"]["channels"][0]["xi"]) for row in rows(tmp_path / "results")]
    assert used == [("pe-sims-pr", 0.01), ("refined", 1e-4)]
    assert (tmp_path / "results/Zoë.html").exists()


def test_a_summary_of_version_1_is_kept_and_added_to(tmp_path):
    shutil.copy(STORED / "summary-v1.json", tmp_path / "summary.json")
    before = rows(tmp_path)
    batch(acquire(tmp_path / "in/new.tif"), "-o", tmp_path)
    assert rows(tmp_path)[:-1] == before


def test_a_full_disk_fails_its_input_and_a_rerun_recovers(tmp_path, monkeypatch):
    inputs = [acquire(tmp_path / f"{i}.tif", i, planes=3) for i in range(3)]
    out = tmp_path / "out"
    write = writers.TiffOutput._write

    def fill_up(self, layer, places, data):
        if self.path.name == "1.ome.tif" and places[0][1] == 1:
            raise OSError(errno.ENOSPC, "No space left on device")
        write(self, layer, places, data)

    with monkeypatch.context() as patch:
        patch.setattr(writers.TiffOutput, "_write", fill_up)
        assert batch(*inputs, "-o", out).code == 1
    assert sorted(images(out)) == ["0.ome.tif", "2.ome.tif"]
    assert "disk is full" in rows(out)[1]["error"]
    assert (batch(*inputs, "-o", out).code, statuses(out)) == (0, ["skipped", "done", "skipped"])


@pytest.fixture(scope="module")
def night(tmp_path_factory):
    """A folder of inputs, and the images of an undisturbed run."""
    home = tmp_path_factory.mktemp("night")
    for index in range(14):
        acquire(home / "in" / f"{index}.tif", index, planes=1 + index % 4, side=96)
    batch(home / "in", "-o", home / "out")
    return home / "in", images(home / "out")


@pytest.mark.exhaustive
def test_a_batch_killed_at_random_moments_ends_like_an_undisturbed_one(night, tmp_path):
    (inputs, expected), rng, kills = night, random.Random(0), 0
    while kills < 4 and len(done := images(tmp_path)) < len(expected) - 1:
        with batch_process(inputs, "-o", tmp_path) as running:
            wait_for(lambda done=done: len(list(tmp_path.glob("*.ome.tif"))) > len(done))
            time.sleep(rng.uniform(0, 0.15))
            kills += running.poll() is None
        assert images(tmp_path).items() <= expected.items(), "something half-written looks finished"
    assert kills >= 2
    assert batch(inputs, "-o", tmp_path).code == 0
    assert images(tmp_path) == expected
    assert not list(tmp_path.rglob("*partial*"))


def test_sigterm_stops_cleanly(night, tmp_path):
    with batch_process(night[0], "-o", tmp_path, "--iterations", 400) as running:
        wait_for(lambda: any(tmp_path.glob("*.ome.tif")))
        running.terminate()
        assert running.wait(PATIENCE_S) == 128 + signal.SIGTERM
    assert set(statuses(tmp_path)) == {"done", "pending"}
    assert statuses(tmp_path).count("done") == len(images(tmp_path))
    assert not list(tmp_path.rglob("*partial*"))


@pytest.mark.long
def test_two_runs_share_a_folder(night, tmp_path):
    with batch_process(night[0], "-o", tmp_path) as one, batch_process(night[0], "-o", tmp_path) as other:
        assert (one.wait(PATIENCE_S), other.wait(PATIENCE_S)) == (0, 0)
    assert images(tmp_path) == night[1]
    assert statuses(tmp_path) == ["skipped"] * len(night[1])


@pytest.mark.long
def test_watching_waits_until_an_acquisition_is_still(night, tmp_path):
    incoming, out, content = tmp_path / "incoming", tmp_path / "out", (night[0] / "1.tif").read_bytes()
    incoming.mkdir()
    shutil.copy(night[0] / "0.tif", incoming)
    with batch_process(incoming, "-o", out, "--watch", "--settle", 1.5) as running:
        wait_for((out / "summary.csv").exists)
        with (incoming / "1.tif").open("wb", buffering=0) as file:
            for part in np.array_split(np.frombuffer(content, "u1"), 30):
                file.write(part)
                time.sleep(0.1)
                assert statuses(out) == ["done"]
        wait_for(lambda: statuses(out) == ["done", "done"])
        running.terminate()
        assert running.wait(PATIENCE_S) == 0
    assert images(out).items() <= night[1].items()
