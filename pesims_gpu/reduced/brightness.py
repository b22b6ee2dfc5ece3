"""Each frame's brightness and each set's beam, from the sums of blocks of the frames, (frames, y, x). On the host."""

from __future__ import annotations

import numpy as np
import scipy.ndimage

#: The frames are compared on this many of their smoothest cosines along each axis.
COSINES = 4
#: In PSF widths: the Gaussian under which a beam is smoothed. Real beams change by a fifth over some tens of them.
BEAM_WIDTH = 4.0


def gains_of(sums: np.ndarray, sets: np.ndarray) -> np.ndarray:
    """A set's mean is free of the pattern, and gives its brightness outright.

    Within a set, the pattern moves light between a few objects and the dark, which passes for flicker. Its size shows
    in how the smoothest parts of the frames differ, and only what exceeds that is believed.
    """
    places = [(np.arange(n) + 0.5) / n for n in sums.shape[1:]]
    down, across = (np.cos(np.pi * np.outer(np.arange(COSINES), r)) * np.sin(np.pi * r) for r in places)
    smooth = (down @ sums @ across.T).reshape(len(sums), -1)
    averaging = sets @ (sets / sets.sum(0)).T
    means, levels = averaging @ smooth, averaging @ sums.sum((1, 2))
    if not levels.min() > 0:
        return np.ones(len(sums))
    power = (means * means).sum(1) + 1e-30
    own = ((smooth - means) * means).sum(1) / power
    chance = (((smooth - means * (1 + own[:, None])) ** 2).sum(1) / power).mean() / (COSINES**2 / 3)
    gains = levels * (1 + own * max(1 - 3 * chance / ((own * own).mean() + 1e-30), 0)).clip(0.05)
    return np.asarray(gains / gains.mean())


def beams_of(sums: np.ndarray, sets: np.ndarray, cell: float) -> np.ndarray:
    """(sets, y, x): each one's light over that of all. `sums` have equal gains, and blocks of `cell` PSF widths."""
    means = np.tensordot((sets / sets.sum(0)).T, sums, 1)
    means = scipy.ndimage.gaussian_filter(means, (0, BEAM_WIDTH / cell, BEAM_WIDTH / cell), mode="nearest").clip(0)
    means += 0.2 * means.mean() + 1e-30  # so that the dark keeps even beams
    return np.asarray((means / means.mean(0)).clip(0.5, 1.5))
