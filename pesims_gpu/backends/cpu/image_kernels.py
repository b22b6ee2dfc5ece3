"""Kernels for ordinary images, [y][x] with any strides. `backends.portable_images` holds their twins."""

from __future__ import annotations

from .ir import FLOAT, INT, Function, Module, Value
from .plane_fft import read_pixels

#: So many frames are added to a vector of sums before it goes back to memory.
FRAMES_AT_ONCE = 4
#: Of a banded product: enough sums that do not wait for each other.
VECTORS_AT_ONCE = 6


def _weight(f: Function, weights: Value, weighted: Value, index: Value) -> Value:
    """From an array of doubles, or 1."""
    weight = f.variable(f.coerce(1.0, FLOAT))
    with f.when(weighted.compare("ne", 0)):
        weight.store(f.emit(FLOAT, f"fptrunc {weights.item(index, 'double')} to float"))
    return weight.load(FLOAT)


def _write_gather(module: Module, element: str) -> None:
    """out[i, y, x] = images[i, rows[y], columns[x]] down[y] across[x], or 0 where an index is negative.

    For rows in [first, stop). A sample has 1 or 2 `parts`, and strides count those. `scratch` has three 64-bit words
    for each part of a row of `out`.
    """
    f = module.function(f"gather_{element}", "piiiii" + "pipi" + "ppi" + "ppii")
    images, count, image_stride, row_stride, column_stride, parts, rows, height, columns, width = f.arguments[:10]
    down, across, weighted, out, offsets, first, stop = f.arguments[10:]
    length = width * parts
    runs, weights = offsets.advance(length, INT), offsets.advance(length * 2, INT)

    # For each part: where it comes from, and how many consecutive ones start there. None does at a zero.
    run, following = f.variable(f.coerce(0, INT)), f.variable(f.coerce(0, INT))
    with f.loop(0, length) as step:
        at = length - step - 1
        column = columns.item(at // parts)
        offset = column.at_least(0) * column_stride + (at - at // parts * parts)
        longer = (offset + 1).compare("eq", following.load(INT)).select(run.load(INT) + 1, f.coerce(1, INT))
        run.store(column.compare("slt", 0).select(f.coerce(0, INT), longer))
        following.store(offset)
        offsets.advance(at, INT).store(offset)
        runs.advance(at, INT).store(run.load(INT))
        (weights + at).store(_weight(f, across, weighted, at // parts))

    with f.loop(0, count) as index, f.loop(first, stop) as y:
        row, weight = rows.item(y), _weight(f, down, weighted, y)
        source = images.advance(index * image_stride + row.at_least(0) * row_stride, element)
        target, stride = out + (index * height + y) * length, f.variable(f.coerce(1, INT))
        with f.loop(0, length, lambda: stride.load(INT)) as x:
            ahead, place = runs.item(x), source.advance(offsets.item(x), element)
            blank = (row.at_most(ahead - 1)).compare("slt", 0)
            for vector, relation in ((True, "sge"), (False, "slt")):
                with f.when(ahead.compare(relation, f.lanes)):
                    value = read_pixels(f, place, element, vector)
                    value = value * weight * (weights + x).load(value.type)
                    (target + x).store(blank.select(f.coerce(0.0, value.type), value))
                    stride.store(f.coerce(f.lanes if vector else 1, INT))


def _write_moments(module: Module, element: str) -> None:
    """For some runs of pixels. Per pixel: the sum over frames and the maximum. Per frame and run: the sum."""
    f = module.function(f"moments_{element}", "piipppii" + "pii")
    frames, count, frame_stride, sums, peaks, totals, run, pixels_in_all, _, first_run, end = f.arguments
    start, stop = first_run * run, (end * run).at_most(pixels_in_all)
    grouped = count // FRAMES_AT_ONCE * FRAMES_AT_ONCE
    with f.loop(start, stop, run) as begin:
        for first, last, together in ((0, grouped, FRAMES_AT_ONCE), (grouped, count, 1)):
            with f.loop(first, last, together) as index:
                own = [f.variable(f.splat(0.0)) for _ in range(together)]
                with f.loop(begin, (begin + run).at_most(stop), f.lanes) as at:
                    total, peak = (sums + at).load(), (peaks + at).load()
                    for k, of_frame in enumerate(own):
                        pixels = read_pixels(f, frames.advance((index + k) * frame_stride + at, element), element, True)
                        total, peak = total + pixels, pixels.compare("ogt", peak).select(pixels, peak)
                        of_frame.accumulate(pixels)
                    (sums + at).store(total)
                    (peaks + at).store(peak)
                for k, of_frame in enumerate(own):
                    (totals + begin // run * count + index + k).store(f.total(of_frame.load()))


def write_reduce_blocks(module: Module, reduction: str) -> None:
    """The sum or maximum of each block of `size` x `size`. NaN spreads.

    Each column is first reduced down the block's rows, into `line`. The image is at least a vector wide.
    """
    f = module.function(f"blocks_{reduction}", "piiiipp")
    image, stride, height, width, size, line, out = f.arguments

    def fold(start: Value, step: Value | int, count: Value, type: str) -> Value:
        total = f.variable(start.load(type))
        with f.loop(1, count) as index:
            old, new = total.load(type), (start + index * step).load(type)
            larger = new.compare("uno", new).select(new, new.compare("ogt", old).select(new, old))
            total.store(old + new if reduction == "sum" else larger)
        return total.load(type)

    across = (width + size - 1) // size
    with f.loop(0, (height + size - 1) // size) as row:
        with f.loop(0, width, f.lanes) as start:
            x, rows = start.at_most(width - f.lanes), size.at_most(height - row * size)
            (line + x).store(fold(image + row * size * stride + x, stride, rows, f.vector))
        with f.loop(0, across) as column:
            (out + row * across + column).store(
                fold(line + column * size, 1, size.at_most(width - column * size), FLOAT)
            )


def _write_banded(module: Module) -> None:
    """out[i, y] = sum_k matrix[y, k] images[i, k], for k from spans[y, 0] up to spans[y, 1]. All are contiguous.

    A row is at least `VECTORS_AT_ONCE` long. Its last vectors are moved back, which only writes some values twice.
    """
    f = module.function("banded", "ppiipiip")
    matrix, spans, height, inner, images, count, width, out = f.arguments
    lags = range(0, run := VECTORS_AT_ONCE * f.lanes, f.lanes)
    with f.loop(0, count) as index, f.loop(0, height) as y, f.loop(0, width, run) as start:
        x, totals = start.at_most(width - run), [f.variable(f.splat(0.0)) for _ in lags]
        with f.loop(spans.item(y * 2), spans.item(y * 2 + 1)) as k:
            weight, source = f.splat(matrix.item(y * inner + k, FLOAT)), images + (index * inner + k) * width + x
            for lag, total in zip(lags, totals, strict=True):
                total.accumulate((source + lag).load() * weight)
        for lag, total in zip(lags, totals, strict=True):
            (out + (index * height + y) * width + x + lag).store(total.load())


def write(module: Module) -> None:
    _write_banded(module)
    write_reduce_blocks(module, "max")
    write_reduce_blocks(module, "sum")
    for element in ("i16", FLOAT):
        _write_gather(module, element)
        _write_moments(module, element)
