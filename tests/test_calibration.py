"""A calibration is measured once, stored, and given back."""

import dataclasses
import functools
import json
import pickle
from pathlib import Path

import numpy as np
import pytest

from pesims_gpu import (
    Calibration,
    InputError,
    Optics,
    OutputError,
    Reconstructor,
    SettingsError,
    reconstruct,
    reconstruct_volume,
)
from pesims_gpu.joint import steps
from pesims_gpu.preprocess import screening
from pesims_gpu.simulation import Flaws, simulate_volume
from pesims_gpu.volume import calibration as of_volumes
from tests.support import OPTICS, band_score, codes, difference, small_scene

LIGHTS = {"fringes": 9, "spots": 25, "speckle": 40}
DEPTH = {"z_step_nm": 150, "refractive_index": 1.33}


def scene_of(light, **keywords):
    flaws = Flaws(aperture=1 if light == "fringes" else 0.75)
    return small_scene(
        **{"illumination": light, "frames": LIGHTS[light], "flaws": flaws, "shape": (96, 96), **keywords}
    )


def auto(scene, optics=OPTICS, **settings):
    return reconstruct(scene.frames, optics, **{"offset": 100, "method": "auto", **settings})


@functools.cache
def measured(light):
    return auto(scene_of(light))


def counted(monkeypatch, module, name):
    calls, function = [], getattr(module, name)
    monkeypatch.setattr(module, name, lambda *arguments: calls.append(1) or function(*arguments))
    return calls


@pytest.mark.parametrize("light", LIGHTS)
def test_a_reloaded_calibration_gives_the_same_image_without_calibrating(light, tmp_path, monkeypatch):
    scene, first = scene_of(light), measured(light)
    first.calibration.save(tmp_path / "scope.json")
    loaded, calls = Calibration.load(tmp_path / "scope.json"), counted(monkeypatch, steps, "calibrate")
    assert loaded == first.calibration == pickle.loads(pickle.dumps(loaded))
    assert (tmp_path / "scope.json").stat().st_size < 8000
    given, reloaded = auto(scene, calibration=first.calibration), auto(scene, calibration=loaded)
    assert np.array_equal(given.image, reloaded.image)
    assert (calls, reloaded.calibration, reloaded.fit.pupil) == ([], loaded, first.fit.pupil)
    assert band_score(reloaded.image, scene) > band_score(first.image, scene) - 0.015


def test_it_holds_the_true_camera_and_light_and_is_frozen():
    calibration = measured("fringes").calibration
    assert calibration.camera[:2] == (100, pytest.approx(1, abs=0.15))
    assert np.hypot(*np.transpose(calibration.light.waves)) == pytest.approx(0.85 * OPTICS.detection_cutoff, rel=0.01)
    with pytest.raises(dataclasses.FrozenInstanceError):
        calibration.pupil = None
    assert hash(calibration) == hash(dataclasses.replace(calibration))


def test_its_offset_serves_where_none_is_given():
    scene, calibration = scene_of("fringes"), measured("fringes").calibration
    images = (auto(scene, calibration=calibration, offset=offset).image for offset in (None, 100))
    assert np.array_equal(*images)


def test_the_default_method_takes_its_aperture_and_gives_one():
    scene = scene_of("spots")
    result = reconstruct(scene.frames, OPTICS, offset=100, calibration=measured("spots").calibration)
    assert result.measurements["aperture"] == measured("spots").fit.pupil["aperture"]
    own = reconstruct(scene.frames, OPTICS, offset=100).calibration
    assert (own.light, own.pupil.aperture) == (None, pytest.approx(0.75, abs=0.1))
    assert auto(scene, calibration=own).calibration.light.kind == "scan"


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"optics": Optics(1.2, 520, 65)}, "pixel size of 50 nm, but these frames have a pixel size of 65 nm"),
        ({"optics": Optics(1.2, 600, 50)}, "wavelength of 520 nm"),
        ({"optics": Optics(1.2, 520, 50, psf=np.outer(*[np.hanning(9)] * 2))}, "without a measured PSF"),
        ({"scene": scene_of("fringes", frames=15)}, "waves in 9 frames, but this stack has 15"),
        ({"light": "scan"}, "light is waves, not scan"),
        ({"calibration": "scope.json"}, r"Calibration.load\(path\)"),
    ],
)
def test_one_that_does_not_suit_is_refused(change, words):
    with pytest.raises(SettingsError, match=words):
        auto(**{"scene": scene_of("fringes"), "calibration": measured("fringes").calibration, **change})


def test_one_of_other_fringes_is_measured_again_with_a_warning():
    other = scene_of("fringes", seed=3)
    result = auto(other, calibration=measured("fringes").calibration)
    assert codes(result) == ["learnt-again"]
    assert np.array_equal(result.image, auto(other).image)


STORED = Path(__file__).parent / "stored" / "calibration-v1.json"


def test_a_file_of_version_1_opens_whole_and_serves(tmp_path):
    calibration = Calibration.load(STORED)
    calibration.save(tmp_path / "again.json")
    stored, again = (json.loads(each.read_text()) for each in (STORED, tmp_path / "again.json"))
    assert stored == again
    result = auto(scene_of("fringes"), calibration=calibration)
    assert (codes(result), difference(result.image, measured("fringes").image)) == ([], pytest.approx(0, abs=0.15))


@pytest.mark.parametrize(
    ("edit", "words"),
    [
        (lambda text: text[:200], "not JSON"),
        (lambda text: "[1, 2]", "not a calibration"),
        (lambda text: text.replace('"version": 1', '"version": 2'), "version 2.*upgrade"),
        (lambda text: text.replace('"camera"', '"kamera"'), "lacks 'camera'"),
        (lambda text: text.replace('"frames": 9', '"frames": NaN'), "count of frames is nan"),
        (lambda text: text.replace('"kind": "waves"', '"kind": "laser"'), "light is 'laser'"),
        (lambda text: text.replace('"na": 1.2', '"na": 12'), "NA is 12"),
    ],
)
def test_a_damaged_file_is_named(edit, words, tmp_path):
    (tmp_path / "scope.json").write_text(edit(STORED.read_text()))
    with pytest.raises(InputError, match=f"scope.json.*{words}"):
        Calibration.load(tmp_path / "scope.json")


def test_a_path_that_leads_nowhere_is_named(tmp_path):
    with pytest.raises(InputError, match="cannot be read"):
        Calibration.load(tmp_path / "absent.json")
    with pytest.raises(OutputError, match="does not exist"):
        Calibration.load(STORED).save(tmp_path / "absent" / "scope.json")


def test_a_stream_calibrates_once_and_screens_each_window_once(monkeypatch):
    frames = np.tile(scene_of("fringes").frames, (3, 1, 1))
    calibrated, screened = counted(monkeypatch, steps, "calibrate"), counted(monkeypatch, screening, "screen")
    with Reconstructor(OPTICS, offset=100, method="auto") as reconstructor:
        results = list(reconstructor.stream(frames, 9))
    assert (len(calibrated), len(screened), len({each.calibration for each in results})) == (1, 3, 1)


def test_a_volume_screens_each_plane_once_and_hands_on_its_pupil(monkeypatch, tmp_path):
    frames = simulate_volume(OPTICS, planes=3, shape=(56, 56), illumination="spots", frames=25, **DEPTH).frames
    screened, searched = counted(monkeypatch, screening, "screen"), counted(monkeypatch, of_volumes, "_aberrated")
    first = reconstruct_volume(frames, OPTICS, offset=100, **DEPTH)
    assert (len(screened), len(searched)) == (3, 1)
    first.calibration.save(tmp_path / "scope.json")
    second = reconstruct_volume(frames, OPTICS, calibration=Calibration.load(tmp_path / "scope.json"), **DEPTH)
    assert (len(searched), second.spherical_rad) == (1, first.spherical_rad)
    assert difference(second.image, first.image) < 0.1
