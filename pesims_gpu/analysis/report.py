"""One self-contained HTML page that says whether to trust a reconstruction."""

from __future__ import annotations

import base64
import contextlib
import dataclasses
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import jinja2
import numpy as np
import scipy.fft
from matplotlib.figure import Figure
from matplotlib.patches import Circle, Rectangle

from .. import __version__
from ..errors import BackendError, InputError
from ..pipeline import one_stack
from ..pipeline.executor import Executor
from ..preprocess.spectra import taper
from ..result import Result, Volume
from . import course, figures, fit_figures, methods_text, resolution, trust, volume_figures
from .convergence import watch_fista
from .resolution import Resolution

#: Spectra are taken from a square of at most this many pixels.
ANALYSED_SIDE = 1024
ZOOM_WIDTHS = 16  # in units of wavelength / 2NA


def _embedded(title: str, caption: str, figure: Figure) -> dict[str, str]:
    return {"title": title, "caption": caption, "png": base64.b64encode(figures.png(figure)).decode()}


def _comparison(images: dict[str, np.ndarray], result: Result) -> Figure:
    side = min(
        round(ZOOM_WIDTHS * result.optics.resolution_nm / result.pixel_size_nm), min(images["Widefield"].shape) // 2
    )
    zoom = figures.most_detailed(images["Result"], side, result.optics.resolution_nm / result.pixel_size_nm)
    figure, axes = figures.grid(2, 2, 4.6)
    for (title, image), (whole, close) in zip(images.items(), axes.T, strict=True):
        figures.show(whole, title, image, result.pixel_size_nm)
        whole.add_patch(Rectangle((zoom[1].start, zoom[0].start), side, side, fill=False, color="gold"))
        figures.show(close, f"{title}, zoomed", image[zoom], result.pixel_size_nm)
    return figure


def _spectra(images: dict[str, np.ndarray], result: Result, limits: list[float]) -> Figure:
    figure, axes = figures.grid(1, 2, 4.6)
    nyquist = 500 / result.pixel_size_nm
    for (title, image), each in zip(images.items(), axes[0], strict=True):
        amplitude = abs(scipy.fft.fftshift(scipy.fft.fft2(image * taper(image.shape))))
        level = np.log10(amplitude / (amplitude.max() or 1) + 1e-9)
        each.imshow(level, cmap="magma", vmin=-5.5, vmax=-0.5, extent=(-nyquist, nyquist, nyquist, -nyquist))
        for period, style in zip(limits, ("-", "--"), strict=True):
            each.add_patch(Circle((0, 0), 1000 / period, fill=False, color="cyan", linestyle=style, linewidth=0.9))
        each.set(title=title, xlabel="cycles per µm")
    return figure


def _ring_correlations(measured: Resolution) -> Figure:
    figure = Figure((6, 2.8), layout="constrained")
    axes = figure.subplots()
    for name, rings in vars(measured).items():
        end = np.searchsorted(rings.cycles_per_um, 1000 / (rings.resolution_nm or np.inf)) + 2
        axes.plot(rings.cycles_per_um[:end], rings.correlation[:end], label=name)
    axes.axhline(resolution.THRESHOLD, color="k", linewidth=0.6, linestyle=":")
    axes.set(xlabel="cycles per µm", ylim=(-0.15, 1.05))
    axes.legend()
    return figure


def _pattern_figures(executor: Executor, frames: Any, result: Result) -> list[dict[str, str]]:
    settings = dataclasses.replace(result.settings, keep_patterns=False)
    seen = one_stack.run(executor.backend(settings), watch_fista, frames, result.optics, settings)
    panels = [(f"Frame {index}", pattern) for index, pattern in enumerate(seen.patterns)]
    figure = Figure((6, 2.8), layout="constrained")
    axes = figure.subplots()
    axes.semilogy(np.arange(1, len(seen.residuals) + 1), seen.residuals)
    axes.set(xlabel="FISTA step", ylabel="relative residual")
    return [
        _embedded(
            "Estimated patterns",
            "Less their mean. They can be seen only where the specimen is bright.",
            figures.sheet(panels, len(panels), inches=2.3),
        ),
        _embedded("Convergence", "The misfit of those frames. It should level off, at the noise.", figure),
    ]


def _settings(result: Result) -> dict[str, Any]:
    def shown(value: Any) -> Any:
        if isinstance(value, tuple):
            return ", ".join(map(str, value)) or "none"
        return f"{value:g}" if isinstance(value, float) else value if isinstance(value, str | int) else "given"

    measured = {
        name: result.measurements[name]
        for name in ("effective_na", "corrected_drift_nm")
        if name in result.measurements
    }
    if isinstance(result, Volume):
        measured |= {name: getattr(result, name) for name in ("z_step_nm", "refractive_index", "spherical_rad")}
    entries = measured | (
        vars(result.optics) | vars(result.settings.regularizers) | vars(result.settings) | {"processor": result.device}
    )
    del entries["regularizers"], entries["keep_patterns"], entries["uncertainty"]
    return {
        name.replace("_nm", " (nm)").replace("_", " "): shown(value)
        for name, value in entries.items()
        if value is not None
    }


def _of_a_volume(volume: Volume) -> dict[str, Any]:
    images = volume_figures.shown_part(volume)
    caption = "The brightest of each line of sight, and side views along the two lines. Depth is to scale."
    pictures = [_embedded("Images", caption, volume_figures.views(volume, images))]
    return {"pictures": pictures, "axial_widths": volume_figures.axial_widths(volume, images)}


def section(executor: Executor, frames: Any, result: Result, measured: Resolution | None, title: str) -> dict[str, Any]:
    """The report on one plane, or on one volume."""
    return {
        "title": title,
        "method": f"{result.settings.method}: {result.method_reason}",
        "settings": _settings(result),
        "timings": result.timings,
        **(_of_a_volume(result) if isinstance(result, Volume) else _of_a_plane(executor, frames, result, measured)),
    }


def _of_a_plane(executor: Executor, frames: Any, result: Result, measured: Resolution | None) -> dict[str, Any]:
    download, optics = executor.backend(result.settings).download, result.optics
    images = {"Widefield": download(result.widefield), "Result": download(result.image)}
    square = figures.busiest(images["Result"], ANALYSED_SIDE)
    parts = {name: image[square] for name, image in images.items()}
    limits = [optics.resolution_nm, resolution.finest_period_nm(result)]
    pictures = [
        _embedded("Images", "Each is scaled to its own brightness.", _comparison(images, result)),
        _embedded(
            "Spectra",
            "Solid: the widefield cutoff. Dashed: the most that structured light can reach. Isolated spots are "
            "stripes or a grid. A faint glow beyond the dashed circle comes from keeping the image positive: it "
            "narrows lines, but it was not measured, and does not tell two objects apart.",
            _spectra(parts, result, limits),
        ),
    ]
    if resolution.why_unclaimed(result) is None:
        with contextlib.suppress(InputError, BackendError):  # too little light or memory to solve it again
            caption = (
                "Believe fine detail where the patterns showed, nothing moved, and the noise is small. Empty areas are "
                "red too, since they hold only noise. A large field is judged on its busiest part."
            )
            drawn = trust.figure(trust.measure(executor, frames, result), result.pixel_size_nm)
            pictures.insert(1, _embedded("Where to believe it", caption, drawn))
    if measured is not None:
        caption = (
            "Between two reconstructions that share the photons. The dotted line is the threshold. Each curve ends "
            "where it has fallen below that: further out, the two agree only in what the method assumes."
        )
        pictures.append(_embedded("Ring correlation", caption, _ring_correlations(measured)))
    if result.shading is not None:
        if result.settings.known_patterns is None:
            pictures += _pattern_figures(executor, frames, result)
        shading = figures.sheet([("Pattern variance", download(result.shading))], 1, result.pixel_size_nm, 4.6)
        pictures.append(
            _embedded("Shading map", "Where it is dark, the patterns were not seen and the result is dimmed.", shading)
        )
    pictures += [_embedded(*each) for each in fit_figures.figures(result)]
    return {"resolution": resolution.described(result, measured), "limits": limits, "pictures": pictures}


def page(name: str, metadata: Mapping[str, str], sections: list[dict[str, Any]], record: dict[str, Any]) -> str:
    """`record` is the provenance of the whole run."""
    drawn = course.figure(record)
    caption = (
        "Look closely where a curve jumps or keeps falling. Modulation is how much the patterns change the frames."
    )
    template = Path(__file__).with_name("report.html.jinja").read_text(encoding="utf-8")
    environment = jinja2.Environment(autoescape=True, undefined=jinja2.StrictUndefined)
    return environment.from_string(template).render(
        name=name,
        metadata=metadata,
        sections=sections,
        version=__version__,
        warnings=record["warnings"],
        course=drawn and _embedded("The whole run", caption, drawn),
        methods=methods_text.paragraph(record),
    )
