import dataclasses
import itertools

import numpy as np
import pytest

from pesims_gpu import Optics, Settings, reconstruct
from pesims_gpu.analysis.sweep import sweep
from pesims_gpu.pipeline.executor import Executor
from pesims_gpu.simulation import simulate
from tests.support import OPTICS, difference, score, small_scene


@pytest.mark.parametrize(
    ("optics", "scene"),
    [
        (Optics(1.45, 525, 43, excitation_nm=488), {"photons": 40, "seed": 21}),
        (Optics(0.6, 700, 150), {"illumination": "dmd", "frames": 100, "photons": 20_000, "seed": 22}),
        (Optics(1.0, 580, 60), {"illumination": "speckle", "frames": 80, "photons": 400, "seed": 23}),
        (Optics(1.3, 610, 40), {"specimen": "star", "photons": 1000, "distortion_nm": 100, "seed": 24}),
    ],
)
def test_the_automatic_choice_is_close_to_the_best_on_a_grid(optics, scene):
    scene = simulate(optics, shape=(110, 120), **scene)
    ranges = {"delta": [1e-4, 1e-3, 1e-2], "xi": np.logspace(-7, -2, 6), "epsilon": [0.01, 0.1, 1]}
    with Executor() as executor:
        best = max(
            score(image, scene) for _, image in sweep(executor, scene.frames, optics, Settings(offset=100), ranges)
        )
    assert score(reconstruct(scene.frames, optics, offset=100).image, scene) > best - 0.025


def test_less_light_gets_stronger_regularizers():
    chosen = [
        reconstruct(small_scene(photons=n).frames, OPTICS, offset=100).settings.regularizers for n in (10_000, 200, 15)
    ]
    for bright, dim in itertools.pairwise(chosen):
        assert all(a < b for a, b in zip(*(dataclasses.astuple(each)[:3] for each in (bright, dim)), strict=True))


@pytest.mark.parametrize("method", ["pe-sims-pr", "refined"])
@pytest.mark.parametrize("factor", [1000, 1e-6])
def test_scaling_the_counts_scales_the_image(method, factor):
    frames = small_scene().frames
    plain, scaled = (reconstruct(frames * float(k), OPTICS, offset=100 * k, method=method) for k in (1, factor))
    assert difference(scaled.image / factor, plain.image) < 3e-4
    assert scaled.warnings == ()
