"""The joint fit's operator: a closed form, its adjoint, and the kernels against the portable code."""

import dataclasses

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from pesims_gpu.backends.cpu import CpuBackend
from pesims_gpu.backends.forward import LABELS, Model, Recording, Weighing, group_count, in_groups
from pesims_gpu.backends.portable import NumpyBackend
from pesims_gpu.planning.fit_tiles import FitGrids
from tests.support import difference

GRIDS = FitGrids((24, 36), 2, 1, 3, extent=(60, 84), data=(30, 42), fine=(36, 50), unit=1 / 0.15)
EXACT = NumpyBackend(real=np.float64)
RESIDUAL = Weighing(held_out=True)


def random_model(rng, count, warped=False, own_patterns=False):
    psf = rng.random(GRIDS.fine) ** 20
    return Model(
        specimen=rng.random(GRIDS.fine),
        pattern=rng.random((count,) * own_patterns + (47, 63)),
        origin=np.array([4.5, 4.5]),
        shifts=rng.uniform(-3.5, 3.5, (count, 2)) * GRIDS.pitch,
        gains=rng.uniform(0.5, 1.5, count),
        drifts=rng.normal(size=(count, 2)),
        transfer=np.fft.fft2(psf / psf.sum()),
        background=rng.random(GRIDS.data),
        warp=rng.normal(0, 0.5, (2, 2, *GRIDS.fine)) if warped else None,
        scan=rng.normal(size=(count, 2)),
    )


def random_recording(rng, count, gain):
    frames, labels = rng.random((count, *GRIDS.data)), rng.integers(0, LABELS + 1, GRIDS.data)
    return Recording(frames, labels.astype(float), 0.5 + rng.random(GRIDS.data), gain)


def test_a_sinusoid_is_shifted_warped_and_drifts_as_the_formula_says():
    wave = np.array([2 / 36, 3 / 50])  # per sample of the fine grid

    def envelope(place):  # dark at the edges, where the warp sees zeros
        return (np.sin(np.pi * place / GRIDS.fine).prod(-1) ** 4).T

    spline = np.prod(np.sinc(wave) ** 4)
    model = dataclasses.replace(
        random_model(np.random.default_rng(0), 2),
        specimen=envelope(np.indices(GRIDS.fine).T),
        pattern=np.cos(2 * np.pi * np.tensordot(wave, np.indices((47, 63)), 1)) / spline,
        transfer=np.ones(GRIDS.fine, complex),
        warp=np.broadcast_to(np.array([[0.3, 0.1], [-0.2, 0.4]])[:, :, None, None], (2, 2, *GRIDS.fine)),
    )
    frames = EXACT.operator(GRIDS, random_recording(np.random.default_rng(0), 2, 0)).predict(model, np.arange(2))
    pitch = np.divide(GRIDS.fine, GRIDS.extent)
    for frame, corner, scan, gain in zip(
        frames, model.origin - model.shifts * pitch, model.scan, model.gains, strict=True
    ):
        place = np.indices(GRIDS.data).T * np.divide(GRIDS.fine, GRIDS.data) - model.drifts.mean(0) * pitch
        expected = np.cos(2 * np.pi * (place + corner + model.warp[..., 0, 0] @ scan) @ wave).T * envelope(place)
        assert abs(frame / gain - model.background - expected).max() < 1e-3


@pytest.mark.parametrize("unknown", ["specimen", "pattern", "background"])
def test_the_projection_is_the_gradient_of_the_weighted_misfit(unknown):
    rng, frames = np.random.default_rng(1), np.arange(5)
    model, operator = random_model(rng, 5), EXACT.operator(GRIDS, random_recording(rng, 5, gain=0))
    step = rng.normal(size=getattr(model, unknown).shape) * 1e-3
    ahead, behind = (
        operator.project(dataclasses.replace(model, **{unknown: getattr(model, unknown) + k * step}), frames, RESIDUAL)
        for k in (1, -1)
    )
    slope = (getattr(operator.project(model, frames, RESIDUAL), unknown) * step).sum()
    samples = 1 if unknown == "background" else np.prod(GRIDS.data) / np.prod(GRIDS.fine)
    assert (behind.misfits[0] - ahead.misfits[0]) / 4 == pytest.approx(slope * samples, rel=1e-6)


def test_the_kernels_lose_nothing_in_the_band_of_a_smaller_aperture():
    rng, frames = np.random.default_rng(2), np.arange(3)
    model, recording = random_model(rng, 3), random_recording(rng, 3, gain=0.7)
    y, x = (np.fft.fftfreq(n, extent / n) for n, extent in zip(GRIDS.fine, GRIDS.extent, strict=True))
    model.transfer[np.hypot(y[:, None], x) * GRIDS.unit >= 0.6] = 0
    with CpuBackend() as backend:
        ours = backend.operator(dataclasses.replace(GRIDS, aperture=0.6), recording).project(model, frames, RESIDUAL)
    expected = EXACT.operator(GRIDS, recording).project(model, frames, RESIDUAL)
    assert difference(ours.specimen, expected.specimen) < 1e-4
    assert difference(ours.pattern, expected.pattern) < 1e-4


@settings(max_examples=12)
@given(st.integers(0, 99), st.integers(2, 21), st.booleans(), st.booleans(), st.sampled_from([None, 4]))
def test_the_kernels_match_the_portable_code(seed, count, warped, own_patterns, lanes):
    rng = np.random.default_rng(seed)
    model, recording = random_model(rng, count, warped, own_patterns), random_recording(rng, count, gain=0.7)
    if warped:  # the two differ in what they do with the light at the very edge, where a tile has its margin
        model.specimen[:, :4] = model.specimen[:, -4:] = 0
    frames = in_groups(rng.permutation(group_count(count))[: 1 + count // 3], count)
    weighing, less = Weighing(*rng.random(3), held_out=bool(seed % 2)), rng.random((1, *GRIDS.data))
    with CpuBackend(2, lanes) as backend:
        ours, theirs = backend.operator(GRIDS, recording), EXACT.operator(GRIDS, recording)
        for each in (ours, theirs):
            each.load(frames[0], less)
        assert difference(ours.frames(frames), theirs.frames(frames)) < 1e-6
        assert difference(ours.predict(model, frames), theirs.predict(model, frames)) < 1e-5
        sums, expected = (each.project(model, frames, weighing) for each in (ours, theirs))
    assert difference(sums.specimen[:, :-2], expected.specimen[:, :-2]) < 1e-4
    assert difference(sums.background, expected.background) < 1e-4
    assert difference(sums.misfits, expected.misfits) < 1e-4
    assert sums.pattern is None if own_patterns else difference(sums.pattern, expected.pattern) < 1e-4
