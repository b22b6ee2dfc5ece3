"""Checks on the data. Each looks for one way in which a stack breaks the method's assumptions."""

from __future__ import annotations

import math

import numpy as np
import scipy.fft
import scipy.ndimage

from ..dataflow.context import Context
from ..pesims.scan_grid import harmonics
from ..preprocess.aperture import measure_aperture
from ..preprocess.defects import BLOCK
from ..preprocess.drift import under_a_scan
from ..preprocess.noise import darkest_level, wide_power
from ..preprocess.saturation import warning as saturation_warning
from ..preprocess.screening.pixels import REMEDY
from ..preprocess.spectra import Rings, taper
from ..result import DataWarning
from .evidence import Evidence, Findings

ADVISED_FRAMES = 16
#: An aperture this far below the stated one is more likely a slip than a poor objective.
LEAST_APERTURE = 0.63
#: Halfway to its end, a spectrum must be this many times the noise for that end to be the optics' own.
STEEP = 100
#: In PSF widths. A drift of 0.2 matters, and its estimate is good to about a third.
NOTABLE_DRIFT = 0.125


def saturation(context: Context, data: Evidence) -> Findings:
    if data.saturated:
        y, x = (f"{each.min() * BLOCK}:{(each.max() + 1) * BLOCK}" for each in np.nonzero(data.peaks >= data.peak))
        yield DataWarning("bad-pixels", f"some pixels within {y},{x} are saturated", REMEDY)
        yield saturation_warning(data.saturated, data.peak)


def offset(context: Context, data: Evidence) -> Findings:
    darkest = darkest_level(data.sample)
    remedy = "give the camera's dark level as the offset, as a number or a dark image"
    if data.negative_share > 0.02:
        yield DataWarning(
            "offset", f"the offset looks too high: {data.negative_share:.0%} of the field lies below it", remedy
        )
    elif shortfall := data.missing_offset:
        yield DataWarning(
            "offset", f"the offset looks too low: the noise puts it about {shortfall:.0f} counts higher", remedy
        )
    elif context.settings.offset is None and darkest > 0.01 * float(data.sample.max()):
        message = f"the offset looks missing: none was given, and even dark pixels read {darkest:.0f} counts"
        yield DataWarning("offset", message, f"{remedy} (0 if it is already subtracted)")


def _hann_power(image: np.ndarray) -> np.ndarray:
    """Squared amplitudes of the sinusoids in an image, relative to its mean."""
    window = taper(image.shape)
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


def modulation(context: Context, data: Evidence) -> Findings:
    cutoff = context.optics.detection_cutoff
    inside = (data.sample_frequency > 0.1 * cutoff) & (data.sample_frequency < 0.7 * cutoff)
    if not inside.any():
        return
    power = float(data.sample_power[inside].mean())
    depth = math.sqrt(max(power - data.noise_level, 0) * inside.mean()) / max(float(data.sample.mean()), 1e-30)
    context.measurements["frame_contrast"] = round(depth, 4)
    if depth < 0.03 or power < 1.5 * data.noise_level:
        yield DataWarning(
            "low-modulation",
            f"too little modulation: the patterns change the frames by {depth:.1%}, with "
            f"{max(power / (data.noise_level + 1e-30) - 1, 0):.2g} times the power of the noise",
            "focus the patterns on the sample, make them sparser, or collect more light",
        )


def drift(context: Context, data: Evidence) -> Findings:
    optics, scan = context.optics, data.lattice is not None
    if data.lattice is not None and data.followable:
        travel = under_a_scan(context.backend.host, data.runs, len(data.levels), data.lattice, optics)
    else:
        travel = found.travel if (found := data.drift()) else 0
    if travel * optics.detection_cutoff > NOTABLE_DRIFT:
        cure = "" if context.settings.calibrate else "leave out --no-calibrate, or "
        if not context.settings.is_automatic and (context.settings.calibrate or scan):
            cure = "use --method auto, which corrects it, or "
        yield DataWarning(
            "drift",
            f"the specimen drifts by about {travel * optics.pixel_size_nm:.0f} nm during the stack",
            f"{cure}let the stage settle",
        )


def bleaching(context: Context, data: Evidence) -> Findings:
    if data.levels.min() <= 0 or np.ptp(data.levels) == 0:
        return
    time, logs = np.linspace(0, 1, len(data.levels)), np.log(data.levels)
    time -= 0.5
    loss = 1 - math.exp(time @ logs / (time @ time))
    if loss > 0.15 and np.corrcoef(time, logs)[0, 1] < -0.9:
        message = f"the frames fade by {loss:.0%} from first to last"
        yield DataWarning("bleaching", message, "set equalize to bleaching (--equalize bleaching)")


def sampling(context: Context, data: Evidence) -> Findings:
    optics = context.stated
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
    profile = Rings(data.sample_frequency * side / 2 + 0.5).means(data.sample_power)[: round(side / 3)]
    floor = max(float(np.median(profile[-side // 16 :])), 1e-7 * float(profile.max()))
    # The window spreads each frequency over a ring to either side.
    end = (np.nonzero(profile > 3 * floor)[0].max(initial=0) - 0.5) * 2 / side / cutoff
    halfway = profile[max(round(end * cutoff * side / 4), 1)]
    remedy = "check the NA, the wavelength and the pixel size, with the magnification and any binning"
    if context.measurements.get("aperture", 1) < LEAST_APERTURE:
        message = (
            f"the spectrum contradicts the stated NA or pixel size: it shows an NA of only {context.optics.na:.2f}"
        )
        yield DataWarning("optics-mismatch", message, f"{remedy}, and the focus")
    # Counts that were cut off have harmonics.
    elif end > 1.1 / context.measurements.get("aperture", 1) and not (context.damage.clipped or data.saturated):
        message = f"the spectrum contradicts the stated NA or pixel size: it reaches {end:.1f} times their cutoff"
        yield DataWarning("optics-mismatch", message, remedy)
    elif excess := data.excess_band(
        context.under(max(context.optics, context.stated, key=lambda each: each.detection_cutoff))
    ):
        message = (
            f"the spectrum contradicts the stated NA or pixel size: it reaches about {excess:.1f} times their cutoff"
        )
        yield DataWarning("optics-mismatch", message, remedy)
    # A lattice on a featureless specimen has only its lines, and the last of them may lie anywhere.
    elif end < 0.6 and halfway > STEEP * floor and (data.followable or data.lattice is None):
        # Real optics sag, and sink into the noise early. Their spectrum's shape still shows a fair aperture.
        power = wide_power(context.on_host, data.wide_changes)
        if end < 0.4 or measure_aperture(power, data.wide_changes.shape, context.optics)[0] < LEAST_APERTURE:
            message = f"the spectrum contradicts the stated NA or pixel size: it ends at {end:.0%} of their cutoff"
            yield DataWarning("optics-mismatch", message, f"{remedy}, and the focus")
