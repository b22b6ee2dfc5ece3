"""Draws docs/photons.png: fidelity against the light. Run it as a module, from the top folder.

With a git revision as its argument, it also draws that release's `auto`, and says how much more light that needed.
"""

import pickle
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from pesims_gpu import reconstruct
from pesims_gpu.simulation import simulate
from tests.support import band_score

PHOTONS, SEEDS = (10, 20, 40, 100, 300, 1000, 3000), range(3)
#: Python looks for the package in its working folder first.
EARLIER = """
import pickle, sys, pesims_gpu
stacks = pickle.load(open(sys.argv[1], "rb"))
images = [pesims_gpu.reconstruct(f, pesims_gpu.Optics(*o), offset=100, method="auto").image for f, o in stacks]
pickle.dump(images, open(sys.argv[1], "wb"))
"""


def of_a_release(revision, scenes):
    with tempfile.TemporaryDirectory() as folder:
        subprocess.run(
            ["tar", "x", "-C", folder], input=subprocess.check_output(["git", "archive", revision]), check=True
        )
        stacks = [
            (each.frames, (each.optics.na, each.optics.wavelength_nm, each.optics.pixel_size_nm)) for each in scenes
        ]
        (path := Path(folder, "stacks")).write_bytes(pickle.dumps(stacks))
        subprocess.run([sys.executable, "-c", EARLIER, path], cwd=folder, check=True)
        return pickle.loads(path.read_bytes())


if __name__ == "__main__":
    scenes = [
        simulate(illumination="fringes", frames=9, shape=(256, 256), photons=each, seed=seed)
        for each in PHOTONS
        for seed in SEEDS
    ]
    methods = {"auto": "auto", "linear": "linear", "deconvolved widefield": "widefield-deconvolved"}
    images = {
        label: [reconstruct(each.frames, each.optics, offset=100, method=method).image for each in scenes]
        for label, method in methods.items()
    }
    images |= {f"auto of {revision}": of_a_release(revision, scenes) for revision in sys.argv[1:]}
    curves = {
        label: np.reshape(list(map(band_score, own, scenes)), (len(PHOTONS), -1)).mean(1)
        for label, own in images.items()
    }
    figure = Figure((5.5, 3.6), layout="constrained")
    axes = figure.subplots()
    for label, curve in curves.items():
        matched = np.exp(np.interp(curve, curves["auto"], np.log(PHOTONS), np.nan))
        print(label, curve.round(3), "needs this many times the light of auto:", (PHOTONS / matched).round(1))
        axes.semilogx(
            PHOTONS,
            curve,
            "o-" if label in methods else "o:",
            label=label if label in methods else "auto, the release before",
        )
    axes.set_xticks(PHOTONS, map(str, PHOTONS))
    axes.set(xlabel="photons in the brightest pixel of a frame", ylabel="fidelity")
    axes.minorticks_off()
    axes.grid(alpha=0.3)
    axes.legend()
    figure.savefig("docs/photons.png", dpi=110)
