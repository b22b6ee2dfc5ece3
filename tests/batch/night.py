"""A night's acquisitions, and ways to watch real processes work on them."""

import contextlib
import json
import subprocess
import time

import numpy as np
import tifffile

from tests.support import COMMAND, FLAGS, small_scene

PATIENCE_S = 90


def acquire(path, seed=0, planes=1, side=64):
    path.parent.mkdir(parents=True, exist_ok=True)
    frames = np.array([np.roll(small_scene(seed % 3, (side, side), 16).frames, 3 * seed + t, 2) for t in range(planes)])
    tifffile.imwrite(path, frames, metadata={"axes": "TQYX"})
    return path


def images(folder):
    return {path.name: tifffile.imread(path).tobytes() for path in folder.glob("*.ome.tif")}


def rows(folder):
    return json.loads((folder / "summary.json").read_text())["inputs"]


def statuses(folder):
    return [row["status"] for row in rows(folder)]


def wait_for(condition):
    deadline = time.monotonic() + PATIENCE_S
    while not (found := condition()):
        assert time.monotonic() < deadline, "gave up waiting"
        time.sleep(0.01)
    return found


@contextlib.contextmanager
def process(*command):
    with subprocess.Popen(list(map(str, command)), stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL) as running:
        try:
            yield running
        finally:
            running.kill()


def batch_process(*arguments):
    return process(*COMMAND, "batch", *FLAGS, *arguments)
