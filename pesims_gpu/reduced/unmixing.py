"""From each frame's complex amplitudes, (frames, waves), to the sums of frames that separate the bands.

    frame_l = gain_l (central + sum_k Re(amplitude_lk band_k))

A set is the frames that hold the same waves. Each has a central band of its own.
"""

from __future__ import annotations

import numpy as np

from ..joint.illumination.waves.sets import same_set

#: A band is separated only if that raises its noise's variance by less than this factor over even phases.
MOST_NOISE = 4.0
#: Nor if other waves add this share to it. On a real scan of 5 x 5 spots, they add up to 0.45 to the outermost.
MOST_CROSSTALK = 0.55
#: So many sums of frames that should hold only noise are looked at.
MOST_SPARE = 4
#: A sum of frames counts as such if the light leaves less than this share of the mean in it.
FAINT = 0.004


def sets_of(amplitudes: np.ndarray) -> np.ndarray:
    """(frames, sets): 1 where a frame belongs to a set."""
    together = same_set(amplitudes != 0)
    return np.asarray(together[:, np.unique(together.argmax(1))], float)


def _design(amplitudes: np.ndarray, sets: np.ndarray) -> np.ndarray:
    return np.hstack([sets, np.ascontiguousarray(amplitudes.conj(), complex).view(float)])


def _independent(amplitudes: np.ndarray) -> np.ndarray:
    """The waves that these frames can tell apart. Of two that step alike, the stronger is taken."""
    sets, chosen = sets_of(amplitudes), np.zeros(amplitudes.shape[1], bool)
    basis = sets / np.linalg.norm(sets, axis=0)
    for wave in np.argsort(-np.linalg.norm(amplitudes, axis=0), kind="stable"):
        own = np.c_[amplitudes[:, wave].real, amplitudes[:, wave].imag]
        left, sizes, _ = np.linalg.svd(own - basis @ (basis.T @ own), full_matrices=False)
        if sizes[-1] > 0 and (own * own).sum() * (sizes**-2).sum() < 4 * MOST_NOISE:
            chosen[wave], basis = True, np.c_[basis, left]
    return chosen


def separable(amplitudes: np.ndarray) -> np.ndarray:
    """The waves whose bands come clean: neither noisy, nor mixed with the band of a wave that steps alike."""
    chosen = _independent(amplitudes)
    rows, others = unmixing(amplitudes[:, chosen])[1], amplitudes[:, ~chosen] / 2
    chosen[chosen] = (abs(rows @ others) ** 2 + abs(rows @ others.conj()) ** 2).sum(1) < MOST_CROSSTALK**2
    return chosen


def unmixing(amplitudes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For separable waves and frames of equal gain: the real row that gives the central band, and each band's row."""
    sets = sets_of(amplitudes)
    design, count = _design(amplitudes, sets), sets.shape[1]
    normal = design.T @ design
    inverse = np.linalg.solve(normal + np.diag(1e-9 * normal.diagonal() + 1e-30), design.T)
    # Frames whose waves could not be separated still hold them.
    shares = sets.T @ (amplitudes.any(1) | ~amplitudes.any())
    return shares / shares.sum() @ inverse[:count], inverse[count::2] + 1j * inverse[count + 1 :: 2]


def spare_rows(amplitudes: np.ndarray, least: int = 0) -> np.ndarray:
    """Orthonormal rows that leave only noise of a specimen at rest.

    They change slowly in time, as one that moves does.
    """
    design, degrees = _design(amplitudes, np.ones((len(amplitudes), 1))), np.arange(len(amplitudes))
    vectors, sizes, _ = np.linalg.svd(design)
    null = vectors[:, min((sizes > FAINT * sizes[0]).sum(), len(design) - least) :]
    trends = np.cos(np.pi * np.outer(degrees + 0.5, degrees) / len(design)) / (1 + degrees)
    return np.asarray(
        (null @ np.linalg.svd(null.T @ trends, full_matrices=False).U[:, : least or MOST_SPARE]).T
        if null.size
        else null.T
    )
