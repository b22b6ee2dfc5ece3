"""Where each channel shows what the first one shows: measured on a slide, and undone in the images of a specimen.

A channel differs by a shift, a scale, a turn and perhaps a mirror. The turn and the mirror are found by trying them on
small images, and then all are refined by Gauss-Newton steps on the images themselves, so any specimen will do as a
slide.
"""

from __future__ import annotations

import dataclasses
import itertools
import math

import numpy as np
import scipy.fft
import scipy.ndimage

from ..arrays import on_host
from ..calibration import Alignment
from ..errors import InputError, SettingsError
from ..optics import Optics
from ..preprocess.spectra import taper
from ..result import Result, Volume
from ..tiling.regions import best_region

#: The side of the images on which turns are tried, the step between those in degrees, and the scales that are tried.
COARSE, TURN_STEP, SCALES = 128, 2.0, (1.0, 0.97, 1.03, 0.94, 1.06)
#: Channels match if their detail correlates by this much once aligned. Unrelated slides of 20 beads reach 0.4.
LEAST_LIKENESS = 0.65
#: A slide must have its detail spread over this many PSF widths rms, and over so many areas of a PSF.
LEAST_SPREAD, FEWEST_OBJECTS = 4.0, 6.0
#: In PSF widths: the side of the cells in which the misplacement that is left is measured, and the most that may be.
CELL, MOST_ERROR = 10.0, 0.3
#: The steps are taken on at most this many pixels, those with the most detail.
MOST_PIXELS = 60_000


def _detail(image: np.ndarray, sigma: float) -> np.ndarray:
    """Of the root, so that no one bright object decides."""
    smooth = scipy.ndimage.gaussian_filter(np.asarray(image, np.float32), sigma)
    root = np.sqrt((smooth - np.quantile(smooth, 0.02)).clip(0) + 0.01 * np.ptp(smooth))
    return np.asarray(root - scipy.ndimage.gaussian_filter(root, 4 * sigma))


def _turned(scale: float, degrees: float, mirrored: bool) -> np.ndarray:
    cosine, sine = scale * math.cos(math.radians(degrees)), scale * math.sin(math.radians(degrees))
    return np.array([[cosine, -sine], [sine, cosine]]) * (1, -1 if mirrored else 1)


def _roughly(first: np.ndarray, other: np.ndarray) -> tuple[np.ndarray, np.ndarray, float]:
    """The matrix and the shift, and the size of the coarse pixels that they were found on."""
    step = max(max(first.shape) // COARSE, 1)
    a, b = (_detail(each, 1.2 * step)[::step, ::step] for each in (first, other))
    padded, centre = [scipy.fft.next_fast_len(int(1.5 * n), True) for n in a.shape], (np.array(a.shape) - 1) / 2
    window = taper(a.shape, 4)
    wanted, b = scipy.fft.rfft2(a * window, padded).conj() / (np.linalg.norm(a * window) + 1e-30), b * window
    best = -1.0, np.eye(2), np.zeros(2)
    # Most microscopes turn a channel little, or by right angles.
    turns = sorted(np.arange(0, 360, TURN_STEP), key=lambda each: min(each % 90, -each % 90))
    for index, (turn, scale, mirrored) in enumerate(itertools.product(turns, SCALES, (False, True))):
        matrix = _turned(scale, turn, mirrored)
        seen = scipy.ndimage.affine_transform(b, matrix, centre - matrix @ centre, order=1)
        likeness = scipy.fft.irfft2(scipy.fft.rfft2(seen, padded) * wanted, padded) / (np.linalg.norm(b) + 1e-30)
        if likeness.max() > best[0]:
            lag = (np.unravel_index(likeness.argmax(), padded) + np.array(padded) // 2) % padded - np.array(padded) // 2
            best = float(likeness.max()), matrix, step * (centre + matrix @ (lag - centre))
        if index % 120 == 119 and best[0] > LEAST_LIKENESS:
            break
    return best[1], best[2], step


class _Comparison:
    """Of two images' detail, at the pixels of the first that have the most."""

    def __init__(self, first: np.ndarray, other: np.ndarray, sigma: float) -> None:
        first, self._other = _detail(first, sigma), scipy.ndimage.spline_filter(_detail(other, sigma))
        slopes, self._rim = np.array(np.gradient(first)), 2 * sigma
        merit = scipy.ndimage.uniform_filter((slopes**2).sum(0), round(3 * sigma))
        chosen = merit >= np.quantile(merit, max(1 - MOST_PIXELS / merit.size, 0.5))
        self.places, self.values, self.slopes = np.argwhere(chosen).T, first[chosen], slopes[:, chosen]

    def errors(self, matrix: np.ndarray, shift: np.ndarray) -> tuple[np.ndarray, np.ndarray, float]:
        """The first image less the other, which pixels both show, and their correlation there."""
        there, last = matrix @ self.places + shift[:, None], np.array(self._other.shape)[:, None] - 1 - self._rim
        shown = np.all([(each > self._rim) & (each < last) for each in (there, self.places)], (0, 1))
        seen, own = scipy.ndimage.map_coordinates(self._other, there, prefilter=False) * shown, self.values * shown
        size = np.linalg.norm(own) / (np.linalg.norm(seen) + 1e-30)
        return own - size * seen, shown, float(own @ seen * size / (own @ own + 1e-30))

    def refined(self, matrix: np.ndarray, shift: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        centre = self.places.mean(1)
        (y, x), (down, across) = self.places - centre[:, None], self.slopes
        terms = np.array([down, across, down * y + across * x, across * y - down * x])
        for _ in range(8):
            errors, shown, _ = self.errors(matrix, shift)
            *move, growth, turn = np.linalg.lstsq((terms * shown) @ terms.T, terms @ errors, rcond=None)[0]
            change = np.array([[growth, -turn], [turn, growth]])
            matrix, shift = matrix + matrix @ change, shift + matrix @ (move - change @ centre)
        return matrix, shift

    def left(self, matrix: np.ndarray, shift: np.ndarray, cell: float) -> float:
        """The rms of the move that each cell would still make, in pixels."""
        (errors, shown, _), (down, across) = self.errors(matrix, shift), self.slopes
        cells = np.unique((self.places // cell).astype(int).T @ (1 << 16, 1), return_inverse=True)[1]
        products = down * down, down * across, across * across, down * errors, across * errors
        yy, yx, xx, y, x = np.array([np.bincount(cells, each * shown) for each in products], float)
        yy, xx = (each + 0.02 * (yy + xx) + 1e-30 for each in (yy, xx))
        squares = ((xx * y - yx * x) ** 2 + (yy * x - yx * y) ** 2) / (yy * xx - yx * yx + 1e-60) ** 2
        return float(np.sqrt(np.average(squares, weights=yy + xx)))


def measure(first: np.ndarray, other: np.ndarray, optics: Optics, samples: int, channel: int) -> Alignment:
    """From two channels' images, with so many `samples` to a camera pixel. `optics` are those of the wider PSF."""
    unit, (matrix, shift, step) = samples / optics.detection_cutoff, _roughly(first, other)
    for sigma in (*(each for each in (2.0 * step, step) if each > 0.4 * unit), 0.4 * unit):
        matrix, shift = (comparison := _Comparison(first, other, sigma)).refined(matrix, shift)
    _, shown, likeness = comparison.errors(matrix, shift)
    error = comparison.left(matrix, shift, CELL * unit)
    remedy = "image a slide that shows the same objects in all channels, such as multicolour beads"
    if not likeness > LEAST_LIKENESS or error > MOST_ERROR * unit or abs(math.log(abs(np.linalg.det(matrix)))) > 0.3:
        raise InputError(
            f"channel {channel} does not match channel 0: at best they correlate by {likeness:.2f}, "
            f"and lie {error / samples * optics.pixel_size_nm:.0f} nm apart; {remedy}"
        )
    power = comparison.values**2 * shown
    spread = np.sqrt(np.trace(np.cov(comparison.places, aweights=power)))
    if spread < LEAST_SPREAD * unit or power.sum() ** 2 / (power @ power) < FEWEST_OBJECTS * unit**2:
        raise InputError(
            f"the slide shows too few objects to tell a scale and a turn; {remedy}, 20 or more across the field"
        )
    (a, b), (c, d) = matrix.tolist()
    y, x = (shift / samples).tolist()
    return Alignment(
        ((a, b), (c, d)),
        (y, x),
        (first.shape[0] // samples, first.shape[1] // samples),
        error / samples * optics.pixel_size_nm,
    )


def in_focus(planes: np.ndarray, optics: Optics) -> np.ndarray:
    """For each plane of a widefield focal series, what is sharp in it."""
    fine, coarse = (
        scipy.ndimage.gaussian_filter(planes, each / optics.detection_cutoff, axes=(1, 2)) for each in (0.3, 1.0)
    )
    return np.asarray((fine - coarse).clip(0))


def depth_shift(first: np.ndarray, other: np.ndarray, alignment: Alignment) -> float:
    """In planes, between two channels' `in_focus`.

    It is the peak of their correlation along z, over the planes they share.
    """
    place, count = best_region(first.max(0), 1, (512, 512), first.shape[1:]), len(first)
    other = np.array(
        [scipy.ndimage.affine_transform(each, alignment.matrix, alignment.shift, order=1)[place] for each in other]
    )
    a, b = ((each.reshape(count, -1) ** 2).astype(float) for each in (first[:, place[0], place[1]], other))
    products, lags = a @ b.T, list(range(-(count // 2), count // 2 + 1))
    own, theirs = (a * a).sum(1)[:, None] + 0 * products, (b * b).sum(1) + 0 * products
    shared, own, theirs = (np.array([each.trace(lag) for lag in lags]) for each in (products, own, theirs))
    likeness = shared / np.sqrt(own * theirs + 1e-300)
    best = int((likeness * shared).argmax().clip(1, len(lags) - 2))
    before, here, after = np.log(likeness[best - 1 : best + 2] + 1e-30)
    return float(lags[best] + np.clip((before - after) / (2 * (before - 2 * here + after) - 1e-30), -1, 1))


def in_words(alignment: Alignment, pixel_size_nm: float) -> str:
    matrix, centre = np.array(alignment.matrix), (np.array(alignment.field) - 1) / 2
    (y, x), area = (matrix @ centre + alignment.shift - centre) * pixel_size_nm, np.linalg.det(matrix)
    turn = math.degrees(math.atan2(matrix[1, 0], matrix[0, 0]))
    return (
        f"{'mirrored, ' * bool(area < 0)}shifted by {y:.0f} nm in y and {x:.0f} nm in x, "
        + f"and by {alignment.depth_nm:.0f} nm in depth, " * bool(alignment.depth_nm)
        + f"scaled by {math.sqrt(abs(area)):.4f}, turned by {turn:.2f} degrees; "
        + f"{alignment.error_nm:.1f} nm of error are left"
    )


def within(alignment: Alignment | None, field: tuple[int, int], region: tuple[slice, slice]) -> Alignment | None:
    """For a `region` of an input's `field`."""
    if alignment is None:
        return None
    if alignment.field != field:
        raise SettingsError(
            f"the channels were aligned on {alignment.field[0]} x {alignment.field[1]} pixels, but these frames have "
            f"{field[0]} x {field[1]}, so it is not known where they lie; record the slide on the same part of the "
            "camera, or calibrate without --align-channels"
        )
    corner = np.array([each.start for each in region])
    y, x = (alignment.matrix @ corner + alignment.shift - corner).tolist()
    return alignment._replace(shift=(y, x))


def _moved(image: np.ndarray, alignment: Alignment, samples: int, is_light: bool) -> np.ndarray:
    """It is 0 where the channel did not see. Light is kept whole, and stays positive if it was."""
    matrix, shift = np.array(alignment.matrix), np.multiply(alignment.shift, samples)
    out = scipy.ndimage.affine_transform(image, matrix, shift, order=3 if is_light else 1, mode="reflect")
    there = (
        np.add.outer(row[0] * np.arange(len(image)), row[1] * np.arange(image.shape[1]) + own)
        for row, own in zip(matrix, shift, strict=True)
    )
    for places, length in zip(there, image.shape, strict=True):
        out *= (places > -1) & (places < length)
    if is_light and image.min() >= 0:
        out *= out.sum(dtype=float) / (np.maximum(out, 0, out=out).sum(dtype=float) + 1e-30)
    return np.asarray(out * np.float32(abs(np.linalg.det(matrix)) if is_light else 1))


def _in_depth(volume: np.ndarray, planes: float) -> None:
    """In place, a run of rows at a time, since a volume may lie in a scratch file."""
    count = len(volume)
    weights = scipy.ndimage.shift(np.eye(count), (-planes, 0), mode="nearest").astype(volume.dtype)
    weights *= (abs(np.arange(count) + planes - (count - 1) / 2) < count / 2)[:, None]
    for row in range(0, volume.shape[1], 64):
        volume[:, row : row + 64] = np.maximum(np.tensordot(weights, volume[:, row : row + 64], 1), 0)


def aligned(result: Result, alignment: Alignment) -> Result:
    """On the first channel's grid. What describes this channel's own light stays on the camera's."""
    samples, images = round(result.optics.pixel_size_nm / result.pixel_size_nm), {}
    for name in ("image", "widefield", "widefield_deconvolved", "uncertainty", "covariance", "shading"):
        if (image := getattr(result, name)) is None:
            continue
        images[name] = image = np.asarray(on_host(image))
        if not isinstance(result, Volume):
            images[name] = _moved(image, alignment, samples, name != "shading")
            continue
        for plane in image:
            plane[...] = _moved(plane, alignment, samples, True)
        if alignment.depth_nm:
            _in_depth(image, alignment.depth_nm / result.z_step_nm)
    if (fit := result.fit) is not None:
        own = _moved(np.asarray(on_host(fit.residual_map)), alignment, 1, False)
        result = dataclasses.replace(result, fit=dataclasses.replace(fit, residual_map=own))
    return dataclasses.replace(result, **images)  # type: ignore[arg-type]
