import numpy as np
import pytest
import scipy.signal

from pesims_gpu.preprocess.spectra import Rings, taper


def test_the_taper_is_hanns_window_or_tukeys():
    assert taper((9, 12)) == pytest.approx(np.outer(np.hanning(11)[1:-1], np.hanning(14)[1:-1]), abs=1e-6)
    assert taper((39,), 5.0) == pytest.approx(scipy.signal.windows.tukey(41, 0.25)[1:-1], abs=1e-6)


def test_a_ring_has_the_mean_of_its_members():
    rings = Rings(np.array([[0.2, 1.1], [1.9, 3.5]]))
    assert rings.means(values := np.array([[5.0, 1], [2, 7]])).tolist() == [5, 1.5, 0, 7]
    assert rings.smoothed(values).tolist() == [[5, 1.5], [1.5, 7]]
