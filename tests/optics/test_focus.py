"""The three-dimensional PSF against closed forms, and against the simulator's own pupil."""

import numpy as np
import pytest
import scipy.fft
from hypothesis import given
from hypothesis import strategies as st

from pesims_gpu import MeasuredPsf, Optics, SettingsError
from pesims_gpu.analysis.volume_figures import half_width
from pesims_gpu.optics.focus import FREQUENCIES, Focus
from pesims_gpu.optics.pupil import pupil_otf
from pesims_gpu.planning import boxes

WATER = Focus(Optics(1.2, 520, 65), 150, 1.33)


def bead(depths_nm, spherical=0.0, aperture=1.0, side=256, pixel=65):
    squared = scipy.fft.fftfreq(side, pixel)[:, None] ** 2 + scipy.fft.fftfreq(side, pixel) ** 2
    r2 = squared * (520 / (1.2 * aperture)) ** 2
    phase = 2 * np.pi * depths_nm[:, None, None] * np.sqrt(((1.33 / 520) ** 2 - squared).clip(0))
    return abs(scipy.fft.ifft2((r2 < 1) * np.exp(1j * (phase + spherical * 5**0.5 * (6 * r2 * (r2 - 1) + 1))))) ** 2


def test_in_focus_it_is_the_round_pupils():
    assert WATER.transfer(np.zeros(1))[0] == pytest.approx(pupil_otf(np, FREQUENCIES), abs=1e-4)


@pytest.mark.parametrize("spherical", [0, 0.4])
def test_out_of_focus_it_is_that_of_the_propagated_field(spherical):
    depths = np.array([-7.0, -2, 1, 5])
    expected = scipy.fft.rfft(bead(150 * depths, spherical).sum(1)).real
    ours = WATER.changed(spherical=spherical).transfer(depths)
    frequencies = scipy.fft.rfftfreq(256, 65) * WATER.optics.resolution_nm
    for own, theirs in zip(ours, expected, strict=True):
        assert np.interp(frequencies, FREQUENCIES, own) == pytest.approx(theirs / theirs[0], abs=0.02)


def test_the_axial_width_is_not_the_paraxial_one():
    width = half_width(WATER.psf(np.arange(-6, 6, 0.05), np.zeros(1))[:, 0]) * 0.05 * 150
    assert width == pytest.approx(WATER.axial_width_nm, rel=0.05)
    assert width < 0.8 * 1.77 * 1.33 * 520 / 1.2**2


def test_a_beads_stack_gives_its_aberration_and_aperture():
    stack = scipy.fft.fftshift(bead(100.0 * np.arange(-11, 14), 0.3, 0.9), (1, 2))[:, 110:145, 108:148]
    stack = np.random.default_rng(0).poisson(stack * (3000 / stack.max()) + 100)
    found = WATER.like(MeasuredPsf(stack, z_step_nm=100)).pupil
    assert (found.spherical, found.secondary_spherical, found.aperture) == pytest.approx((0.3, 0, 0.9), abs=0.03)
    with pytest.raises(SettingsError, match="not that of one small bead"):
        WATER.like(MeasuredPsf(stack, 20, 100))


@given(st.integers(2, 300), st.integers(20, 900), st.integers(2, 12), st.sampled_from([3e8, 1e10]))
def test_the_shares_of_all_blocks_sum_to_one(planes, side, reach, budget):
    total = np.zeros((planes, side))
    for z, y, x in boxes.blocks((planes, side, 30), WATER.optics, reach, 4, budget):
        assert boxes.box_bytes((z, y, x), WATER.optics, reach, 4) <= budget
        total[z.start : z.start + z.length, y.start : y.start + y.length] += np.outer(z.share(), y.share())
    assert total == pytest.approx(1)
