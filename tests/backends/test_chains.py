"""What the speckle fit and the positive step ask of a back end: plain answers, and the kernels against those."""

import dataclasses

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from pesims_gpu.backends import recurrence
from pesims_gpu.backends.base import Chain, Cutout
from pesims_gpu.backends.cpu import CpuBackend
from pesims_gpu.backends.portable import NumpyBackend
from pesims_gpu.backends.positive import PositiveStep
from pesims_gpu.planning.grids import Grids
from pesims_gpu.preprocess.transfer import detection_otf
from tests.support import OPTICS, difference

EXACT = NumpyBackend(real=np.float64)


def chained(backend, shape, count, seed):
    """Frames, the system (1 + chain) applied to them, that solved again, and their cross power."""
    grids, rng = Grids.of(shape, OPTICS), np.random.default_rng(seed)
    engine, otf = backend.engine(grids), detection_otf(backend, OPTICS, grids.work, shape, half=False)
    weight, specimen, ones = (
        backend.upload(each) for each in (rng.random(grids.work), rng.random(grids.work), np.ones(shape))
    )
    chain = engine.prepare_chain(Chain((None, 2 * otf, otf, 2 * otf, None), (weight, specimen, specimen, weight)))
    cutout = engine.prepare_cutout(Cutout(np.arange(shape[0]), np.arange(shape[1]), 0 * ones, ones))
    spectra = engine.spectra(cutout, rng.normal(size=(count, *shape)).astype(np.float32))
    applied = engine.through(chain, spectra, spectra)
    solved = engine.solve(chain, engine.prepare_guide(0 * otf + 0.2), recurrence.inverse(14, 0.2), applied)
    return [*(engine.on_work_grid(each) for each in (spectra, applied, solved)), engine.cross_power(spectra, applied)]


def test_solve_undoes_the_system():
    spectra, applied, solved, cross = chained(EXACT, (40, 54), 5, 0)
    assert np.linalg.norm(solved - spectra) < 1e-3 * np.linalg.norm(applied - spectra)
    assert cross.sum().imag == pytest.approx(0, abs=1e-9 * cross.sum().real)  # the chain is symmetric


@settings(max_examples=6)
@given(st.integers(0, 99), st.integers(24, 70), st.integers(24, 70), st.integers(1, 7))
def test_the_kernels_match_the_portable_chain(seed, height, width, count):
    with CpuBackend(2) as backend:
        for ours, expected in zip(
            *(chained(each, (height, width), count, seed) for each in (backend, EXACT)), strict=True
        ):
            assert np.linalg.norm(ours - expected) < 1e-4 * np.linalg.norm(expected)


def random_step(rng, shape):
    root, ahead, curvature, boost = (0.5 + rng.random(shape, np.float32) for _ in range(4))
    return PositiveStep(root, ahead, rng.normal(0, 0.2, shape).astype("f4"), curvature, boost, 0.7, 0.8, 0.7, 0.6, 0.4)


def test_without_boost_a_small_positive_step_is_richardson_and_lucys():
    step = random_step(np.random.default_rng(0), (12, 20))
    step = dataclasses.replace(step, descent=step.descent / 100, boost=0 * step.boost, length=1, momentum=0)
    assert EXACT.positive_step(step)[2] / step.ahead**2 == pytest.approx(1 + step.descent / step.curvature, abs=1e-4)


@given(st.integers(0, 99), st.integers(4, 150), st.integers(4, 150))
def test_the_kernel_matches_the_portable_positive_step(seed, height, width):
    step = random_step(np.random.default_rng(seed), (height, width))
    with CpuBackend(2) as backend:
        assert difference(backend.positive_step(step), np.array(EXACT.positive_step(step))) < 1e-5
