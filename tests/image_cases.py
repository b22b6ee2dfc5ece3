import numpy as np
from numpy.testing import assert_allclose

from pesims_gpu.backends import fourier


def _indices(length, rng):
    """Mirrored, wrapped, padded with zeros, or in no order."""
    whole = np.arange(length)
    kinds = np.pad(whole, 3, "symmetric"), np.roll(whole, 2), np.pad(whole, 2, constant_values=-1)
    return [*kinds, rng.integers(-1, length, 30)][rng.integers(4)]


def _regridded(spectrum, old, new):
    out = np.zeros(new, complex)
    y, x = (np.arange(-((min(a, b) - 1) // 2), (min(a, b) + 1) // 2) for a, b in zip(old, new, strict=True))
    out[y[:, None], x] = spectrum[y[:, None], x]
    return out


def check_operations(backend, height, width, rng):
    def same(ours, expected):
        assert_allclose(backend.download(ours), expected, atol=3e-5 * abs(expected).max() + 1e-6)

    image = rng.normal(size=(height, 2 * width))[:, ::2]
    strided = backend.upload(np.repeat(image, 2, 1))[:, ::2]
    same(backend.pointwise(fourier.product, strided, backend.upload(image[:, :1].copy())), image * image[:, :1])

    rows, columns = _indices(height, rng), _indices(width, rng)
    weights = rng.random(len(rows)), rng.random(len(columns))
    mask = np.outer(weights[0] * (rows >= 0), weights[1] * (columns >= 0))
    same(backend.gather(strided, rows, columns, weights), image[rows][:, columns] * mask)

    side = int(rng.integers(1, 9))
    for name, function in (("max", np.maximum), ("sum", np.add)):
        blocks = function.reduceat(function.reduceat(image, range(0, height, side), 0), range(0, width, side), 1)
        same(backend.reduce_blocks(side, name, strided), blocks)
    edges = np.sort(rng.integers(0, width + 1, (height, 5)))
    running = np.pad((image**2).cumsum(1), ((0, 0), (1, 0)))
    same(
        backend.sum_segments(edges, strided, strided, of=fourier.product),
        np.diff(np.take_along_axis(running, edges, 1)),
    )

    down, across = rng.random((19, height)) * (rng.random((19, height)) > 0.7), rng.random((7, width))
    same(backend.expand(down, strided, across), down @ image @ across.T)
    band = down * (abs(np.arange(19)[:, None] * height / 19 - np.arange(height)) < 3)
    for wide in (image, np.tile(image, (2, 1, 1 + 100 // width))):
        same(backend.banded(band)(backend.upload(wide)), band @ wide)

    grid, spectrum = tuple(rng.integers(2, 40, 2).tolist()), np.fft.fft2(image, norm="forward")
    moved = _regridded(spectrum, image.shape, grid)
    same(backend.rfft2(strided, grid), moved[:, : grid[1] // 2 + 1])
    same(backend.irfft2(backend.rfft2(strided), grid, image.shape), np.fft.ifft2(moved, norm="forward").real)
    same(backend.irfft2(backend.rfft2(strided), image.shape), image)

    for dtype in (np.uint16, np.float32, np.int32):
        frames = rng.integers(60_000, size=(3, height, width)).astype(dtype)
        sums, peaks = backend.upload(np.ones((height, width))), backend.upload(np.full((height, width), 3e4))
        totals = backend.add_moments(backend.upload(frames), sums, peaks)
        expected = frames.sum((1, 2)), 1 + frames.sum(0), frames.max(0).clip(3e4), image, frames[:, ::2]
        for ours, answer in zip(
            backend.fetch(totals, sums, peaks, strided, backend.upload(frames)[:, ::2]), expected, strict=True
        ):
            same(ours, answer)
