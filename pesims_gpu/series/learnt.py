"""What a reconstruction chose and learnt, as the provenance holds it and as the terminal shows it."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np

from ..analysis.psf import fwhm
from ..analysis.waves import described_waves, in_a_line
from ..arrays import on_host
from ..result import Result, Volume

#: The provenance holds images in small: at most this many values a side. `--save` writes them whole.
SIDE = 24
#: In photons, as a mean over a frame.
DIM = 50.0


def _listed(values: np.ndarray, digits: int) -> list[Any]:
    return list((np.round(values.astype(float), digits) + 0.0).tolist())


def _centre(image: np.ndarray) -> np.ndarray:
    return image[tuple(slice(max((n - SIDE + 1) // 2, 0), (n + SIDE + 1) // 2) for n in image.shape)]


def _block_means(image: np.ndarray) -> np.ndarray:
    for axis, length in enumerate(image.shape):
        edges = np.linspace(0, length, min(SIDE, length) + 1).astype(int)
        image = np.add.reduceat(image, edges[:-1], axis) / np.expand_dims(np.diff(edges), 1 - axis)
    return image


def describe(result: Result) -> dict[str, Any]:
    entries: dict[str, Any] = {
        "regularizers": vars(result.settings.regularizers),
        "method": result.settings.method,
        "method_reason": result.method_reason,
    }
    if (fit := result.fit) is not None:
        psfs = {"fitted": fit.psf, "stated": fit.ideal_psf}
        entries["fit"] = {
            "light": fit.light,
            "terms": list(fit.terms),
            "steps": fit.steps,
            "residual": round(fit.residual, 3),
            "residual_map": _listed(_block_means(on_host(fit.residual_map)), 2),
            "shifts_nm": _listed(fit.shifts_nm, 1),
            "drift_nm": _listed(fit.drift_nm, 1),
            "brightness": _listed(fit.brightness, 4),
            "haze": round(fit.haze, 3),
            "contrast": round(fit.contrast, 3),
            "pattern_centre": _listed(_centre(on_host(fit.pattern)), 2),
            "pupil": {name: round(value, 4) for name, value in fit.pupil.items()},
            # These are full widths at half maximum. The key is that of version 1.
            "psf_width_nm": {name: round(fwhm(psf) * result.pixel_size_nm, 1) for name, psf in psfs.items()},
            "psf_centre": {name: _listed(_centre(psf) / fit.ideal_psf.max(), 3) for name, psf in psfs.items()},
        }
        if len(fit.waves):
            entries["fit"]["waves"] = described_waves(result)
    if isinstance(result, Volume):
        entries["volume"] = {
            "z_step_nm": result.z_step_nm,
            "refractive_index": result.refractive_index,
            "spherical_rad": result.spherical_rad,
            "plane_brightness": _listed(result.plane_brightness, 4),
        }
    return entries


def in_words(channel: dict[str, Any]) -> Iterator[tuple[str, str]]:
    """Headings and lines, from a channel's entry in the provenance."""
    if channel.get("method_reason", "as requested") != "as requested":
        yield "Method", f"{channel['method']}, because {channel['method_reason']}"
    measured = channel["measurements"]
    if measured.get("aperture", 1) != 1:
        yield "Calibrated", f"the frames show an effective NA of {measured['effective_na']:.2f}, which was used"
    if measured.get("corrected_drift_nm"):
        yield "Calibrated", f"the specimen drifts by {measured['corrected_drift_nm']:.0f} nm, which was corrected"
    if volume := channel.get("volume"):
        lit = [each for each in volume["plane_brightness"] if each]
        yield (
            "Volume",
            f"spherical aberration {volume['spherical_rad']:.2f} rad rms; the dimmest plane had "
            f"{min(lit) / max(lit):.0%} of the brightest one's light, which was evened out",
        )
    if (fit := channel.get("fit")) and not volume:
        width, travel = fit["psf_width_nm"], np.hypot(*np.ptp(fit["drift_nm"], axis=0))
        what = (
            f"{', '.join(fit['terms']) or 'the specimen alone'} in {fit['steps']} steps"
            if fit["steps"]
            else "the phases, for a linear filter"
        )
        yield (
            "Fitted",
            f"{what}; PSF with an FWHM of {width['fitted']:.0f} nm ({width['stated']:.0f} as stated), "
            f"drift {travel:.0f} nm, "
            f"residual {fit['residual']:.2f} times the noise",
        )
        if fit.get("haze"):
            yield "Haze", f"{fit['haze']:.0%} of the light was taken for out of focus, and is not in the image"
    for wave in (fit or {}).get("waves", ()):
        yield "Wave", in_a_line(wave)
    if (found := channel.get("resolution", {})).get("result_nm"):
        gain = f"{found['gain']:.2f} times finer than widefield" if found["gain"] else "no finer than widefield"
        yield "Resolution", f"{found['result_nm']:.0f} nm by ring correlation, {gain}"
    if fit or volume:  # the fit has none; those of its start would mislead
        return
    chosen = channel["regularizers"].items()
    yield "Regularizers", " ".join(f"--{name} {value}" for name, value in chosen if value is not None)


def health(channel: dict[str, Any]) -> dict[str, Any]:
    """The figures by which a microscope is followed from day to day. What was not measured is None."""
    fit = channel.get("fit", {})
    # A harmonic is always weak, so the strongest wave of each direction speaks for it.
    angles: dict[int, float] = {}
    for wave in fit.get("waves", ()):
        near = next(
            (each for each in angles if abs((each - wave["angle_deg"] + 90) % 180 - 90) < 5), round(wave["angle_deg"])
        )
        angles[near] = max(angles.get(near, 0), wave["modulation"])
    depth = (
        float(np.mean(list(angles.values()))) if angles else (2 * fit["contrast"]) ** 0.5 if "contrast" in fit else None
    )
    return {
        "light": fit.get("light"),
        "modulation": depth and round(depth, 3),
        "psf_fwhm_nm": fit.get("psf_width_nm", {}).get("fitted"),
        "residual": None if "volume" in channel else fit.get("residual"),
        "resolution_nm": channel.get("resolution", {}).get("result_nm"),
    }


def is_dim(channel: dict[str, Any]) -> bool:
    """Whether a channel of the provenance is so dim that a movie would gain much, under a light that allows one."""
    measured, light = channel["measurements"], channel.get("fit", {}).get("light")
    return light != "speckle" and measured["mean_counts"] ** 2 < DIM * measured["noise_counts"] ** 2
