"""Two-dimensional FFTs of single real images, to and from NumPy's half spectra, cropped or padded on the way.

    image     [y][x]                    any row stride
    mixed     [kx / V][y][re, im][V]    transformed along x alone; only the columns that are kept
    spectrum  [ky][kx][re, im]          any row stride

Along x, 2V rows travel as V complex ones and are then told apart by their symmetry. Along y, each strip of `mixed` is
transformed in place. The last block of columns overlaps the one before it, so no vector reaches past a row's end.
"""

from __future__ import annotations

import functools
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from ...arrays import Shape
from ..images import shared_frequencies
from .butterflies import Complex
from .ir import FLOAT, POINTER, Function, Module, Value
from .layout import round_up
from .plane_fft import transpose
from .strip_fft import LENGTH, Axis, radices

# A transform is described to the kernels by these 64-bit words.
Y_AXIS, X_AXIS, KEPT, PADDED_HEIGHT, X_PLACES, ROW_PAIRS, ROWS = range(7)


class RealPlan:
    """Between images of one shape and their half spectra on `grid`, or on their own."""

    def __init__(self, shape: Shape, grid: Shape | None, lanes: int, inverse: bool) -> None:
        height, width = shape
        self.kept = _kept(width, grid)
        self.spectrum_shape = (grid or shape)[0], (grid or shape)[1] // 2 + 1
        self.blocks, self.strips = -(-height // (2 * lanes)), -(-self.kept // lanes)
        padded = round_up(height, 2 * lanes)
        #: In floats. The scratch holds a strip along x, and four blocks of V x V.
        self.mixed_size, self.scratch_size = self.strips * padded * 2 * lanes, (2 * width + 4 * lanes) * lanes
        self._axes = y, x = Axis(height, 0, lanes), Axis(width, 0, lanes)
        if inverse:  # the spectrum's row for each place of an analysed strip, or -1
            rows = (np.arange(height) if grid is None else shared_frequencies(grid[0], height))[y.frequencies]
        else:  # the place for each of the spectrum's rows, or -1
            shared = np.arange(height) if grid is None else shared_frequencies(height, grid[0])
            rows = np.where(shared < 0, -1, np.argsort(y.frequencies)[shared])
        places = np.argsort(x.frequencies)
        self._tables = [np.ascontiguousarray(each, np.int64) for each in (np.append(places, places[0]), rows)]
        along_x, along_y = (each.ctypes.data for each in self._tables)
        self._words = np.array(
            [y.words.ctypes.data, x.words.ctypes.data, self.kept, padded, along_x, along_y, len(rows)], np.int64
        )
        self.address = self._words.ctypes.data


def _kept(width: int, grid: Shape | None) -> int:
    return width // 2 + 1 if grid is None else (min(width, grid[1]) + 1) // 2


@functools.lru_cache(maxsize=64)
def real_plan(shape: Shape, grid: Shape | None, lanes: int, inverse: bool) -> RealPlan | None:
    """None for the sizes that the kernels do not serve."""
    served = all(radices(n, lanes) for n in shape) and _kept(shape[1], grid) >= lanes
    return RealPlan(shape, grid, lanes, inverse) if served else None


class _View:
    """A kernel's view of a plan."""

    def __init__(self, f: Function, words: Value, mixed: Value) -> None:
        self.f, self.mixed, self.size = f, mixed, 2 * f.lanes
        self.y, self.x = words.item(Y_AXIS, POINTER), words.item(X_AXIS, POINTER)
        self.height, self.width = self.y.item(LENGTH), self.x.item(LENGTH)
        self.kept, self.padded_height, self.rows = (words.item(each) for each in (KEPT, PADDED_HEIGHT, ROWS))
        self.x_places, self.row_pairs = words.item(X_PLACES, POINTER), words.item(ROW_PAIRS, POINTER)

    def strip(self, s: Value) -> Value:
        return self.mixed + s * self.padded_height * self.size

    def first_column(self, s: Value) -> Value:
        return (s * self.f.lanes).at_most(self.kept - self.f.lanes)

    @contextmanager
    def strips(self) -> Iterator[Value]:
        with self.f.loop(0, (self.kept + (self.f.lanes - 1)) // self.f.lanes) as s:
            yield s

    def places(self, strip: Value, k: Value) -> tuple[Value, Value]:
        """Of the frequencies k and -k in a strip that is analysed along x."""
        return strip + self.x_places.item(k) * self.size, strip + self.x_places.item(self.width - k) * self.size

    def swap_with_mixed(self, blocks: Value, s: Value, top: Value, into_mixed: bool) -> None:
        """`blocks` holds [kx][upper re, upper im, lower re, lower im][V rows]."""
        f, corner = self.f, self.strip(s) + top * self.size
        with f.loop(0, 4) as part:
            start = corner + part // 2 * (f.lanes * self.size) + (part - part // 2 * 2) * f.lanes
            by_row = [start + i * self.size for i in range(f.lanes)]
            by_column = [blocks + (part + 4 * i) * f.lanes for i in range(f.lanes)]
            transpose(f, *((by_column, by_row) if into_mixed else (by_row, by_column)))

    def swap_with_image(self, strip: Value, image: Value, stride: Value, top: Value, spare: Value | None) -> None:
        """Reads the image, its last row standing in for those beyond. Or writes it, and those rows to `spare`."""
        f = self.f
        with f.loop(0, 2) as part, f.loop(0, self.width, f.lanes) as start:
            x = start.at_most(self.width - f.lanes)
            ys = [top + part * f.lanes + i for i in range(f.lanes)]
            rows = [image + y.at_most(self.height - 1) * stride + x for y in ys]
            columns = [strip + (x + i) * self.size + part * f.lanes for i in range(f.lanes)]
            if spare is None:
                transpose(f, rows, columns)
            else:
                inside = (y.compare("slt", self.height) for y in ys)
                transpose(f, columns, [each.select(row, spare) for each, row in zip(inside, rows, strict=True)])


def _write_forward(module: Module) -> None:
    f = module.function("real_rows_forward", "pppipii")
    words, mixed, image, stride, strip, first, stop = f.arguments
    plan = _View(f, words, mixed)
    blocks = strip + plan.width * plan.size
    with f.loop(first * plan.size, stop * plan.size, plan.size) as top:
        plan.swap_with_image(strip, image, stride, top, None)
        f.call("analyse", plan.x, strip)
        with plan.strips() as s:
            with f.loop(0, f.lanes) as i:
                z, w = map(Complex.load, plan.places(strip, plan.first_column(s) + i))
                Complex(z.re + w.re, z.im - w.im).store(blocks + i * (2 * plan.size))
                Complex(z.im + w.im, w.re - z.re).store(blocks + i * (2 * plan.size) + plan.size)
            plan.swap_with_mixed(blocks, s, top, into_mixed=True)

    f = module.function("real_columns_forward", "pppipii")
    words, mixed, spectrum, stride, _, first, stop = f.arguments
    plan = _View(f, words, mixed)
    scale = f.splat(f.coerce(0.5, FLOAT) / (plan.height * plan.width).as_float())
    with f.loop(first, stop) as s:
        f.call("analyse", plan.y, plan.strip(s))
        with f.loop(0, plan.rows) as row:
            place = plan.row_pairs.item(row)
            z = Complex.load(plan.strip(s) + place.at_least(0) * plan.size) * scale
            z.or_zero(place.compare("slt", 0)).store_interleaved(spectrum + row * stride + plan.first_column(s) * 2)


def _write_inverse(module: Module) -> None:
    f = module.function("real_columns_inverse", "pppipii")
    words, mixed, spectrum, stride, _, first, stop = f.arguments
    plan, zero = _View(f, words, mixed), f.splat(0.0)
    with f.loop(first, stop) as s:
        with f.loop(0, plan.height) as place:
            row = plan.row_pairs.item(place)
            source = spectrum + row.at_least(0) * stride + plan.first_column(s) * 2
            Complex.load_interleaved(source).or_zero(row.compare("slt", 0)).store(plan.strip(s) + place * plan.size)
        f.call("synthesise", plan.y, plan.strip(s))
        with f.loop(plan.height, plan.padded_height) as y:
            Complex(zero, zero).store(plan.strip(s) + y * plan.size)

    f = module.function("real_rows_inverse", "pppipii")
    words, mixed, image, stride, strip, first, stop = f.arguments
    plan, zero = _View(f, words, mixed), f.splat(0.0)
    blocks = strip + plan.width * plan.size
    with f.loop(first * plan.size, stop * plan.size, plan.size) as top:
        with f.loop(plan.kept, plan.width - plan.kept + 1) as k:
            Complex(zero, zero).store(plan.places(strip, k)[0])
        with plan.strips() as s:
            plan.swap_with_mixed(blocks, s, top, into_mixed=False)
            with f.loop(0, f.lanes) as i:
                k = plan.first_column(s) + i
                a, b = (Complex.load(blocks + i * (2 * plan.size) + part) for part in (0, plan.size))
                # A frequency that is its own opposite has no imaginary part.
                alone = (k * (plan.width - k * 2)).compare("eq", 0)
                a, b = (Complex(z.re, alone.select(zero, z.im)) for z in (a, b))
                positive, negative = plan.places(strip, k)
                Complex(a.re - b.im, a.im + b.re).store(positive)
                Complex(a.re + b.im, b.re - a.im).store(negative)
        f.call("synthesise", plan.x, strip)
        plan.swap_with_image(strip, image, stride, top, blocks)


def _write_whole(module: Module, direction: str) -> None:
    """Both steps for a run of images, which are small enough for one thread. Strides are of images, then rows."""
    f = module.function(f"real_{direction}", "p" + "pii" * 2 + "iii" + "pii")
    words, images, image_step, image_row, spectra, spectrum_step, spectrum_row = f.arguments[:7]
    blocks, strips, scratch_size, scratch, first, stop = f.arguments[7:]
    mixed = scratch + scratch_size
    with f.loop(first, stop) as index:
        rows = "rows", images + index * image_step, image_row, blocks
        columns = "columns", spectra + index * spectrum_step, spectrum_row, strips
        for step, data, stride, count in (rows, columns) if direction == "forward" else (columns, rows):
            f.call(f"real_{step}_{direction}", words, mixed, data, stride, scratch, 0, count)


def write(module: Module) -> None:
    _write_forward(module)
    _write_inverse(module)
    _write_whole(module, "forward")
    _write_whole(module, "inverse")
