"""The operations on whole images, against plain NumPy in float64. `tests/cuda` holds the GPU to the same."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from pesims_gpu.backends import portable_images
from pesims_gpu.backends.cpu import CpuBackend
from tests.image_cases import check_operations


@pytest.mark.parametrize("run", [50, 1 << 19], ids=["in runs of rows", "whole"])
@given(st.integers(1, 40), st.integers(2, 40), st.integers(0, 999))
def test_operations_match_numpy(monkeypatch, run, height, width, seed):
    monkeypatch.setattr(portable_images, "RUN", run)
    with CpuBackend(threads=3) as backend:
        check_operations(backend, height, width, np.random.default_rng(seed))
