"""A watch, stepped by hand through whatever may happen to its folders."""

import contextlib
import errno
import itertools
import os
import shutil
import tempfile
import threading
from pathlib import Path
from unittest import mock

import numpy as np
import pytest
import tifffile
from hypothesis import settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, rule

from pesims_gpu import atomic, read_provenance, reconstruct
from pesims_gpu.batch.items import Batch
from pesims_gpu.batch.local import LocalRunner
from pesims_gpu.batch.watch import Watch
from pesims_gpu.series.acquisition import Acquisition
from tests.batch.night import rows, statuses
from tests.io import makers
from tests.io.stacks import A
from tests.support import OPTICS, OPTIONS

QUICK = OPTIONS | {"iterations": 2, "backend": "cpu", "threads": 1, "report": False}
NAMES = st.sampled_from(["a.npy", "a.tif", "b.tif", "frames"])
OWN_FILES = ("summary.csv", "a.ome.tif", "notes.txt")


class Night:
    def __init__(self):
        self.home = Path(tempfile.mkdtemp())
        self.incoming, self.out = self.home / "in", self.home / "out"
        self.incoming.mkdir(), self.out.mkdir()
        self.runner, self.clock = LocalRunner(QUICK), itertools.count(0, 200)
        self.restart()

    def restart(self):
        self.watch = Watch(Batch([(self.incoming, QUICK)], self.out), self.runner, 1)

    def step(self, stop=None):
        self.watch.step(next(self.clock), stop or threading.Event())

    def settle(self):
        for _ in range(3):
            self.step()

    def close(self):
        self.runner.close()
        shutil.rmtree(self.home)


def failing(target, name, error, when):
    really = getattr(target, name)

    def attempt(*arguments):
        if when(*arguments):
            raise error
        return really(*arguments)

    return mock.patch.object(target, name, attempt)


def full_disk(writes_left=0):
    left = itertools.count(writes_left, -1)
    return failing(atomic, "_flush", OSError(errno.ENOSPC, "No space left on device"), lambda _: next(left) <= 0)


class Folders(RuleBasedStateMachine):
    def __init__(self):
        super().__init__()
        self.night, self.truth, self.version = Night(), {}, itertools.count()
        for name in OWN_FILES:
            (self.night.out / name).write_text("the user's")

    def write(self, name, frames):
        path, self.truth[name] = self.night.incoming / name, frames
        if name == "frames":
            shutil.rmtree(path, ignore_errors=True)
            makers.named(path, {f"f{t}.tif": frame for t, frame in enumerate(frames)})
        elif name.endswith(".npy"):
            np.save(path, frames)
        else:
            tifffile.imwrite(path, frames, photometric="minisblack")
        stamp = 10**18 + next(self.version) * 10**9  # a coarse clock must not hide a change
        for each in (path, *path.glob("*")):
            os.utime(each, ns=(stamp, stamp))

    @rule(name=NAMES, count=st.integers(2, 16))
    def add_or_replace(self, name, count):
        self.write(name, np.roll(A, next(self.version), 2)[:count])

    @rule(name=NAMES)
    def grow(self, name):
        if self.truth.get(name) is not None:
            self.write(name, np.concatenate([self.truth[name], A[-3:]]))

    @rule(name=st.sampled_from(["a.npy", "b.tif"]))
    def damage(self, name):
        if name in self.truth:
            os.truncate(self.night.incoming / name, 1000)
            self.truth[name] = None

    @rule(name=NAMES)
    def delete(self, name):
        if self.truth.pop(name, ...) is not ...:
            atomic.discard(self.night.incoming / name)

    @rule()
    def look(self):
        self.night.step()

    @rule(writes_left=st.integers(0, 5))
    def look_with_a_full_disk(self, writes_left):
        with full_disk(writes_left):
            self.night.step(), self.night.step()

    @rule(name=NAMES, event=st.sampled_from(["stop", "replace", "delete"]))
    def look_while_something_happens(self, name, event):
        stop, store, once = threading.Event(), Acquisition.store, iter([True])

        def interrupt(*arguments):
            if next(once, False):
                {
                    "stop": stop.set,
                    "replace": lambda: self.add_or_replace(name, 9),
                    "delete": lambda: self.delete(name),
                }[event]()
            store(*arguments)

        with mock.patch.object(Acquisition, "store", interrupt):
            self.night.step(), self.night.step(stop)
        if stop.is_set():
            self.night.restart()

    def teardown(self):
        with contextlib.closing(self.night) as night:
            night.settle()
            assert all((night.out / name).read_text() == "the user's" for name in OWN_FILES)
            assert not list(night.out.rglob("*partial*"))
            outputs = [
                (Path(read_provenance(each)["input"]["path"]).name, each)
                for each in night.out.glob("*.ome.tif")
                if each.name not in OWN_FILES
            ]
            for name, frames in self.truth.items():
                own = [path for source, path in outputs if source == name]
                recorded = (
                    [row["status"] for row in rows(night.out) if Path(row["input"]).name == name]
                    if frames is None or name != "frames" or len(frames) >= 4
                    else None
                )
                if frames is not None and len(frames) >= (4 if name == "frames" else 3):
                    assert (len(own), recorded in (["done"], ["skipped"])) == (1, True)
                    expected = reconstruct(frames, OPTICS, offset=100, iterations=2).image
                    assert abs(tifffile.imread(own[0]) - expected).max() < 1e-3 * expected.max()
                else:
                    assert recorded in (["failed"], None)


TestFolders = pytest.mark.long(Folders.TestCase)
TestFolders.settings = settings(max_examples=20, stateful_step_count=14)


def test_the_first_frames_of_a_slow_acquisition_leave_no_trace():
    with contextlib.closing(Night()) as night:
        (night.incoming / "f0.tif").write_bytes(b"II*")  # caught while it was being written
        night.settle()
        assert statuses(night.out) == ["failed"]
        for count in (2, 16):
            makers.named(night.incoming, {f"f{t}.tif": A[t] for t in range(count)})
            night.settle()
        assert statuses(night.out) == ["done"]
        assert len((night.out / "summary.csv").read_text().splitlines()) == 2


def test_a_table_that_a_spreadsheet_holds_open_is_written_once_it_is_free():
    with contextlib.closing(Night()) as night:
        np.save(night.incoming / "a.npy", A)
        locked = PermissionError(errno.EACCES, "The file is being used by another process")
        with failing(Path, "replace", locked, lambda _, target: target.name == "summary.csv"):
            night.settle()
        assert (statuses(night.out), (night.out / "summary.csv").exists()) == (["done"], False)
        night.step()
        assert "done" in (night.out / "summary.csv").read_text()


def test_only_a_failure_that_may_pass_is_tried_again():
    with contextlib.closing(Night()) as night:
        np.save(night.incoming / "a.npy", A), np.save(night.incoming / "blank.npy", 0 * A + 100)
        with full_disk():
            night.settle()
        with mock.patch.object(night.runner, "run", wraps=night.runner.run) as run:
            night.settle()
        assert [item.source.name for call in run.call_args_list for item in call.args[0]] == ["a.npy"]
        assert statuses(night.out) == ["done", "failed"]
