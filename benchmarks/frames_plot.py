"""Draws docs/frames.png: fidelity against the number of speckle frames. Run it as a module, from the top folder."""

import numpy as np
from matplotlib.figure import Figure

from pesims_gpu import reconstruct
from pesims_gpu.simulation import simulate
from tests.support import band_score

COUNTS, METHODS = (16, 25, 50, 100, 200, 400), {"auto": "auto", "refined": "refined", "pe-sims-pr": "default"}


def fidelities(seed):
    scene = simulate(illumination="speckle", frames=max(COUNTS), photons=1000, seed=seed)
    return [
        [
            band_score(reconstruct(scene.frames[:count], scene.optics, offset=100, method=method).image, scene)
            for count in COUNTS
        ]
        for method in METHODS
    ]


if __name__ == "__main__":
    figure = Figure((5.5, 3.6), layout="constrained")
    axes = figure.subplots()
    for label, curve in zip(METHODS.values(), np.mean([fidelities(seed) for seed in range(3)], 0), strict=True):
        print(label, curve.round(3))
        axes.semilogx(COUNTS, curve, "o-", label=label)
    axes.set_xticks(COUNTS, map(str, COUNTS))
    axes.set(xlabel="frames of independent speckle", ylabel="fidelity")
    axes.minorticks_off()
    axes.grid(alpha=0.3)
    axes.legend()
    figure.savefig("docs/frames.png", dpi=110)
