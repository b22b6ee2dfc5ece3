"""The operations of `backends.bands` against their formulas, written out in float64."""

import numpy as np
from numpy.testing import assert_allclose

from pesims_gpu.backends.bands import BLOCK, Carriers


def _complex(rng, *shape):
    return rng.normal(size=(*shape, 2)) @ [1, 1j]


def check_mixing(backend, rng, shape, dtype):
    frames = rng.integers(0, 900, (5, shape[0] + 3, shape[1] + 2)).astype(dtype)
    rows, columns = (np.pad(np.arange(n), (3, 6), "symmetric") for n in shape)
    node, matrix = rng.integers(0, 3, len(rows)), _complex(rng, 3, 5)
    carriers = Carriers(rows, columns, 3, node, _complex(rng, 3, len(rows), 2), _complex(rng, 3, 4, len(columns)))
    place = np.s_[:, 1 : 1 + shape[0], 2:]
    out = backend.download(backend.mixer(carriers)(backend.xp.asarray(frames)[place], 100.0, matrix))
    pairs = carriers.across[:, np.stack([node, node + 1], 1)]
    expected = np.einsum("jl,lyx->jyx", matrix, frames[place][:, rows][:, :, columns] - 100.0)
    expected *= np.einsum("jyn,jynx->jyx", carriers.down, pairs)
    assert_allclose(out[::2] + 1j * out[1::2], expected, atol=1e-5 * abs(expected).max())


def check_assembly(backend, rng, band, grid):
    """In space, it is each band filtered, and then multiplied by its wave's conjugate."""
    places, large = rng.integers(-7, 8, (3, 2)), (96, 128)
    y, x = np.meshgrid(*(np.fft.fftfreq(n, 1 / n) for n in band), indexing="ij", sparse=True)
    inside = (2 * abs(y) < band[0]) & (2 * abs(x) < band[1])
    spectra, tables = (np.fft.fft2(rng.normal(size=(count, *band)), norm="ortho") * inside for count in (8, 2))

    def in_space(spectrum):
        whole = np.zeros(large, complex)
        whole[y.astype(int), x.astype(int)] = spectrum
        return np.fft.ifft2(whole)

    image, (rows, columns) = in_space(spectra[0] * tables[0]).real, np.indices(large)
    for (down, across), real, imaginary in zip(places, spectra[2::2], spectra[3::2], strict=True):
        wave = np.exp(-2j * np.pi * (down * rows / large[0] + across * columns / large[1]))
        image += 2 * (in_space((real + 1j * imaginary) * tables[1]) * wave).real
    qy, qx = np.fft.fftfreq(grid[0], 1 / grid[0]).astype(int)[:, None], np.arange(grid[1] // 2 + 1)
    expected = np.fft.fft2(image)[qy, qx] * ((2 * abs(qy) < grid[0]) & (2 * qx < grid[1]))
    halves = (backend.xp.asarray(each[..., : band[1] // 2 + 1].astype(np.complex64)) for each in (spectra, tables))
    assert_allclose(backend.download(backend.assemble(*halves, places, grid)), expected, atol=1e-4)


def check_block_moments(backend, rng, shape, dtype):
    images, reference = rng.integers(0, 900, (3, shape[0], shape[1] + 1)).astype(dtype), rng.random(shape, np.float32)
    given = backend.xp.asarray(images)[..., 1:]
    both, alone = (backend.download(backend.block_moments(given, each)) for each in (backend.upload(reference), None))
    assert both.shape == (4, 3, *(-(-n // BLOCK) for n in shape))
    for place in np.ndindex(both.shape[2:]):
        y, x = (slice(max(min(i * BLOCK, n - BLOCK), 0), (i + 1) * BLOCK) for i, n in zip(place, shape, strict=True))
        own = images[..., 1:][:, y, x].astype(float)
        expected = [each.sum((1, 2)) for each in (own, own**2, own * reference[y, x])] + [own.max((1, 2))]
        assert_allclose(both[(..., *place)], expected, rtol=1e-5)
    assert_allclose(alone[[0, 1, 3]], both[[0, 1, 3]])


def check_bands(backend, rng):
    check_warping(backend, rng)
    for shape, dtype in (((9, 10), np.uint16), ((19, 71), np.uint16), ((33, 58), np.float32), ((16, 60), np.int32)):
        check_mixing(backend, rng, shape, dtype)
        check_block_moments(backend, rng, shape, dtype)
    for band, grid in (((12, 30), (30, 44)), ((14, 10), (16, 15)), ((8, 62), (40, 90))):
        check_assembly(backend, rng, band, grid)


def check_warping(backend, rng):
    """A wave's spline has the wave itself for its coefficients, over the spline's response."""
    shape, wave, times = (22, 35), np.array([2 / 22, -3 / 35]), np.array([-1.0, 0.3, 2.0])
    flow, places = rng.normal(0, 3, (2, *shape)).astype(np.float32), np.indices(shape)
    for phases in (np.zeros((1, 1, 1)), rng.random((3, 1, 1))):
        coefficients = np.cos(2 * np.pi * np.tensordot(wave, places, 1) + phases) / np.prod(np.sinc(wave) ** 4)
        expected = np.cos(2 * np.pi * np.tensordot(wave, places + times[:, None, None, None] * flow, (0, 1)) + phases)
        assert_allclose(
            backend.download(backend.warped(backend.upload(coefficients), backend.upload(flow), times)),
            expected,
            atol=1e-3,
        )
