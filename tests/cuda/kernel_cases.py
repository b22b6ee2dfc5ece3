"""Each CUDA kernel against NumPy, on awkward shapes.

`run(name, grid, block, *arguments)` launches a kernel on NumPy arrays, wherever it likes. As a
script, this runs every case under the sanitizers, after replacing one piece of text in the sources.
"""

import sys

import numpy as np
from numpy.testing import assert_allclose

from tests.cuda import fit_cases

I, L, F = np.int32, np.int64, np.float32  # noqa: E741
SIZES = [(1, 1), (255, 3), (257, 5), (700, 2)]  # pixels and pairs


def noise(rng, *shape):
    return (rng.normal(size=shape) + 1j * rng.normal(size=shape)).astype(np.complex64)


def unset(*shape, dtype=np.complex64):
    return np.full(shape, np.nan, dtype)


def per_pixel(size, pairs):
    return (-(-size // 256), max(pairs // 2, 1)), (256,)


def cut_pairs(run, rng):
    for dtype, count, height, width in [(np.uint16, 5, 19, 23), (F, 1, 3, 100), (F, 4, 17, 16)]:
        frames = (rng.random((count, 11, 13)) * 60000).astype(dtype)
        rows, columns = rng.integers(11, size=height, dtype=I), rng.integers(13, size=width, dtype=I)
        rows[-1], columns[-1] = 10, 12
        mean, weight = rng.random((2, height, width), F)
        pairs, size = (count + 1) // 2, height * width
        out, name = unset(pairs, height, width), f"cut_pairs_{np.dtype(dtype).name}"
        run(
            name,
            *per_pixel(size, pairs),
            frames,
            *map(I, frames.shape),
            rows,
            columns,
            mean.copy(),
            weight.copy(),
            I(width),
            I(size),
            out,
        )
        expected = np.zeros((2 * pairs, height, width))
        expected[:count] = (frames[:, rows][:, :, columns] - mean) * weight
        assert_allclose(out, expected[::2] + 1j * expected[1::2], rtol=1e-5)


def regrid(run, rng):
    for size, pairs in SIZES:
        spectra = noise(rng, pairs, 37)
        source = rng.integers(-1, 37, size, I)
        factor = rng.random(size, F)
        out = unset(pairs, size)
        run("regrid", *per_pixel(size, pairs), spectra, I(37), source, factor, I(size), I(pairs), out)
        assert_allclose(out, spectra[:, source] * factor * (source >= 0), rtol=1e-5)


def sum_power(run, rng):
    for size, pairs in SIZES:
        spectra, out = noise(rng, pairs, size), unset(size, dtype=F)
        run("sum_power", *per_pixel(size, 1), spectra, I(size), I(pairs), out)
        assert_allclose(out, (abs(spectra) ** 2).sum(0), rtol=1e-5)
        other, out = noise(rng, pairs, size), unset(size)
        run("sum_cross", *per_pixel(size, 1), spectra, other, I(size), I(pairs), out)
        assert_allclose(out, (spectra.conj() * other).sum(0), atol=1e-4)


def fista(run, rng):
    for size, pairs in SIZES:
        shape, extent = per_pixel(size, pairs), (I(size), I(pairs))
        table = rng.normal(size=size).astype(F).clip(0)
        first, work = (values := noise(rng, pairs, size)), values.copy()
        run("multiply", *shape, work, table, *extent)
        assert_allclose(work, first * table, rtol=1e-5)

        work, (source, current, previous) = first.copy(), (unset(pairs, size) for _ in range(3))
        run("fista_start", *shape, work, table, F(3), source, current, previous, *extent)
        assert_allclose(
            [work, source, current, previous], first * table * np.reshape([3, 1, 3, 0], (4, 1, 1)), rtol=1e-5
        )

        work, previous = noise(rng, pairs, size), noise(rng, pairs, size) * (table > 0)
        expected = 4 * table * (current - work) - 2 * current + 7 * source - previous
        run("fista_update", *shape, work, table, F(4), F(-2), F(7), source, current, previous, *extent)
        assert_allclose([work, previous], [expected, expected], atol=1e-4)


def shifted_covariance(run, rng):
    for height, width, pairs, groups, reach in [(9, 33, 3, 1, 4), (4, 5, 2, 2, 2), (17, 31, 5, 2, 1), (8, 32, 2, 1, 0)]:
        frames, patterns = noise(rng, pairs, height, width), noise(rng, pairs, height, width)
        offsets = np.array([(-reach, -reach), (reach, reach), (0, reach), (-reach, 0), (0, 0)], I)
        weights, (covariance, variance) = rng.random(5, F), (unset(groups, height, width, dtype=F) for _ in range(2))
        sizes = map(I, (5, reach, height, width, pairs))
        run(
            "shifted_covariance",
            (-(-width // 32), -(-height // 8), groups),
            (32, 8),
            frames,
            patterns,
            offsets,
            weights,
            *sizes,
            covariance,
            variance,
        )
        products = (np.roll(patterns, s, (1, 2)) * np.roll(frames, -s, (1, 2)).conj() for s in offsets)
        assert_allclose(
            covariance.sum(0), sum(w * p.real.sum(0) for w, p in zip(weights, products, strict=True)), atol=1e-4
        )
        assert_allclose(variance.sum(0), (abs(patterns) ** 2).sum(0), rtol=1e-5)


def gather(run, rng):
    for dtype, parts, out_parts in [(np.uint16, 1, 1), (F, 1, 2), (F, 2, 1), (F, 2, 2)]:
        images, out = (1000 * rng.random((3, 5, 7, parts))).astype(dtype), unset(3, 20, 13, out_parts, dtype=F)
        rows, columns = (np.arange(n, dtype=I) % (length + 1) - 1 for n, length in ((20, 5), (13, 7)))
        down, across, strides = rng.random(20, F), rng.random(13, F), map(L, (35 * parts, 7 * parts, parts))
        source, sizes = (images, *strides, I(parts)), map(I, (13, 260, 3, out_parts))
        run(f"gather_{np.dtype(dtype).name}", *per_pixel(260, 3), *source, rows, columns, down, across, *sizes, out)
        weights = np.outer(down * (rows >= 0), across * (columns >= 0))[..., None]
        expected = np.concatenate([images, 0 * images], -1)[:, rows][:, :, columns, :out_parts] * weights
        assert_allclose(out, expected, rtol=1e-5)


def reductions(run, rng):
    image, out = rng.normal(size=(37, 50)).astype(F), unset(13, 17, dtype=F)
    for maximum, function in enumerate((np.add, np.maximum)):
        run("reduce_blocks", *per_pixel(221, 1), image, L(50), L(1), *map(I, (37, 50, 3, maximum, 17, 221)), out)
        assert_allclose(
            out, function.reduceat(function.reduceat(image, range(0, 37, 3)), range(0, 50, 3), 1), atol=1e-5
        )
    out = unset(37, 2, dtype=F)
    run("sum_segments", *per_pixel(74, 1), image, I(50), np.tile(I([0, 9, 50]), (37, 1)), I(2), I(74), out)
    assert_allclose(out, np.add.reduceat(image, [0, 9], 1), atol=1e-4)


def moments(run, rng):
    for dtype in (np.uint16, F):
        frames, kind = (1000 * rng.random((5, 300))).astype(dtype), np.dtype(dtype).name
        sums, peaks, lanes = np.ones(300, F), np.full(300, 500, F), unset(5, 32, dtype=F)
        run(f"add_moments_{kind}", *per_pixel(300, 1), frames, I(5), I(300), sums, peaks)
        run(f"sum_lanes_{kind}", *per_pixel(32, 5), frames, I(5), I(300), I(32), lanes)
        assert_allclose([sums, peaks], [1 + frames.sum(0), frames.max(0).clip(500)], rtol=1e-5)
        assert_allclose(lanes.sum(1), frames.sum(1), rtol=1e-5)


CASES = [gather, reductions, moments, cut_pairs, regrid, sum_power, fista, shifted_covariance, *fit_cases.CASES]


def run_sanitized(only="", old="", new=""):
    from pesims_gpu.backends.cuda import kernels
    from tests.cuda.sanitizers import host

    sources = kernels.sources().values()
    if not any(old in code for code in sources):
        sys.exit(f"nothing to replace: {old}")
    homes = {name: code.replace(old, new) if old else code for code in sources for name in host.declarations(code)}
    launched = set()
    for reverse in (False, True):

        def run(name, grid, block, *arguments, reverse=reverse):
            launched.add(name)
            host.launch(homes[name], name, grid, block, arguments, reverse, sanitize=True)

        for case in CASES:
            if only in case.__name__:
                case(run, np.random.default_rng(0))
    if not only and launched != set(homes):
        sys.exit(f"no case runs {set(homes) - launched}")


if __name__ == "__main__":
    run_sanitized(*sys.argv[1:])
