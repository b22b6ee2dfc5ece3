"""Multi-spot SIM (York et al., Nature Methods 9, 749, 2012): digital pinholes, reassignment, deconvolution.

Around each spot at c, the frame at c + d passes a Gaussian pinhole and is moved to c + d / 2.
With s = d / 2, and a train of points at the spots, that is sum_s w(s) points(r - s) frame(r + s):
the same sum as pixel reassignment, with the pinhole as its window. The frames' mean serves as
the background that is subtracted first; haze would otherwise show every unevenness of the scan.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable

import numpy as np
import scipy.ndimage
import scipy.optimize

from ..arrays import Array, Shape
from ..backends import fourier
from ..dataflow.context import Context
from ..dataflow.stack import Stack
from ..errors import InputError, SettingsError
from ..pesims import automatic, deconvolution
from ..pesims.covariance import sum_products
from ..pesims.known_patterns import on_camera_grid
from ..pesims.patterns import levelled_cutouts
from ..pesims.second_pass import cutouts, patterns_from
from ..pesims.widefield import Widefield, canvas_fade
from ..planning.grids import Reassignment
from ..preprocess.moments import measure_moments
from ..preprocess.summary import StackSummary
from ..preprocess.transfer import covariance_psf, illumination_otf
from ..settings import Lattice
from ..tiling.cutting import depth_weight
from .common import Initialised, Outcome, comparison

#: A point is drawn as a Gaussian of this many pixels, which the deconvolution takes out again.
POINT_SIGMA = 0.6
#: A spot on a uniform sample, as the camera sees it, in units of wavelength / 2NA.
SPOT_SIGMA = 0.6


def _points_over(shape: Shape, origin: np.ndarray, basis: np.ndarray) -> np.ndarray:
    """The points origin + whole multiples of the rows of `basis`, over a field and a little beyond."""
    corners = (np.array([[0, 0], [0, 1], [1, 0], [1, 1]]) * shape - origin) @ np.linalg.inv(basis)
    cells = np.meshgrid(*(np.arange(math.floor(each.min()), math.ceil(each.max()) + 1) for each in corners.T))
    return np.asarray(origin + np.reshape(cells, (2, -1)).T @ basis)


def lattice_spots(lattice: Lattice, shape: Shape, frame: int) -> np.ndarray:
    """The positions (y, x) of one frame's spots."""
    angle = math.radians(lattice.angle_deg)
    axes = np.array([[math.cos(angle), -math.sin(angle)], [math.sin(angle), math.cos(angle)]])
    step = np.divide(lattice.pitch_px, lattice.steps) if lattice.step_px is None else lattice.step_px
    origin = lattice.origin_px + np.multiply(divmod(frame, lattice.steps[1]), step) @ axes
    return _points_over(shape, origin, lattice.pitch_px * axes)


def find_spots(calibration: np.ndarray, unit: float) -> np.ndarray:
    """The positions (y, x) of the spots in the image of a uniform sample, to a fraction of a pixel."""
    smooth = scipy.ndimage.gaussian_filter(calibration.astype(np.float32), 0.3 * unit)
    size = 2 * math.ceil(0.7 * unit) + 1
    dark, bright = np.percentile(smooth, (10, 99.5))
    peaks = (smooth == scipy.ndimage.maximum_filter(smooth, size)) & (smooth > dark + 0.35 * (bright - dark))
    y, x = (each + 1 for each in np.nonzero(peaks[1:-1, 1:-1]))
    if len(y) == 0:
        raise InputError("no spots were found in the known patterns; msim needs the scan of a uniform sample")

    def vertex(before: np.ndarray, after: np.ndarray) -> np.ndarray:
        return np.asarray((after - before) / (2 * (2 * smooth[y, x] - before - after) + 1e-20))

    return np.stack([y + vertex(smooth[y - 1, x], smooth[y + 1, x]), x + vertex(smooth[y, x - 1], smooth[y, x + 1])], 1)


class _Points:
    """A stack with a Gaussian of `sigma` pixels at each spot, drawn as it is read."""

    dtype = np.dtype(np.float32)

    def __init__(self, shape: tuple[int, ...], spots: Callable[[int], np.ndarray], sigma: float) -> None:
        self.shape, self._spots, self._sigma = shape, spots, sigma

    def __getitem__(self, frames: slice) -> np.ndarray:
        indices, reach = range(self.shape[0])[frames], math.ceil(3.5 * self._sigma)
        out = np.zeros((len(indices), *self.shape[1:]), np.float32)
        for image, index in zip(out, indices, strict=True):
            centres = self._spots(index)[:, :, None]
            pixels = np.rint(centres).astype(int) + np.arange(-reach, reach + 1)
            limits = np.array(image.shape)[:, None]
            profile = np.exp(-(((pixels - centres) / self._sigma) ** 2) / 2) * (pixels >= 0) * (pixels < limits)
            y, x = pixels.clip(0, limits - 1).swapaxes(0, 1)
            np.add.at(image, (y[:, :, None], x[:, None]), profile[:, 0, :, None] * profile[:, 1, None])
        return out


def measured_spots(
    context: Context, stack: Stack, summary: StackSummary, widefield: Widefield
) -> Callable[[int], np.ndarray]:
    """Each frame's spots, from the phases of the lattice's two fundamental frequencies in it."""
    _, rough = sum_products(context, stack, levelled_cutouts(context, summary, widefield))
    if rough is None:
        raise InputError(
            "msim found no lattice of spots in the frames; give --lattice or --known-patterns, or use pe-sims-pr"
        )
    download, mean = context.backend.download, context.backend.download(summary.moments.mean)

    def amplitude(image: np.ndarray, frequency: np.ndarray) -> complex:
        down, across = (np.exp(-2j * np.pi * f * np.arange(n)) for f, n in zip(frequency, image.shape, strict=True))
        return complex(down @ image @ across)

    some = [download(batch)[0] - mean for _, batch in stack.batches(1, 0, 3)]

    def sharpened(frequency: np.ndarray) -> np.ndarray:
        def weakness(bins: np.ndarray) -> float:
            return -math.log(sum(abs(amplitude(image, frequency + bins / stack.shape)) for image in some))

        options = {"initial_simplex": [[0, 0], [0.2, 0], [0, 0.2]], "xatol": 2e-3}
        return np.asarray(
            frequency + scipy.optimize.minimize(weakness, [0, 0], method="Nelder-Mead", options=options).x / stack.shape
        )

    fundamentals = np.array([sharpened(each) for each in rough])
    frames = (image - mean for _, batch in stack.batches(context.plan.batch) for image in download(batch))
    turns = np.angle([[amplitude(image, each) for each in fundamentals] for image in frames]) / (2 * np.pi)
    basis = np.linalg.inv(fundamentals).T
    return lambda frame: _points_over(stack.shape, -turns[frame] @ basis, basis)


def _spot_finder(
    context: Context, stack: Stack, summary: StackSummary, widefield: Widefield
) -> Callable[[int], np.ndarray]:
    if context.settings.lattice is None and context.settings.known_patterns is None:
        return measured_spots(context, stack, summary, widefield)
    if (lattice := context.settings.lattice) is None:
        calibration = on_camera_grid(context, stack)
        return lambda i: find_spots(context.backend.download(calibration[i : i + 1])[0], context.plan.canvas.unit)
    if math.prod(lattice.steps) != stack.count:
        raise SettingsError(
            f"the lattice has {lattice.steps} steps but the stack has {stack.count} frames; they must agree"
        )
    return lambda i: lattice_spots(lattice, stack.shape, i)


def msim(context: Context, stack: Stack, summary: StackSummary, widefield: Widefield) -> tuple[Array, float]:
    backend, grids = context.backend, context.plan.grids
    spots = functools.cache(_spot_finder(context, stack, summary, widefield))
    points, ideal = (
        Stack(backend, _Points((stack.count, *stack.shape), spots, sigma), resident=False)
        for sigma in (POINT_SIGMA, SPOT_SIGMA * context.plan.canvas.unit)
    )
    pinholes = patterns_from(context, points, context.xp.zeros_like(summary.signal), canvas_fade(context))
    image, lattice = sum_products(context, stack, levelled_cutouts(context, summary, widefield), pinholes)
    # Uneven steps leave gaps between the pinholes. The image that a uniform sample would give shows where.
    coverage, _ = sum_products(
        context, ideal, cutouts(context, measure_moments(context, ideal).mean, canvas_fade(context)), pinholes
    )
    inside = depth_weight(context, None, coverage.shape, 3.0)
    image /= (1 + inside * (coverage * (inside.sum() / (coverage * inside).sum()) - 1)).clip(0.2, 5)

    point = context.xp.exp(
        -2 * (math.pi * POINT_SIGMA * fourier.radial_frequency(backend, grids.work, grids.camera, half=False)) ** 2
    )
    spot = illumination_otf(backend, context.optics, grids.work, grids.camera, half=False) * point
    psf = covariance_psf(backend, context.optics, grids, Reassignment.of(grids, context.optics), spot)
    blurred = deconvolution.blurred(context, image, psf, lattice)
    xi = context.settings.regularizers.xi or automatic.xi(context, blurred.spectrum, blurred.transfer)
    return deconvolution.deconvolve(context, blurred, xi), xi


def solve(start: Initialised) -> Outcome:
    return comparison(start, msim)
