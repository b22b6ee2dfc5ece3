"""Formulas as compiled kernels, against the same formulas in NumPy's float64."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from pesims_gpu import reconstruct
from pesims_gpu.backends import fourier, portable_images
from pesims_gpu.backends.cpu import CpuBackend, compiler, formulas, images
from pesims_gpu.preprocess import transfer
from tests.support import OPTICS, difference, small_scene


@pytest.fixture(autouse=True)
def every_image_is_large(monkeypatch):
    monkeypatch.setattr(portable_images, "RUN", 40)


def mixture(xp, image, column, row, corner, number):
    bounded = xp.minimum(xp.maximum(2 - image * column, -0.5), row)
    return (1 / (3 + xp.sqrt(xp.abs(bounded))) + xp.square(corner) * (image >= number).astype(np.float32)) / 2


@pytest.mark.parametrize("lanes", [4, 8, 16])
@given(st.integers(3, 9), st.integers(16, 70), st.sampled_from([1, 2, -1]), st.booleans())
def test_operands_of_every_kind_and_layout(lanes, height, width, step, reuse):
    rng = np.random.default_rng(width)
    whole = rng.normal(size=(height, 2 * width + 5)).astype(np.float32)
    image, before = whole[::-1, ::step][:, 1 : width + 1], whole.copy()
    others = [rng.normal(size=shape).astype(np.float32) for shape in ((height, 1), (1, width), (1, 1))]
    spectrum = rng.normal(size=(height, 2 * width)).astype(np.float32).view(np.complex64)
    with CpuBackend(3, lanes) as backend:
        for formula, operands in (
            (transfer.deconvolved, (spectrum, image, 0.1)),
            (fourier.relative_power, (spectrum * np.float32(1e25), spectrum[1:2, 2:3] * np.float32(1e25))),
            (mixture, (image, *others, 0.25)),
        ):
            assert backend._fused(formula, operands) is not None
            expected = formula(np, *(np.asarray(each, np.result_type(each, np.float64)) for each in operands))
            assert_allclose(backend.pointwise(formula, *operands, reuse=reuse), expected, rtol=1e-5, atol=1e-6)
    if reuse:
        image[...] = before[::-1, ::step][:, 1 : width + 1]
    assert np.array_equal(whole, before)


@given(st.integers(1, 4), st.integers(5, 9), st.integers(9, 21), st.sampled_from([1, 2]), st.booleans())
def test_a_stack_of_frames_with_one_image_for_them_all(count, height, width, step, reuse):
    rng = np.random.default_rng(width)
    frames, others = (rng.normal(size=(count, height, step * width)).astype(np.float32)[..., ::step] for _ in "ab")
    operands = frames, others, rng.normal(size=(height, width)).astype(np.float32), 0.5, 0.25
    expected = mixture(np, *(np.asarray(each, float) for each in operands))
    with CpuBackend(3) as backend, pytest.MonkeyPatch.context() as patch:
        patch.setattr(images, "STACK", 40)
        patch.delattr(portable_images.HostImages, "pointwise")
        assert_allclose(backend.pointwise(mixture, *operands, reuse=reuse), expected, rtol=1e-5, atol=1e-6)


def test_what_is_not_a_number_stays_so():
    image = np.ones((5, 40), np.float32)
    image[2, 37] = np.nan
    with CpuBackend() as backend:
        assert np.array_equal(backend.pointwise(fourier.positive, image), image, equal_nan=True)
        for reduction in ("max", "sum"):
            blocks = backend.reduce_blocks(4, reduction, image, of=fourier.positive)
            assert np.argwhere(np.isnan(blocks)).tolist() == [[0, 9]]


def test_a_formula_that_needs_more_is_left_to_numpy():
    image = np.random.default_rng(0).random((5, 40), np.float32)
    assert formulas.write(transfer.pupil_otf, ("real",), 4) is None
    assert_allclose(CpuBackend().pointwise(transfer.pupil_otf, image), transfer.pupil_otf(np, image), rtol=1e-6)


@pytest.mark.parametrize("method", ["pe-sims-pr", "refined", "s-sofi"])
def test_every_formula_of_a_method_gives_numpys_image(method):
    frames = small_scene().frames
    ours, theirs = (reconstruct(frames, OPTICS, offset=100, method=method, backend=each) for each in ("cpu", "numpy"))
    assert sum(each is not None for each in compiler._formulas.values()) > 8
    assert difference(ours.image, theirs.image) < 1e-3
