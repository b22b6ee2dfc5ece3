"""What a large stack asks of the host and of the card's memory, on the emulated card. No time here is a GPU's."""

import itertools
import time

import numpy as np
import pytest

from pesims_gpu import Reconstructor
from pesims_gpu.backends.cuda.kernels import Kernels
from pesims_gpu.joint import steps
from pesims_gpu.joint.illumination import scan
from pesims_gpu.simulation import simulate
from tests.cuda import nogpu

BYTES_PER_SECOND = 450e9


@pytest.fixture(scope="module")
def emulated():
    """It can be installed only once, before CuPy is imported."""
    if obstacle := nogpu.obstacle():
        pytest.skip(obstacle)
    return nogpu.install()


@pytest.fixture
def card(emulated, monkeypatch):
    """Its traffic also counts each array that one of our own kernels is given, once."""
    card, launch = emulated, Kernels.launch

    def counted(self, name, grid, block, *arguments):
        arrays = {
            each.data.ptr: each.nbytes for each in arguments if hasattr(each, "device") and hasattr(each.data, "ptr")
        }
        card.traffic["our kernels"] += sum(arrays.values())
        launch(self, name, grid, block, *arguments)

    monkeypatch.setattr(Kernels, "launch", counted)
    card.reset(devices=1)
    yield card
    card.reset()


def test_launches_and_host_time_for_a_large_stack(benchmark, record, large, card, monkeypatch):
    """The screening and the calibration are computed, since they decide what follows. Later kernels are skipped.

    Made-up numbers stand in for their results. Those would show holes in the light, which this stack does not have, and
    the tiles would take twice the steps. So that one answer is given here, after the kernels that ask it.
    """
    fit_field, doubtful, marks = steps.fit_field, scan._Lighting.doubtful, []
    monkeypatch.setattr(scan._Lighting, "doubtful", lambda *arguments: (doubtful(*arguments), None)[1])

    def now():
        return time.perf_counter() - card.busy_ns / 1e9, card.traffic.total() / BYTES_PER_SECOND

    def skipped(*arguments):
        card.skipping = True
        marks.append(now())
        return fit_field(*arguments)

    monkeypatch.setattr(steps, "fit_field", skipped)
    with Reconstructor(large.optics, offset=100, method="auto", backend="cuda") as reconstructor:

        def seconds():
            card.reset(devices=1)
            marks[:] = [now()]
            assert reconstructor.reconstruct(large.frames).fit.light == "scan"
            return np.diff([*marks, now()], axis=0)

        calibration, tiles = benchmark.pedantic(lambda: np.min([seconds() for _ in range(3)], 0), rounds=1)
        launches = card.counts["launches"]
        record(launches=launches, **{f"gb of {name}": n / 1e9 for name, n in card.traffic.items()})
    # The calibration waits for the card at every turn, so there the two take turns. On the tiles they overlap.
    record(
        calibration_host=calibration[0],
        tiles_host=tiles[0],
        tiles_device=tiles[1],
        predicted=calibration.sum() + tiles.max(),
    )
    assert tiles[0] < tiles[1]
    assert launches <= 15_000


@pytest.mark.parametrize("method", ["linear", "auto"])
def test_traffic_of_a_later_window(benchmark, record, card, method):
    scene = simulate(illumination="fringes", frames=9, shape=(512, 512), photons=2000)
    calibration = (
        Reconstructor(scene.optics, offset=100, method="auto", backend="cpu").reconstruct(scene.frames).calibration
    )
    with Reconstructor(scene.optics, offset=100, method=method, backend="cuda", calibration=calibration) as each:
        results = each.stream(itertools.cycle(scene.frames), 9)
        for _ in range(2):  # these settle the model and make its tables
            next(results)
        card.reset(devices=1)
        benchmark.pedantic(next, (results,), rounds=1)
        counts, traffic = card.counts, card.traffic.total()
    record(
        launches=counts["launches"],
        waits=counts["waits"],
        gb=traffic / 1e9,
        predicted_device_seconds=traffic / BYTES_PER_SECOND,
    )
    assert counts["launches"] <= {"linear": 40, "auto": 450}[method]
    assert counts["waits"] <= {"linear": 3, "auto": 6}[method]
