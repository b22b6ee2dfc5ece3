"""A paragraph for the methods of a paper, from a result's provenance."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

PAPER = "Yeh, Tian and Waller, Biomedical Optics Express 8, 695, 2017"
LIGHTS = {
    "scan": "one pattern, moved from frame to frame",
    "waves": "fringes or a lattice",
    "speckle": "a new random pattern in each frame",
    "known": "the patterns that were given",
    "even": "even, with no pattern",
}
_METHODS = {
    "joint": "a penalised maximum-likelihood fit with positivity and a roughness prior, which is nonlinear",
    "linear": "a generalised Wiener filter, which is linear",
    "refined": "pattern estimation (PE-SIMS), followed by a positive fit to the covariance image",
    "pe-sims-pr": "pattern estimation with pixel reassignment (PE-SIMS-PR), which distorts relative brightness",
    "pe-sims": "pattern estimation (PE-SIMS), which distorts relative brightness",
    "widefield": "averaging the frames, with no super-resolution",
    "widefield-deconvolved": "deconvolving the mean of the frames, with no super-resolution",
}


def _of_a_channel(channel: dict[str, Any], method: str) -> Iterator[str]:
    optics, method, fit = channel["optics"], channel.get("method", method), channel.get("fit", {})
    yield (
        f"was recorded at NA {optics['na']:g}, with emission at {optics['wavelength_nm']:g} nm and pixels of "
        f"{optics['pixel_size_nm']:.4g} nm."
    )
    if volume := channel.get("volume"):
        yield (
            f"Planes {volume['z_step_nm']:g} nm apart were solved together as one positive volume, at a refractive "
            f"index of {volume['refractive_index']:g}."
        )
    else:
        yield f"It was reconstructed by {_METHODS.get(method, f'the method {method}')}."
    if fit:
        source = "taken from a calibration" if "given_calibration" in channel else "estimated from the frames"
        yield f"The illumination ({LIGHTS[fit['light']]}) was {source}."
    elif chosen := [f"{name} = {value:.3g}" for name, value in channel["regularizers"].items() if value is not None]:
        yield f"The regularizers were {', '.join(chosen)}."
    if waves := fit.get("waves"):
        periods, depths = (sorted(each[name] for each in waves) for name in ("period_nm", "modulation"))
        yield f"Its finest period was {periods[0]:.0f} nm, and its modulation {depths[0]:.2f} to {depths[-1]:.2f}."
    if (found := channel.get("resolution", {})).get("gain"):
        yield (
            f"Fourier ring correlation between two halves of the photons (threshold 1/7) gave {found['result_nm']:.0f} "
            f"nm, against {found['widefield_nm']:.0f} nm for widefield."
        )


def paragraph(record: dict[str, Any]) -> str:
    channels, options = record["channels"], record["options"]
    version = record["software"]["pesims-gpu"]
    sentences = [f"Images were reconstructed with pesims-gpu {version}, which builds on PE-SIMS ({PAPER})."]
    for index, channel in enumerate(channels):
        sentences += [f"Channel {index}" if len(channels) > 1 else "The specimen"]
        sentences += _of_a_channel(channel, record["settings"]["method"])
    codes = sorted({each["code"] for each in record["warnings"]})
    if options.get("movie") and "not-a-movie" not in codes:
        sentences += ["Neighbouring time points were combined after motion compensation, so they are not independent."]
    if options.get("even_bleaching"):
        sentences += ["Steady bleaching was divided out."]
    if any(each.get("given_calibration", {}).get("alignment") for each in channels):
        sentences += ["The channels were aligned by a transform that was measured on a reference slide."]
    if codes:
        sentences += [f"The software's checks gave these warnings: {', '.join(codes)}."]
    return " ".join(sentences)
