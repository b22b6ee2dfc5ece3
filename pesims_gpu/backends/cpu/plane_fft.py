"""Pruned two-dimensional FFTs of a pair of real images, packed as one complex image.

With V lanes to a vector, the layouts are:

    band    [ky / V][kx][re, im][V]   frequencies by rising magnitude; only the band is stored
    mixed   [ky / V][x][re, im][V]    transformed along y alone; each [x] run is a strip
    strip   [y][re, im][V]            V neighbouring columns, small enough for the L1 cache
    planes  [2][y][x]                 two ordinary images, with any row stride

Transforms along x run in place on `mixed`. Those along y transpose V columns into the
strip and back. Rows of frequencies outside the band are never transformed or stored.
"""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager

from .butterflies import Complex
from .ir import FLOAT, INT, POINTER, Function, Module, Value
from .strip_fft import LENGTH, NATURAL, SCRAMBLED

# A grid is described to the kernels by these 64-bit words.
WORDS = 8
Y_AXIS, X_AXIS, BAND_STRIPS, BAND_WIDTH, LIVE, PADDED_WIDTH, MIXED, STRIP = range(WORDS)


class Grid:
    """A kernel's view of those words."""

    def __init__(self, f: Function, words: Value) -> None:
        self.f, self.words, self.size = f, words, 2 * f.lanes
        self.y, self.x = words.item(Y_AXIS, POINTER), words.item(X_AXIS, POINTER)
        self.height, self.width = self.y.item(LENGTH), self.x.item(LENGTH)
        self.band_strips, self.band_width = words.item(BAND_STRIPS), words.item(BAND_WIDTH)
        self.padded_width = words.item(PADDED_WIDTH)
        self.mixed, self.strip = words.item(MIXED, POINTER), words.item(STRIP, POINTER)

    def row(self, s: Value) -> Value:
        return self.mixed + s * self.padded_width * self.size

    def live(self, s: Value) -> Value:
        """How many entries of band strip `s` lie inside the cutoff."""
        return self.words.item(LIVE, POINTER).item(s)

    @contextmanager
    def offsets(self, s: Value) -> Iterator[tuple[Value, Value]]:
        """Loop over a band strip: each entry's index in the band, and its offset in an analysed row."""
        order, first = self.x.item(SCRAMBLED, POINTER), s * self.band_width
        with self.f.loop(0, self.live(s)) as entry:
            yield first + entry, order.item(entry) * self.size

    @contextmanager
    def entries(self, s: Value) -> Iterator[tuple[Value, Value]]:
        """The same, with each entry's place in this grid's own row."""
        row = self.row(s)
        with self.offsets(s) as (index, offset):
            yield index, row + offset

    def clear(self, strip: Value, order: Value, start: Value, stop: Value) -> None:
        zero = self.f.splat(0.0)
        with self.f.loop(start, stop) as entry:
            Complex(zero, zero).store(strip + order.item(entry) * self.size)

    def synthesise_row(self, s: Value) -> None:
        """Transform back a row whose live entries have just been written."""
        self.clear(self.row(s), self.x.item(SCRAMBLED, POINTER), self.live(s), self.width)
        self.f.call("synthesise", self.x, self.row(s))


def transpose(f: Function, sources: list[Value], targets: list[Value]) -> None:
    """Transpose V x V floats. Loads move the groups of four, which leaves two shuffles a vector."""
    lanes = f.lanes

    def within_groups(a: Value, b: Value, picks: tuple[int, ...]) -> Value:
        return f.shuffle(a, b, [g + p % 4 + lanes * (p // 4) for g in range(0, lanes, 4) for p in picks])

    for group in range(0, lanes, 4):
        rows = []
        for i in range(4):
            parts, width = [(source + group).load("<4 x float>") for source in sources[i::4]], 4
            while len(parts) > 1:
                width *= 2
                parts = [f.shuffle(a, b, range(width)) for a, b in zip(parts[::2], parts[1::2], strict=True)]
            rows += parts
        for half, picks in enumerate([(0, 4, 1, 5), (2, 6, 3, 7)]):
            upper, lower = within_groups(rows[0], rows[1], picks), within_groups(rows[2], rows[3], picks)
            targets[group + 2 * half].store(within_groups(upper, lower, (0, 1, 4, 5)))
            targets[group + 2 * half + 1].store(within_groups(upper, lower, (2, 3, 6, 7)))


def _write_exchange(module: Module, name: str) -> None:
    """Move columns x .. x + V between `mixed` and the strip, whose rows are in the given order."""
    f = module.function(name, "pii")
    words, x, which = f.arguments
    grid = Grid(f, words)
    order = grid.y.item(which, POINTER)
    with f.loop(0, grid.band_strips) as s:
        corner = grid.row(s) + x * grid.size
        block = [corner + i * grid.size for i in range(f.lanes)]
        rows = [grid.strip + order.item(s * f.lanes + i) * grid.size for i in range(f.lanes)]
        sources, targets = (block, rows) if name == "fetch_columns" else (rows, block)
        for part in (0, f.lanes):
            transpose(f, [each + part for each in sources], [each + part for each in targets])
    if name == "fetch_columns":
        grid.clear(grid.strip, order, grid.band_strips * f.lanes, grid.height)


def _write_modulate(module: Module) -> None:
    """Multiply the images in `mixed` by a real image, stored as [x / V][y, as analysed][V]."""
    f = module.function("modulate", "pp")
    words, table = f.arguments
    grid = Grid(f, words)
    with f.loop(0, grid.width, f.lanes) as x:
        f.call("fetch_columns", words, x, NATURAL)
        f.call("sandwich", grid.y, grid.strip, table + x * grid.height)
        f.call("return_columns", words, x, NATURAL)


def _write_rows(module: Module) -> None:
    """Between `mixed` and a band, which is multiplied by a real table [ky / V][kx][V] on the way."""
    f = module.function("band_to_mixed", "ppp")
    words, band, table = f.arguments
    grid = Grid(f, words)
    with f.loop(0, grid.band_strips) as s:
        with grid.entries(s) as (index, place):
            (Complex.load(band + index * grid.size) * (table + index * f.lanes).load()).store(place)
        grid.synthesise_row(s)

    f = module.function("mixed_to_band", "ppp")
    words, band, table = f.arguments
    grid = Grid(f, words)
    with f.loop(0, grid.band_strips) as s:
        f.call("analyse", grid.x, grid.row(s))
        with grid.entries(s) as (index, place):
            (Complex.load(place) * (table + index * f.lanes).load()).store(band + index * grid.size)


def read_pixels(f: Function, pointer: Value, element: str, vector: bool) -> Value:
    """Camera samples of type `element` as floats."""
    raw = pointer.load(f"<{f.lanes} x {element}>" if vector else element)
    target = f.vector if vector else FLOAT
    return raw if element == FLOAT else f.emit(target, f"uitofp {raw} to {target}")


def _write_frames_to_mixed(module: Module, element: str) -> None:
    """Transform weight * (frame[rows, columns] - mean) along y, for two frames.

    `runs` flags each V columns that are consecutive.
    `mean` and `weight` are stored as [x / V][y][V]. `paired` is 1, or 0 if there is no second frame.
    """
    f = module.function(f"frames_to_mixed_{element}", "pppfippppp")
    words, frame_a, frame_b, paired, row_stride, rows, columns, runs, mean, weight = f.arguments
    grid = Grid(f, words)
    with f.loop(0, grid.width, f.lanes) as x:
        consecutive = runs.item(x // f.lanes)
        for run in (1, 0):
            with f.when(consecutive.compare("eq", run)), f.loop(0, grid.height) as y:
                at = x * grid.height + y * f.lanes
                parts = []
                for frame in (frame_a, frame_b):
                    row = frame.advance(rows.item(y) * row_stride, element)
                    if run:
                        pixels = read_pixels(f, row.advance(columns.item(x), element), element, vector=True)
                    else:
                        pixels = f.splat(0.0)
                        for lane in range(f.lanes):
                            one = read_pixels(f, row.advance(columns.item(x + lane), element), element, vector=False)
                            pixels = f.emit(f.vector, f"insertelement {pixels}, {one}, {INT} {lane}")
                    parts.append((pixels - (mean + at).load()) * (weight + at).load())
                Complex(parts[0], parts[1] * paired).store(grid.strip + y * grid.size)
        f.call("analyse", grid.y, grid.strip)
        f.call("return_columns", words, x, SCRAMBLED)


def _write_mixed_to_planes(module: Module) -> None:
    """Finish the inverse transform, and repeat the images periodically into a halo of V pixels."""
    f = module.function("mixed_to_planes", "ppiii")
    words, planes, row_stride, plane_stride, halo_rows = f.arguments
    grid = Grid(f, words)
    with f.loop(0, grid.width, f.lanes) as x:
        f.call("fetch_columns", words, x, SCRAMBLED)
        f.call("synthesise", grid.y, grid.strip)
        with f.loop(0, grid.height) as y:
            pair, place = Complex.load(grid.strip + y * grid.size), planes + y * row_stride + x
            place.store(pair.re)
            (place + plane_stride).store(pair.im)
    period = grid.height * row_stride
    for plane in (planes, planes + plane_stride):
        with f.loop(0, grid.height) as y:
            row = plane + y * row_stride
            (row - f.lanes).store((row + grid.width - f.lanes).load())
            (row + grid.width).store(row.load())
        with f.loop(0, halo_rows * row_stride, f.lanes) as offset:
            below, above = plane - f.lanes + offset, plane - f.lanes - halo_rows * row_stride + offset
            (below + period).store(below.load())
            above.store((above + period).load())


def write(module: Module) -> None:
    _write_exchange(module, "fetch_columns")
    _write_exchange(module, "return_columns")
    _write_modulate(module)
    _write_rows(module)
    _write_frames_to_mixed(module, "i16")
    _write_frames_to_mixed(module, FLOAT)
    _write_mixed_to_planes(module)
