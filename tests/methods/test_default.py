"""With no method named, fringes go to the joint fit, and other stacks to the paper's method."""

import numpy as np
import pytest

from pesims_gpu import Reconstructor, reconstruct
from tests.joint.benches import lit
from tests.support import OPTICS, band_score, codes, pesims, small_scene


def test_fringes_get_the_image_of_auto_and_the_reason():
    scene, frames = lit()
    result = reconstruct(frames, OPTICS, offset=100)
    assert (result.settings.method, codes(result)) == ("joint", [])
    assert "no method was named" in result.method_reason
    assert np.array_equal(result.image, reconstruct(frames, OPTICS, offset=100, method="auto").image)
    assert band_score(result.image, scene) > 0.95


def test_a_method_that_is_named_is_obeyed():
    result = reconstruct(lit()[1], OPTICS, offset=100, method="pe-sims-pr")
    assert result.settings.method == "pe-sims-pr"
    assert "pattern-covariance" in codes(result)


@pytest.mark.parametrize(("light", "count"), [("spots", 36), ("speckle", 12), ("speckle", 50)])
def test_other_stacks_keep_their_image(light, count):
    frames = small_scene(illumination=light, frames=count).frames
    unnamed, named = (reconstruct(frames, OPTICS, offset=100, **each) for each in ({}, {"method": "pe-sims-pr"}))
    assert np.array_equal(unnamed.image, named.image)


def test_a_memory_limit_that_rules_the_fit_out_leaves_the_warning():
    result = reconstruct(np.tile(lit()[1], (1, 3, 3)), OPTICS, offset=100, memory_limit="45MB", threads=1)
    assert result.settings.method == "pe-sims-pr"
    assert "pattern-covariance" in codes(result)


def test_every_window_of_a_stream_is_handed_over():
    with Reconstructor(OPTICS, offset=100) as reconstructor:
        assert [each.fit.light for each in reconstructor.stream([*lit()[1]] * 2, 9)] == ["waves"] * 2


def test_the_command_says_so(tmp_path):
    pesims("simulate", "-o", raw := tmp_path / "raw.ome.tif", "--size", 150, "--illumination", "fringes", "--frames", 9)
    assert "no method was named" in pesims("reconstruct", raw, "-o", tmp_path / "a.ome.tif").out
    assert "Wave" not in pesims("reconstruct", raw, "-o", tmp_path / "b.ome.tif", "--method", "pe-sims-pr").out
