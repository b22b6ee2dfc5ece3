"""Whether the patterns of one plane come in the order that they had in the plane before."""

from __future__ import annotations

import numpy as np

from ..result import DataWarning

#: The patterns are compared on this many bright pixels.
PIXELS = 600
#: Longer stacks are not compared, since every frame is held against every other.
MOST_FRAMES = 1000
#: Two frames show one pattern if their changes correlate by this much.
SAME_PATTERN = 0.4
#: A stack is out of step if this share of its frames show another frame's pattern.
DISPLACED = 0.2
#: This share of those must also follow in that frame's order. A pattern that merely drifts reaches two thirds.
IN_ORDER = 0.75


def _changes(subsamples: np.ndarray, pixels: np.ndarray) -> np.ndarray:
    """Of unit length. Frames that were left out are NaN before, and 0 after."""
    frames = subsamples[:, pixels] / subsamples.mean(1, keepdims=True).clip(1e-20)
    mean = np.nanmean(frames, 0)
    changes = np.nan_to_num((frames - mean) / (abs(mean) + abs(mean).mean() + 1e-30))
    return np.asarray(changes / (np.linalg.norm(changes, axis=1, keepdims=True) + 1e-30))


def _slip(before: np.ndarray, now: np.ndarray) -> int:
    """By how many frames the patterns come earlier than they did."""
    if before.shape != now.shape:
        return 0
    pixels = np.argsort(np.nanmean(before, 0))[-PIXELS:]
    likeness, frames = _changes(now, pixels) @ _changes(before, pixels).T, np.arange(len(now))
    best, match = likeness.max(1), likeness.argmax(1)
    displaced = ~np.isnan(before[:, 0]) & (best > SAME_PATTERN) & (likeness.diagonal() < 0.85 * best)
    followed = likeness[frames[1:], (match[:-1] + 1) % len(now)] > 0.85 * best[1:]
    if displaced.mean() < DISPLACED or followed[displaced[:-1]].mean() < IN_ORDER:
        return 0
    lag = int(np.bincount((match - frames)[displaced] % len(now)).argmax())
    return lag - len(now) * (2 * lag > len(now))


def out_of_step(before: np.ndarray | None, now: np.ndarray | None) -> list[DataWarning]:
    """From the subsampled frames of both planes, as (frames, pixels)."""
    if before is None or now is None or not (slip := _slip(before, now)):
        return []
    when = f"{abs(slip)} frame{'s' * (abs(slip) > 1)} {'earlier' if slip > 0 else 'later'}"
    message = f"the patterns come {when} than in the image reconstructed before, so this one mixes two cycles of them"
    return [DataWarning("out-of-step", message, "look for a dropped frame, and check the patterns per image")]
