"""Each hot operation for a whole batch of pairs in one call, so that a thread seldom needs Python's lock.

Spectra are bands of `size` floats, one after another. Every output is cleared here, and may come in unset.
The kernels that make spectra also sum their power, while each is still in the cache.
"""

from __future__ import annotations

from .ir import FLOAT, Module


def _write_clear(module: Module) -> None:
    f = module.function("clear", "pi")
    floats, count = f.arguments
    with f.loop(0, count, f.lanes) as at:
        (floats + at).store(f.splat(0.0))


def _write_spectra(module: Module, element: str) -> None:
    f = module.function(f"batch_spectra_{element}", "ppiiippppp" + "ppip")
    words, frames, stride, count, *cutout, recorded, out, size, power = f.arguments
    f.call("clear", power, size // 2)
    with f.loop(0, count, 2) as first:
        paired = (first + 1).compare("slt", count)
        frame = frames.advance(first * stride, element)
        band = out + first // 2 * size
        partner = paired.select(frame.advance(stride, element), frame)
        weight = paired.select(f.coerce(1.0, FLOAT), f.coerce(0.0, FLOAT))
        f.call(f"frames_to_mixed_{element}", words, frame, partner, weight, *cutout)
        f.call("clear", band, size)
        f.call("mixed_to_band", words, band, recorded)
        f.call("add_power", band, power, size // 2)


def _write_patterns(module: Module) -> None:
    f = module.function("batch_patterns", "pppppppp" + "pipiip")
    words, frames, *tables, source, spare, recurrence, steps, out, size, pairs, power = f.arguments
    f.call("clear", power, size // 2)
    odd = (steps - steps // 2 * 2).compare("eq", 1)
    with f.loop(0, pairs) as pair:
        band = out + pair * size
        f.call("clear", band, size)
        roles = odd.select(spare, band), odd.select(band, spare)
        f.call("estimate_patterns", words, frames + pair * size, *tables, source, *roles, recurrence, steps)
        f.call("add_power", band, power, size // 2)


def _write_covariance(module: Module) -> None:
    """With no shifts, only the variance of `patterns` is taken, and `frames` are not read."""
    f = module.function("batch_covariance", "ppppiii" + "ppppppiiiii")
    words, frames, patterns, table, size, pairs, halo, *each_pair = f.arguments
    frame_planes, pattern_planes, covariance, variance, _, _, shifts, height, width, row_stride, plane_stride = (
        each_pair
    )
    for sums in (covariance, variance):
        f.call("clear", sums, height * width)
    with f.loop(0, pairs) as pair:
        with f.when(shifts.compare("sgt", 0)):
            f.call("band_to_mixed", words, frames + pair * size, table)
            f.call("mixed_to_planes", words, frame_planes, row_stride, plane_stride, halo)
        f.call("band_to_mixed", words, patterns + pair * size, table)
        f.call("mixed_to_planes", words, pattern_planes, row_stride, plane_stride, halo)
        f.call("shifted_covariance", *each_pair)


def _write_power(module: Module) -> None:
    f = module.function("batch_power", "piip")
    bands, size, pairs, power = f.arguments
    f.call("clear", power, size // 2)
    with f.loop(0, pairs) as pair:
        f.call("add_power", bands + pair * size, power, size // 2)


def write(module: Module) -> None:
    _write_clear(module)
    _write_spectra(module, "i16")
    _write_spectra(module, FLOAT)
    _write_patterns(module)
    _write_covariance(module)
    _write_power(module)
