"""Whether the light's covariance is point-like. If it is not, the method echoes every detail into a maze."""

from __future__ import annotations

import math

import numpy as np

from ..arrays import largest_magnitude
from ..backends import fourier
from ..dataflow.context import Context
from ..pesims.scan_grid import strongest_line
from ..preprocess.moments import Moments
from ..preprocess.summary import StackSummary
from ..preprocess.wave_search import FEWEST_SPOTS, find_waves
from ..result import DataWarning
from .evidence import Evidence, Findings

#: So few frames cannot hold more than three spatial frequencies' worth of patterns.
TOO_FEW = 7
#: Light of a few frequencies spans at most this many patterns, and then the frames' eigenvalues fall to the noise.
MOST_PATTERNS, FALL = 14, 3.0
#: Spots lie at least two PSF widths apart, and have a second ring of harmonics with this share of the first's power.
FINEST_LATTICE, SECOND_RING = 0.49, 0.02


def _spanned_patterns(moments: Moments) -> int | None:
    """How many independent patterns the frames hold, if that is clearly few."""
    if len(moments.levels) <= TOO_FEW:
        return len(moments.levels) - 1
    leading = moments.leading.reshape(len(moments.leading), -1) / largest_magnitude(moments.leading)
    # The frames less their mean span one dimension fewer.
    values = np.linalg.eigvalsh((leading @ leading.T).astype(float))[:0:-1]
    values = np.maximum(values, 1e-5 * values[0])
    # A small scan of spots over sparse beads comes close to that, but needs most of its frames.
    most = min(MOST_PATTERNS, max(len(moments.levels) // 2, TOO_FEW))
    for count in range(2, min(most + 1, len(values) - 1)):
        if values[count - 1] > FALL * values[count] and values[count] < 3 * values[-1]:
            return count
    return None


def looks_like_fringes(summary: StackSummary) -> bool:
    """A first look, which costs a long stack next to nothing. The search for waves has the last word."""
    return len(summary.moments.levels) < FEWEST_SPOTS or _spanned_patterns(summary.moments) is not None


def _are_spots(context: Context, lattice: np.ndarray, power: np.ndarray) -> bool:
    def line(frequency: np.ndarray) -> float:
        y, x = np.rint(frequency * context.plan.grids.camera).astype(int)[:, None] + np.arange(-1, 2)
        return float(power.take(y, 0, mode="wrap").take(x, 1, mode="wrap").sum())

    first, second = lattice
    longest = np.hypot(*lattice.T).max()
    if np.hypot(*lattice.T).min() > FINEST_LATTICE * context.optics.illumination_cutoff:
        return False
    further = max(first + second, first - second, key=lambda each: float(np.hypot(*each)))
    # The strongest lines need not be the lowest. Then the lattice has more than one ring in any case.
    if longest > 1.25 * np.hypot(*lattice.T).min():
        further = min(first + second, first - second, key=lambda each: float(np.hypot(*each)))
    # The specimen spreads some of the first ring's power that far too, but alike in all directions.
    turn = math.radians(20)
    floor = min(line(further @ [[math.cos(a), math.sin(a)], [-math.sin(a), math.cos(a)]]) for a in (turn, -turn))
    return line(further) > max(SECOND_RING * line(first), 2.5 * floor)


def _cause(context: Context, data: Evidence) -> str | None:
    grids, power = context.plan.grids, data.pattern_power
    spots = power is not None and data.lattice is not None and _are_spots(context, data.lattice, power)
    scan = spots or (power is None and data.lattice is not None)
    if (count := _spanned_patterns(data.moments)) is not None and not (scan and len(data.levels) > 9):
        return f"the light holds only {count} independent patterns"
    if len(data.levels) < FEWEST_SPOTS and not spots:  # in a longer stack, fringes show as few independent patterns
        frames = data.wide_changes + data.wide_mean
        if len(find_waves(context.backend.host, frames, data.wide_mean, context.optics.detection_cutoff, most=1)):
            return "the patterns are fringes"
    if power is None or spots:
        return None
    if data.lattice is not None:
        return "the light is made of a few spatial frequencies"

    frequency = fourier.radial_frequency(context.backend.host, grids.work, grids.camera, half=False)
    allowed = frequency > max(3 / min(grids.camera), 0.08 * grids.cutoff)
    if min(grids.camera) * grids.cutoff >= 8 and (line := strongest_line(power, allowed)) is not None:
        # Spots have harmonics. Sinusoids have one spatial frequency, however many their directions.
        others = allowed & (abs(frequency / np.hypot(*line / grids.camera) - 1) > 0.25)
        if (power * others).max() < 0.08 * (power * allowed).max():
            return "the patterns are sinusoids"
    y, x = (np.fft.fftfreq(n, 1 / extent) for n, extent in zip(grids.work, grids.camera, strict=True))
    distance = np.hypot(y[:, None], x) * context.optics.illumination_cutoff
    covariance = context.backend.host.irfft2(power, grids.work, grids.work)
    lobe = abs(covariance[(distance > 1.2) & (distance < 2)]).max(initial=0) / (covariance[0, 0] + 1e-30)
    if lobe > 0.42:
        return f"it keeps {lobe:.0%} of its peak beyond the PSF's width, as coarse patterns and stripes do"
    return None


def point_likeness(context: Context, data: Evidence) -> Findings:
    if cause := _cause(context, data):
        yield DataWarning(
            "pattern-covariance",
            f"the pattern covariance is not point-like: {cause}, "
            "so detail is echoed and the image is not to be believed",
            "record spots, speckle, or fringes at three angles"
            if context.settings.is_automatic
            else "use --method auto, which fits fringes, lattices and lines",
        )
