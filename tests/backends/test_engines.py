"""The hot operations: the portable ones against definitions, and the compiled ones against those."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from pesims_gpu import Optics
from pesims_gpu.backends import fourier, recurrence
from pesims_gpu.backends.base import Cutout, PatternModel
from pesims_gpu.backends.cpu import CpuBackend, strip_fft
from pesims_gpu.backends.cpu.layout import Buffer
from pesims_gpu.backends.portable import NumpyBackend
from pesims_gpu.planning.grids import Grids, Reassignment
from pesims_gpu.preprocess.transfer import detection_otf, illumination_otf
from tests.plain import Plain
from tests.support import difference

EXACT = NumpyBackend(real=np.float64)


def operations(backend, optics, frames, specimen_seed=0, steps=50):
    shape = frames.shape[1:]
    grids = Grids.of(shape, optics)
    engine, rng = backend.engine(grids), np.random.default_rng(specimen_seed)
    otf, light = (each(backend, optics, grids.work, shape, half=False) for each in (detection_otf, illumination_otf))
    mean, weight, specimen = (backend.upload(rng.random(each)) for each in (shape, shape, grids.work))
    window = engine.prepare_cutout(Cutout(np.arange(shape[0])[::-1], np.roll(np.arange(shape[1]), 5), mean, weight))
    spectra = engine.spectra(window, frames)
    model = engine.prepare_model(PatternModel(otf, light**2 / (light**2 + 1e-3), steps))
    patterns = engine.estimate_patterns(model, engine.prepare_specimen(specimen), spectra)
    return [
        engine.on_work_grid(spectra),
        engine.filtered_variance(spectra, engine.prepare_filter(otf)),
        engine.on_work_grid(patterns),
        *engine.shifted_covariance(spectra, patterns, Reassignment.of(grids, optics)),
        engine.power_on_work_grid(engine.power(patterns)),
    ]


@given(
    shape=st.tuples(st.integers(1, 5), st.integers(8, 90), st.integers(8, 90)),
    pixel=st.sampled_from([25, 54, 110, 260]),
    excitation=st.sampled_from([450, 605, 900]),
    dtype=st.sampled_from(["u2", "f4", "i2", ">f8"]),
    steps=st.sampled_from([1, 2, 7, 50]),
)
def test_compiled_kernels_match_the_portable_definition(shape, pixel, excitation, dtype, steps):
    optics = Optics(0.8, 605, pixel, excitation_nm=excitation)
    frames = (np.random.default_rng(0).random(shape) * 30).astype(dtype)
    pairs = zip(*(operations(each, optics, frames, steps=steps) for each in (CpuBackend(), EXACT)), strict=True)
    for (ours, expected), tolerance in zip(pairs, [1e-5] * 2 + [1.5e-3] * 4, strict=True):
        assert difference(abs(ours - expected) + abs(expected), abs(expected)) < tolerance


@pytest.mark.long
@pytest.mark.parametrize("lanes", [4, 8, 16])
def test_every_vector_width_gives_the_same_answer(lanes):
    optics, frames = Optics(0.8, 605, 70), np.random.default_rng(1).integers(0, 999, (3, 60, 98), np.uint16)
    for ours, expected in zip(
        *(operations(each, optics, frames) for each in (CpuBackend(lanes=lanes), EXACT)), strict=True
    ):
        assert np.linalg.norm(ours - expected) < 1e-3 * np.linalg.norm(expected)


@pytest.mark.parametrize("plans_for_lanes", [8, 16])
@pytest.mark.parametrize("length", [*strip_fft.RADICES, 18, 49, 81, 96, 126, 144, 196, 225, 256, 420, 1050, 4802])
def test_strip_transforms_are_the_dft_and_its_inverse(length, plans_for_lanes):
    kernels, axis = CpuBackend().kernels, strip_fft.Axis(length, length, plans_for_lanes)
    strip = Buffer(length, 2, kernels.lanes)
    strip.array[:] = start = np.random.default_rng(length).normal(size=strip.array.shape)
    kernels["analyse"](axis.words.ctypes.data, strip.address)
    expected = np.fft.fft(start[:, 0] + 1j * start[:, 1], axis=0)[axis.frequencies]
    assert difference(strip.array, np.stack([expected.real, expected.imag], 1)) < 1e-6
    kernels["synthesise"](axis.words.ctypes.data, strip.address)
    assert difference(strip.array / length, start) < 1e-6


@pytest.mark.parametrize("steps", [1, 2, 3, 10, 50, 200])
def test_the_short_recurrence_has_the_gain_of_plain_fista_at_every_eigenvalue(steps):
    eigenvalues, short = np.linspace(0, 1, 5001), recurrence.shortened(steps)
    current, previous = short.leading + 0 * eigenvalues, 0
    for a, b, c in short.steps:
        current, previous = a * eigenvalues * current + b * current + c - previous, current
    assert abs(current / recurrence.fista_gain(eigenvalues, steps) - 1).max() < 1.1 * recurrence.TOLERANCE
    assert steps < 50 or len(short.steps) < 0.65 * steps


@pytest.mark.parametrize("backend", [EXACT, CpuBackend], ids=["numpy", "cpu"])
def test_patterns_on_the_work_grid_are_those_of_subroutine_1_on_the_camera_grid(backend):
    backend = backend() if backend is CpuBackend else backend
    optics, shape, rng = Optics(0.8, 605, 54, excitation_nm=560), (70, 84), np.random.default_rng(2)
    plain, grids = Plain(shape, optics.detection_cutoff, optics.illumination_cutoff), Grids.of(shape, optics)
    specimen = plain.apply(plain.h, rng.random(shape) ** 30)
    specimen /= specimen.max()
    frames = np.array([plain.apply(plain.h, specimen * rng.normal(size=shape)) for _ in range(2)])

    engine = backend.engine(grids)
    otf, light = (each(backend, optics, grids.work, shape, half=False) for each in (detection_otf, illumination_otf))
    window = Cutout(*map(np.arange, shape), backend.upload(np.zeros(shape)), backend.upload(np.ones(shape)))
    patterns = engine.estimate_patterns(
        engine.prepare_model(PatternModel(otf, light**2 / (light**2 + 1e-4), 50)),
        engine.prepare_specimen(fourier.resample(EXACT, specimen, grids.work)),
        engine.spectra(engine.prepare_cutout(window), frames),
    )
    (packed,) = EXACT.fft2(
        fourier.regrid(EXACT, engine.on_work_grid(patterns), grids.work, shape, half=False), inverse=True
    )
    assert difference([packed.real, packed.imag], [plain.pattern(frame, specimen, 1e-4) for frame in frames]) < 1e-3


def filter_bank(backend, shape, count=5):
    """With a start, a weight and a pull, all in its layout."""
    grids, rng = Grids.of(shape, Optics(0.8, 605, 54)).widest(), np.random.default_rng(3)
    transfers, preconditioner = rng.normal(size=(count, *grids.fine)), rng.uniform(0.02, 0.05, grids.fine)
    bank = backend.filter_bank(grids, backend.upload(transfers), backend.upload(preconditioner))
    return bank, *(bank.to_layout(backend.upload(each)) for each in rng.random((3, *grids.fine)))


def test_a_filter_banks_gradient_is_that_of_its_misfit():
    bank, image, weight, pull = filter_bank(EXACT, (60, 70))
    bank.preconditioner, step = 1.0, 1e-6 * np.random.default_rng(4).normal(size=image.shape)
    after, before = (
        (weight * each / 2 - pull * each**0.5).sum() for each in map(bank.energy, (image + step, image - step))
    )
    assert (bank.gradient(image, weight, pull) * step).sum() == pytest.approx((after - before) / 2, rel=1e-5)


@pytest.mark.parametrize("lanes", [4, 8, 16])
@pytest.mark.parametrize(("shape", "count"), [((60, 70), 5), ((36, 200), 1), ((400, 380), 6)])
def test_the_compiled_filter_bank_matches_the_portable_one_on_any_threads(shape, count, lanes):
    def outcomes(backend):
        with backend:
            bank, image, weight, pull = filter_bank(backend, shape, count)
            return [bank.from_layout(each) for each in (bank.energy(image), bank.descend(image, weight, pull, 7))]

    alone, shared = (outcomes(CpuBackend(threads, lanes)) for threads in (1, 3))
    np.testing.assert_array_equal(alone, shared)
    for compiled, exact in zip(alone, outcomes(NumpyBackend(real=np.float64)), strict=True):
        assert difference(compiled, exact) < 1e-5
