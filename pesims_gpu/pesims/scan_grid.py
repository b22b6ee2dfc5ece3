"""The fine, periodic part of the shading: the grid that a scan of spots leaves in second moments.

Steps that are short enough for the patterns to sum evenly still leave their squares uneven,
at the period of one step. Deconvolution would raise that into a visible grid. It can only
lie at a harmonic of the spots' own lattice, which shows as lines in the frames' spectrum, so
peaks there and nowhere else are divided out. Random patterns have no lines, and are left alone.
"""

from __future__ import annotations

import itertools
from typing import Any

import numpy as np

from ..arrays import Array
from ..backends import fourier
from ..dataflow.context import Context
from ..planning.grids import Grids
from ..tiling.cutting import depth_profiles

#: The least share of the frames' power in one line of a lattice.
LINE_SHARE = 0.012
#: A notch is this wide, relative to the lattice's fundamental frequency.
NOTCH = 0.07


def _line_at(power: np.ndarray, peak: np.ndarray, least: float = 0) -> np.ndarray | None:
    """The centre, in bins, of a peak that is sharp and holds more than `least`."""
    offsets = np.arange(-4, 5)
    around = power.take(peak[0] + offsets, 0, mode="wrap").take(peak[1] + offsets, 1, mode="wrap")
    core = around[3:6, 3:6]
    if core.sum() <= least or core.max() < 15 * np.sort(around, None)[around.size // 2]:
        return None
    return np.asarray(peak + np.array([core.sum(1) @ offsets[3:6], core.sum(0) @ offsets[3:6]]) / core.sum())


def strongest_line(power: np.ndarray, allowed: np.ndarray) -> np.ndarray | None:
    """The position, in bins, of the highest peak where `allowed`, if it is sharp and strong."""
    peak, half = np.array(np.unravel_index((power * allowed).argmax(), power.shape)), np.divide(power.shape, 2)
    centre = _line_at(power, peak, LINE_SHARE * power.sum()) if allowed.any() else None
    return None if centre is None else np.asarray((centre + half) % power.shape - half)


def _from_its_harmonics(power: np.ndarray, line: np.ndarray, grids: Grids) -> np.ndarray:
    """A line's frequency. Its centre may be a quarter of a bin off, and its nth harmonic divides that error by n."""
    total, weight = line, 1
    for order in itertools.count(2):
        expected = order * total / weight
        inside = np.hypot(*expected / grids.camera) < 0.8 * grids.cutoff
        if not inside or (centre := _line_at(power, np.rint(expected).astype(int))) is None:
            break
        total, weight = total + order**2 * centre, weight + order**3
    return np.asarray(total / weight / grids.camera)


def find_lattice(context: Context, power: np.ndarray) -> np.ndarray | None:
    """The two fundamental frequencies (y, x) of a lattice of spots, per camera pixel, or None."""
    grids = context.plan.grids
    if min(grids.camera) * grids.cutoff < 8:  # too few frequencies to tell a line from its surroundings
        return None
    y, x = fourier.frequencies(grids.work, grids.camera, half=False)
    frequency = fourier.radial_frequency(context.backend.host, grids.work, grids.camera, half=False)
    allowed = (frequency > 3 / min(grids.camera)) & (frequency > 0.08 * grids.cutoff)
    if (first := strongest_line(power, allowed)) is None:
        return None
    first = _from_its_harmonics(power, first, grids)
    across = abs(y[:, None] * first[1] - x * first[0]) > 0.5 * frequency * np.hypot(*first)
    second = strongest_line(power, allowed & across)
    return None if second is None else np.stack([first, _from_its_harmonics(power, second, grids)])


def harmonics(lattice: np.ndarray, lowest: float, highest: float) -> np.ndarray:
    """Frequencies (y, x) of the lattice's harmonics within a ring, for x >= 0 and a little below."""
    step = np.hypot(*lattice.T).min()
    reach = int(2 * highest / step)
    points = (np.indices((2 * reach + 1,) * 2).reshape(2, -1).T - reach) @ lattice
    frequency = np.hypot(*points.T)
    return np.asarray(points[(frequency > lowest) & (frequency < highest) & (points[:, 1] > -2 * NOTCH * step)])


def remove_scan_grid(context: Context, image: Array, lattice: np.ndarray | None) -> Array:
    """`image` is a second moment of the frames, on any grid over the canvas."""
    if lattice is None:
        return image
    backend, optics = context.backend, context.optics
    highest = 0.95 * (optics.detection_cutoff + optics.illumination_cutoff)
    points = harmonics(lattice, 0.9 * optics.detection_cutoff, highest)
    if len(points) == 0:
        return image
    shape, extent = image.shape, context.plan.canvas.shape
    width = max(NOTCH * np.hypot(*lattice.T).min(), 1.2 / min(extent))
    axes = fourier.frequencies(shape, extent)

    def bells(centres: np.ndarray, sigma: float) -> list[np.ndarray]:
        distances = ((axis[:, None] - centre) / sigma for axis, centre in zip(axes, centres.T, strict=True))
        near = [each.astype(np.float32) for each in distances]
        return [np.exp(-np.square((each * each).clip(0, 4))) * (abs(each) < 1.7) for each in near]

    # The rim is left out: its errors run along the borders, and would pass for a grid.
    spectrum = backend.rfft2(fourier.weighted(backend, image, *depth_profiles(context, None, shape, 4.0)))
    power = backend.pointwise(fourier.relative_power, spectrum, spectrum[:1, :1])
    narrow, wide = bells(points, 2 * width), bells(points, 5 * width)
    *crossed, mean = backend.fetch(*(backend.expand(y.T, power, x.T) for y, x in (narrow, wide)), spectrum.real[:1, :1])
    energy, area = [each.diagonal() for each in crossed], [y.sum(0) * x.sum(0) + 1e-6 for y, x in (narrow, wide)]
    prominence = energy[0] / area[0] / ((energy[1] - energy[0]) / (area[1] - area[0] + 1e-6) + 1e-30)
    chosen = (prominence / 2 - 1.25).clip(0, 1)
    if not chosen.max() > 0:
        return image

    def through(down: np.ndarray, heights: np.ndarray, across: np.ndarray) -> Array:
        notches = backend.expand(down[:, heights > 0], np.diag(heights[heights > 0]), across[:, heights > 0])
        return backend.irfft2(backend.pointwise(_passed, spectrum, notches), shape)

    y, x = bells(np.zeros((1, 2)), 2 * width)
    ripple, level = through(narrow[0], chosen, narrow[1]), through(y, np.ones(1), x)
    return backend.pointwise(_without_ripple, ripple, image, level, 0.02 * abs(mean.item()), reuse=True)


def _passed(xp: Any, spectrum: Array, notches: Array) -> Array:
    return spectrum * xp.minimum(notches, 1)


def _without_ripple(xp: Any, ripple: Array, image: Array, level: Array, least: float) -> Array:
    return image / (1 + xp.maximum(xp.minimum(ripple / xp.maximum(level, least), 0.5), -0.5))
