import itertools

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from pesims_gpu.tiling.regions import best_region


@given(st.lists(st.tuples(st.integers(1, 6), st.integers(1, 8)), min_size=1, max_size=3), st.integers(0, 99))
def test_the_best_region_holds_as_much_as_any_that_a_search_finds(axes, seed):
    shape, size = zip(*axes, strict=True)
    merit = np.random.default_rng(seed).random(shape)
    corners = itertools.product(*(range(max(n - length, 0) + 1) for n, length in axes))
    most = max(merit[tuple(slice(a, a + n) for a, n in zip(at, size, strict=True))].sum() for at in corners)
    assert merit[best_region(merit, 1, size, shape)].sum() == pytest.approx(most)
