"""The fine, periodic part of the shading: the grid that a scan of spots leaves in second moments.

Steps that are short enough for the patterns to sum evenly still leave their squares uneven,
at the period of one step. Deconvolution would raise that into a visible grid. It can only
lie at a harmonic of the spots' own lattice, which shows as lines in the frames' spectrum, so
peaks there and nowhere else are divided out. Random patterns have no lines, and are left alone.
"""

from __future__ import annotations

import numpy as np

from ..arrays import Array
from ..backends import fourier
from ..runtime.context import Context
from ..runtime.tiling import depth_weight

#: The least share of the frames' power in one line of a lattice.
LINE_SHARE = 0.012
#: A notch is this wide, relative to the lattice's fundamental frequency.
NOTCH = 0.07


def strongest_line(power: np.ndarray, allowed: np.ndarray) -> np.ndarray | None:
    """The position, in bins, of the highest peak where `allowed`, if it is sharp and strong."""
    peak = np.array(np.unravel_index((power * allowed).argmax(), power.shape))
    offsets = np.arange(-4, 5)
    around = power.take(peak[0] + offsets, 0, mode="wrap").take(peak[1] + offsets, 1, mode="wrap")
    core = around[3:6, 3:6]
    if not allowed.any() or core.sum() <= LINE_SHARE * power.sum() or core.max() < 15 * np.median(around):
        return None
    centre = peak + np.array([core.sum(1) @ offsets[3:6], core.sum(0) @ offsets[3:6]]) / core.sum()
    return np.asarray((centre + np.divide(power.shape, 2)) % power.shape - np.divide(power.shape, 2))


def find_lattice(context: Context, frame_power: Array) -> np.ndarray | None:
    """The two fundamental frequencies (y, x) of a lattice of spots, per camera pixel, or None."""
    grids = context.plan.grids
    if min(grids.camera) * grids.cutoff < 8:  # too few frequencies to tell a line from its surroundings
        return None
    power = context.backend.download(frame_power)
    y, x = fourier.frequencies(grids.work, grids.camera, half=False)
    frequency = np.hypot(y[:, None], x)
    allowed = (frequency > 3 / min(grids.camera)) & (frequency > 0.08 * grids.cutoff)
    if (first := strongest_line(power, allowed)) is None:
        return None
    first = first / grids.camera
    across = abs(y[:, None] * first[1] - x * first[0]) > 0.5 * frequency * np.hypot(*first)
    second = strongest_line(power, allowed & across)
    return None if second is None else np.stack([first, second / grids.camera])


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
    xp, backend, optics = context.xp, context.backend, context.optics
    highest = 0.95 * (optics.detection_cutoff + optics.illumination_cutoff)
    points = harmonics(lattice, 0.9 * optics.detection_cutoff, highest)
    if len(points) == 0:
        return image
    shape, extent = image.shape, context.plan.canvas.shape
    width = max(NOTCH * np.hypot(*lattice.T).min(), 1.2 / min(extent))
    axes = fourier.frequencies(shape, extent)

    def bells(centres: np.ndarray, sigma: float) -> list[Array]:
        distances = ((axis[:, None] - centre) / sigma for axis, centre in zip(axes, centres.T, strict=True))
        return [backend.upload(np.exp(-((each**2).clip(0, 4) ** 2)) * (abs(each) < 1.7)) for each in distances]

    # The rim is left out: its errors run along the borders, and would pass for a grid.
    spectrum = backend.rfft2(image * depth_weight(context, None, shape, 4.0))
    power = abs(spectrum / spectrum[0, 0].real) ** 2
    narrow, wide = bells(points, 2 * width), bells(points, 5 * width)
    energy = [((power.T @ y) * x).sum(0) for y, x in (narrow, wide)]
    area = [y.sum(0) * x.sum(0) + 1e-6 for y, x in (narrow, wide)]
    prominence = energy[0] / area[0] / ((energy[1] - energy[0]) / (area[1] - area[0] + 1e-6) + 1e-30)
    chosen = (prominence / 2 - 1.25).clip(0, 1)
    if not bool(chosen.max() > 0):
        return image
    y, x = bells(np.zeros((1, 2)), 2 * width)
    ripple = backend.irfft2(spectrum * xp.minimum((narrow[0] * chosen) @ narrow[1].T, 1), shape)
    level = backend.irfft2(spectrum * (y @ x.T), shape)
    return image / (1 + (ripple / xp.maximum(level, 0.02 * abs(spectrum[0, 0]))).clip(-0.5, 0.5))
