"""Checks on the data. Each looks for one way in which a stack breaks the method's assumptions."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator

import numpy as np
import scipy.fft
import scipy.ndimage

from ..backends import fourier
from ..result import DataWarning
from ..runtime.context import Context
from ..stages.scan_grid import harmonics, strongest_line
from .evidence import Evidence

Findings = Iterator[DataWarning]

ADVISED_FRAMES = 16
#: A single pixel at the top of the 16-bit range has clipped. Lower limits show as a pile-up.
FULL_SCALE = 65535


def saturation(context: Context, data: Evidence) -> Findings:
    # Unclipped maxima thin out towards the highest one; clipped ones pile up on it.
    if data.peak == FULL_SCALE or (data.at_peak >= 6 and data.at_peak > data.near_peak):
        yield DataWarning(
            "saturation",
            f"{data.at_peak:.0f} pixels are saturated at {data.peak:g} counts, which flattens the patterns there",
            "lower the exposure or the laser power",
        )


def offset(context: Context, data: Evidence) -> Findings:
    level, darkest = float(data.widefield.mean()), float(np.percentile(data.sample[:, ::2, ::2], 0.5))
    remedy = "give the camera's dark level as the offset, as a number or a dark image"
    # Noise that vanishes above the stated offset means that the true offset lies higher.
    shortfall = -data.dark / data.gain if data.gain > 0 and data.dark < -5 * data.dark_error else 0
    noisy = data.noise_level > (1e-4 * data.peak) ** 2
    if data.negative_share > 0.02:
        yield DataWarning(
            "offset", f"the offset looks too high: {data.negative_share:.0%} of the field lies below it", remedy
        )
    elif noisy and shortfall > 0.1 * level and darkest > 0.5 * shortfall:
        state = "missing" if context.settings.offset is None else "too low"
        yield DataWarning(
            "offset", f"the offset looks {state}: the noise puts it about {shortfall:.0f} counts higher", remedy
        )
    elif context.settings.offset is None and darkest > 0.01 * float(data.sample.max()):
        message = f"the offset looks missing: none was given, and even dark pixels read {darkest:.0f} counts"
        yield DataWarning("offset", message, f"{remedy} (0 if it is already subtracted)")


def _hann_power(image: np.ndarray) -> np.ndarray:
    """Squared amplitudes of the sinusoids in an image, relative to its mean."""
    window = np.outer(*(np.hanning(n) for n in image.shape)).astype(np.float32)
    level = (image * window).sum()
    return np.asarray(abs(2 * scipy.fft.fft2((image - level / window.sum()) * window) / level) ** 2)


def uniformity(context: Context, data: Evidence) -> Findings:
    """The lines in a lattice's spectrum must cancel in the mean. One that survives there is a stripe of light."""
    if data.lattice is None or data.widefield.mean() <= 0:
        return
    power, shape = _hann_power(data.widefield), data.widefield.shape
    bins = np.rint(harmonics(data.lattice, 6 / min(shape), context.optics.illumination_cutoff) * shape).astype(int)
    offsets, depth = np.arange(-5, 6), 0.0
    for y, x in bins:
        around = power.take(y + offsets, 0, mode="wrap").take(x + offsets, 1, mode="wrap")
        line, beside = around[4:7, 4:7].max(), around[np.maximum(abs(offsets[:, None]), abs(offsets)) > 2]
        if line > max(4 * beside.max(), 30 * beside.mean()):
            depth = max(depth, math.sqrt(line))
    if depth > 0.002:
        yield DataWarning(
            "non-uniform-illumination",
            f"the summed illumination is not uniform: the mean image has stripes of {depth:.2%} at the patterns' own "
            "period, and they will pass for structure",
            "make the scan cover one period exactly, in equal steps",
        )


def frame_count(context: Context, data: Evidence) -> Findings:
    if len(data.levels) < ADVISED_FRAMES:
        yield DataWarning(
            "few-frames",
            f"{len(data.levels)} frames are too few for the patterns to average out",
            "record at least 25 frames of a multi-spot scan, or 100 of random patterns",
        )


def blank_frames(context: Context, data: Evidence) -> Findings:
    """Readers fill what is missing from some formats with zeros, which no camera with an offset gives."""
    (blank,) = np.nonzero(data.raw_levels == 0)
    if len(blank):
        message = f"{len(blank)} of the frames hold only zeros, the first being frame {blank[0]} (counting from 0)"
        yield DataWarning("blank-frame", message, "copy the acquisition again, or leave them out with --frames")


def modulation(context: Context, data: Evidence) -> Findings:
    cutoff = context.optics.detection_cutoff
    inside = (data.sample_frequency > 0.1 * cutoff) & (data.sample_frequency < 0.7 * cutoff)
    if not inside.any():
        return
    power = float(data.sample_power[inside].mean())
    depth = math.sqrt(max(power - data.noise_level, 0) * inside.mean()) / max(float(data.sample.mean()), 1e-30)
    if depth < 0.03 or power < 1.5 * data.noise_level:
        yield DataWarning(
            "low-modulation",
            f"too little modulation: the patterns change the frames by {depth:.1%}, with "
            f"{max(power / (data.noise_level + 1e-30) - 1, 0):.2g} times the power of the noise",
            "focus the patterns on the sample, make them sparser, or collect more light",
        )


def point_likeness(context: Context, data: Evidence) -> Findings:
    if data.pattern_covariance is None:
        return
    grids, covariance = context.plan.grids, data.pattern_covariance
    y, x = (np.fft.fftfreq(n, 1 / extent) for n, extent in zip(grids.work, grids.camera, strict=True))
    distance = np.hypot(y[:, None], x) * context.optics.illumination_cutoff
    lobe = abs(covariance[(distance > 1.2) & (distance < 2)]).max(initial=0) / (covariance[0, 0] + 1e-30)
    power = scipy.fft.fft2(covariance).real
    frequency = np.hypot(*np.ix_(*fourier.frequencies(grids.work, grids.camera, half=False)))
    allowed = frequency > max(3 / min(grids.camera), 0.08 * grids.cutoff)
    if min(grids.camera) * grids.cutoff >= 8 and (line := strongest_line(power, allowed)) is not None:
        # Spots have harmonics. Sinusoids have one spatial frequency, however many their directions.
        others = allowed & (abs(frequency / np.hypot(*line / grids.camera) - 1) > 0.25)
        if (power * others).max() < 0.08 * (power * allowed).max():
            yield DataWarning(
                "pattern-covariance",
                "the pattern covariance is not point-like: the patterns are sinusoids, so detail will be echoed",
                "reconstruct such data with a classical SIM program, or use speckle or sparse spots",
            )
            return
    if lobe > (0.42 if data.lattice is None else 0.6):  # a dense lattice's next spot is that near
        yield DataWarning(
            "pattern-covariance",
            f"the pattern covariance is not point-like: it keeps {lobe:.0%} of its peak beyond the PSF's width, as "
            "with coarse patterns or a series that is not a stack of patterns, so detail is not to be trusted",
            "use speckle or sparse spots, or reconstruct sinusoidal data with a classical SIM program",
        )


def drift(context: Context, data: Evidence) -> Findings:
    """The shift between the means of the two halves of the stack, if the parts of the field agree on it."""
    unit, count = context.plan.canvas.unit, len(data.levels)
    step = max(int(unit / 2.5), 1)
    shape = [n // step for n in data.widefield.shape]
    if min(shape) < 24:
        return
    binned = (each[: shape[0] * step, : shape[1] * step] for each in (data.widefield, data.early))
    mean, early = (
        scipy.ndimage.gaussian_filter(
            sum(each[i::step, j::step] for i in range(step) for j in range(step)), 0.4 * unit / step
        )
        for each in binned
    )
    change = (mean - early) * (count / (count - count // 2))  # the second half less the first
    gradients = np.stack(np.gradient(mean.astype(float), step))
    # What else changes between the halves: the brightness, and the stripes that half of a scan lights.
    others = [mean.astype(float)]
    for fy, fx in () if data.lattice is None else data.lattice:
        wave = np.outer(*(np.exp(2j * np.pi * f * step * np.arange(n)) for f, n in zip((fy, fx), shape, strict=True)))
        others += [image * part for image in (mean, *gradients * unit) for part in (wave.real, wave.imag)]
    terms = np.reshape([*gradients, *others], (len(others) + 2, -1))
    fitted = np.linalg.lstsq(terms @ terms.T, terms @ change.ravel(), rcond=1e-9)[0]
    change = change - (fitted[2:] @ terms[2:]).reshape(shape)
    if mean.var() < (change.ravel() - fitted[:2] @ terms[:2]).var():  # there is no specimen to follow, only the light
        return

    def parts(product: np.ndarray) -> np.ndarray:
        rows, columns = (np.linspace(0, n, 6, endpoint=False).astype(int) for n in shape)
        return np.add.reduceat(np.add.reduceat(product, rows, -2), columns, -1).reshape(*product.shape[:-2], -1)

    normal, right = parts(gradients[:, None] * gradients), parts(-gradients * change)
    inverse = np.linalg.pinv(normal.sum(-1), rcond=1e-3)
    shift = inverse @ right.sum(-1)
    error = np.linalg.norm(inverse @ (right - np.einsum("ijp,j->ip", normal, shift)), axis=1)
    travel = 2 * float(np.hypot(*shift))  # from first frame to last, if it is steady
    # The estimate levels off at a few PSF widths. Beyond that, it was the light that changed.
    if 0.3 * unit < travel < 6 * unit and (abs(shift) > 5 * error).any():
        yield DataWarning(
            "drift",
            f"the specimen drifts by about {travel * context.optics.pixel_size_nm:.0f} nm or more during the stack",
            "let the stage settle, record faster, or register the frames first",
        )


def bleaching(context: Context, data: Evidence) -> Findings:
    if data.levels.min() <= 0 or np.ptp(data.levels) == 0:
        return
    time, logs = np.linspace(0, 1, len(data.levels)), np.log(data.levels)
    loss = 1 - math.exp(np.cov(time, logs)[0, 1] / time.var(ddof=1))
    if loss > 0.15 and np.corrcoef(time, logs)[0, 1] < -0.9:
        message = f"the frames fade by {loss:.0%} from first to last"
        yield DataWarning("bleaching", message, "set equalize to bleaching (--equalize bleaching)")


def sampling(context: Context, data: Evidence) -> Findings:
    optics = context.optics
    if optics.detection_cutoff > 0.5:
        yield DataWarning(
            "undersampling",
            f"the camera undersamples: its pixel is {optics.pixel_size_nm:g} nm where these optics need "
            f"{optics.resolution_nm / 2:.0f} nm or less, so fine detail is aliased",
            "use more magnification or less binning",
        )


def bandwidth(context: Context, data: Evidence) -> Findings:
    """Where the frames' spectrum meets the noise, against the stated cutoff."""
    cutoff, side = context.optics.detection_cutoff, min(data.sample.shape[1:])
    if side * cutoff < 8:
        return
    rings = np.rint(data.sample_frequency * side / 2).astype(int).ravel()
    profile = (np.bincount(rings, data.sample_power.ravel()) / np.bincount(rings).clip(1))[: round(side / 3)]
    floor = max(float(np.median(profile[-side // 16 :])), 1e-7 * float(profile.max()))
    # The window spreads each frequency over a ring to either side.
    end = (np.nonzero(profile > 3 * floor)[0].max(initial=0) - 0.5) * 2 / side / cutoff
    remedy = "check the NA, the wavelength and the pixel size, with the magnification and any binning"
    if end > 1.1:
        message = f"the spectrum contradicts the stated NA or pixel size: it reaches {end:.1f} times their cutoff"
        yield DataWarning("optics-mismatch", message, remedy)
    elif end < 0.6 and profile.max() > 1000 * floor:
        message = f"the spectrum contradicts the stated NA or pixel size: it ends at {end:.0%} of their cutoff"
        yield DataWarning("optics-mismatch", message, f"{remedy}, and the focus")


CHECKS: tuple[Callable[[Context, Evidence], Findings], ...] = (
    saturation, offset, uniformity, frame_count, blank_frames, modulation, point_likeness, drift, bleaching,
    sampling, bandwidth,
)  # fmt: skip


def check(context: Context, data: Evidence) -> tuple[DataWarning, ...]:
    return tuple(warning for each in CHECKS for warning in each(context, data))
