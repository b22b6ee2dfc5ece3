"""The simulated stacks on which the joint fit's constants are chosen, scored against a stored baseline.

    python -m benchmarks.scored_set                        all 83 stacks
    python -m benchmarks.scored_set scan --set FLOOR=0     an ablation: the scans, without one heuristic
    python -m benchmarks.scored_set --record               make the present scores the baseline

A score is the correlation of `auto`'s image with the specimen, both limited to twice the widefield cutoff. The run
fails if a stack loses more than `TOLERANCE`.
"""

from __future__ import annotations

import argparse
import ast
import itertools
import json
import sys
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import scipy.fft

import pesims_gpu
from pesims_gpu.joint import tuning
from pesims_gpu.simulation import Flaws, fidelity, simulate

BASELINE = Path(__file__).with_suffix(".json")
TOLERANCE = 0.002

#: For each family of light: how many stacks it has, and the patterns and counts of frames that they take in turn.
FAMILIES = {
    "speckle": (24, [("speckle", 100), ("speckle", 60), ("speckle", 144)]),
    "scan": (27, [("spots", 36), ("dmd", 64), ("diffuser", 64), ("spots", 64)]),
    "waves": (32, [("fringes", 9), ("three-beam", 15), ("hexagonal", 7), ("square", 13), ("fringes", 15)]),
}
# These lists have lengths with few common factors, so that taking each in turn mixes them well.
OPTICS = [
    pesims_gpu.Optics(na=1.2, wavelength_nm=520, pixel_size_nm=65),
    pesims_gpu.Optics(na=1.49, wavelength_nm=680, pixel_size_nm=80),
]
SPECIMENS = ["filaments", "beads", "filaments", "star", "filaments", "beads", "filaments"]
PHOTONS = [2000, 300, 1000, 60, 20_000, 500, 3000, 150, 1000, 30, 5000]
FLAWS = {
    "ideal": Flaws(),
    "drift": Flaws(drift_nm=(60, -90)),
    "haze": Flaws(haze=1.5),
    "aperture": Flaws(aperture=0.85),
    "flicker": Flaws(flicker=0.08),
    "aberration": Flaws(aberration_rad=(0.3, 0.25, 0.2, 0.2)),
    "uneven": Flaws(unevenness=8),
    "drift and haze": Flaws(drift_nm=(-50, 40), haze=0.7),
    "aperture and flicker": Flaws(aperture=0.9, flicker=0.04),
    "defocus and haze": Flaws(aberration_rad=(0.4, 0, 0, 0), haze=1),
    "fast drift": Flaws(drift_nm=(150, 100)),
    "astigmatism": Flaws(aberration_rad=(0, 0.45, 0, 0)),
    "all": Flaws(aperture=0.92, aberration_rad=(0.2, 0.2, 0, 0.1), drift_nm=(40, 50), haze=0.5, flicker=0.03),
}


def recipes(family: str) -> Iterator[tuple[str, dict[str, Any]]]:
    """Each stack's name, and the arguments that simulate it."""
    count, lights = FAMILIES[family]
    turns = zip(range(count), *map(itertools.cycle, (lights, SPECIMENS, PHOTONS, FLAWS)), strict=False)
    for seed, (light, frames), specimen, photons, flaw in turns:
        yield (
            f"{family} {seed}: {specimen}, {frames} x {light}, {photons} photons, {flaw}",
            {"optics": OPTICS[seed // 3 % 2], "specimen": specimen, "illumination": light, "frames": frames}
            | {"shape": (112, 112), "photons": photons, "flaws": FLAWS[flaw], "seed": seed},
        )


def score(recipe: dict[str, Any]) -> tuple[float, float]:
    """The fidelity, and the seconds that the reconstruction took."""
    scene = simulate(**recipe)
    start = time.perf_counter()
    image = pesims_gpu.reconstruct(scene.frames, scene.optics, offset=scene.offset, method="auto").image
    seconds = time.perf_counter() - start
    pixel, resolution = scene.truth_pixel_size_nm, scene.optics.resolution_nm
    y, x = (np.arange(n) / (2 * n * pixel) for n in image.shape)
    limited = scipy.fft.idctn(scipy.fft.dctn(image) * (np.hypot(y[:, None], x) < 2 / resolution))
    return round(fidelity(limited, scene.truth, pixel, resolution), 4), seconds


def override(assignment: str) -> None:
    """Give a constant of `tuning` another value, from NAME=VALUE."""
    name, _, value = assignment.partition("=")
    if not hasattr(tuning, name):
        sys.exit(f"pesims_gpu/joint/tuning.py has no constant {name}; give NAME=VALUE with one that it has")
    setattr(tuning, name, ast.literal_eval(value))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("families", nargs="*", metavar="FAMILY", help=f"any of {', '.join(FAMILIES)}")
    parser.add_argument("--set", action="append", default=[], metavar="NAME=VALUE", help="change a constant")
    parser.add_argument("--record", action="store_true", help="store the scores as the baseline")
    arguments = parser.parse_args()
    if unknown := set(arguments.families) - set(FAMILIES):
        parser.error(f"there is no family {unknown.pop()}; choose from {', '.join(FAMILIES)}")
    for assignment in arguments.set:
        override(assignment)

    baseline = json.loads(BASELINE.read_text()) if BASELINE.exists() else {}
    worst = 0.0
    for family in arguments.families or FAMILIES:
        changes, total = [], 0.0
        for name, recipe in recipes(family):
            value, seconds = score(recipe)
            changes.append(value - baseline.get(name, value))
            total += seconds
            print(f"{value:.4f} {changes[-1]:+.4f} {seconds:5.2f} s  {name}", flush=True)
            if arguments.record:
                baseline[name] = value
        print(f"{family}: mean change {np.mean(changes):+.4f}, worst {min(changes):+.4f}, {total:.1f} s\n")
        worst = min(worst, *changes)
    if arguments.record:
        BASELINE.write_text(json.dumps(baseline, indent=1) + "\n")
    elif worst < -TOLERANCE:
        sys.exit(f"a stack lost {-worst:.4f}, which is more than {TOLERANCE}")


if __name__ == "__main__":
    main()
