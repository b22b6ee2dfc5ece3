"""The method's hot loops, in the layouts of `plane_fft`. `backends.portable` holds their twins."""

from __future__ import annotations

from . import (
    band_kernels,
    batches,
    chain_kernels,
    filter_kernels,
    forward_kernels,
    image_kernels,
    plane_fft,
    positive_kernels,
    real_fft,
    strip_fft,
    warp_kernels,
)
from .butterflies import Complex
from .ir import FLOAT, POINTER, Module
from .plane_fft import Grid


def _write_estimate_patterns(module: Module) -> None:
    """FISTA on a pair of frames, as the recurrence of `backends.recurrence`:

        source = S O H frames
        new = a S (current - O H H O current) + b current + c source - previous

    `source`, `current` and `previous` are bands, and the last two swap roles each step, so
    after an odd number of steps the patterns are in `previous`. `transfer_squared` is stored
    like `mixed`, with x as analysed. `specimen` carries the normalisation of the transforms.
    """
    f = module.function("estimate_patterns", "ppppppppppi")
    words, frames, specimen, transfer, transfer_squared, soft_edge, source, first, second, steps, count = f.arguments
    grid = Grid(f, words)
    zero = Complex(f.splat(0.0), f.splat(0.0))

    f.call("band_to_mixed", words, frames, transfer)
    f.call("modulate", words, specimen)
    f.call("mixed_to_band", words, source, soft_edge)
    leading = f.splat(steps.item(0, FLOAT))
    with f.loop(0, grid.band_strips) as s:
        with grid.entries(s) as (index, place):
            start = Complex.load(source + index * grid.size) * leading
            start.store(first + index * grid.size)
            zero.store(second + index * grid.size)
            start.store(place)
        grid.synthesise_row(s)

    roles = f.variable(first), f.variable(second)
    with f.loop(0, count) as step:
        current, previous = (role.load(POINTER) for role in roles)
        a, b, c = (f.splat(steps.item(step * 3 + i, FLOAT)) for i in (1, 2, 3))
        f.call("modulate", words, specimen)
        with f.loop(0, grid.band_strips) as s:
            f.call("sandwich", grid.x, grid.row(s), transfer_squared + s * grid.width * f.lanes)
        f.call("modulate", words, specimen)
        with f.loop(0, grid.band_strips) as s:
            f.call("analyse", grid.x, grid.row(s))
            with grid.entries(s) as (index, place):
                at = index * grid.size
                now = Complex.load(current + at)
                descended = (now - Complex.load(place)) * ((soft_edge + index * f.lanes).load() * a)
                new = descended + (now * b + (Complex.load(source + at) * c - Complex.load(previous + at)))
                new.store(previous + at)
                new.store(place)
            grid.synthesise_row(s)
        roles[0].store(previous)
        roles[1].store(current)


def _write_shifted_covariance(module: Module) -> None:
    """covariance(r) += sum_s weight(s) pattern(r - s) frame(r + s); variance(r) += pattern(r)^2.

    Sums over both planes of a pair. The planes have halos, so a shift is one offset.
    """
    f = module.function("shifted_covariance", "ppppppiiiii")
    frames, patterns, covariance, variance, offsets, weights, shifts, height, width, row_stride, plane = f.arguments
    # Two rows at once, whose sums do not wait for each other. Every grid's height is even.
    with f.loop(0, height, 2) as y, f.loop(0, width, f.lanes) as x:
        places = [(y + row) * row_stride + x for row in (0, 1)]
        totals = [f.variable(f.splat(0.0)) for _ in places]
        with f.loop(0, shifts) as shift:
            offset, weight = offsets.item(shift), f.splat(weights.item(shift, FLOAT))
            for place, total in zip(places, totals, strict=True):
                ahead, behind = frames + place + offset, patterns + place - offset
                total.accumulate(
                    (ahead.load() * behind.load() + (ahead + plane).load() * (behind + plane).load()) * weight
                )
        for row, (place, total) in enumerate(zip(places, totals, strict=True)):
            (covariance + (y + row) * width + x).accumulate(total.load())
            a, b = (patterns + place).load(), (patterns + place + plane).load()
            (variance + (y + row) * width + x).accumulate(a * a + b * b)


def _write_add_power(module: Module) -> None:
    """power += |band|^2."""
    f = module.function("add_power", "ppi")
    band, power, count = f.arguments
    with f.loop(0, count, f.lanes) as at:
        z = Complex.load(band + at * 2)
        (power + at).accumulate(z.re * z.re + z.im * z.im)


def write(lanes: int) -> Module:
    module = Module(lanes)
    strip_fft.write(module)
    plane_fft.write(module)
    _write_estimate_patterns(module)
    _write_shifted_covariance(module)
    _write_add_power(module)
    filter_kernels.write(module)
    image_kernels.write(module)
    real_fft.write(module)
    batches.write(module)
    chain_kernels.write(module)
    forward_kernels.write(module)
    positive_kernels.write(module)
    band_kernels.write(module)
    warp_kernels.write(module)
    return module
