"""The joint fit under fringes, lattices and lines. None is a scene that its constants were set on."""

import numpy as np
import pytest
import tifffile

from pesims_gpu import InputError, Optics, Reconstructor, SettingsError, reconstruct_file
from pesims_gpu.simulation import Flaws
from tests.joint.benches import BEYOND, SIDE, WAVES, lit, run
from tests.support import OPTICS, OPTIONS, band_score, codes, difference, pesims, sample, small_scene


def scene_of(illumination="fringes", frames=9, **keywords):
    return small_scene(
        **{"seed": 51, "shape": (110, 120), "photons": 2000} | keywords, illumination=illumination, frames=frames
    )


@pytest.mark.parametrize(
    ("illumination", "frames", "keywords", "least"),
    [
        ("fringes", 9, {}, 0.96),
        ("three-beam", 15, {}, 0.95),
        ("hexagonal", 7, {}, 0.94),
        ("square", 13, {}, 0.94),
        ("lines", 18, {}, 0.94),
        ("fringes", 9, {"distortion_nm": 30}, 0.94),
        ("fringes", 9, {"flaws": Flaws(aberration_rad=(0, 0.3, 0.3, 0), haze=1, flicker=0.1)}, 0.9),
    ],
    ids=["two beams", "three beams", "hexagonal", "square", "lines", "distorted", "rough"],
)
def test_each_light_is_recognised_and_draws_no_warning(illumination, frames, keywords, least):
    scene = scene_of(illumination, frames, **keywords)
    result = run(scene.frames)
    assert (result.fit.light, codes(result)) == ("waves", [])
    assert "waves" in result.method_reason
    assert band_score(result.image, scene) > least
    assert result.image.sum() == pytest.approx(scene.truth.sum(), rel=0.1)


@pytest.mark.parametrize("waves", [WAVES, BEYOND], ids=["within the cutoff", "beyond it"])
def test_waves_phases_and_brightness_are_found_in_any_order_with_unequal_steps(waves):
    rng = np.random.default_rng(1)
    phases = rng.uniform(0, 6, (3, 1)) + np.arange(3) * 2.1 + rng.uniform(-0.3, 0.3, (3, 3))
    (scene, frames), order, gains = lit(waves, phases), rng.permutation(9), rng.uniform(0.85, 1.15, 9)
    result = run((frames - 100)[order] * gains[:, None, None], offset=0)
    fit = result.fit
    assert len(fit.waves) == 3
    for wave, modulation, found in zip(fit.waves * SIDE, fit.modulation, fit.phases.T, strict=True):
        held = ~np.isnan(found)
        (angle,) = set(order[held] // 3)
        sign = np.sign(wave @ waves[angle])
        assert abs(sign * wave - waves[angle]).max() < 0.1
        in_the_middle = sign * found[held] - phases.ravel()[order[held]] + np.pi * (sign * wave - waves[angle]).sum()
        assert abs(np.angle(np.exp(1j * in_the_middle))).max() < 0.1
        assert modulation == pytest.approx(0.7, abs=0.1)
    assert fit.brightness == pytest.approx(gains / gains.mean(), abs=0.03)
    assert band_score(result.image, scene) > 0.95


@pytest.mark.parametrize(
    ("keywords", "code"),
    [
        ({"modulation": 0.1, "photons": 20_000}, "low-modulation"),
        ({"waves": WAVES[:2], "phases": ((0, 1.6, 3.1, 4.7),) * 2}, "missing-angle"),
        ({"phases": ((0, 0.7, 1.4), (0, 2.1, 4.2), (0, 2.1, 4.2))}, "phases"),
    ],
)
def test_a_poor_acquisition_is_named(keywords, code):
    assert code in codes(run(lit(**keywords)[1]))


def test_even_light_gives_the_deconvolved_image_and_says_so():
    scene, frames = lit(modulation=0)
    result = run(frames)
    assert (result.fit.light, codes(result)) == ("even", ["no-structure"])
    assert "no super-resolution" in result.warnings[0].message
    assert band_score(result.image, scene) > band_score(result.widefield_deconvolved, scene) - 0.01


def test_a_light_can_be_forced_and_a_wrong_one_is_refused():
    frames = scene_of().frames
    assert np.array_equal(run(frames, light="waves", threads=1).image, run(frames, threads=3).image)
    with pytest.raises(InputError, match="no plane wave"):
        run(scene_of("speckle", 20).frames, light="waves")
    with pytest.raises(SettingsError, match="light"):
        run(frames, light="fringe")


def test_a_short_scan_of_spots_is_not_taken_for_waves():
    assert run(scene_of("spots", 16).frames).fit.light == "scan"


@pytest.mark.parametrize("method", ["pe-sims", "pe-sims-pr", "refined"])
@pytest.mark.parametrize(("illumination", "frames"), [("fringes", 9), ("three-beam", 15), ("hexagonal", 7)])
def test_the_papers_methods_warn_of_fringes(method, illumination, frames):
    warnings = run(scene_of(illumination, frames).frames, method=method).warnings
    (warning,) = (each for each in warnings if each.code == "pattern-covariance")
    assert "not to be believed" in warning.message
    assert "--method auto" in warning.remedy


def test_tiles_keep_the_phase():
    scene = scene_of(shape=(130, 700))
    image = run(scene.frames).image
    parts = zip(*(np.array_split(each, 7, 1) for each in (image, scene.truth)), strict=True)
    correlations = [np.corrcoef(part.ravel(), true.ravel())[0, 1] for part, true in parts]
    assert band_score(image, scene) > 0.96
    assert np.ptp(correlations) < 0.06


def test_a_dim_window_keeps_the_waves_of_a_bright_one_and_has_its_own_phases():
    (scene, bright), dim = lit(), lit(phases=((1, 3.1, 5.2),) * 3, photons=60)[1]
    with Reconstructor(OPTICS, offset=100, method="auto") as reconstructor:
        first, second = reconstructor.stream([*bright, *dim], 9)
    assert abs(second.fit.waves - first.fit.waves).max() * SIDE < 0.1
    turns = (second.fit.phases - first.fit.phases)[~np.isnan(first.fit.phases)]
    assert abs(np.angle(np.exp(1j * turns))) == pytest.approx([1] * 9, abs=0.35)
    assert band_score(second.image, scene) > band_score(second.widefield_deconvolved, scene) + 0.03


def test_the_provenance_and_the_report_give_the_waves(tmp_path):
    record = reconstruct_file(lit()[1], tmp_path / "out.ome.tif", method="auto", report=True, **OPTIONS)
    waves = record["channels"][0]["fit"]["waves"]
    assert [each["angle_deg"] for each in waves] == pytest.approx(np.degrees(np.arctan2(*WAVES.T)), abs=0.2)
    assert [each["period_nm"] for each in waves] == pytest.approx(50 * SIDE / np.hypot(*WAVES.T), rel=0.003)
    assert np.diff(waves[1]["phases_deg"][3:6]) % 360 == pytest.approx(np.degrees([2.1, 2.1]), abs=3)
    assert waves[1]["phases_deg"][:3] == [None] * 3
    assert "Waves" in (tmp_path / "out.html").read_text()


def test_the_commands_simulate_fringes_and_name_them(tmp_path):
    pesims("simulate", "-o", raw := tmp_path / "raw.ome.tif", "--size", 150, "--illumination", "fringes", "--frames", 9)
    assert pesims("reconstruct", raw, "-o", tmp_path / "out.ome.tif", "--method", "auto").out.count("Wave: period") == 3


def test_the_back_ends_agree():
    frames = scene_of(shape=(64, 72)).frames
    exact = run(frames, backend="numpy", precision="float64")
    assert exact.fit.light == "waves"
    assert difference(run(frames, backend="cpu").image, exact.image) < 0.01


def test_real_fringes_leave_no_honeycomb():
    frames = tifffile.imread(sample("data/microtubules-tirf/raw.tif"))
    result = run(frames, optics=Optics(1.3, 525, 62.6), offset=0)
    window = np.outer(*map(np.hanning, result.image.shape))
    power = abs(np.fft.fft2((result.image - result.image.mean()) * window)) ** 2
    assert len(result.fit.waves) == 3
    for wave in np.rint(result.fit.waves * frames.shape[1:]).astype(int):
        around = np.roll(power, 7 - wave, (0, 1))[:15, :15]
        assert around[6:9, 6:9].max() < 12 * np.median(around)


def test_real_fringes_give_the_image_of_their_measured_patterns():
    folder, optics = sample("data/cristae-two-beam"), Optics(1.3, 569, 65)
    frames, patterns = (tifffile.imread(folder / name) for name in ("raw.tif", "patterns.tif"))
    blind, told = run(frames, optics=optics), run(frames, optics=optics, known_patterns=patterns)
    assert (blind.fit.light, len(blind.fit.waves)) == ("waves", 3)
    assert np.corrcoef(blind.image.ravel(), told.image.ravel())[0, 1] > 0.97
