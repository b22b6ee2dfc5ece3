"""Which frames hold which waves, and what follows from that in dim light."""

import numpy as np
import pytest
import tifffile
from hypothesis import given
from hypothesis import strategies as st

from pesims_gpu import Optics, reconstruct_movie
from pesims_gpu.joint.illumination.waves.amplitudes import on_circles
from pesims_gpu.joint.illumination.waves.sets import find_sets
from pesims_gpu.preprocess.wave_search import third_angle
from tests.joint.benches import BEYOND, SIDE, STEPS, WAVES, fringes, lit, recorded, run, smooth, specimen
from tests.support import OPTICS, band_score, codes, sample

BY_ANGLE, BY_PHASE = np.repeat(np.eye(3, dtype=bool), 3, 0), np.tile(np.eye(3, dtype=bool), (3, 1))


def measured(held, strengths, noise, seed):
    """Amplitudes whose phases step evenly through each wave's frames."""
    rng = np.random.default_rng(seed)
    phases = 2 * np.pi * (held.cumsum(0) / held.sum(0).clip(1) + rng.random(held.shape[1]))
    return held * strengths * np.exp(1j * phases) + noise * rng.normal(size=(*held.shape, 2)) @ (1, 1j)


@pytest.mark.parametrize("held", [BY_ANGLE, BY_PHASE, np.roll(BY_ANGLE, 1, 0)], ids=["angle", "phase", "sliding"])
def test_a_regular_order_is_found_where_one_wave_is_lost_in_the_noise(held):
    tables = [measured(held, (1, 1, 0.15), 0.1, seed) for seed in range(20)]
    assert sum((abs(each).argmax(1) == held.argmax(1)).all() for each in tables) < 10
    assert all((find_sets(each, WAVES) == held).all() for each in tables)


@given(st.permutations(range(9)), st.integers(0, 999))
def test_clear_frames_may_come_in_any_order(order, seed):
    assert (find_sets(measured(BY_ANGLE[order], 1, 0.03, seed), WAVES) == BY_ANGLE[order]).all()


@given(st.integers(0, 999))
def test_the_frames_of_an_angle_that_was_not_found_hold_no_wave(seed):
    assert (find_sets(measured(BY_ANGLE[:, :2], 1, 0.1, seed), WAVES[:2]) == BY_ANGLE[:, :2]).all()


@given(st.sampled_from([5, 6, 9]), st.floats(0.3, 1), st.integers(0, 999))
def test_a_lattice_stays_one_where_the_specimen_shows_one_wave_better(count, share, seed):
    assert find_sets(measured(np.ones((count, 2), bool), (1, share), 0.03, seed), WAVES[:2]).all()


def test_two_lattices_are_two_sets():
    held, waves = np.kron(np.eye(2), np.ones((5, 2))) > 0, np.array([(0, 20), (20, 0), (14, 14), (14, -14)])
    assert (find_sets(measured(held, 1, 0.02, 0), waves) == held).all()


def test_a_moire_of_one_angle_is_given_no_frames():
    free = measured(BY_ANGLE, 1, 0.1, 0)
    held = find_sets(np.c_[free, 1.1 * free[:, 0]], np.r_[WAVES, [(8, 17)]])
    assert (held == np.c_[BY_ANGLE, np.zeros(9, bool)]).all()


def test_steps_of_phase_are_equal_unless_they_are_measured_not_to_be():
    def error(free, true):
        return abs(np.angle(on_circles(free, BY_ANGLE) / true)[BY_ANGLE]).mean()

    even = [(measured(BY_ANGLE, 1, 0.25, seed), measured(BY_ANGLE, 1, 1e-9, seed)) for seed in range(30)]
    assert np.mean([error(*each) for each in even]) < 0.14  # three frames allow 0.115, and one 0.2
    uneven = measured(BY_ANGLE, 1, 0.005, 0) * np.exp(0.4j * (np.arange(9) % 3 == 1))[:, None]
    assert error(uneven, uneven) < 0.03


def test_two_angles_at_60_degrees_say_where_the_third_is():
    a, b, c = np.array([(np.sin(turn), np.cos(turn)) for turn in 0.2 + np.pi / 3 * np.arange(3)])
    assert abs(third_angle(np.array([a, -b])) @ c) == pytest.approx([1])
    assert len(third_angle(np.array([a, b, c]))) == len(third_angle(np.eye(2))) == 0


def test_an_angle_without_fringes_is_named_and_does_not_spoil_the_others():
    scene, frames = lit(modulation=(0.8, 0.8, 0))
    result = run(frames)
    assert codes(result) == ["missing-angle"]
    assert np.isnan(result.fit.phases[6:]).all()
    assert band_score(result.image, scene) > band_score(run(frames[:6]).image, scene) - 0.002


def test_the_linear_image_and_a_movie_do_without_such_an_angle_too():
    scene, frames = lit(modulation=(0.8, 0.8, 0))
    linear, movie = run(frames, method="linear"), reconstruct_movie(np.array([frames] * 2), OPTICS, offset=100)
    assert codes(linear) == codes(movie) == ["missing-angle"]
    assert min(band_score(each, scene) for each in (linear.image, movie.image[0])) > 0.9


def test_an_angle_too_faint_for_the_search_is_found_beside_the_other_two(monkeypatch):
    waves = np.array([BEYOND[0], BEYOND[1], BEYOND[1] - BEYOND[0]])
    monkeypatch.setattr("pesims_gpu.joint.illumination.waves.find_waves", lambda *_, **__: waves[:2] / SIDE)
    result = run(lit(waves)[1])
    assert (len(result.fit.waves), codes(result)) == (3, [])
    assert result.fit.modulation == pytest.approx([0.7] * 3, abs=0.12)


def test_bent_fringes_keep_their_modulation_in_dim_light():
    bends = smooth(np.random.default_rng(0).normal(size=(3, 240, 240)), 25)
    phases = [[0.9 * each / each.std() + step for step in STEPS] for each in bends]
    glow = (specimen(240).truth + specimen(240).truth.mean()) * fringes(2 * BEYOND, phases, 0.8, 240)
    assert run(recorded(glow, 40)).fit.modulation == pytest.approx([0.8] * 3, abs=0.06)


@pytest.mark.parametrize(
    ("level", "offset", "crop"),
    [(1, 50, np.s_[:]), (3, 45, np.s_[:, 128:, 128:]), (6, 42, np.s_[:, :128, :128])],
    ids=["a faint angle", "a moire", "a noisy bend"],
)
def test_real_microtubules_that_hardly_cross_one_angle_show_all_three(level, offset, crop):
    frames = tifffile.imread(sample("data/microtubules-ladder") / f"level-{level:02}.tif")[crop]
    result = run(frames, optics=Optics(1.3, 525, 62.6), offset=offset)
    assert (result.fit.modulation, codes(result)) == (pytest.approx([0.84] * 3, abs=0.22), [])
