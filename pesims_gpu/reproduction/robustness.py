"""How the image depends on the patterns (the paper's Appendix A), on their distortion, and on the regularizers."""

from __future__ import annotations

import dataclasses
from typing import Any

from matplotlib.figure import Figure

from ..analysis import figures
from ..simulation import simulate, star_resolution
from .experiment import Findings, Lab, score


def patterns(lab: Lab) -> Findings:
    results: dict[str, dict[str, float]] = {"fidelity": {}, "enhancement": {}, "shading_variation": {}}
    images, maps = {}, {}
    for light, frames in (("dmd", 400), ("dmd", 100), ("dmd", 36), ("spots", 36)):
        name = f"{'random' if light == 'dmd' else 'multi-spot'}-{frames}"
        scene = simulate(specimen="star", illumination=light, frames=frames, shape=lab.shape, photons=None)
        result, variance = lab.reconstruct(scene), scene.patterns.var(0)
        images[name], maps[f"{name}-shading"] = result.image, result.shading
        widefield, sharp = (star_resolution(each, result.pixel_size_nm) for each in (result.widefield, result.image))
        results["fidelity"][name] = score(result.image, scene)
        results["enhancement"][name] = round(widefield / sharp, 3)
        results["shading_variation"][name] = round(float(variance.std() / variance.mean()), 4)
    everything: dict[str, Any] = images | maps
    return Findings(results, everything, figures.sheet(list(everything.items()), 4, result.pixel_size_nm))


def robustness(lab: Lab) -> Findings:
    shifts = (0, 400) if lab.quick else (0, 50, 100, 200, 300, 400)
    scenes = {shift: simulate(shape=lab.shape, photons=2000, distortion_nm=shift) for shift in shifts}
    images, by_distortion = {}, {"blind": [], "assumed-known": []}  # type: ignore[var-annotated]
    for shift, scene in scenes.items():
        for kind, known in (("blind", None), ("assumed-known", scenes[0].patterns)):
            images[f"{kind}-{shift}nm"] = lab.reconstruct(scene, known_patterns=known).image
            by_distortion[kind].append(score(images[f"{kind}-{shift}nm"], scene))

    automatic = lab.reconstruct(scenes[0]).settings.regularizers
    factors = (0.1, 1, 10) if lab.quick else (0.01, 0.1, 1, 10, 100)
    by_factor = {
        name: [
            score(
                lab.reconstruct(scenes[0], regularizers=dataclasses.replace(automatic, **{name: value * factor})).image,
                scenes[0],
            )
            for factor in factors
        ]
        for name, value in vars(automatic).items()
    }

    figure = Figure((12, 7.5), layout="constrained")
    cells = figure.add_gridspec(2, 4)
    left, right = figure.add_subplot(cells[0, :2]), figure.add_subplot(cells[0, 2:])
    for axes, along, curves in ((left, shifts, by_distortion), (right, factors, by_factor)):
        for name, values in curves.items():
            axes.plot(along, values, "o-", label=name)
        axes.legend()
    left.set(xlabel="distortion of the patterns, nm rms", ylabel="fidelity")
    right.set(xlabel="factor on the automatic value", xscale="log")
    for index, name in enumerate(f"{kind}-{shift}nm" for shift in (0, shifts[-1]) for kind in by_distortion):
        figures.show(figure.add_subplot(cells[1, index]), name, images[name])
    results = {
        "distortion": {"rms_nm": shifts, "fidelity": by_distortion},
        "regularizers": {"automatic": vars(automatic), "factors": factors, "fidelity": by_factor},
    }
    return Findings(results, images | {"truth": scenes[0].truth}, figure)
