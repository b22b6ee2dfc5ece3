"""The joint fit's kernels against their twins. The back end's own code launches them, on arrays of the host."""

import dataclasses
import types

import numpy as np
import scipy.fft
from numpy.testing import assert_allclose

from pesims_gpu.backends import recurrence
from pesims_gpu.backends.base import Chain
from pesims_gpu.backends.cuda import small_chains
from pesims_gpu.backends.cuda.backend import CudaBackend
from pesims_gpu.backends.cuda.bands import CudaBands
from pesims_gpu.backends.cuda.engine import CudaEngine
from pesims_gpu.backends.cuda.forward import CudaOperator
from pesims_gpu.backends.cuda.images import CudaImages
from pesims_gpu.backends.cuda.kernels import Kernels
from pesims_gpu.backends.forward import Weighing, in_groups
from pesims_gpu.backends.portable import NumpyBackend
from pesims_gpu.backends.positive import PositiveStep, take_step
from pesims_gpu.planning.grids import Grids
from tests.backends.test_forward import EXACT, GRIDS, random_model, random_recording
from tests.band_cases import check_bands
from tests.support import difference


class Launching(NumpyBackend):
    def __init__(self, run):
        super().__init__()
        self._programs = {}
        module = types.SimpleNamespace(
            get_function=lambda name: lambda grid, block, given: run(name, grid, block, *given)
        )
        self.kernels = Kernels(types.SimpleNamespace(RawModule=lambda **_: module))

    def table(self, values, dtype):
        return np.array(values, dtype)

    def contiguous(self, images):
        return np.array(images, np.complex64 if np.iscomplexobj(images) else np.float32, order="C")

    def as_complex(self, images):
        return images.astype(np.complex64)

    def as_real(self, images):
        return images.real.astype(np.float32)

    def transform(self, images, inverse=False):
        images[...] = scipy.fft.ifft2(images, norm="forward") if inverse else scipy.fft.fft2(images)
        return images


def operator(run, rng):
    backend = Launching(run)
    for count, kind in ((5, "scan"), (4, "warped"), (3, "known"), (7, "waves")):
        model = random_model(rng, count, kind == "warped", kind == "known")
        recording = random_recording(rng, count, 0.7)
        if kind == "waves":
            model = dataclasses.replace(model, pattern=rng.random((count, *GRIDS.fine)), origin=None, background=None)
        own = {name: backend.contiguous(getattr(recording, name)) for name in ("frames", "labels", "dark")}
        ours = CudaOperator(backend, GRIDS, dataclasses.replace(recording, **own))
        theirs = EXACT.operator(GRIDS, recording)
        frames, weighing = in_groups(np.array([0, (count - 1) // 2]), count), Weighing(*rng.random(3), count % 2 == 1)
        assert difference(ours.predict(model, frames), theirs.predict(model, frames)) < 1e-5
        sums, expected = (vars(each.project(model, frames, weighing)) for each in (ours, theirs))
        for name, value in expected.items():
            assert sums[name] is None if value is None else difference(sums[name], value) < 1e-4, (kind, name)


def positive_step(run, rng):
    for shape in ((4, 5), (19, 27)):
        root, ahead, curvature, boost = 0.1 + rng.random((4, *shape))
        step = PositiveStep(root, ahead, rng.normal(0, 0.3, shape), curvature, boost, 0.75, 0.9, 0.5, 0.7, 0.2)
        assert_allclose(CudaBackend.positive_step(Launching(run), step), take_step(np, step), rtol=1e-4)


def chains(run, rng):
    """The first grids suit the kernel for small chains, with each radix. A side of 26 or 22 does not."""
    for grids in (Grids((21, 28), (18, 20), (24, 27), 0.3), Grids((21, 26), (18, 22), (24, 27), 0.3)):
        _chains(Launching(run), grids, rng)


def _chains(backend, grids, rng):
    engines = CudaEngine(backend, grids, backend.kernels, backend.transform, None), NumpyBackend().engine(grids)

    def spectrum(*count):
        return backend.contiguous(rng.normal(size=(*count, *grids.work, 2)) @ [0.5, 0.5j])

    def images(*shapes):
        return tuple(rng.random(each, np.float32) for each in shapes)

    spectra, plus, (guide, real) = spectrum(3) * engines[1].band, spectrum(3), images(grids.work, grids.work)
    across = Chain((real, spectrum(), None), images(grids.fine, grids.camera))
    within = Chain((None, spectrum(), real, real, None), images(*[grids.work] * 4))
    assert (
        small_chains.is_small(across, grids.work) == small_chains.is_small(within, grids.work) == (grids.work[1] == 20)
    )
    ours, theirs = (engine.through(engine.prepare_chain(across), spectra.copy(), plus) for engine in engines)
    assert_allclose(ours, theirs, atol=1e-5)
    for steps in (2, 3):
        given = guide / 2, recurrence.inverse(steps, 0.1)
        ours, theirs = (engine.solve(engine.prepare_chain(within), *given, spectra.copy()) for engine in engines)
        assert_allclose(ours, theirs, atol=1e-5)


def everything(xp, a, b, z, n):
    real = xp.exp(xp.minimum(a, b) / n) - xp.log(1 + xp.abs(z)) * xp.sqrt(xp.abs(a)) + xp.arccos(xp.maximum(b, 0.3))
    return (z * z.conj() - z + a) * (2 - real + (a < b).astype(a.dtype) - 3 * (b >= 0.5).astype(a.dtype)) / (1 / n + b)


def formulas(run, rng):
    a, b = rng.normal(size=(6, 19, 54)).astype(np.float32)[..., ::2], rng.random((19, 1), np.float32)
    z = (rng.normal(size=(19, 27, 2)) @ [1, 1j]).astype(np.complex64)
    a[0, 0, 0] = np.nan
    with np.errstate(invalid="ignore"):
        expected = everything(np, a, b, z, 3)
    assert_allclose(CudaImages.pointwise(Launching(run), everything, a, b, z, 3), expected, rtol=1e-4, atol=1e-5)
    assert CudaImages.pointwise(Launching(run), lambda _, x, y: x - y, a[1, 0, 0, ...], 1.0) == a[1, 0, 0] - 1


def filters(run, rng):
    backend, images = Launching(run), rng.random((3, 18, 21), np.float32)
    for grid, shape in (((18, 21), (18, 21)), ((12, 14), (25, 30)), ((24, 28), (10, 14)), ((16, 16), (16, 16))):
        transfer = np.fft.rfft2(rng.normal(size=grid), norm="ortho")
        for each in (transfer, abs(transfer)):
            ours = CudaImages.filtered(backend, images, each, grid, shape)
            assert_allclose(ours, EXACT.filtered(images.astype(float), each, grid, shape), atol=1e-5)


class LaunchingBands(Launching):
    mixer, assemble, block_moments = CudaBands.mixer, CudaBands.assemble, CudaBands.block_moments
    warped = CudaBands.warped


def bands(run, rng):
    check_bands(LaunchingBands(run), rng)


CASES = [operator, positive_step, chains, formulas, filters, bands]
