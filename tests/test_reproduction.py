"""A small version of each of the paper's claims."""

import json

import pytest

from tests.support import pesims


@pytest.fixture
def results(tmp_path):
    def reproduce(name):
        pesims("reproduce", name, "--quick", "-o", tmp_path)
        assert (tmp_path / f"{name}.png").exists()
        assert any((tmp_path / "images").iterdir())
        return json.loads((tmp_path / "results.json").read_text())

    return reproduce


@pytest.mark.long
def test_table_1(results):
    found = results("table1")
    enhancement = found["enhancement"]
    assert found["resolution"]["widefield"] == pytest.approx(1.035, rel=0.02)
    assert enhancement["pe-sims"] >= 1.88
    assert enhancement["pe-sims-pr"] >= 2.00
    for method, published in found["published_enhancement"].items():
        assert enhancement[method] > 0.93 * published, method


@pytest.mark.long
def test_36_spots_do_as_well_as_400_random_patterns(results):
    fidelity = results("patterns")["fidelity"]
    assert fidelity["random-400"] > fidelity["random-100"] > fidelity["random-36"]
    assert fidelity["multi-spot-36"] > fidelity["random-400"] - 0.015


def test_reassignment_raises_the_otf_and_helps_in_noise(results):
    found = results("reassignment")
    assert found["otf_at_1.5_cutoffs"]["pe-sims-pr"] > 1.1 * found["otf_at_1.5_cutoffs"]["pe-sims"]
    assert found["fidelity"]["pe-sims-pr"][0] > found["fidelity"]["pe-sims"][0]


def test_beads_328_nm_apart_are_resolved(results):
    found = results("beads")
    assert found["dip"]["widefield"] < 0.01
    assert found["dip"]["pe-sims"] > 0.5
    assert found["fwhm_nm"]["pe-sims"] < 283


def test_distortion_ruins_assumed_patterns_but_not_blind_ones(results):
    found = results("robustness")
    blind, assumed = found["distortion"]["fidelity"].values()
    assert blind[-1] > blind[0] - 0.02
    assert assumed[-1] < assumed[0] - 0.2
    assert all(min(values) > blind[0] - 0.06 for values in found["regularizers"]["fidelity"].values())
