"""The fast methods on a microscope that is not as stated."""

import functools

import numpy as np
import pytest
from hypothesis import example, given
from hypothesis import strategies as st

from pesims_gpu import Optics, SettingsError, open_dataset, reconstruct, reconstruct_file
from pesims_gpu.optics import pupil
from pesims_gpu.simulation import Flaws, simulate
from tests.support import FIXED, OPTICS, OPTIONS, difference, pesims, score, small_scene

WIDTH = OPTICS.resolution_nm
SPECKLE = {"illumination": "speckle", "frames": 100}


def scene_of(light=(), **flaws):
    return small_scene(
        **{"seed": 41, "shape": (150, 160), "frames": 36, "photons": 2000, **dict(light)}, flaws=Flaws(**flaws)
    )


def run(frames, optics=OPTICS, **settings):
    return reconstruct(frames, optics, **{"offset": 100, **settings})


@pytest.mark.parametrize("aperture", [0.7, 0.82])
@pytest.mark.parametrize("light", [{}, SPECKLE], ids=["spots", "speckle"])
def test_the_real_aperture_is_found_and_serves_as_well_as_being_told(light, aperture):
    scene = scene_of(light, aperture=aperture)
    ours, stated = (run(scene.frames, method="refined", calibrate=flag) for flag in (True, False))
    told = run(scene.frames, Optics(1.2 * aperture, 520, 50, illumination_na=1.2), method="refined", calibrate=False)
    assert ours.measurements["effective_na"] == pytest.approx(1.2 * aperture, rel=0.06)
    assert score(ours.image, scene) > max(score(told.image, scene) - 0.02, score(stated.image, scene) + 0.02)
    assert (ours.optics, ours.warnings) == (OPTICS, ())


def test_a_measured_psf_wins():
    bead = pupil.psf(pupil.IDEAL, OPTICS, 41, 1)
    assert run(scene_of(aperture=0.7).frames, Optics(1.2, 520, 50, psf=bead)).measurements["aperture"] == 1


@pytest.mark.parametrize("seed", range(12))
def test_on_ideal_data_the_calibration_changes_nothing(seed):
    light, count = [("spots", 25), ("dmd", 64), ("speckle", 50), ("diffuser", 40)][seed % 4]
    specimen, photons = ["filaments", "beads", "uniform"][seed % 3], [100, 20_000][seed // 6]
    frames = simulate(
        OPTICS, specimen=specimen, illumination=light, frames=count, shape=(130, 140), photons=photons, seed=seed
    ).frames
    assert np.array_equal(*(run(frames, calibrate=flag, iterations=5).image for flag in (True, False)))


def test_a_specimen_that_repeats_is_not_taken_to_jump_by_its_period():
    picture = np.zeros((200, 200))
    picture[14::19, 14::19] = 1
    assert run(simulate(OPTICS, specimen=picture, photons=5000).frames).measurements["corrected_drift_nm"] == 0


@pytest.mark.long
@pytest.mark.parametrize("travel", [(0.3, -0.15), (-0.5, 0.8), (2, 1)])
@pytest.mark.parametrize("light", [SPECKLE, {"illumination": "dmd", "frames": 100}], ids=["speckle", "dmd"])
def test_drift_under_random_light_is_measured_and_undone(light, travel):
    scene, still = scene_of(light, drift_nm=tuple(np.multiply(travel, WIDTH))), scene_of(light)
    result = run(scene.frames)
    assert result.measurements["corrected_drift_nm"] == pytest.approx(np.hypot(*travel) * WIDTH, abs=0.08 * WIDTH)
    assert score(result.image, scene) > score(run(still.frames).image, still) - 0.015 * (
        1 + max(travel)
    )  # the rim has less to go by
    assert result.warnings == ()


def test_the_cameras_own_maps_do_not_move_with_the_frames():
    signal, rng = scene_of(SPECKLE, drift_nm=(150, 0)).frames - 100.0, np.random.default_rng(0)
    dark, flat = rng.normal(100, 8, signal.shape[1:]), rng.uniform(0.8, 1.2, signal.shape[1:])
    corrected = run(signal * flat + dark, offset=dark, flat_field=flat, regularizers=FIXED).image / flat.mean()
    assert difference(corrected, run(signal, offset=0, regularizers=FIXED).image) < 0.02


@pytest.mark.parametrize("method", ["pe-sims-pr", "refined"])
def test_dim_areas_keep_their_light(method):
    scene = scene_of(unevenness=30)
    image = run(scene.frames, method=method).image
    dim, bright = (image[part].sum() / scene.truth[part].sum() for part in (np.s_[:, :53], np.s_[:, -53:]))
    assert 0.8 < dim / bright < 1.2


def test_structure_under_haze_is_not_erased():
    scene = scene_of()
    haze = 3 * (scene.frames.mean(0) - 100).max() * np.linspace(-2, 3, 160).clip(0, 1)
    image = run(scene.frames + np.random.default_rng(0).poisson(haze, scene.frames.shape)).image
    clear, hazy = (
        np.polyfit(scene.truth[part].ravel(), image[part].ravel(), 1)[0] for part in (np.s_[:, :50], np.s_[:, -50:])
    )
    assert hazy > 0.5 * clear


DEFECTS = {
    "pair": np.s_[40, 50:52],
    "three in a row": np.s_[40:43, 50],
    "square": np.s_[40:42, 50:52],
    "block": np.s_[40:43, 50:53],
    "corner": np.s_[:2, -2:],
    "column": np.s_[:, 50],
    "two rows": np.s_[40:42, 20:],
}


@functools.cache
def without_defects(pixel, specimen):
    optics = Optics(1.2, 520, pixel)
    frames = simulate(optics, specimen=specimen, shape=(90, 96), photons=2000).frames
    return optics, frames, run(frames, optics, regularizers=FIXED, iterations=20)


@pytest.mark.parametrize("pixel", [32, 62])
@pytest.mark.parametrize("kind", ["stuck", "hot", "dead"])
@pytest.mark.parametrize("where", DEFECTS)
def test_defects_are_repaired(where, kind, pixel):
    optics, clean, before = without_defects(pixel, "uniform" if kind == "dead" else "filaments")
    frames, place = clean.copy(), (slice(None), *DEFECTS[where])
    added = np.random.default_rng(0).integers(8000, 30_000, frames[place].shape[1:])
    frames[place] = {"stuck": 65535, "hot": frames[place] + added, "dead": 100}[kind]
    after = run(frames, optics, regularizers=FIXED, iterations=20)
    assert after.measurements["hot_pixels"] == added.size
    assert difference(after.image, before.image) < (0.15 if added.size > 9 else 0.05)


@given(
    st.integers(0, 999),
    st.floats(0.1, 0.65),
    st.sampled_from([None, 50, 50_000]),
    st.sampled_from(["beads", "filaments", "star"]),
)
@example(0, 0.15625, None, "beads")  # one lies just beyond the border
def test_no_light_is_taken_for_a_defect(seed, cutoff, photons, specimen):
    optics = Optics(1.2, 520, WIDTH * cutoff)
    frames = simulate(
        optics, specimen=specimen, illumination="speckle", frames=5, shape=(60, 70), photons=photons, seed=seed
    ).frames
    assert run(frames, optics, method="widefield").measurements["hot_pixels"] == 0


def test_absurd_optics_are_refused_at_once():
    with pytest.raises(SettingsError, match="patterns need"):
        Optics(0.05, 600, 6000, illumination_na=1.49, excitation_nm=488)


def test_a_series_shares_its_aperture_and_the_command_prints_it(tmp_path):
    planes = [scene_of(aperture=0.75).frames, small_scene(seed=42, shape=(150, 160), frames=36, photons=30).frames]
    np.save(tmp_path / "in.npy", planes)
    (channel,) = reconstruct_file(tmp_path / "in.npy", tmp_path / "out.ome.tif", axes="TIYX", **OPTIONS)["channels"]
    optics = Optics(channel["measurements"]["effective_na"], 520, 50, illumination_na=1.2)
    told = run(planes[1], optics, calibrate=False, regularizers=type(FIXED)(**channel["regularizers"]))
    with open_dataset(tmp_path / "out.ome.tif") as dataset:
        assert (
            difference(dataset[1], told.image)
            < 0.08
            < difference(dataset[1], run(planes[1], regularizers=told.settings.regularizers).image)
        )
    words = "reconstruct", tmp_path / "in.npy", "-o", tmp_path / "again.ome.tif", "--axes", "TIYX", "--overwrite"
    assert "effective NA of 0.9" in pesims(*words, optics=True).out
    assert "effective NA" not in pesims(*words, "--no-calibrate", optics=True).out


@pytest.mark.parametrize(("distortion_nm", "frames", "seed"), [(400, 36, 0), (400, 36, 1), (600, 25, 3)])
def test_a_strongly_warped_scan_is_not_taken_for_a_drift(distortion_nm, frames, seed):
    scene = simulate(distortion_nm=distortion_nm, frames=frames, seed=seed)
    assert reconstruct(scene.frames, scene.optics, offset=100, iterations=2).measurements["corrected_drift_nm"] == 0
