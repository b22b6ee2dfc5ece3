"""How far the specimen travelled during one stack, in PSF widths, around each node of one tile.

A steady move is fitted to what a specimen at rest leaves unexplained. Where that is not sure, the travel is 0.
"""

from __future__ import annotations

import numpy as np
import scipy.ndimage

from ..arrays import Array
from ..backends import fourier
from ..joint.parameters import NoiseModel
from ..joint.subsets import some_frames
from ..planning.tiles import rise
from ..tiling.nodes import UNDER_A_BELL
from .framewise import FrameModel
from .solvers import STEEPEST, Filters
from .tile import Reducer, Weights
from .waves import Exposure

#: The spacing of the nodes, and the chi squared that a move must have there.
SPACING, SURE = 1.0, 60.0
#: Below this many cutoffs, the frames differ by their haze.
HAZE = 0.25
#: Where the detail has this share of its mean power, a move counts half. There the model's errors would pass for one.
FAINT = 0.4
#: What the angles differ by otherwise counts against motion this many times. Set on the real stacks.
OTHER = 2.0
#: Under fringes, some node of the tile must also reach this chi squared. Real fields at rest reach half of it.
SUREST = 130.0

# The test on each frame.

#: It looks at no more frames than this.
MOST_FRAMES = 36
#: A move must explain this share of a node's residual. On the real scan it reaches 0.05.
TELLING = 0.09
#: A node must have the detail to show this travel. With less, it would read any error as a large one.
LEAST_SHOWN = 0.53
#: The image takes up part of a move, so simulated ones are this many times what the frames still show.
ABSORBED = 1.5
#: Of the blur's strength: the regularizer of the image whose residual is tested.
LEAST_GAIN = 1e-5
#: In PSF widths: the Gaussian that keeps the noise out of the linear image's gradient.
GRAIN = 0.3
#: In PSF widths: the rim that is left out, since light from outside the field reaches it.
RIM = 1.2
#: In nodes: the Gaussian under which their sums are pooled, so that each sees a whole period of a lattice.
POOLING = 0.8

_NORMAL = [[0, 1], [1, 2]]


def explained_by_a_move(normal: np.ndarray, pulls: np.ndarray, without_drift: bool) -> tuple[np.ndarray, np.ndarray]:
    """The chi squared that a move explains at each node, and the factor that takes it to the move's square.

    `pulls` are (y, x, 2, right-hand sides). With `without_drift`, a move of the whole tile is passed over.
    """
    if without_drift:
        pulls = pulls - normal @ np.linalg.lstsq(normal.sum((0, 1)), pulls.sum((0, 1)), rcond=1e-3)[0]
    sureness = np.trace(normal, axis1=2, axis2=3).clip(1e-20)
    explained = (pulls * np.linalg.solve(normal + 0.05 * sureness[..., None, None] * np.eye(2), pulls)).sum(2)
    return explained, 2 / (sureness + FAINT * sureness.mean())


class TileTravel:
    """`frames`, `offset` and `exposure` are as `Reducer.reduce` takes them."""

    def __init__(
        self,
        reducer: Reducer,
        filters: Filters,
        weights: Weights,
        camera: NoiseModel,
        frames: Array,
        offset: float,
        exposure: Exposure,
    ) -> None:
        self._reducer, self._filters, self._weights, self._level = reducer, filters, weights, camera.level
        self._frames, self._offset, self._exposure, tile = frames, offset, exposure, reducer.tile
        self._reduced = reducer.reduce(frames, offset, camera.level, exposure)
        self._linear = self._reduced.spectrum * filters.wiener
        smooth = tile.backend.irfft2(filters.smoothing * self._reduced.mean_spectrum, tile.binned_shape, tile.band)
        self._variance = camera.dark + camera.gain * tile.xp.maximum(smooth, 0)

    def at_nodes(self, misfit: float, without_drift: bool) -> np.ndarray:
        if self._reducer.has_a_trend:
            return self._from_a_trend(misfit, without_drift)
        return self._from_each_frame(without_drift)

    def of_the_whole(self) -> float:
        """The drift of the whole tile."""
        sums = self._sums_over_the_frames().sum((0, 1))
        move = np.linalg.lstsq(sums[_NORMAL], sums[3:5], rcond=1e-3)[0]
        return ABSORBED * float(np.hypot(*move)) * bool(move @ sums[3:5] > SURE)

    def _from_a_trend(self, misfit: float, without_drift: bool) -> np.ndarray:
        """The sum of frames that rises steadily in time holds the mean image's gradient, times the move.

        The next spare sum shows what differs for other reasons, and what follows the detail is each angle's beam.
        """
        tile, backend, mean = self._reducer.tile, self._reducer.tile.backend, self._reduced.mean_spectrum[None]
        misfits = backend.rfft2(tile.padded(self._reducer.misfits(self._reduced, self._linear)[:2]), tile.band)
        band = tile.table(rise(tile.radius / HAZE) * (tile.radius < STEEPEST))
        spectra = backend.xp.concatenate([mean, self._filters.slopes * mean, misfits]) * band
        images = backend.zeros((len(spectra), *tile.binned_shape))
        images[(..., *tile.inside)] = backend.irfft2(spectra, tile.binned_shape, tile.band)[(..., *tile.inside)]
        nodes, weighted = tile.nodes(tile.binned_shape, SPACING), images[:3] / (self._variance * misfit)
        sums = np.array(backend.fetch(*(nodes.gather(each * images) for each in weighted)), float).transpose(2, 3, 0, 1)
        sums = sums[..., 1:, 1:] - sums[..., 1:, :1] * sums[..., :1, 1:] / (sums[..., :1, :1] + 1e-30)
        explained, unit = explained_by_a_move(sums[..., :2], sums[..., 2:], without_drift)
        moved = explained[..., 0] - OTHER * explained[..., 1:].sum(2)
        is_sure = (moved > SURE * UNDER_A_BELL) & (moved.max() > SUREST * UNDER_A_BELL)
        return np.asarray(np.sqrt(12 * moved.clip(0) * unit / len(self._frames)) * is_sure)

    def _from_each_frame(self, without_drift: bool) -> np.ndarray:
        """A score test on all frames, for a scan or a lattice, whose light leaves no such sum spare."""
        sums = scipy.ndimage.gaussian_filter(self._sums_over_the_frames(), POOLING, axes=(0, 1)) * (1 + 2 * POOLING**2)
        explained, unit = explained_by_a_move(sums[..., _NORMAL], sums[..., 3:5, None], without_drift)
        moved = explained[..., 0]
        is_sure = (np.minimum(moved, LEAST_SHOWN**2 / unit) > SURE * UNDER_A_BELL) & (moved > TELLING * sums[..., 5])
        return np.asarray(ABSORBED * np.sqrt(moved * unit) * is_sure)

    def _sums_over_the_frames(self) -> np.ndarray:
        """At each node: yy, yx and xx of the frames' answers to a move, y and x times the residual, and its square.

        A raster lights each place at about one time, and the image shows the specimen where it was then. So only a
        frame's distance from that time tells of a move.
        """
        reducer, tile, backend, count = self._reducer, self._reducer.tile, self._reducer.tile.backend, len(self._frames)
        some, fine, model = some_frames(count, MOST_FRAMES), tile.grids.fine, FrameModel(tile, self._weights)
        exposure = Exposure(self._exposure.gains[some], self._exposure.phasors[some], self._exposure.shifts[some])
        lights, detail = reducer.lights(exposure), tile.table(rise(tile.radius / HAZE))
        inner = fourier.outer(backend, *(rise(depth / RIM - 1) for depth in tile.depths(tile.binned_shape)))
        weight = inner / backend.xp.sqrt(self._variance)

        def changes(images: Array, transfer: Array) -> Array:
            seen = backend.filtered(images, transfer * detail, tile.band, tile.binned_shape)
            return (seen - backend.total(seen) / len(some)) * weight

        frames = self._frames.take(backend.constant(some), 0)
        left = changes(model.padded(frames, self._offset, 1 / (self._level * exposure.gains)), 1.0)
        # Nearly by least squares, since what a regularizer holds back would stay in the residual.
        closest = self._reduced.spectrum / (backend.xp.maximum(reducer.gain, 0) + LEAST_GAIN * reducer.strength)
        left -= changes(lights * backend.irfft2(closest, fine), model.otf)
        times, power = tile.table(some[:, None, None] / count), lights * lights
        lights *= times - backend.total(power * times) / backend.total(power)
        smoothed = 2j * np.pi * tile.grids.unit * np.exp(-2 * (np.pi * GRAIN * tile.radius_on(fine)) ** 2)
        down, across = (
            changes(lights * backend.irfft2(self._linear * tile.table(smoothed * each), fine), model.otf)
            for each in np.meshgrid(*fourier.frequencies(fine, tile.grids.extent), indexing="ij")
        )
        nodes = tile.nodes(tile.binned_shape, SPACING)
        pairs = (down, down), (down, across), (across, across), (down, left), (across, left), (left, left)
        return np.stack(backend.fetch(*(nodes.gather(backend.total(a * b)) for a, b in pairs)), 2).astype(float)
