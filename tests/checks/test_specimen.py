import numpy as np
import pytest

from pesims_gpu import reconstruct
from pesims_gpu.simulation import Flaws
from tests.support import OPTICS, small_scene

BLENDS = {
    "one after the other": lambda stacks: np.concatenate(stacks[:2]),
    "a few frames of another": lambda stacks: np.concatenate([stacks[0], stacks[1][:12]]),
    "interleaved": lambda stacks: np.stack(stacks[:2], 1).reshape(-1, 160, 180),
    "three interleaved": lambda stacks: np.stack(stacks[:3], 1).reshape(-1, 160, 180),
    "four positions": lambda stacks: np.concatenate(stacks),
}


def is_flagged(frames):
    """A few frames of another specimen are left out instead."""
    warnings = reconstruct(frames, OPTICS, offset=100, iterations=2).warnings
    return any(each.code == "mixed-specimens" or "36 to 47 (of something else" in each.message for each in warnings)


@pytest.mark.parametrize("light", ["spots", "speckle", "dmd"])
@pytest.mark.parametrize("blend", BLENDS)
def test_a_blend_is_flagged(light, blend):
    assert is_flagged(
        BLENDS[blend]([small_scene(seed, (160, 180), 36, illumination=light).frames for seed in range(4)])
    )


@pytest.mark.parametrize("light", ["spots", "speckle", "dmd", "diffuser"])
@pytest.mark.parametrize("specimen", ["filaments", "beads", "star"])
def test_one_specimen_is_not_even_if_it_drifts_and_bleaches(light, specimen):
    scene = small_scene(7, (160, 180), 36, illumination=light, specimen=specimen, flaws=Flaws(drift_nm=(200, 0)))
    assert not is_flagged((scene.frames - 100.0) * np.linspace(1, 0.4, 36)[:, None, None] + 100)


def test_a_different_place_in_every_frame_is_flagged():
    field = small_scene(3, (400, 400), 36, specimen="star").frames
    assert is_flagged(np.array([np.roll(frame, (97 * t, 61 * t), (0, 1)) for t, frame in enumerate(field)]))
