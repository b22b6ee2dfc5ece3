"""Following a microscope from day to day: the summary's columns, and `pesims info`."""

import csv
import dataclasses
import json
import shutil

import numpy as np
import pytest
import tifffile

from pesims_gpu import reconstruct
from tests.manual import TOP
from tests.support import OPTICS, pesims, small_scene


@pytest.fixture
def raw(tmp_path):
    frames = small_scene(61, (96, 96), 9, illumination="fringes", photons=2000, modulation=0.7).frames
    tifffile.imwrite(tmp_path / "raw.tif", frames, metadata=None)
    return tmp_path / "raw.tif"


def test_an_older_summary_gains_the_columns_of_health(raw, tmp_path):
    (out := tmp_path / "out").mkdir()
    shutil.copy(TOP / "tests/stored/summary-v1.json", out / "summary.json")
    (out / "summary.csv").write_text("input,status,output,error,seconds,warnings,settings\n")
    pesims("batch", raw, "-o", out, "--method", "auto", optics=True)
    *older, row = csv.DictReader((out / "summary.csv").read_text().splitlines())
    assert (bool(older), {each["light"] for each in older}, row["light"]) == (True, {""}, "waves")
    found = [float(row[name]) for name in ("modulation", "psf_fwhm_nm", "residual")]
    assert found == pytest.approx([0.7, 1.03 * OPTICS.resolution_nm, 1], rel=0.2)
    assert 0.5 < float(row["resolution_nm"]) / OPTICS.resolution_nm < 0.75


def test_info_shows_a_results_light_and_waves(raw, tmp_path):
    pesims("reconstruct", raw, "-o", tmp_path / "a.ome.tif", "--method", "auto", optics=True)
    said = pesims("info", tmp_path / "a.ome.tif").out
    assert ("light: waves" in said, said.count("wave: period"), "resolution: " in said) == (True, 3, True)


def test_info_shows_a_calibration_and_what_changed(raw, tmp_path):
    before = reconstruct(tifffile.imread(raw), OPTICS, offset=100, method="auto").calibration
    light = before.light._replace(
        waves=tuple(map(tuple, -np.array(before.light.waves)[::-1])),
        modulation=(before.light.modulation[2] - 0.3, *before.light.modulation[1::-1]),
    )
    before.save(one := tmp_path / "one.json")
    dataclasses.replace(before, light=light).save(other := tmp_path / "other.json")
    assert pesims("info", one).out.count("period") == 3
    assert "has not changed" in pesims("info", one, one).out
    ((name, line),) = json.loads(pesims("info", one, other, "--json").out)["changes"][0].items()
    assert (name.endswith("modulation"), line.endswith(f"to {light.modulation[0]:.2f}")) == (True, True)
    assert "not a calibration" in pesims("info", TOP / "tests/stored/summary-v1.json", check=False).err


def test_a_volume_prints_its_waves(tmp_path):
    optics = "--na", 1.2, "--wavelength", 520, "--pixel-size", 80
    light = "--illumination", "fringes", "--frames", 9
    pesims("simulate", "-o", raw := tmp_path / "raw.ome.tif", "--planes", 4, "--size", 56, *optics, *light)
    assert pesims("reconstruct", raw, "-o", tmp_path / "a.ome.tif", "--volume").out.count("Wave: period") == 3


def test_saving_what_a_method_does_not_make_names_one_that_does(raw, tmp_path):
    run = pesims(
        "reconstruct", raw, "-o", tmp_path / "a.ome.tif", "--method", "auto", "--save", "patterns", check=False
    )
    assert ("auto does not make patterns" in run.err, "--method pe-sims-pr" in run.err) == (True, True)
