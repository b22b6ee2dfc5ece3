"""Each frame's shift, from the patterns that PE-SIMS estimated, and whether they are one pattern at all.

Each pattern is registered to the sum of those before it, and then to the sum of all others. No order or raster is
assumed. The patterns are those of a small calibration region, so this runs on the host.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.fft
import scipy.ndimage

from ...backends.base import Backend
from ...planning.tiles import rise
from ...preprocess.spectra import taper

#: The patterns are kept up to this share of the cutoff, beyond which their estimates hold little.
BAND = 0.8
#: A frame belongs to the scan if it matches the others by this many times what chance gives.
ABOVE_CHANCE = 1.8
#: The frames are one pattern if this share of them does.
LEAST_MATCHING = 0.7
#: Peaks this near the highest are the same match, one period of a lattice further on.
EQUIVALENT = 0.7
#: The most frames that are consulted to choose among a lattice's cells.
MOST_CENTRES = 64
#: Slower waves than this share of the cutoff would need shifts as large as the calibration region.
LOWEST_LINE = 0.2
#: Patterns that are transformed together, within a core's cache.
RUN = 16


@dataclass(frozen=True)
class Registration:
    """
    Attributes:
        shifts: of the pattern in each frame, (y, x) in pixels, about their mean. None if they are not one pattern.
        share: of the frames, those that match the others better than chance would have it.
        agreement: the mean correlation of the patterns once they are aligned.
    """

    shifts: np.ndarray | None
    share: float
    agreement: float = 0.0


class _Patterns:
    """Evenly weighted, zero-padded spectra of unit norm, on a grid that just holds their band."""

    def __init__(self, patterns: np.ndarray, cutoff: float, host: Backend) -> None:
        self.host = host
        window = taper(patterns.shape[1:], 2 / cutoff)
        variance = np.einsum("lij,lij->ij", patterns, patterns) / len(patterns)
        spread = scipy.ndimage.gaussian_filter(np.sqrt(variance), 0.9 / cutoff) + 0.2 * np.sqrt(variance.mean())
        weight = (window / (spread + 1e-30)).astype(np.float32)
        self.extent = np.array([scipy.fft.next_fast_len(int(1.5 * n), True) for n in patterns.shape[1:]])
        self.shape: Any = tuple(scipy.fft.next_fast_len(int(2.3 * BAND * cutoff * n) + 4, True) for n in self.extent)
        self.y = np.fft.fftfreq(self.shape[0], self.extent[0] / self.shape[0])
        self.x = np.fft.rfftfreq(self.shape[1], self.extent[1] / self.shape[1])
        down, across = (
            np.exp(-2j * np.pi * np.outer(f, np.arange(n))).astype(np.complex64)
            for f, n in zip((self.y, self.x), patterns.shape[1:], strict=True)
        )
        along_x = np.ascontiguousarray(across.T).view(np.float32)

        def transformed(first: int) -> np.ndarray:
            some = patterns[first : first + RUN]
            rows = (some * weight).reshape(-1, some.shape[2]) @ along_x
            return np.asarray(down @ rows.view(np.complex64).reshape(*some.shape[:2], -1))

        spectra = np.concatenate(host.each(transformed, range(0, len(patterns), RUN)))
        frequency = np.hypot(self.y[:, None], self.x) / cutoff
        spectra *= ((frequency < BAND) * rise(frequency / 0.15)).astype(np.float32)
        self.spectra = spectra * (1 / (self.norms(spectra)[:, None, None] + 1e-30))

    @staticmethod
    def norms(spectra: np.ndarray) -> np.ndarray:
        parts = spectra.view(np.float32)
        return np.asarray(np.sqrt(2 * np.einsum("...ij,...ij", parts, parts)))

    def moved_back(self, frames: slice | np.ndarray, shifts: np.ndarray) -> np.ndarray:
        down, across = (
            np.exp(2j * np.pi * np.outer(s, f)).astype(np.complex64)
            for s, f in zip(shifts.T, (self.y, self.x), strict=True)
        )
        return np.asarray(self.spectra[frames] * down[:, :, None] * across[:, None])

    def correlations(self, frames: slice, others: np.ndarray) -> np.ndarray:
        product = self.spectra[frames] * (others.conj() * (1 / (self.norms(others)[..., None, None] + 1e-30)))
        return np.asarray(self.host.irfft2(product, self.shape))

    def equivalents(self, correlations: np.ndarray) -> tuple[np.ndarray, ...]:
        """The index of every peak that is about as high as the highest."""
        frames, y, x = np.nonzero(correlations > EQUIVALENT * correlations.max((1, 2), keepdims=True))
        around = [
            correlations[frames, (y + i) % self.shape[0], (x + j) % self.shape[1]]
            for i in (-1, 0, 1)
            for j in (-1, 0, 1)
        ]
        highest = correlations[frames, y, x] >= np.max(around, 0)
        return frames[highest], y[highest], x[highest]

    def peaks(self, correlations: np.ndarray, index: tuple[np.ndarray, ...] | None = None) -> np.ndarray:
        """The vertex of the highest peak of each correlation, or of those at `index`, in pixels."""
        if index is None:
            top = correlations.reshape(len(correlations), -1).argmax(1)
            index = (np.arange(len(top)), *np.unravel_index(top, self.shape))
        (frames, *place), size, vertices = index, np.array(self.shape), []
        for axis, unit in enumerate(np.eye(2, dtype=int)):
            before, at, after = (correlations[frames, *(place + k * unit[:, None]) % size[:, None]] for k in (-1, 0, 1))
            whole = (place[axis] + size[axis] // 2) % size[axis] - size[axis] // 2
            vertices.append(whole + 0.5 * (after - before) / (2 * at - before - after + 1e-20))
        return np.asarray(np.transpose(vertices) * self.extent / size)


def _one_cell(patterns: _Patterns, correlations: np.ndarray, shifts: np.ndarray) -> np.ndarray:
    """A lattice fixes each shift only up to its period. Take the cell in which the spots' own differences line up."""
    index = patterns.equivalents(correlations)
    counts = np.bincount(index[0], minlength=len(shifts))
    if counts.min() == 0:
        return shifts
    places, firsts = patterns.peaks(correlations, index), np.cumsum(counts) - counts
    some = np.unique(np.linspace(0, len(shifts) - 1, MOST_CENTRES).round().astype(int))

    def nearest(centre: np.ndarray) -> np.ndarray:
        return np.lexsort((np.hypot(*(places - centre).T), index[0]))[firsts]

    cells = np.unique([nearest(places[nearest(shifts[centre])].mean(0)) for centre in some], axis=0)
    used, which = np.unique(cells[:, some], return_inverse=True)
    aligned = patterns.moved_back(index[0][used], places[used]).reshape(len(used), -1).view(np.float32)
    sums = np.eye(len(used), dtype=np.float32)[which.reshape(len(cells), -1)].sum(1) @ aligned
    return np.asarray(places[cells[(sums * sums).sum(1).argmax()]])


def register(images: np.ndarray, cutoff: float, host: Backend) -> Registration:
    """`images` are the patterns less their mean, and `cutoff` is theirs, in cycles per pixel."""
    patterns, count = _Patterns(images, cutoff, host), len(images)
    shifts, total, done = np.zeros((count, 2)), patterns.spectra[0].copy(), 1
    matches = np.zeros(count)
    while done < count:  # the larger the sum, the more frames can join it at once
        run = slice(done, min(done + 1 + done // 8, count))
        correlations = patterns.correlations(run, total)
        shifts[run], matches[run] = patterns.peaks(correlations), correlations.max((1, 2))
        total += patterns.moved_back(run, shifts[run]).sum(0)
        done = run.stop

    # Only here is each frame held against a sum that it has had no part in shaping.
    # Unrelated patterns peak at about the highest of as many normal deviates as they have independent places.
    places = images[0].size * cutoff**2
    chance = np.sqrt(2 * np.log(places + 3) / places)
    share = float(np.mean(matches[count // 2 :] > min(ABOVE_CHANCE * chance, 0.5)))
    if share < LEAST_MATCHING:
        return Registration(None, share)

    # The last frames show whether the pattern repeats. If not, only the early ones, with little to go by, are redone.
    repeats = np.median(np.bincount(patterns.equivalents(correlations)[0], minlength=1)) > 1
    again = slice(None if repeats else MOST_CENTRES)
    for _ in range(2 if count < 50 else 1):
        aligned = patterns.moved_back(again, shifts[again])
        correlations = patterns.correlations(again, total - aligned)
        shifts[again] = patterns.peaks(correlations)
        total += (patterns.moved_back(again, shifts[again]) - aligned).sum(0)
    if repeats:
        shifts = _one_cell(patterns, correlations, shifts)
    return Registration(shifts - shifts.mean(0), share, float(patterns.norms(total) ** 2 / count - 1) / (count - 1))


def kinship(images: np.ndarray, cutoff: float, host: Backend) -> float:
    """How well two halves of the region agree on which patterns resemble which. It is about 0 for speckle."""
    patterns = _Patterns(images[:MOST_CENTRES], cutoff, host)
    pixels = host.irfft2(patterns.spectra, patterns.shape).reshape(len(patterns.spectra), -1)
    # A drift would make neighbours in time alike too.
    slow = np.linalg.qr(np.vander(np.linspace(-1, 1, len(pixels)), 2))[0].astype(np.float32)
    pixels = pixels - slow @ (slow.T @ pixels)
    energy, upper, likenesses = (pixels * pixels).sum(0).cumsum(), np.triu_indices(len(pixels), 1), []
    for half in np.split(pixels, [int(np.searchsorted(energy, energy[-1] / 2))], 1):
        products = half @ half.T
        products = (products + slow @ slow.T * products.diagonal().mean())[upper]
        likenesses.append((products - products.mean()) / (products.std() + 1e-30))
    return float((likenesses[0] * likenesses[1]).mean())


def from_phases(images: np.ndarray, cutoff: float, host: Backend) -> np.ndarray | None:
    """Shifts from two frequencies at which every pattern has about one strength, and only the phase turns.

    On a few objects in a grid, as on a test slide, the patterns match best where the objects do, whatever the light.
    The phases cannot be misled so. They know nothing of a lattice's cells, and are counted on from the first frame.
    """
    patterns = _Patterns(images, cutoff, host)
    frequencies = np.stack(np.broadcast_arrays(patterns.y[:, None], patterns.x), -1).reshape(-1, 2)
    lines = patterns.spectra.reshape(len(images), -1)
    size, lengths = abs(lines), np.hypot(*frequencies.T)
    merit = (size.mean(0) - 3 * size.std(0)) * (lengths > LOWEST_LINE * cutoff)
    phasors, first = lines / (size + 1e-30), int(merit.argmax())
    across = abs(frequencies @ (frequencies[first, ::-1] * (1, -1))) > 0.7 * lengths * lengths[first]
    alike = np.maximum(*(abs(each @ phasors) for each in (phasors[:, first], phasors[:, first].conj()))) / len(images)
    second = int((merit := merit * across * (alike < 0.5)).argmax())
    if merit[second] <= 0:
        return None
    turns = np.angle(phasors[:, [first, second]].conj() * phasors[0, [first, second]]).T / (2 * np.pi)
    margin = 0.4 / len(images) ** 0.5  # of a cell: under half a step of a square scan
    onwards = np.sign(turns[[0, 1], (abs(turns) > margin).argmax(1)])[:, None]
    shifts = np.linalg.solve(frequencies[[first, second]], onwards * ((onwards * turns + margin) % 1)).T
    return np.asarray(shifts - shifts.mean(0))
