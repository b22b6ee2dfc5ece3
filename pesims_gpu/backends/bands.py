"""From a stack under plane waves to one spectrum: what a back end provides, and the portable twins of its kernels.

`mix` separates the bands, two real images to a band. Their spectra R and I then give, with the band's place k,

    assembled(q) = central(q) C(q) + sum_k side(q + k) (R + i I)(q + k) + side(q - k) (R - i I)(q - k)
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..arrays import Array, Shape

#: The side of the blocks of `block_moments`: the widest vector.
BLOCK = 16


@dataclass(frozen=True)
class Carriers:
    """Smooth complex images, by which the mixed frames are multiplied, and the margin that is mirrored onto them.

        carrier[j, y, x] = down[j, y, 0] across[j, node[y], x] + down[j, y, 1] across[j, node[y] + 1, x]

    Attributes:
        rows, columns: of a frame, for each sample. Its own columns stand in order from `before` on.
    """

    rows: np.ndarray
    columns: np.ndarray
    before: int
    node: np.ndarray
    down: np.ndarray
    across: np.ndarray

    def images(self, pair: int) -> np.ndarray:
        down, across = self.down[pair], self.across[pair]
        return np.asarray(down[:, :1] * across[self.node] + down[:, 1:] * across[self.node + 1])


def mix(real: Any, carriers: Carriers, frames: np.ndarray, offset: float, matrix: np.ndarray) -> np.ndarray:
    """out[2 j] + i out[2 j + 1] = carrier[j] sum_l matrix[j, l] (frames[l] - offset)"""
    counts = np.subtract(frames, offset, dtype=real).reshape(len(frames), -1)
    out = np.empty((len(matrix), 2, len(carriers.rows), len(carriers.columns)), real)
    for pair, row in enumerate(matrix):
        parts = (np.array([row.real, row.imag], real) @ counts).reshape(2, *frames.shape[1:])
        (a, b), carrier = parts.take(carriers.rows, 1).take(carriers.columns, 2), carriers.images(pair)
        out[pair] = a * carrier.real - b * carrier.imag, a * carrier.imag + b * carrier.real
    return out.reshape(-1, *out.shape[2:])


def folded(sums: np.ndarray, grid: Shape) -> np.ndarray:
    """sums(q) + conj(sums(-q)) as a half spectrum of `grid`, from an array that has frequency 0 in its middle."""
    (y, x), out = np.array(sums.shape) // 2, np.zeros((grid[0], grid[1] // 2 + 1), sums.dtype)
    down, across = min(y, (grid[0] - 1) // 2), min(x, (grid[1] - 1) // 2) + 1
    for rows, own in ((slice(0, down + 1), slice(y, y + down + 1)), (slice(grid[0] - down, None), slice(y - down, y))):
        np.conjugate(sums[::-1, ::-1][own, x : x + across], out=out[rows, :across])
        out[rows, :across] += sums[own, x : x + across]
    return out


def assemble(spectra: np.ndarray, tables: np.ndarray, places: np.ndarray, grid: Shape) -> np.ndarray:
    """See `Backend.assemble`. Each half spectrum is added where it belongs, and its mirror image comes at the end."""
    (height, width), reach = spectra.shape[1:], abs(places).max(0, initial=0)
    y, x = np.add(reach, (height // 2, width - 1))
    sums, weights = np.zeros((2 * y + 1, 2 * x + 1), spectra.dtype), np.fft.fftshift(tables, 1)
    weights[..., 0] /= 2

    def add(part: np.ndarray, place: np.ndarray) -> None:
        top, left = y - height // 2 - place[0], x - place[1]
        sums[top : top + height, left : left + width] += part

    add(weights[0] * np.fft.fftshift(spectra[0], 0), 0 * reach)
    for index, place in enumerate(places, 1):
        real, imaginary = weights[1] * np.fft.fftshift(spectra[2 * index : 2 * index + 2], 1)
        imaginary *= 1j
        add(real + imaginary, place)
        add(real - imaginary, -place)
    return folded(sums, grid)


def block_starts(length: int) -> np.ndarray:
    """A last block that would overrun is moved back."""
    return np.minimum(np.arange(0, length, BLOCK), max(length - BLOCK, 0))


def block_moments(real: Any, images: np.ndarray, reference: Array | None) -> np.ndarray:
    """See `Backend.block_moments`."""
    rows, columns = ((block_starts(n)[:, None] + np.arange(min(BLOCK, n))).ravel() for n in images.shape[1:])
    shape = -1, -(-images.shape[1] // BLOCK), min(BLOCK, images.shape[1]), len(block_starts(images.shape[2]))

    def blocks(planes: np.ndarray) -> np.ndarray:
        return np.asarray(planes.take(rows, -2).take(columns, -1).reshape(*shape, min(BLOCK, images.shape[2])), real)

    own = blocks(images)
    products = own * (0 if reference is None else blocks(reference))
    return np.array([each.sum(2).sum(-1) for each in (own, own * own, products)] + [own.max(2).max(-1)])
