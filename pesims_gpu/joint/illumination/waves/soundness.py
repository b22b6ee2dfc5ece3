"""What the fitted waves say of the acquisition."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from ....result import DataWarning
from ... import tuning

#: Below this modulation, the gain in resolution drowns in noise at ordinary exposures.
WEAK = 0.15
#: An angle with under this share of another's modulation shows less detail. Sound real stacks keep 0.7.
WEAKER = 0.5
#: Three directions leave gaps of 60 degrees, and two at right angles 90. Three less one leave 120.
WIDEST_GAP = 105
#: Phases span a period if the weakest of the three unknowns that they part keeps this share of the precision that
#: equal steps give. Three phases within half a period keep 0.54, and within a third 0.27.
LEAST_SPAN = 0.4
#: Of the real stacks, those that reconstruct cleanly reach 2.3, and the one that does not has 5.
MOST_UNEVEN = 3.5
#: A stack whose light comes this many times, alike by this correlation, is likely to be several stacks.
REPEATS, ALIKE = 3, 0.9
AS_A_SERIES = "if it is a series, give --patterns-per-image, or its order with --layout"


def _span(amplitudes: np.ndarray) -> float:
    phases = np.angle(amplitudes[amplitudes != 0])
    terms = np.stack([np.ones_like(phases), 2**0.5 * np.cos(phases), 2**0.5 * np.sin(phases)])
    return float(np.sqrt(max(np.linalg.eigvalsh(terms @ terms.T / max(len(phases), 1))[0], 0)))


def _period(amplitudes: np.ndarray) -> int | None:
    """The frames after which the light repeats, if it does so often."""
    for period in range(3, len(amplitudes) // REPEATS + 1):
        early, late = amplitudes[:-period], amplitudes[period:]
        if np.vdot(early, late).real > ALIKE * np.linalg.norm(early) * np.linalg.norm(late):
            return period
    return None


def warnings(
    waves: np.ndarray, strengths: np.ndarray, amplitudes: np.ndarray, uneven: float, coherence: float
) -> Iterator[DataWarning]:
    """`uneven` is the misfit that the differences between the angles cause, and `coherence` the bands' mean one."""
    angles = np.degrees(np.arctan2(*waves.T)) % 180
    # Of the waves that share frames, the strongest speaks for all.
    held = amplitudes != 0
    leading = [k for k in range(len(waves)) if strengths[k] >= strengths[held[held[:, k]].any(0)].max(initial=0)]
    weakest, best = min(leading, key=strengths.__getitem__), strengths[leading].max()
    if uneven > MOST_UNEVEN:  # the fit makes up for that with depths that the light does not have
        best = 0
    if strengths[weakest] < max(WEAK, WEAKER * best):
        yield DataWarning(
            "low-modulation",
            f"the fringes at {angles[weakest]:.0f} degrees have a modulation of only {strengths[weakest]:.2f}"
            + f", where another angle has {best:.2f}" * bool(best > WEAK),
            "check the polarisation, the focus and the immersion oil",
        )
    if period := _period(amplitudes):
        message = (
            f"the fringes repeat every {period} frames, so these {len(held)} may be a series that became one image"
        )
        yield DataWarning("long-series", message, AS_A_SERIES)
    ordered = np.sort(angles)
    gaps = np.diff(ordered, append=ordered[0] + 180)
    if gaps.max() > WIDEST_GAP:
        middle = (ordered[gaps.argmax()] + gaps.max() / 2) % 180
        yield DataWarning(
            "missing-angle",
            f"no fringes were found within {gaps.max() / 2:.0f} degrees of {middle:.0f}, so there is no "
            "super-resolution in that direction",
            "record three angles, and check that each is modulated; for dim light, calibrate on a bright slide",
        )
    if _span(amplitudes[:, narrowest := min(leading, key=lambda k: _span(amplitudes[:, k]))]) < LEAST_SPAN:
        yield DataWarning(
            "phases",
            f"the phases of the fringes at {angles[narrowest]:.0f} degrees do not span a period, so stripes and noise "
            "may pass for detail",
            "step the fringes by a third of a period, or a fifth with three beams",
        )
    if uneven > MOST_UNEVEN or coherence < tuning.INCOHERENT:
        sign = (
            f"the angles show different images, by {uneven:.2g} times the noise"
            if uneven > MOST_UNEVEN
            else f"the fringes' moire agrees with the widefield image by only {coherence:.0%}"
        )
        yield DataWarning(
            "uneven-angles",
            f"{sign}, so the fringes are distorted or the specimen moved, and some lines may be doubled",
            "match the immersion to the sample, clean the light path, or record faster",
        )
