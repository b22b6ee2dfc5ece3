import gc
import itertools
import re
import subprocess
import sys
import threading
import tracemalloc
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from pesims_gpu import InputError, Reconstructor, Settings, SettingsError, reconstruct
from pesims_gpu.streams import Windows
from tests.support import OPTICS, difference, small_scene

FRAMES = small_scene().frames


def camera(count, scale=lambda index: 1):
    """It fills one buffer again and again."""
    buffer = np.empty(FRAMES.shape[1:], np.float32)
    for index in range(count):
        buffer[:] = (FRAMES[index % 25] - 100.0) * scale(index) + 100
        yield buffer


@given(st.integers(4, 9), st.integers(1, 12), st.integers(0, 40))
def test_windows_are_the_slices_that_a_file_would_give(length, step, count):
    windows = Windows(length, step, Settings())
    found = filter(None, (windows.add(np.full((2, 2), index)) for index in range(count)))
    expected = [(first, list(range(first, first + length))) for first in range(0, count - length + 1, step)]
    assert [(first, [frame[0, 0] for frame in frames]) for first, frames, _ in found] == expected


@pytest.mark.parametrize("method", ["pe-sims-pr", "auto"])
def test_settings_are_chosen_once_so_brightness_follows_the_light(method):
    with Reconstructor(OPTICS, offset=100, method=method) as reconstructor:
        first, dim, again = reconstructor.stream(camera(80, lambda index: 0.25 if index // 25 == 1 else 1), 25)
    alone = reconstruct(FRAMES.astype("f4"), OPTICS, offset=100, method=method).image
    assert difference(first.image, alone) <= 0.2 * (method == "auto")  # a lone stack takes the whole model
    assert (first.settings.method, first.settings.regularizers) == (dim.settings.method, dim.settings.regularizers)
    assert [each.measurements["first_frame"] for each in (first, dim, again)] == [0, 25, 50]
    assert [4 * dim.image.sum(), again.image.sum()] == pytest.approx([first.image.sum()] * 2, rel=0.02)


@pytest.mark.long
def test_a_sliding_window_over_an_endless_camera_needs_no_more_memory():
    with Reconstructor(OPTICS, offset=100, iterations=2, threads=1) as reconstructor:
        results, used = reconstructor.stream(camera(10**9), patterns_per_image=25, window_step=10), []
        first = next(results).image
        tracemalloc.start()
        for _ in range(2):
            for result in itertools.islice(results, 30):
                assert difference(result.image, first) < 1e-3  # the same frames, in another order
            gc.collect()
            used.append(tracemalloc.get_traced_memory()[0])
        tracemalloc.stop()
    assert used[1] - used[0] < 2 * first.nbytes


def test_mistakes_are_named():
    with Reconstructor(OPTICS) as reconstructor:
        with pytest.raises(SettingsError, match="patterns per image"):
            reconstructor.stream(FRAMES, 2)
        for frames, message in (
            ([FRAMES[0], FRAMES[1, 1:]], "frame 1 .* has shape"),
            (FRAMES[:9], "ended after 9"),
            ("a.tif", "reconstruct_file"),
        ):
            with pytest.raises(InputError, match=message):
                list(reconstructor.stream(frames, 25))


def test_a_live_stream_never_waits_and_counts_what_it_skips(monkeypatch):
    working, go_on, seen = threading.Event(), threading.Event(), []
    with Reconstructor(OPTICS, offset=100, iterations=2) as reconstructor:
        really = reconstructor._executor.reconstruct_next

        def slowly(*arguments, **keywords):
            working.set()
            assert go_on.wait(60)
            return really(*arguments, **keywords)

        monkeypatch.setattr(reconstructor._executor, "reconstruct_next", slowly)
        with reconstructor.live(25) as live:
            consumer = threading.Thread(target=lambda: seen.extend(each.measurements["first_frame"] for each in live))
            consumer.start()
            for index, frame in enumerate(camera(130, lambda index: index >= 25)):  # the shutter opens late
                live.push(frame)
                assert index != 24 or working.wait(60)
        go_on.set(), consumer.join()
    assert (seen, live.skipped, live.blank) == ([100], 3, 1)


@pytest.mark.long
def test_the_pymmcore_example_runs():
    pytest.importorskip("pymmcore_plus", reason="needs the test-viewer extra")
    example = Path(__file__).parents[1] / "examples/live_camera.py"
    said = subprocess.run([sys.executable, example], capture_output=True, text=True, check=True, timeout=120).stdout
    means, skipped = re.findall(r"mean ([\d.]+)", said), int(re.search(r"(\d+) windows skipped", said)[1])
    assert (len(means) + skipped, len(set(means)), "from frame 144" in said) == (9, 1, True)


def test_the_core_never_imports_qt():
    program = "import sys, pesims_gpu as p, pesims_gpu.cli, pesims_gpu.viewer;"
    program += "[getattr(p, n) for n in p.__all__]; print(*sys.modules)"
    modules = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True, check=True).stdout
    assert not re.search(r"\b(qtpy|PyQt|PySide|napari)", modules)
