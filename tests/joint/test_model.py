"""The objective: its prior can be exchanged, and its residual is taken against the frames as recorded."""

import numpy as np
import pytest

from pesims_gpu import Settings, reconstruct
from pesims_gpu.backends.forward import Model
from pesims_gpu.backends.portable import NumpyBackend
from pesims_gpu.joint import steps
from pesims_gpu.joint.model import DataTerm
from pesims_gpu.joint.parameters import CLIPPED, MISSING, NoiseModel
from pesims_gpu.joint.prior import Penalty, roughness
from pesims_gpu.joint.tile import FitTile
from pesims_gpu.methods.common import initialise
from pesims_gpu.optics import pupil
from pesims_gpu.pipeline import one_stack
from pesims_gpu.pipeline.executor import Executor
from pesims_gpu.planning.fit_tiles import FitGrids, lone_tile
from pesims_gpu.simulation import simulate
from tests.support import OPTICS, band_score, small_scene


def solved(scene, prior, **settings):
    def action(_, screened):
        field = steps.Field(initialise(screened), prior)
        return steps.solve(field, steps.calibrate(field)).image

    settings = Settings(offset=100, method="joint", **settings)
    with Executor() as executor:
        return one_stack.run(executor.backend(settings), action, scene.frames, OPTICS, settings)


def shrinking(share):
    """R = share * frames / gain * sum(s), in the camera's pixels. Under shot noise that divides s by 1 + share."""

    def prior(tile, *_):
        slope = share * tile.count / tile.camera.gain * np.prod(tile.grids.data) / np.prod(tile.grids.fine)
        return Penalty(descend=lambda descent, root, factor: descent - float(factor * slope))

    return prior


@pytest.mark.parametrize("backend", ["cpu", "numpy"])
def test_a_prior_that_charges_for_light_takes_what_the_closed_form_says(backend):
    specimen = np.full((64, 72), 1e-4)  # dark at the edges, so that no light comes free from beyond them
    specimen[22:42, 22:50] = np.random.default_rng(0).random((20, 28)) ** 8
    scene = simulate(OPTICS, specimen=specimen, shape=specimen.shape, frames=25, photons=3000)
    told = {"backend": backend, "known_patterns": scene.patterns}  # or the light could take over what is charged for
    plain, shrunk = (solved(scene, shrinking(share), **told).sum() for share in (0, 0.05))
    assert shrunk / plain == pytest.approx(1 / 1.05, abs=0.008)


@pytest.mark.parametrize(("light", "frames"), [("spots", 25), ("speckle", 40)])
def test_without_a_prior_dim_light_gives_a_worse_image(light, frames):
    scene = small_scene(illumination=light, frames=frames, photons=40)
    assert band_score(solved(scene, lambda *_: Penalty()), scene) < band_score(solved(scene, roughness), scene) - 0.005


def test_backgrounds_and_gaps_leave_the_recorded_frames_and_the_residual_alone():
    backend, rng = NumpyBackend(real=np.float64), np.random.default_rng(0)
    grids = FitGrids.of(bounds := lone_tile((20, 24), (20, 24), OPTICS), OPTICS)
    frames, gaps = 1 + rng.random((4, 20, 24)), np.zeros((20, 24), np.int8)
    gaps[:3], gaps[5:8] = MISSING, CLIPPED
    frames.flags.writeable = False
    tile = FitTile(backend, OPTICS, bounds, grids, NoiseModel(0.1, 0.1, 1), frames)
    data, still, which = DataTerm(tile, frames, {2: gaps}), np.zeros((4, 2)), np.arange(4)
    light = np.ones((4, *grids.fine))
    model = Model(1.5 * light[0], light, None, still, np.ones(4), still, tile.transfer(pupil.IDEAL))
    for level in (0.7, 0.2):  # the second estimate replaces the first
        data.set_background("test", lambda run, level=level: level * tile.inside, model)

    inside, expected = (slice(None), *grids.inside), frames - 0.2
    residual = data.residual(data.operator.predict(model, which), which)[inside]
    assert residual == pytest.approx(np.where((which == 2)[:, None, None] & (gaps > 0), 0, expected - 1.5), abs=1e-6)
    expected[2, :3], expected[2, 5:8] = 1.5, expected[2, 5:8].clip(1.5)
    assert data.operator.frames(which)[inside] == pytest.approx(expected, abs=1e-6)
    assert data.coverage(which).sum() == pytest.approx(20 * 24 - 6 * 24 / 4)


def test_missing_pixels_do_not_flatter_the_residual():
    scene = small_scene(illumination="fringes", frames=9, shape=(80, 80))
    frames = scene.frames.astype(np.float32)
    frames[:, 20:60, 20:60] = np.nan
    whole, holed = (reconstruct(each, OPTICS, offset=100, method="joint") for each in (scene.frames, frames))
    assert holed.measurements["camera_gain"] == pytest.approx(1, abs=0.1)
    assert holed.fit.residual == pytest.approx(whole.fit.residual, rel=0.15)
