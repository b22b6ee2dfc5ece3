"""Kernels that separate a stack's bands and put their spectra together. `backends.bands` has their twins."""

from __future__ import annotations

from ..bands import BLOCK
from .butterflies import Complex
from .ir import FLOAT, Module
from .plane_fft import read_pixels

#: Enough sums that do not wait for each other.
VECTORS_AT_ONCE = 4


def _write_mix(module: Module, element: str) -> None:
    """For a run of rows, each at least `VECTORS_AT_ONCE` long. The frames' row is first laid out in `lines`.

    Strides count samples. `matrix` and `down` are interleaved, and `across` is [pair][node][part][x].
    """
    f = module.function(f"mix_{element}", "piiiif" + "ppi" + "pppi" + "pipii" + "pii")
    frames, count, frame_stride, row_stride, recorded, offset, rows, columns, before = f.arguments[:9]
    node, down, across, nodes, matrix, pairs, out, height, width, lines, first, stop = f.arguments[9:]
    lags = range(0, run := VECTORS_AT_ONCE * f.lanes, f.lanes)
    with f.loop(first, stop) as y:
        with f.loop(0, count) as frame:
            source = frames.advance(frame * frame_stride + rows.item(y) * row_stride, element)
            line = lines + frame * width
            with f.loop(0, recorded, f.lanes) as start:
                x = start.at_most(recorded - f.lanes)
                (line + before + x).store(read_pixels(f, source.advance(x, element), element, True) - offset)
            for margin in ((0, before), (before + recorded, width)):
                with f.loop(*margin) as x:
                    (line + x).store((line + before + columns.item(x)).load(FLOAT))
        with f.loop(0, pairs) as pair, f.loop(0, width, run) as start:
            x, totals = start.at_most(width - run), [[f.variable(f.splat(0.0)) for _ in "ri"] for _ in lags]
            with f.loop(0, count) as frame:
                weights = [f.splat(matrix.item((pair * count + frame) * 2 + part, FLOAT)) for part in (0, 1)]
                for lag, parts in zip(lags, totals, strict=True):
                    pixels = (lines + frame * width + x + lag).load()
                    for total, weight in zip(parts, weights, strict=True):
                        total.accumulate(pixels * weight)
            factors = [f.splat(down.item((pair * height + y) * 4 + i, FLOAT)) for i in range(4)]
            for lag, (re, im) in zip(lags, totals, strict=True):
                table = across + (pair * nodes + node.item(y)) * width * 2 + x + lag
                a, b, c, d = ((table + width * i).load() for i in range(4))
                carrier = Complex(a, b).times(*factors[:2]) + Complex(c, d).times(*factors[2:])
                band, target = carrier.times(re.load(), im.load()), out + (pair * height * 2 + y) * width + x + lag
                target.store(band.re)
                (target + height * width).store(band.im)


def _write_add_band(module: Module) -> None:
    """sums(f - k) += table (R + i I)(f), and sums(f + k) += table (R - i I)(f), for half spectra in FFT order.

    With k = 0 and a `scale` of a half, that adds R alone. Their rows are a whole number of vectors. `centre` is
    frequency 0 of the sums, and `place` the floats from there to k.
    """
    f = module.function("add_band", "pppiipiif")
    real, imaginary, table, height, width, centre, stride, place, scale = f.arguments
    # The column x = 0 is its own mirror image, and counts half.
    first = f.emit(f.vector, f"insertelement {f.splat(scale)}, {scale * 0.5}, i64 0")
    with f.loop(0, height) as y, f.loop(0, width * 2, 2 * f.lanes) as x:
        at, frequency = y * width * 2 + x, (y * 2).compare("slt", height).select(y, y - height)
        weight = Complex.load_interleaved(table + at) * x.compare("eq", 0).select(first, f.splat(scale))
        a, b = (Complex.load_interleaved(each + at).times(weight.re, weight.im) for each in (real, imaginary))
        own, turned = centre + frequency * stride + x, b.times_minus_i()
        for target, part in ((own - place, a - turned), (own + place, a + turned)):
            (Complex.load_interleaved(target) + part).store_interleaved(target)


def _write_block_moments(module: Module, element: str) -> None:
    """For a run of images of at least one block.

    Strides count samples, and `step` is that of the reference's columns.
    """
    f = module.function(f"block_moments_{element}", "piiiii" + "piip" + "pii")
    images, count, image_stride, row_stride, height, width, reference, stride, step, out, _, first, stop = f.arguments
    down, across = ((n + BLOCK - 1) // BLOCK for n in (height, width))
    with f.loop(first, stop) as index, f.loop(0, down) as row, f.loop(0, across) as column:
        top, left = (row * BLOCK).at_most(height - BLOCK), (column * BLOCK).at_most(width - BLOCK)
        *sums, peak = (f.variable(f.splat(each)) for each in (0.0, 0.0, 0.0, -float("inf")))
        with f.loop(top, top + BLOCK) as y:
            for x in (left + lag for lag in range(0, BLOCK, f.lanes)):
                own = read_pixels(f, images.advance(index * image_stride + y * row_stride + x, element), element, True)
                other = (reference + y * stride + x * step).load()
                for total, term in zip(sums, (own, own * own, own * other), strict=True):
                    total.accumulate(term)
                peak.store(own.larger(peak.load()))
        highest, half = peak.load(), f.lanes
        while half := half // 2:
            highest = highest.larger(f.shuffle(highest, highest, [(i + half) % f.lanes for i in range(f.lanes)]))
        figures = *(f.total(each.load()) for each in sums), f.emit(FLOAT, f"extractelement {highest}, i64 0")
        for kind, figure in enumerate(figures):
            (out + ((count * kind + index) * down + row) * across + column).store(figure)


def write(module: Module) -> None:
    _write_add_band(module)
    for element in ("i16", FLOAT):
        _write_mix(module, element)
        _write_block_moments(module, element)
