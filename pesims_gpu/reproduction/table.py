"""The paper's Table 1: eight methods on a noise-free Siemens star."""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy.fft
from matplotlib.figure import Figure

from ..analysis import figures
from ..optics.pupil import pupil_otf
from ..preprocess.transfer import tikhonov
from ..settings import Regularizers
from ..simulation import Simulation, contrast_curve, simulate, star_resolution
from ..simulation.measures import THRESHOLD
from ..simulation.slide import Slide
from .experiment import Findings, Lab, score

#: The paper's enhancement over widefield.
PUBLISHED = {
    "widefield": 1.0, "widefield-deconvolved": 1.23, "confocal": 1.52, "confocal-deconvolved": 2.42,
    "blind-sim": 1.84, "s-sofi": 1.67, "pe-sims": 1.88, "pe-sims-pr": 2.00,
}  # fmt: skip
_SHARPEST = {"beta": 1e-4, "delta": 1e-4, "xi": 1e-8, "epsilon": 0.03}
#: The settings that resolve finest on noise-free data while fidelity stays near 0.9 or above.
TUNED: dict[str, dict[str, Any]] = {
    "widefield": {},
    "widefield-deconvolved": {"beta": 1e-8},
    "blind-sim": {"xi": 3e-4, "iterations": 100},
    "s-sofi": {"xi": 1e-7},
    "pe-sims": _SHARPEST,
    "pe-sims-pr": _SHARPEST,
}
CONFOCAL_REGULARIZER = 1e-12


def _confocal(scene: Simulation) -> dict[str, np.ndarray]:
    """A point scanned behind a point-like pinhole, whose PSF is the square of the widefield one."""
    slide = Slide.around((scene.frames.shape[1], scene.frames.shape[2]), scene.optics, periodic=True)
    psf = scipy.fft.irfft2(pupil_otf(np, np.hypot(*slide.frequencies()) * slide.unit), slide.shape) ** 2
    otf = scipy.fft.rfft2(psf).real / psf.sum()
    image = slide.filtered(scene.truth.astype(float), otf)
    return {
        "confocal": image,
        "confocal-deconvolved": slide.filtered(image, tikhonov(otf, CONFOCAL_REGULARIZER)).clip(0),
    }


def _figure(images: dict[str, np.ndarray], scene: Simulation, enhancement: dict[str, float]) -> Figure:
    figure = Figure((12, 10.5), layout="constrained")
    cells = figure.add_gridspec(3, 4, height_ratios=(1, 1, 1.3))
    curves = figure.add_subplot(cells[2, :])
    for index, (name, image) in enumerate(images.items()):
        figures.show(figure.add_subplot(cells[divmod(index, 4)]), f"{name}: {enhancement[name]:.2f}x", image)
        periods, contrast = contrast_curve(image, scene.truth_pixel_size_nm)
        curves.plot(periods / scene.optics.resolution_nm, contrast, label=name)
    curves.axhline(THRESHOLD, color="k", linewidth=0.6, linestyle=":")
    curves.set(xlim=(0.35, 1.6), ylim=(-0.05, 1.7), xlabel="period, in wavelength / 2NA", ylabel="contrast")
    curves.legend(ncols=2, loc="upper left", fontsize=8)
    return figure


def table1(lab: Lab) -> Findings:
    scene = simulate(specimen="star", illumination="dmd", frames=400, shape=lab.shape, photons=None, periodic=True)

    def run(method: str, iterations: int = 50, **regularizers: float) -> np.ndarray:
        return lab.reconstruct(
            scene, method=method, borders="periodic", iterations=iterations, regularizers=Regularizers(**regularizers)
        ).image

    def measured(images: dict[str, np.ndarray]) -> dict[str, dict[str, float]]:
        limit = {name: star_resolution(image, scene.truth_pixel_size_nm) for name, image in (made | images).items()}
        return {
            "resolution": {name: round(limit[name] / scene.optics.resolution_nm, 4) for name in images},
            "enhancement": {name: round(limit["widefield"] / limit[name], 4) for name in images},
            "fidelity": {name: score(image, scene) for name, image in images.items()},
        }

    made = {method: run(method, **settings) for method, settings in TUNED.items()} | _confocal(scene)
    images = {name: made[name] for name in PUBLISHED}
    results: dict[str, Any] = measured(images)
    results["settings"] = TUNED | {"confocal-deconvolved": {"regularizer": CONFOCAL_REGULARIZER}}
    results["defaults"] = measured({method: run(method) for method in (*list(TUNED)[1:], "refined")})
    results["published_enhancement"] = PUBLISHED
    curves = {name: contrast_curve(image, scene.truth_pixel_size_nm) for name, image in images.items()}
    results["contrast_curves"] = {
        "period": (curves["widefield"][0][::10] / scene.optics.resolution_nm).round(4).tolist(),
        **{name: contrast[::10].round(4).tolist() for name, (_, contrast) in curves.items()},
    }
    return Findings(results, images | {"truth": scene.truth}, _figure(images, scene, results["enhancement"]))
