"""Progress follows the work, on the caller's thread, and an error in its callback stops all threads."""

import threading

import numpy as np
import pytest

from pesims_gpu import reconstruct
from pesims_gpu.joint.solver import Solver
from pesims_gpu.planning import fit_tiles
from tests.support import OPTICS, small_scene


@pytest.fixture
def steps(monkeypatch):
    """Of all tiles, of which there are several."""
    taken, really = [], Solver._sums
    monkeypatch.setattr(Solver, "_sums", lambda *given: taken.append(1) or really(*given))
    monkeypatch.setattr(fit_tiles, "LONGEST", 30.0)
    return taken


def run(progress):
    frames = small_scene(shape=(130, 260)).frames
    return reconstruct(frames, OPTICS, offset=100, method="auto", threads=2, progress=progress)


def test_it_keeps_pace_with_the_steps_of_the_fit(steps):
    reports = []
    run(lambda done: reports.append((done, len(steps), threading.get_ident())))
    done, taken, threads = np.array(reports).T
    assert (set(threads), done[-1], (np.diff(done) >= 0).all()) == ({threading.get_ident()}, 1, True)
    assert abs(done - taken / len(steps)).max() < 0.2


def test_a_cancel_stops_every_thread_at_its_next_step(steps):
    at = []

    def cancel(done):
        if done > 0.5:
            at.append(len(steps))
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        run(cancel)
    assert len(steps) - at[0] <= 3
