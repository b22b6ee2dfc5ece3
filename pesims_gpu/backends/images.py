"""Operations on whole images. Each is one launch on a GPU, and runs on all threads of a CPU.

The stages do all work on large images through these. What they leave to plain array code is small, and on the host.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, Literal

import numpy as np

from ..arrays import Array, Shape

#: Takes the array library and the operands, and gives one image. It may use arithmetic, comparisons and the
#: library's element-wise functions, and must not close over variables: each formula is translated once.
Formula = Callable[..., Array]
Reduction = Literal["max", "sum"]


def often(formula: Formula) -> Formula:
    """Marks a formula that a solver takes in every step, so that the CPU compiles it for small images too."""
    vars(formula)["often"] = True
    return formula


def shared_frequencies(old: int, new: int, half: bool = False) -> np.ndarray:
    """For each frequency along a new axis, its index along the old, or -1. An unpaired Nyquist one is not shared."""
    frequency = np.arange(new // 2 + 1) if half else (np.arange(new) + new // 2) % new - new // 2
    return np.where(2 * abs(frequency) < min(old, new), frequency % old, -1)


class ImageOperations(ABC):
    @abstractmethod
    def pointwise(self, formula: Formula, *operands: Any, reuse: bool = False) -> Array:
        """The operands are numbers, and arrays that broadcast together. With `reuse` it may overwrite the first."""

    @abstractmethod
    def gather(
        self, images: Array, rows: np.ndarray, columns: np.ndarray, weights: tuple[np.ndarray, np.ndarray] | None = None
    ) -> Array:
        """A new array: images[..., rows, columns] times the outer product of `weights`. An index of -1 gives 0."""

    @abstractmethod
    def reduce_blocks(self, size: int, reduction: Reduction, *operands: Any, of: Formula | None = None) -> Array:
        """Over each square block of an image, or `of` a formula. The last row and column of blocks may be smaller."""

    @abstractmethod
    def sum_segments(self, edges: np.ndarray, *operands: Any, of: Formula | None = None) -> Array:
        """Likewise, out[y, k] is the sum over row y from column edges[y, k] up to edges[y, k + 1]."""

    @abstractmethod
    def expand(self, down: np.ndarray, small: Array, across: np.ndarray) -> Array:
        """down @ small @ across.T"""

    @abstractmethod
    def add_moments(self, frames: Array, sums: Array, peaks: Array) -> Array:
        """Add the frames to each pixel's sum and maximum. Returns each frame's sum."""

    @abstractmethod
    def as_real(self, images: Array) -> Array:
        """A contiguous copy in the working precision."""

    @abstractmethod
    def fetch(self, *arrays: Array) -> list[np.ndarray]:
        """Real arrays on the host, in the working precision, for one wait. They may be views of the originals."""

    @abstractmethod
    def fft2(self, images: Array, inverse: bool = False) -> Array:
        """Complex images to their Fourier coefficients (their mean at frequency 0), or back. May overwrite."""

    @abstractmethod
    def rfft2(self, images: Array, grid: Shape | None = None) -> Array:
        """Fourier coefficients of real images, for frequencies x >= 0, cropped or padded to another `grid`."""

    @abstractmethod
    def irfft2(self, spectra: Array, shape: Shape, grid: Shape | None = None) -> Array:
        """The inverse, for coefficients that belong to another `grid`."""

    def filtered(self, images: Array, transfer: Array, grid: Shape, shape: Shape) -> Array:
        """Real images under a one-sided `transfer` of some `grid`, on the grid `shape`."""
        spectra = self.rfft2(images, None if grid == images.shape[-2:] else grid) * transfer
        return self.irfft2(spectra, shape, None if grid == shape else grid)

    def total(self, images: Array) -> Array:
        """Along the first axis."""
        return images.sum(0)
