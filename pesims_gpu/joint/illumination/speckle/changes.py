"""A tile's frames as the likelihood takes them: steadied, less their mean, and weighed by their noise.

Under the weight W the covariance is 1 + W H S C S H' W. Where the signal far outweighs the noise, W is lowered as if
there were more noise. The simulated frames are weighed alike, so that costs a little precision and biases nothing.
"""

from __future__ import annotations

import math

import numpy as np

from ....arrays import Array
from ....backends import fourier
from ....backends.base import Cutout, Engine, Spectra
from ....planning.grids import Grids
from ....preprocess.spectra import Rings
from ... import tuning
from ...tile import FitTile

#: Frames in a task on the CPU.
RUN = 8
#: The spectrum that guides the solve is taken in rings this many cutoffs wide.
RING = 0.05


def open_engine(tile: FitTile) -> Engine:
    """Its camera is the data grid."""
    grids = tile.grids
    usual = Grids.of(grids.extent, tile.optics)
    return tile.backend.engine(Grids(grids.data, usual.work, grids.fine, usual.cutoff * grids.binning / grids.spread))


class Changes:
    """
    Attributes:
        mean, noise, weight: on the data grid: the steadied frames' mean, their noise's variance, and W.
        deviation, coarse_weight: the weighed noise's standard deviation, and W on the work grid.
        runs: the frames that go through the engine together, and `spectra` their weighed changes.
        bundle: on a GPU, short runs share a batch up to this many frames.
        guide: on the work grid, the solve's preconditioner.
    """

    def __init__(self, tile: FitTile, engine: Engine, frames: Array, gains: np.ndarray, drifts: np.ndarray) -> None:
        backend, xp, count, grids = tile.backend, tile.xp, tile.count, tile.grids
        self.tile, self.engine, self._source = tile, engine, (frames, gains, drifts)
        self.run = tile.run(RUN)
        self.bundle = 0 if backend.host is backend else self.run
        self.runs = [slice(first, min(first + self.run, count)) for first in range(0, count, self.run)]
        total, squares = 0, 0
        for sums in backend.map(self._sums, self.runs):
            total, squares = total + sums[0], squares + sums[1]
        self.mean = tile.mean + total / count
        camera, dimming = tile.camera, float((1 / gains).mean())
        self.noise = tile.dark * dimming**2 + camera.gain * dimming * self._local(xp.maximum(self.mean, 0), 0.15)
        signal = self._local((squares - total * total / count) / (count - 1) - self.noise, tuning.SIGNAL_REACH)
        variance = self.noise + signal / tuning.MOST_SIGNAL
        self.weight = tile.inside * xp.sqrt(math.prod(grids.data) * grids.spread**2 / variance)
        self.deviation = self.weight * xp.sqrt(self.noise)
        self.coarse_weight = fourier.resample(backend, self.weight, engine.grids.work)
        cutout = self.cutout(self.mean, self.weight * math.sqrt(count / (count - 1)))
        self.spectra = backend.each(lambda run: engine.spectra(cutout, self.frames(run)), self.runs)
        self.power = engine.power_on_work_grid(sum(map(engine.power, self.spectra))) / count
        self.guide, self._weighing = self._guide(), self.cutout(xp.zeros_like(self.weight), self.weight)

    def frames(self, run: slice) -> Array:
        frames, gains, drifts = (each[run] for each in self._source)
        # The light's statistics are the same everywhere, so it may move with the specimen.
        frames = self.tile.steadied(frames * self.tile.backend.upload(1 / gains[:, None, None]), drifts)
        return self.tile.on_data_grid(frames)

    def _sums(self, run: slice) -> tuple[Array, Array]:
        changes = self.frames(run) - self.tile.mean
        return changes.sum(0), (changes * changes).sum(0)

    def _local(self, image: Array, sigma: float) -> Array:
        """A positive mean of the recorded pixels nearby."""
        tile, sigma = self.tile, math.hypot(sigma, 0.5 * (self.tile.grids.spread > 1) / self.tile.grids.unit)
        share = tile.xp.maximum(tile.smoothed(tile.inside, sigma), 1e-2)
        return tile.xp.maximum(tile.smoothed(image * tile.inside, sigma) / share, 0)

    def _guide(self) -> Array:
        backend, grids = self.tile.backend, self.tile.grids
        rings = fourier.radial_frequency(backend.host, self.power.shape, grids.extent, half=False) * (grids.unit / RING)
        profile = Rings(rings).means(backend.download(self.power))
        # It must fall outwards, and a small tile may have empty rings.
        profile = np.maximum.accumulate(profile[::-1])[::-1]
        return backend.upload(
            1 / (1 + tuning.GUIDANCE * (np.interp(rings - 0.5, range(len(profile)), profile) - 1).clip(0))
        )

    def cutout(self, mean: Array, weight: Array) -> Array:
        return self.engine.prepare_cutout(Cutout(np.arange(len(mean)), np.arange(mean.shape[1]), mean, weight))

    def weighed(self, first: Array, second: Array) -> Spectra:
        """Two images of the data grid."""
        return self.engine.spectra(self._weighing, self.tile.xp.stack([first, second]))
