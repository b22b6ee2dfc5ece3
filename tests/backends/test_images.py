"""The operations on whole images, against plain NumPy in float64. `tests/cuda` holds the GPU to the same."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from pesims_gpu.backends import portable_images
from pesims_gpu.backends.cpu import CpuBackend, images
from pesims_gpu.backends.cpu.layout import address_of
from pesims_gpu.backends.portable import NumpyBackend
from tests.image_cases import check_operations


@pytest.mark.parametrize("run", [50, 1 << 19], ids=["in runs of rows", "whole"])
@given(st.integers(1, 40), st.integers(2, 40), st.integers(0, 999))
def test_operations_match_numpy(monkeypatch, run, height, width, seed):
    monkeypatch.setattr(portable_images, "RUN", run)
    with CpuBackend(threads=3) as backend:
        check_operations(backend, height, width, np.random.default_rng(seed))


SMOOTH = st.sampled_from([8, 15, 16, 27, 32, 35, 36, 49, 50, 63, 64, 70, 81, 96, 105, 128, 200, 243])


@pytest.mark.parametrize("lanes", [4, 8, 16])
@pytest.mark.parametrize("task", [300, 1 << 18], ids=["shared among threads", "whole"])
@given(st.tuples(SMOOTH, SMOOTH), st.none() | st.tuples(st.integers(2, 260), st.integers(2, 260)), st.integers(0, 999))
def test_compiled_real_transforms_match_scipy_in_float64(monkeypatch, lanes, task, shape, grid, seed):
    monkeypatch.setattr(images, "TASK", task)
    rng, exact = np.random.default_rng(seed), NumpyBackend(real=np.float64)
    rows, columns = grid or shape
    # Views of larger arrays. The spectra are not Hermitian where they should be, and that part must be dropped.
    pictures = rng.normal(size=(2, shape[0], shape[1] + 3)).astype(np.float32)[:, ::-1, 2:-1]
    spectra = rng.normal(size=(2, rows, 2 * (columns // 2 + 2))).astype(np.float32).view(np.complex64)[..., 1:]
    with CpuBackend(3, lanes) as backend, CpuBackend(1, lanes) as alone:
        for name, data, sizes in (("rfft2", pictures, (grid,)), ("irfft2", spectra, (shape, grid))):
            ours, before = getattr(backend, name)(data, *sizes), data.copy()
            expected = getattr(exact, name)(data.astype(np.result_type(data, float)), *sizes)
            assert_allclose(ours, expected, atol=2e-6 * abs(expected).max())
            assert np.array_equal(ours, getattr(alone, name)(data, *sizes))
            assert np.array_equal(data, before)


@pytest.mark.parametrize("lanes", [4, 8, 16])
@given(st.sampled_from([np.float32, np.complex64]), st.integers(1, 90), st.integers(-2, 2), st.integers(0, 999))
def test_the_compiled_gather_gives_the_values_of_the_portable_one(monkeypatch, lanes, dtype, width, step, seed):
    monkeypatch.setattr(images, "TASK", 100)
    rng = np.random.default_rng(seed)
    source = rng.normal(size=(2, 11, 2 * width)).astype(np.float32).view(dtype)[..., :: step or 1]
    source.flags.writeable = False
    whole = np.arange(source.shape[2])
    rows, columns = rng.integers(-1, 11, 9), np.concatenate([whole, np.full(20, -1), whole[::-1], np.roll(whole, 5)])
    with CpuBackend(3, lanes) as backend:
        for weights in (None, (rng.random(len(rows)), rng.random(len(columns)))):
            expected = NumpyBackend().gather(source, rows, columns, weights)
            assert np.array_equal(backend.gather(source, rows, columns, weights), expected)


@given(st.integers(1, 11), st.integers(1, 130), st.sampled_from([np.uint16, np.float32]))
def test_compiled_moments_hold_for_any_number_of_frames_and_pixels(monkeypatch, count, width, dtype):
    monkeypatch.setattr(images, "TASK", 1000)
    frames = np.random.default_rng(width).integers(200, size=(count, 101, width)).astype(dtype)
    sums, peaks = np.zeros((2, 101, width), np.float32)
    with CpuBackend(3) as backend:
        assert_allclose(backend.add_moments(frames, sums, peaks), frames.sum((1, 2), float), rtol=1e-6)
    assert np.array_equal(sums, frames.sum(0))
    assert np.array_equal(peaks, frames.max(0))


def test_the_quick_address_is_numpys():
    array = np.arange(24.0).reshape(4, 6)
    for view in (array, array[2:, ::-2], array.T[3], np.ma.array(array)[1], np.frombuffer(b"12345678", np.uint16)[1:]):
        assert address_of(view) == view.ctypes.data
