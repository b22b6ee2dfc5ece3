"""What `auto` asks of the host for a large stack, on the emulated card. No time here is a GPU's."""

import math
import time

import pytest

from pesims_gpu import Reconstructor
from pesims_gpu.joint import steps
from tests.cuda import nogpu

#: For each sample that is transformed: two passes over it, and one kernel that reads two images and writes one.
BYTES_PER_SAMPLE = 2 * 16 + 24
BYTES_PER_SECOND = 450e9


def test_launches_and_host_time_for_a_large_stack(benchmark, record, large, monkeypatch):
    """The screening and the calibration are computed, since they decide what follows. Later kernels are skipped."""
    if obstacle := nogpu.obstacle():
        pytest.skip(obstacle)
    card, fit_field = nogpu.install(), steps.fit_field
    card.reset(devices=1)

    def skipped(*arguments):
        card.skipping = True
        return fit_field(*arguments)

    monkeypatch.setattr(steps, "fit_field", skipped)
    with Reconstructor(large.optics, offset=100, method="auto", backend="cuda") as reconstructor:

        def host_seconds():
            card.reset(devices=1)
            start, busy = time.perf_counter(), card.busy_ns
            assert reconstructor.reconstruct(large.frames).fit.light == "scan"
            return time.perf_counter() - start - (card.busy_ns - busy) / 1e9

        host = benchmark.pedantic(lambda: min(host_seconds() for _ in range(4)), rounds=1)  # the first warms up
        launches, samples = (
            card.counts["launches"],
            sum(math.prod(each) for each in card.log if isinstance(each, tuple)),
        )
    card.reset()
    predicted = samples * BYTES_PER_SAMPLE / BYTES_PER_SECOND
    record(launches=launches, host_seconds=host, predicted_device_seconds=predicted)
    assert launches <= 15_000
    assert host < predicted
