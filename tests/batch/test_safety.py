"""Nothing of the user's is replaced, dropped or done twice."""

import csv
import json
import os
import shutil
import subprocess
import sys
import tempfile
import threading
from pathlib import Path

import numpy as np
import PIL.Image
import psutil
import pytest
import threadpoolctl

from pesims_gpu import InputError, OutputError, open_dataset, reconstruct, reconstruct_file
from pesims_gpu.series.acquisition import Acquisition
from tests.batch.night import acquire, images, rows, statuses
from tests.io import makers
from tests.io.stacks import A, B
from tests.support import FLAGS, OPTICS, OPTIONS, pesims

STORED = Path(__file__).parents[1] / "stored"


def batch(*arguments):
    return pesims("batch", *arguments, optics=True, check=False)


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def passed_over(folder):
    return {Path(each["input"]).name for each in json.loads((folder / "summary.json").read_text())["passed_over"]}


def test_no_output_replaces_what_holds_an_input_or_a_store_that_is_not_ours(tmp_path):
    plate = makers.zarr_group(tmp_path / "plate.zarr")
    for well in "AB":
        makers.zarr_image(plate.require_group(f"{well}/0"), A)
    reconstruct_file(A, tmp_path / "ours.zarr", **OPTIONS)
    np.save(tmp_path / "ours.zarr/raw.npy", A)
    np.save(tmp_path / "ours.zarr/dark.npy", np.full(A.shape[1:], 100))
    (tmp_path / "link.npy").symlink_to(tmp_path / "ours.zarr/raw.npy")
    before = contents(tmp_path)
    for source, output, options in [
        (tmp_path / "plate.zarr/A/0", "plate.zarr", {}),
        (A, "plate.zarr", {}),
        (tmp_path / "link.npy", "ours.zarr", {}),
        (A, "ours.zarr", {"offset": tmp_path / "ours.zarr/dark.npy"}),
    ]:
        with pytest.raises(OutputError, match="will not be replaced"):
            reconstruct_file(source, tmp_path / output, overwrite=True, **OPTIONS | options)
    assert contents(tmp_path) == before


def test_the_users_own_summaries_and_pages_stay(tmp_path):
    (out := tmp_path / "out").mkdir()
    for name in ("summary.csv", "summary.json", "cell.html"):
        (out / name).write_text("my own notes")
    before, source = contents(out), acquire(tmp_path / "cell.tif")
    for status in ("done", "skipped"):
        run = batch(source, "-o", out, "--report")
        assert (run.code, "pesims-summary.csv" in run.out) == (0, True)
        assert json.loads((out / "pesims-summary.json").read_text())["inputs"][0]["status"] == status
    assert before.items() <= contents(out).items()
    assert "PE-SIMS report" in (out / "cell.report.html").read_text()


def test_every_file_is_an_input_a_part_of_one_or_passed_over(tmp_path):
    (folder := tmp_path / "in").mkdir()
    for index in range(1, 5):
        np.save(folder / f"cell{index}.npy", np.roll(A, index, 2))
        PIL.Image.fromarray(A[index]).save(folder / f"cell{index}.png")
    makers.named(folder, {f"dark_{t}.tif": A[t] for t in range(10)} | {f"scan{t:02}.tif": B[t] for t in range(16)})
    makers.named(folder, {"overview.tif": A[0], "offsets.tif": np.full((5, 40, 52), 100, "u2")})
    (folder / "other.oir").write_bytes(b"OLYMPUS")
    run = batch(folder, "-o", tmp_path / "out", "--offset", folder / "offsets.tif")
    assert (run.code, sorted(images(tmp_path / "out"))) == (
        0,
        [*(f"cell{i}.ome.tif" for i in range(1, 5)), "scan_.ome.tif"],
    )
    expected = {"overview.tif", "other.oir", "offsets.tif", *(each.name for each in folder.glob("*.png"))}
    assert passed_over(tmp_path / "out") == expected | {f"dark_{t}.tif" for t in range(10)}
    with (tmp_path / "out/summary.csv").open(newline="") as file:
        assert [bool(row["error"]) for row in csv.DictReader(file) if row["status"] == "passed over"] == [True] * 17
    assert "dark_0.tif and 9 more" in run.err


@pytest.mark.parametrize("target", ["input", "dark"])
def test_what_is_overwritten_while_it_is_read_is_never_done(tmp_path, monkeypatch, target):
    paths, store = {"input": acquire(tmp_path / "a.tif", planes=3), "dark": tmp_path / "dark.npy"}, Acquisition.store
    np.save(paths["dark"], np.full((64, 64), 100))

    def meddle(*arguments):
        status = paths[target].stat()
        paths[target].write_bytes(paths[target].read_bytes())
        os.utime(paths[target], ns=(status.st_atime_ns, status.st_mtime_ns))  # as a copy that keeps dates does
        store(*arguments)

    monkeypatch.setattr(Acquisition, "store", meddle)
    monkeypatch.setattr("pesims_gpu.series.ahead.MOST_BYTES", 0)
    assert batch(paths["input"], "-o", tmp_path / "out", "--offset", paths["dark"]).code == 1
    assert not images(tmp_path / "out")
    with pytest.raises(InputError, match=r"changed while it was being read|truncated"):
        reconstruct_file(paths["input"], tmp_path / "b.ome.tif", **OPTIONS | {"offset": paths["dark"]})


@pytest.mark.parametrize("name", ["npy", "MRC", "DV"])
def test_a_file_that_shrinks_is_an_error_and_close_lets_go_of_it(tmp_path, name):
    from tests.io import forms

    path = forms.FORMS[name][0](tmp_path, A)
    with open_dataset(path) as dataset:
        os.truncate(path, 5000)
        with pytest.raises(InputError, match="truncated"):
            dataset[...]
    own = psutil.Process()
    assert str(path) not in {each.path for each in (*own.open_files(), *own.memory_maps())}


@pytest.mark.parametrize("results", ["acq/results", "acq"])
def test_results_inside_a_folder_of_frames_do_not_change_it(tmp_path, results):
    folder = makers.named(tmp_path / "acq", {f"f{t}.tif": A[t] for t in range(16)})
    for expected in (["done"], ["skipped"]):
        assert (batch(folder, "-o", tmp_path / results, "--report").code, statuses(tmp_path / results)) == (0, expected)
    assert (batch(folder, "-o", tmp_path / results, "--xi", 1e-3).code, statuses(tmp_path / results)) == (0, ["done"])


def test_another_name_for_an_input_duplicates_nothing(tmp_path):
    source, out = acquire(tmp_path / "in/cell.tif"), tmp_path / "out"
    (tmp_path / "mount").symlink_to(tmp_path / "in")
    (tmp_path / "latest.tif").symlink_to(source)
    os.link(source, (folder := tmp_path / "IN").mkdir() or folder / "cell.tif")  # as a disk that ignores case shows it
    batch(source, tmp_path / "mount", "-o", out)
    for name in ("mount", "latest.tif", "IN"):
        assert (batch(tmp_path / name, "-o", out).code, statuses(out), len(images(out))) == (0, ["skipped"], 1)


def test_a_folder_written_by_the_first_release_is_still_done(tmp_path):
    """Its files are stored with the place at which they were written spelled out, and of the same length."""
    stored = "/" + "x" * 199
    home = tmp_path / ("y" * (199 - len(str(tmp_path))))
    shutil.unpack_archive(STORED / "night-v1.tar.xz", home, filter="data")
    for path in filter(Path.is_file, home.rglob("*")):
        path.write_bytes(path.read_bytes().replace(stored.encode(), str(home).encode()))
        os.utime(path, ns=(10**18, 10**18))
    before, earlier = images(home / "out"), rows(home / "out")
    assert batch(home / "in", "-o", home / "out").code == 0
    assert (statuses(home / "out"), images(home / "out")) == (["skipped"] * 3, before)
    assert [row["output"] for row in rows(home / "out")] == [row["output"] for row in earlier]


AS_ANOTHER_USER = """
import os, sys
from pesims_gpu import cli
try:
    cli.main(["batch", sys.argv[2], "-o", sys.argv[3] + "-warm-up", *sys.argv[4:]])
except SystemExit:  # all is imported now, from wherever this user may not look
    os.setgroups([4242]), os.setgid(int(sys.argv[1])), os.setuid(int(sys.argv[1])), os.umask(0o022)
    cli.main(["batch", sys.argv[2], "-o", *sys.argv[3:]])
"""


@pytest.mark.long
@pytest.mark.skipif(not hasattr(os, "getuid") or os.getuid() != 0, reason="only root can be two users")
@pytest.mark.parametrize("left_by_the_first_release", [False, True])
def test_two_users_share_a_folder(left_by_the_first_release):
    with tempfile.TemporaryDirectory() as scratch:
        (home := Path(scratch)).chmod(0o755)
        (out := home / "out").mkdir()
        os.chown(out, 0, 4242), out.chmod(0o775)
        if left_by_the_first_release:
            (out / ".pesims/partial").mkdir(parents=True), (out / ".pesims/lock").touch()
        for user in (4243, 4244):
            source = acquire(home / f"{user}.tif")
            run = subprocess.run(
                [sys.executable, "-c", AS_ANOTHER_USER, str(user), source, out, *FLAGS], capture_output=True
            )
            assert run.returncode == 0, run.stderr
        assert statuses(out) == ["done", "done"]


def test_overlapping_reconstructions_give_blas_its_threads_back():
    inside, release = threading.Event(), threading.Event()

    def hold(_):
        inside.set()
        release.wait(60)

    with threadpoolctl.threadpool_limits(2, "blas"):
        first = threading.Thread(target=reconstruct, args=(A, OPTICS), kwargs={"progress": hold})
        first.start(), inside.wait(60)
        reconstruct(B, OPTICS, progress=lambda _: (release.set(), first.join()))  # the first to start ends first
        assert {each["num_threads"] for each in threadpoolctl.threadpool_info() if each["user_api"] == "blas"} == {2}
