"""An image read at displaced places through a cubic B-spline. `backends.warping` is its twin."""

from __future__ import annotations

from .ir import FLOAT, INT, Function, Module, Value


def _taps(f: Function, place: Value, length: Value) -> tuple[Value, list[Value]]:
    """For a place in a periodic image: the first of its four coefficients in the padded one, and their weights."""
    span = length.as_float()
    place = (place + span).larger(0.0).smaller(span * 3.0 - 1.0)  # so that not even NaN leads outside
    whole = f.emit(INT, f"fptosi {place} to {INT}")
    t = place - whole.as_float()
    for _ in range(2):
        whole = whole.compare("slt", length).select(whole, whole - length)
    u = 1.0 - t
    return whole, [u * u * u, 4.0 - t * t * (6.0 - t * 3.0), 4.0 - u * u * (6.0 - u * 3.0), t * t * t]


def write(module: Module) -> None:
    """For a run of rows. Each image is padded periodically by one sample before and two after, along both axes."""
    f = module.function("warp", "pipp" + "iiip" + "pii")
    padded, image_stride, flow, times, count, height, width, out, _, first, stop = f.arguments
    with f.loop(0, count) as index, f.loop(first, stop) as y, f.loop(0, width) as x:
        at, time = y * width + x, times.item(index, FLOAT)
        row, down = _taps(f, y.as_float() + time * flow.item(at, FLOAT), height)
        column, across = _taps(f, x.as_float() + time * flow.item(height * width + at, FLOAT), width)
        corner, total = padded + index * image_stride + row * (width + 3) + column, f.coerce(0.0, FLOAT)
        for i, weight in enumerate(down):
            a, b, c, d = (corner.item((width + 3) * i + j, FLOAT) * each for j, each in enumerate(across))
            total = total + (a + b + (c + d)) * weight
        (out + index * height * width + at).store(total * (1 / 36))
