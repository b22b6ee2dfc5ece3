"""The paper's beads: its experiment, simulated, and the effect of pixel reassignment (Appendix B)."""

from __future__ import annotations

import dataclasses
from typing import Any

import numpy as np
import scipy.ndimage
import scipy.signal
from matplotlib.figure import Figure

from ..analysis import figures
from ..backends.portable import NumpyBackend
from ..planning.grids import Grids, Reassignment
from ..preprocess.transfer import covariance_psf, illumination_otf
from ..simulation import PAPER_OPTICS, Simulation, simulate
from ..simulation.slide import Slide
from ..simulation.specimens import spheres
from .experiment import Findings, Lab, score

OPTICS = dataclasses.replace(PAPER_OPTICS, excitation_nm=580)
DIAMETER_NM, SEPARATION_NM = 210, 328
SPACING_PX = 37
ALONG_NM = np.arange(-600, 600.1, 2.0)


def _scene(lab: Lab, **acquisition: Any) -> tuple[Simulation, np.ndarray, np.ndarray]:
    """Single beads and pairs along x, alternating on a grid. Also returns where each kind is."""
    sites = np.array(np.meshgrid(*(np.arange(26, n - 20, SPACING_PX) for n in lab.shape))).reshape(2, -1).T
    singles, pairs, half = sites[::2], sites[1::2], np.array([0, SEPARATION_NM / 2 / OPTICS.pixel_size_nm])
    centres = np.concatenate([singles, pairs - half, pairs + half])
    picture = spheres(Slide.around(lab.shape, OPTICS, periodic=True), centres, np.ones(len(centres)), DIAMETER_NM)
    return simulate(OPTICS, specimen=picture, shape=lab.shape, **acquisition), singles, pairs


def _profile(image: np.ndarray, sites: np.ndarray) -> np.ndarray:
    """The mean cut along x through some sites, with a maximum of 1."""
    y, x = np.broadcast_arrays(sites[:, :1], sites[:, 1:] + ALONG_NM / OPTICS.pixel_size_nm)
    cut = scipy.ndimage.map_coordinates(image.astype(float), [y, x], order=3).mean(0)
    return np.asarray(cut / cut.max())


def _width(profile: np.ndarray) -> float:
    return float(np.count_nonzero(profile >= 0.5) * (ALONG_NM[1] - ALONG_NM[0]))


def beads(lab: Lab) -> Findings:
    scene, singles, pairs = _scene(lab, illumination="dmd", frames=100 if lab.quick else 400, fill=0.3, photons=5000)
    methods = ("widefield", "widefield-deconvolved", "pe-sims", "pe-sims-pr", "refined")
    images = {method: lab.reconstruct(scene, method=method).image for method in methods} | {"truth": scene.truth}
    cuts = {name: _profile(image, pairs) for name, image in images.items()}
    results = {
        "dip": {name: round(1 - float(cut[len(cut) // 2]), 3) for name, cut in cuts.items()},
        "fwhm_nm": {name: _width(_profile(image, singles)) for name, image in images.items()},
        "fidelity": {name: score(image, scene) for name, image in images.items()},
    }
    figure = Figure((13, 6), layout="constrained")
    cells = figure.add_gridspec(2, len(images))
    curves = figure.add_subplot(cells[1, :], xlabel=f"nm across a pair {SEPARATION_NM} nm apart")
    for index, (name, image) in enumerate(images.items()):
        figures.show(figure.add_subplot(cells[0, index]), name, image[8:82, 8:82])
        curves.plot(ALONG_NM, cuts[name], label=name)
    curves.legend()
    return Findings(results, images, figure)


def reassignment(lab: Lab) -> Findings:
    host, grids = NumpyBackend(real=np.float64), Grids.of((200, 200), OPTICS)
    spectrum = illumination_otf(host, OPTICS, grids.work, grids.camera, half=False) ** 2
    levels = (30, 3000) if lab.quick else (10, 30, 100, 300, 1000, 3000)
    scenes = {photons: _scene(lab, photons=photons) for photons in levels}
    results: dict[str, Any] = {key: {} for key in ("psf_fwhm_nm", "otf_at_1.5_cutoffs", "bead_fwhm_nm", "fidelity")}
    images: dict[str, np.ndarray] = {}
    figure, axes = figures.grid(1, 4, 3.6)
    for method, shifts in (("pe-sims", Reassignment.none()), ("pe-sims-pr", Reassignment.of(grids, OPTICS))):
        psf = covariance_psf(host, OPTICS, grids, shifts, spectrum)
        otf = host.rfft2(psf).real[0] / psf.mean()
        frequency = np.arange(psf.shape[1] // 2 + 1) / 200 / OPTICS.detection_cutoff
        line = scipy.signal.resample(psf[0], 20_000)
        profile = np.interp(abs(ALONG_NM), np.arange(20_000) * OPTICS.pixel_size_nm / 100, line / line[0])
        results["psf_fwhm_nm"][method] = _width(profile)
        results["otf_at_1.5_cutoffs"][method] = float(f"{np.interp(1.5, frequency, otf):.3g}")
        made = {photons: lab.reconstruct(scene, method=method).image for photons, (scene, _, _) in scenes.items()}
        results["bead_fwhm_nm"][method] = [_width(_profile(made[each], scenes[each][1])) for each in levels]
        results["fidelity"][method] = [score(made[each], scenes[each][0]) for each in levels]
        images |= {f"{method}-{photons}-photons": image for photons, image in made.items()}
        axes[0, 0].plot(ALONG_NM, profile, label=method)
        axes[0, 1].semilogy(frequency, otf.clip(1e-6))
        axes[0, 2].semilogx(levels, results["bead_fwhm_nm"][method], "o-")
        axes[0, 3].semilogx(levels, results["fidelity"][method], "o-")
    axes[0, 0].legend()
    labels = (
        ("PSF", "nm"),
        ("OTF", "frequency / widefield cutoff"),
        ("bead FWHM, nm", "photons"),
        ("fidelity", "photons"),
    )
    for each, (title, label) in zip(axes[0], labels, strict=True):
        each.set(title=title, xlabel=label)
    return Findings(results | {"photons": levels}, images, figure)
