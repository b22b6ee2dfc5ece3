"""The motion within one stack, on one tile: each frame sees the specimen where it was at that moment.

    y_l = H (p_l W(t_l) s),        W(t) s (r) = s(r - t flow(r))

The time t runs from -1/2 to 1/2 over the stack. The reduced image that a specimen at rest would have given is G s plus
this model's gradient.
"""

from __future__ import annotations

import itertools
from collections.abc import Sequence

import numpy as np

from ..arrays import Array
from ..backends import fourier
from ..reduced.framewise import FrameModel
from ..reduced.tile import ReducedTile
from .flow import local_moves, spline_filter

#: In PSF widths: the spacing of the windows in which the frames refine the flow, and of those that judge its fit.
WINDOW, JUDGING = 1.0, 0.6
#: A window's step is damped by this share of its own sureness, and as if this many samples of move were usual.
#: Both were chosen by trial.
DAMPING, USUAL_MOVE = 0.1, 1.0
#: In PSF widths: the longest step of the flow.
LONGEST_STEP = 0.4


class Exposures:
    """`lights` are on the fine grid, and `frames` on the padded tile, with equal gains and in the camera's unit."""

    def __init__(self, model: FrameModel, tile: ReducedTile, lights: Array, frames: Array, variance: Array) -> None:
        self._model, self._tile, self._backend, self._variance = model, tile, tile.backend, variance
        self._lights, self._frames = lights, frames
        self._spline = tile.table(spline_filter(tile, tile.grids.fine))
        y, x = fourier.frequencies(tile.grids.fine, tile.grids.fine)
        self._descending = tile.table(-2j * np.pi * np.array(np.meshgrid(y, x, indexing="ij")))
        self.divide(len(frames))
        power = lights * lights
        #: When each place was lit. A raster does that at about one time, and the image shows what was there then.
        self.lit_at = tile.backend.total(power * self._frame_times) / tile.backend.total(power)

    def divide(self, moments: int) -> None:
        """From now on the specimen is moved to at most so many moments of the stack."""
        edges = np.linspace(0, count := len(self._frames), min(count, moments) + 1).round().astype(int)
        self._runs = list(itertools.starmap(slice, itertools.pairwise(edges.tolist())))
        self._times = (edges[1:] + edges[:-1]) / (2 * count) - 0.5
        self._of_frames = np.repeat(np.arange(len(self._runs)), np.diff(edges))
        self._frame_times = self._tile.table(self._times[self._of_frames, None, None])

    def _seen(self, images: Array) -> Array:
        """Frames of a specimen, or of one for each moment."""
        if len(images) not in (1, len(self._lights)):
            images = images.take(self._backend.constant(self._of_frames), 0)
        return self._model.seen(self._lights * images)

    def residuals(self, specimen: Array, flow: Array | None) -> Array:
        if flow is None:
            return (self._frames - self._seen(specimen[None])) * self._model.inside
        spline = self._backend.filtered(specimen, self._spline, specimen.shape, specimen.shape)
        return (self._frames - self._seen(self._backend.warped(spline[None], flow, -self._times))) * self._model.inside

    def _slopes(self, specimen: Array, flow: Array) -> list[Array]:
        """What a further flow of one sample along y, and along x, adds to each frame."""
        backend = self._backend
        splines = backend.irfft2(backend.rfft2(specimen) * self._descending * self._spline, specimen.shape)
        moved = (backend.warped(each[None], flow, -self._times) for each in splines)
        return [self._seen(each) * self._frame_times * self._model.inside for each in moved]

    def shares(self, specimen: Array, flows: Sequence[Array]) -> tuple[np.ndarray, float]:
        """How much of each flow happens within the stack, by the frames, and the chi squared that this explains.

        The rest happens in the pause between stacks, as a jump of the stage does.
        """
        backend, xp = self._backend, self._backend.xp
        slopes = backend.irfft2(backend.rfft2(specimen) * self._descending, specimen.shape)
        timed = self._lights * (self._frame_times - self.lit_at)
        columns = [self._model.seen(timed * (slopes * each).sum(0)) * self._model.inside for each in flows]
        flat = (xp.stack([*columns, self.residuals(specimen, None)]) / xp.sqrt(self._variance)).reshape(
            len(flows) + 1, -1
        )
        products = backend.download(flat @ flat.T).astype(float)
        normal, right = products[:-1, :-1], products[:-1, -1]
        found = np.linalg.solve(normal + np.diag(0.05 * normal.diagonal() + 1e-20), right).clip(0)
        return found, float(found @ right)

    def refined(self, specimen: Array, flow: Array) -> Array:
        """By one Gauss-Newton step on the frames."""
        tile, backend, (down, across) = self._tile, self._backend, self._slopes(specimen, flow)
        on_data, on_fine = (tile.nodes(each, WINDOW) for each in (tile.binned_shape, tile.grids.fine))

        def summed(a: Array, b: Array) -> Array:
            return on_data.gather(backend.total(a * b) / self._variance)

        normal = [summed(down, down), summed(down, across), summed(across, across)]
        longest = float(LONGEST_STEP * tile.grids.unit / tile.grids.pitch[0])
        left, damping = self.residuals(specimen, flow), DAMPING * (normal[0] + normal[2]) + 1 / USUAL_MOVE**2
        moves = local_moves(backend, [*normal, summed(down, left), summed(across, left)], damping)
        return flow + on_fine.spread(moves.clip(-longest, longest))

    def gradient(self, specimen: Array, flow: Array | None) -> tuple[Array, Array]:
        """Its spectrum on the fine grid, and there the frames' local misfit over the noise's."""
        tile, backend, left = self._tile, self._backend, self.residuals(specimen, flow)
        mean = backend.total(left) / len(left)
        back = self._lights * (self._model.back(left) + self._model.back(mean, of_the_mean=True))
        on_data, on_fine = (tile.nodes(each, JUDGING) for each in (tile.binned_shape, tile.grids.fine))
        misfit = on_fine.spread(
            on_data.means((backend.total(left * left) / len(left) - mean * mean) / self._variance, self._model.inside)
        )
        if flow is None:
            return backend.rfft2(backend.total(back)), misfit
        back = (
            back if len(back) == len(self._runs) else backend.xp.stack([backend.total(back[run]) for run in self._runs])
        )
        # The opposite warp stands in for the adjoint. The spline's own blur is the same in all, and is undone once.
        return backend.rfft2(backend.total(backend.warped(back, flow, self._times))) * self._spline, misfit
