"""The joint fit's model and its adjoint, for one pair of frames after another. `portable_forward` is their twin.

The frames, the pattern and its gradient are [y][x]. All other images are [x / V][y][V], and the light and the warp have
a halo of zeros. One call takes a pair through all of it, so that it stays in the core's caches.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager

from ..forward import LAGRANGE, MOST_WARP, OUTSIDE
from .butterflies import Complex
from .ir import FLOAT, INT, POINTER, Function, Module, Operand, Value
from .plane_fft import Grid
from .strip_fft import SCRAMBLED

#: A call is described to the kernels by these 64-bit words: pointers, and then integers.
POINTERS = (
    "fine", "data", "band", "to_band", "from_data", "ones", "transfer", "ramps", "pattern", "warp", "specimen",
    "background", "frames", "labels", "dark", "scalars", "offsets", "records", "light", "spare",
    "specimen_sum", "pattern_sum", "background_sum", "misfits",
)  # fmt: skip
INTEGERS = ("column", "plane", "pattern_row", "ramp_size", "warped", "one_pattern", "read")
#: The floats of `scalars`.
GAIN, DATA, SIGNAL, FLAT, HELD_OUT = range(5)
#: The floats of a frame's record: its taps (y, then x, with the gain), those reversed, and what follows.
TAPS, TAPS_BACK, FRAME_GAIN, LABEL, PRESENT, SCAN_Y, SCAN_X, RECORD = 0, 8, 16, 17, 18, 19, 20, 21


def _total(values: Sequence[Value], weights: Sequence[Operand]) -> Value:
    first, *rest = (value * weight for value, weight in zip(values, weights, strict=True) if weight)
    return sum(rest, first)


class _Words:
    def __init__(self, words: Value) -> None:
        self._words = words

    def __getattr__(self, name: str) -> Value:
        return self._words.item((*POINTERS, *INTEGERS).index(name), POINTER if name in POINTERS else INT)


def _write_spline(module: Module, back: bool) -> None:
    """light(y, x) = sum_ij a_i b_j pattern(y + i, x + j). It reads a vector past each row's end.

    The way `back` adds sum_ij a_i b_j light(y + i - 3, x + j - 3) to the pattern. Four rows at a time share their
    loads, and wait in `scratch` for the taps along x.
    """
    f = module.function("spline_back" if back else "spline", "pipiiipp")
    pattern, row, light, column, height, width, taps, scratch = f.arguments
    down, across = ([f.splat(taps.item(k + i, FLOAT)) for i in range(4)] for k in (0, 4))
    lag, length = f.lanes - 3 if back else 0, (width + 2 * f.lanes - 1) // f.lanes * f.lanes

    def in_pattern(y: Value, x: Value) -> Value:
        return pattern + y * row + x

    def in_light(y: Value, x: Value) -> Value:
        return light + y * f.lanes + x * column

    def rows(y: Value, count: int) -> None:
        with f.loop(0, length, f.lanes) as x:
            places = (in_light(y + i - 3, x - f.lanes) if back else in_pattern(y + i, x) for i in range(count + 3))
            lines = [place.load() for place in places]
            for i in range(count):
                (scratch + length * i + x).store(_total(lines[i : i + 4], down))
        with f.loop(0, width, f.lanes) as x:
            for i in range(count):
                value = _total([(scratch + length * i + x + lag + j).load() for j in range(4)], across)
                (in_pattern(y + i, x).accumulate if back else in_light(y + i, x).store)(value)

    whole = height // 4 * 4
    with f.loop(0, whole, 4) as y:
        rows(y, 4)
    with f.loop(whole, height) as y:
        rows(y, 1)


def _write_displace(module: Module, axis: str) -> None:
    """target(r) = source(r + a first(r) + b second(r)) along an axis, by Lagrange's polynomial. All have one layout."""
    f = module.function(f"displace_{axis}", "ppppffiii")
    source, target, first, second, a, b, column, height, width = f.arguments
    with f.loop(0, width, f.lanes) as x, f.loop(0, height) as y:
        at = y * f.lanes + x * column
        move = ((first + at).load() * a + (second + at).load() * b).larger(-MOST_WARP).smaller(MOST_WARP)
        if axis == "y":
            taps = [(source + at + k * f.lanes).load() for k in range(-2, 3)]
        else:
            left, here, right = ((source + at + column * (k * f.lanes)).load() for k in (-1, 0, 1))
            taps = [f.shuffle(left, here, range(f.lanes + k, 2 * f.lanes + k)) for k in (-2, -1)]
            taps += [f.shuffle(here, right, range(k, f.lanes + k)) for k in (0, 1, 2)]
        # Even powers weigh opposite taps alike, and odd ones with opposite signs.
        halves = [taps[2], taps[3] + taps[1], taps[4] + taps[0]], [taps[2], taps[3] - taps[1], taps[4] - taps[0]]
        value, *lower = (_total(halves[power % 2], LAGRANGE[power, 2:].tolist()) for power in range(4, -1, -1))
        for coefficient in lower:
            value = value * move + coefficient
        (target + at).store(value)


def _write_transfer(module: Module, name: str) -> None:
    """band *= transfer ramp_y ramp_x, or by its conjugate. `ramp` is [ky / V][re, im][V], and then [kx][re, im]."""
    f = module.function(name, "pppp")
    words, band, transfer, ramp = f.arguments
    grid = Grid(f, words)
    across = ramp + grid.band_strips * grid.size
    with f.loop(0, grid.band_strips) as s:
        down = Complex.load(ramp + s * grid.size)
        with f.loop(0, grid.live(s)) as entry:
            at = (s * grid.band_width + entry) * grid.size
            turn = down.times(*(f.splat(across.item(entry * 2 + i, FLOAT)) for i in (0, 1)))
            factor = Complex.load(transfer + at).times(turn.re, turn.im)
            Complex.load(band + at).times(factor.re, factor.im if name == "detect" else -factor.im).store(band + at)


def _warp(f: Function, w: _Words, plane: Value, record: Value, sign: float) -> None:
    grid = Grid(f, w.fine)
    a, b = (record.item(i, FLOAT) * sign for i in (SCAN_Y, SCAN_X))
    sizes = w.column, grid.height, grid.width
    with f.when(w.warped.compare("ne", 0)):
        f.call("displace_y", plane, w.spare, w.warp, w.warp + w.plane, a, b, *sizes)
        f.call("displace_x", w.spare, plane, w.warp + w.plane * 2, w.warp + w.plane * 3, a, b, *sizes)


@contextmanager
def _pixels(f: Function, grid: Grid, read: bool, write: bool) -> Iterator[tuple[Value, Value, Value]]:
    """Loop over the vectors of the image in `mixed`: their y, their x, and their place in the strip."""
    with f.loop(0, grid.width, f.lanes) as x:
        if read:
            f.call("fetch_columns", grid.words, x, SCRAMBLED)
            f.call("synthesise", grid.y, grid.strip)
        with f.loop(0, grid.height) as y:
            yield y, x, grid.strip + y * grid.size
        if write:
            f.call("analyse", grid.y, grid.strip)
            f.call("return_columns", grid.words, x, SCRAMBLED)


def _light(f: Function, w: _Words, pair: Value) -> Callable[[Value, Value], Complex]:
    """Gives the pair's light at (y, x): from `light`, or from the pattern if that needs no reading."""
    read, one = w.read.compare("ne", 0), f.coerce(1.0, FLOAT)
    row, column = read.select(f.coerce(f.lanes, INT), w.pattern_row), read.select(w.column, f.coerce(1, INT))
    planes, gains = [], []
    for i in (0, 1):
        planes.append(read.select(w.light + w.plane * i, w.pattern + w.offsets.item(pair * 2 + i)))
        gains.append(f.splat(read.select(one, w.records.item((pair * 2 + i) * RECORD + FRAME_GAIN, FLOAT))))
    return lambda y, x: Complex(
        *((plane + y * row + x * column).load() * gain for plane, gain in zip(planes, gains, strict=True))
    )


def _write_forward(module: Module) -> None:
    """Leaves the pair's light in `light`, and its signal in the data grid's `mixed`."""
    f = module.function("model_forward", "pi")
    words, pair = f.arguments
    w = _Words(words)
    fine, light, column, plane, specimen = Grid(f, w.fine), w.light, w.column, w.plane, w.specimen
    for i in (0, 1):
        record, source = w.records + (pair * 2 + i) * RECORD, w.pattern + w.offsets.item(pair * 2 + i)
        with f.when(w.read.compare("ne", 0)):
            f.call(
                "spline",
                source,
                w.pattern_row,
                light + plane * i,
                column,
                fine.height,
                fine.width,
                record + TAPS,
                w.spare,
            )
            _warp(f, w, light + plane * i, record, 1)
    light_at = _light(f, w, pair)
    with _pixels(f, fine, read=False, write=True) as (y, x, place):
        (light_at(y, x) * (specimen + x * fine.height + y * f.lanes).load()).store(place)
    f.call("mixed_to_band", w.fine, w.band, w.to_band)
    f.call("detect", w.fine, w.band, w.transfer, w.ramps + pair * w.ramp_size)
    f.call("band_to_mixed", w.data, w.band, w.ones)


def _write_predict(module: Module) -> None:
    """Its frames are plain images [y][x]."""
    f = module.function("model_predict", "ppip")
    words, pairs, count, out = f.arguments
    w = _Words(words)
    data, background = Grid(f, w.data), w.background
    with f.loop(0, count) as n:
        pair = pairs.item(n)
        f.call("model_forward", words, pair)
        gains = [f.splat(w.records.item((pair * 2 + i) * RECORD + FRAME_GAIN, FLOAT)) for i in (0, 1)]
        with _pixels(f, data, read=True, write=False) as (y, x, place):
            haze, signal = (background + x * data.height + y * f.lanes).load(), Complex.load(place)
            for i, part in enumerate((signal.re, signal.im)):
                row = out + ((n * 2 + i) * data.height + y) * data.width
                (row + x).store_first(part + haze * gains[i], data.width - x)


def _compare(f: Function, w: _Words, pair: Value) -> None:
    """Turn the pair's signal into what is sent back, and add up the misfits."""
    data, zero, one = Grid(f, w.data), f.splat(0.0), f.splat(1.0)
    gain, of_data, of_signal, flat, held_out = (f.splat(w.scalars.item(i, FLOAT)) for i in range(5))
    records = [
        [f.splat(w.records.item((pair * 2 + i) * RECORD + field, FLOAT)) for field in (FRAME_GAIN, LABEL, PRESENT)]
        for i in (0, 1)
    ]
    frames = [w.frames + (pair * 2 + i) * data.height * data.width for i in (0, 1)]
    images, background_sum = (w.labels, w.dark, w.background), w.background_sum
    fitted, unseen = f.variable(zero), f.variable(zero)
    with _pixels(f, data, read=True, write=True) as (y, x, place):
        at, signals, sent = x * data.height + y * f.lanes, Complex.load(place), []
        labels, dark, haze = ((image + at).load() for image in images)
        for signal, frame, (frame_gain, label, present) in zip((signals.re, signals.im), frames, records, strict=True):
            inside = labels.compare("ogt", float(OUTSIDE)).select(present, zero)
            held = labels.compare("oeq", label).select(inside, zero)
            background = haze * frame_gain
            net, expected = (frame + y * data.width + x).load() - background, signal + background
            miss = net - signal
            variance = dark + gain * expected.larger(zero)
            between = dark + gain * (expected + miss * (1 / 3)).larger(zero)
            both = one / (variance * between)  # one division serves the two
            deviance = miss * miss * variance * both
            fitted.accumulate(deviance * (inside - held))
            unseen.accumulate(deviance * held)
            sent.append(((net * of_data + signal * of_signal) * between * both + flat) * (inside - held * held_out))
        (background_sum + at).accumulate(sent[0] * records[0][0] + sent[1] * records[1][0])
        Complex(*sent).store(place)
    for i, total in enumerate((fitted, unseen)):
        (w.misfits + i).accumulate(f.total(total.load()))


def _write_project(module: Module) -> None:
    f = module.function("model_project", "ppi")
    words, pairs, count = f.arguments
    w = _Words(words)
    fine, light, column, plane = Grid(f, w.fine), w.light, w.column, w.plane
    specimen, specimen_sum = w.specimen, w.specimen_sum
    with f.loop(0, count) as n:
        pair = pairs.item(n)
        f.call("model_forward", words, pair)
        _compare(f, w, pair)
        f.call("mixed_to_band", w.data, w.band, w.from_data)
        f.call("detect_back", w.fine, w.band, w.transfer, w.ramps + pair * w.ramp_size)
        f.call("band_to_mixed", w.fine, w.band, w.ones)
        light_at, one_pattern = _light(f, w, pair), w.one_pattern.compare("ne", 0)
        with _pixels(f, fine, read=True, write=False) as (y, x, place):
            seen, lit, at = Complex.load(place), light_at(y, x), x * fine.height + y * f.lanes
            (specimen_sum + at).accumulate(seen.re * lit.re + seen.im * lit.im)
            with f.when(one_pattern):  # what goes back to the pattern takes the light's place
                seen = seen * (specimen + at).load()
                (light + y * f.lanes + x * column).store(seen.re)
                (light + plane + y * f.lanes + x * column).store(seen.im)
        with f.when(one_pattern):
            for i in (0, 1):
                record, target = w.records + (pair * 2 + i) * RECORD, w.pattern_sum + w.offsets.item(pair * 2 + i)
                _warp(f, w, light + plane * i, record, -1)
                sizes = fine.height + 3, fine.width + 3
                f.call(
                    "spline_back", target, w.pattern_row, light + plane * i, column, *sizes, record + TAPS_BACK, w.spare
                )


def write(module: Module) -> None:
    for back in (False, True):
        _write_spline(module, back)
    for axis in "yx":
        _write_displace(module, axis)
    for name in ("detect", "detect_back"):
        _write_transfer(module, name)
    _write_forward(module)
    _write_predict(module)
    _write_project(module)
