"""Streams, and the viewer's preview."""

import itertools
import statistics
import time

import numpy as np
import psutil
import pytest

from pesims_gpu import Optics, Reconstructor
from pesims_gpu.simulation import simulate
from tests.viewer.driving import Driver, needs_viewer

OPTICS = Optics(1.2, 520, 65)


@pytest.fixture(scope="module")
def frames():
    return simulate(OPTICS, frames=36, shape=(256, 256)).frames


def test_a_stream_keeps_up_with_the_engine_in_flat_memory(interleaved, record, frames):
    frames = frames[:, :128, :128].copy()  # small windows show the stream's own cost most
    with Reconstructor(OPTICS, offset=100) as reconstructor:
        results, resident = reconstructor.stream(itertools.cycle(frames), 36), []

        def streamed():
            resident.extend(psutil.Process().memory_info().rss for _ in itertools.islice(results, 100))

        engine, stream = interleaved(
            lambda: [reconstructor.reconstruct(frames) and None for _ in range(10)], streamed, rounds=9
        )
    early, late = max(resident[100:300]), max(resident[800:])
    record(
        share_of_the_engine=10 * engine / stream, windows_per_s=100 / stream, early_mb=early / 1e6, late_mb=late / 1e6
    )
    assert len(resident) >= 1000
    assert 10 * engine / stream >= 0.9
    assert late < 1.05 * early


@needs_viewer
@pytest.mark.parametrize("method", ["pe-sims-pr", "refined"])
def test_a_preview_redraws_quickly(benchmark, record, request, frames, method):
    """From the slider's move until the canvas has been drawn."""
    app, times = Driver().__enter__(), []
    request.addfinalizer(app.__exit__)
    app.viewer.add_image(frames)
    app.type(na=1.2, wavelength_nm=520, pixel_size_nm=65, offset=100, method=method)
    app.press("Preview")
    steps, layer, slider = itertools.cycle((-45, -35)), app.viewer.layers["preview"], app.panel.form.sliders["xi"]

    # Qt's own loop, as a user has it. Polling would hold Python's lock against the work.
    from qtpy.QtCore import QEventLoop

    loop = QEventLoop()
    app.panel.tasks.busy_changed.connect(lambda busy: busy or loop.quit())

    def move():
        before, start = layer.data, time.perf_counter()
        slider.setValue(next(steps))
        loop.exec()
        app.viewer.window._qt_viewer.canvas.native.repaint()
        times.append(time.perf_counter() - start)
        assert not np.array_equal(layer.data, before)

    benchmark.pedantic(move, rounds=15)
    record(seconds=statistics.median(times))
    assert statistics.median(times) < 0.2
