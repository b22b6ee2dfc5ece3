"""The report's pictures of what the joint fit learnt."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
from matplotlib.figure import Figure

from ..arrays import on_host
from ..preprocess.spectra import taper
from ..result import JointFit, Result
from .figures import busiest, grid, show
from .psf import fwhm
from .waves import described_waves, in_a_line

#: The pattern is shown over at most this many PSF widths.
PATTERN_WIDTHS = 30


def _moves(fit: JointFit) -> bool:
    return not np.allclose(fit.shifts_nm, fit.drift_nm)


def _scan(result: Result, fit: JointFit) -> Figure:
    figure, ((light, *scans, drift),) = grid(1, 2 + _moves(fit))
    pattern, optics = on_host(fit.pattern), result.optics
    step = len(result.image) // len(pattern)
    place = busiest(on_host(result.image)[::step, ::step], round(PATTERN_WIDTHS / optics.detection_cutoff))
    show(light, "Pattern", pattern[place], optics.pixel_size_nm)
    for scan in scans:
        scan.plot(*fit.shifts_nm.T[::-1], color="0.8", linewidth=0.6, zorder=0)
        scan.scatter(*fit.shifts_nm.T[::-1], c=np.arange(len(fit.shifts_nm)), s=12)
        scan.set(title="Shifts, from dark to light", xlabel="x (nm)", ylabel="y (nm)")
        scan.set(aspect="equal", adjustable="datalim")
        scan.invert_yaxis()
    drift.plot(fit.drift_nm, label=["y", "x"])
    reach = max(1.1 * abs(fit.drift_nm).max(), 0.1 * optics.resolution_nm)
    drift.set(title="Drift", xlabel="frame", ylabel="nm", ylim=(-reach, reach))
    drift.legend()
    return figure


def spectrum(image: np.ndarray, pixel_size_nm: float, waves: np.ndarray) -> Figure:
    """With the `waves` circled, which are in cycles per micrometre."""
    figure, ((axes,),) = grid(1, 1, 4.6)
    part = image[busiest(image, 512)]
    levels = np.log(abs(np.fft.fftshift(np.fft.fft2(part * taper(part.shape)))) + 1e-20)
    edge, (low, high) = 500 / pixel_size_nm, np.percentile(levels, (20, 99.9))
    axes.imshow(levels, cmap="gray", vmin=low, vmax=high, extent=(-edge, edge, edge, -edge))
    y, x = np.concatenate([waves, -waves]).T
    axes.scatter(x, y, s=90, facecolors="none", edgecolors="tab:orange")
    axes.set(title="Spectrum, in cycles per µm")
    return figure


def _psfs(result: Result, fit: JointFit) -> Figure:
    figure, ((*pictures, profiles),) = grid(1, 3)
    middle = len(fit.psf) // 2
    reach = min(round(2.5 * result.optics.resolution_nm / result.pixel_size_nm), middle)
    near = slice(middle - reach, middle + reach + 1)
    for axes, (name, psf) in zip(pictures, {"fitted": fit.psf, "stated": fit.ideal_psf}.items(), strict=True):
        show(axes, f"As {name}: {fwhm(psf) * result.pixel_size_nm:.0f} nm FWHM", np.sqrt(psf[near, near]))
        profiles.plot(np.arange(-reach, reach + 1) * result.pixel_size_nm, psf[middle, near] / psf.max(), label=name)
    profiles.set(xlabel="x (nm)")
    profiles.legend()
    return figure


def _residual(fit: JointFit) -> Figure:
    figure, ((axes,),) = grid(1, 1, 4.6)
    residual = on_host(fit.residual_map)
    step = max(max(residual.shape) // 700, 1)
    figure.colorbar(
        axes.imshow(residual[::step, ::step], cmap="magma", vmin=0, vmax=max(3, 2 * fit.residual)), shrink=0.8
    )
    axes.set_axis_off()
    return figure


def figures(result: Result) -> Iterator[tuple[str, str, Figure]]:
    """Each with its title and caption."""
    if (fit := result.fit) is None:
        return
    terms = ", ".join(fit.terms) or "none"
    caption = f"The light: {fit.light}. The terms that the data support: {terms}."
    yield "Pattern, shifts and drift" if _moves(fit) else "Pattern and drift", caption, _scan(result, fit)
    if len(fit.waves):
        lines = "; ".join(map(in_a_line, described_waves(result)))
        yield (
            "Waves",
            f"Circled on the result's spectrum, where a bright dot would be a ghost of them: {lines}.",
            spectrum(on_host(result.image), result.pixel_size_nm, fit.waves * (1000 / result.optics.pixel_size_nm)),
        )
    yield "Point-spread function", "The pictures show its square root, to bring out the rings.", _psfs(result, fit)
    caption = f"{fit.residual:.2f} times what chance would leave. Where it is well above 1, the model does not hold."
    yield "Residual", caption, _residual(fit)
