import numpy as np
import pytest

from pesims_gpu.backends.cpu import CpuBackend
from pesims_gpu.backends.portable import NumpyBackend
from tests.band_cases import check_bands


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(
    "make", [NumpyBackend, CpuBackend, lambda: CpuBackend(2, lanes=4)], ids=["numpy", "cpu", "narrow"]
)
def test_the_band_operations_follow_their_formulas(make, seed):
    with make() as backend:
        check_bands(backend, np.random.default_rng(seed))
