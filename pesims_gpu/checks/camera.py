"""Faults of the camera or the export that cannot be undone: bent counts, and a rolling shutter's bands."""

from __future__ import annotations

import numpy as np
import scipy.fft

from ..arrays import largest_magnitude
from ..dataflow.context import Context
from ..preprocess.spectra import taper
from ..result import DataWarning
from .evidence import Evidence, Findings

#: Light's own noise makes up most of a linear camera's. With less than this share, the counts get a closer look.
SHOT_SHARE = 0.4
#: The counts are not linear if their harmonics stand out by `BENT` standard errors, and would need an exponent below
#: `STRAIGHT`.
BENT, STRAIGHT = 8.0, 0.85
#: Bands lie at least `BAND_PERIOD` PSF widths apart. They count if they are `BAND_DEPTH` of the light, rms, and
#: `BAND_EXCESS` times both their standard error and the power of any other stripes.
BAND_PERIOD, BAND_DEPTH, BAND_EXCESS = 7.0, 0.085, 4.0
#: The field is cut across them into this many strips.
STRIPS = 6


def nonlinearity(context: Context, data: Evidence) -> Findings:
    """Light has no detail beyond the cutoff, but a power of it has: x^p is about x + (p - 1) x log x."""
    cutoff, level = context.optics.detection_cutoff, float(data.sample.mean())
    if data.gain * level > SHOT_SHARE * data.noise_level or cutoff > 0.55 or level <= 0 or context.damage.clipped:
        return
    frames, shape = data.sample / largest_magnitude(data.sample), data.sample.shape[1:]
    frequency = np.hypot(*np.ix_(*(np.arange(n) / (2 * n) for n in shape)))
    spectra = scipy.fft.dctn(frames, axes=(1, 2))
    # The harmonics are predicted from within the band, whose noise is independent of that beyond.
    light = scipy.fft.idctn(spectra * (frequency < cutoff), axes=(1, 2)).clip(0) + 0.03 * frames.mean()
    beyond = (frequency > cutoff) & (frequency < 1.5 * cutoff)
    bend = scipy.fft.dctn(light * np.log(light), axes=(1, 2)) * beyond
    seen, bend = (scipy.fft.idctn(each, axes=(1, 2)) * taper(shape) ** 0.5 for each in (spectra * beyond, bend))
    slope = float((seen * bend).sum() / ((bend * bend).sum() + 1e-30))
    error = float(
        np.sqrt((((seen - slope * bend) * bend) ** 2).sum() / max(beyond.mean(), 1e-3)) / ((bend * bend).sum() + 1e-30)
    )
    if slope < min(-BENT * error, STRAIGHT - 1):
        yield DataWarning(
            "nonlinear",
            "the counts are not proportional to the light, as after a gamma, so the image has false detail",
            "use the camera's raw frames, without gamma, a display curve or compression",
        )


def _common_power(weighed: np.ndarray) -> np.ndarray:
    """For each frame and frequency down the rows: the power of the rows' changes that all strips share."""
    strips = np.eye(STRIPS, dtype=np.float32)[np.arange(weighed.shape[2]) * STRIPS // weighed.shape[2]]
    sums = weighed @ strips
    light = sums.mean(0)
    sums -= light * (sums.sum((1, 2), keepdims=True) / light.sum())
    window = taper(light.shape[:1])[:, None] ** 0.75  # or fine stripes would leak
    spectra = scipy.fft.dct(sums * (window / (light * window).sum()), axis=1)[:, 1:]
    apart = abs(np.arange(STRIPS)[:, None] - np.arange(STRIPS)) > 1  # neighbours share objects and grains of light
    power = ((spectra @ apart.astype(np.float32)) * spectra).sum(2) * (STRIPS**2 / apart.sum() / 2)
    return np.asarray(power[:, :-2] + power[:, 1:-1] + power[:, 2:])


def bands(context: Context, data: Evidence) -> Findings:
    """Patterns may be stripes too, but finer ones, or also along the other axis."""
    mean = data.subsamples.mean(0).clip(0)
    height, width = (int(2 * axis.field / context.plan.canvas.unit / BAND_PERIOD) for axis in context.plan.canvas.axes)
    if min(coarse := min(height, len(mean) // 2), width) < 5 or mean.mean() <= 0:
        return
    weighed = data.subsamples * (mean / (mean + 0.3 * mean.mean()) / (mean + 0.3 * mean.mean()))
    rows = _common_power(weighed)
    best = int(rows[:, :coarse].mean(0).argmax())
    power = rows[:, best]
    if power.mean() < max(BAND_DEPTH**2, BAND_EXCESS * power.std() / len(power) ** 0.5):
        return
    columns = _common_power(weighed.swapaxes(1, 2)).mean(0)
    if power.mean() > BAND_EXCESS / 2 * columns[: min(width, mean.shape[1] // 2)].max():
        yield DataWarning(
            "bad-frames",
            "the frames have horizontal bands, elsewhere in each, which were not corrected and may print stripes",
            "light the specimen only while all rows are exposed, or use a steady lamp or a global shutter",
        )
