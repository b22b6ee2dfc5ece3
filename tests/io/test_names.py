"""Folders: what the files' names say of specimens and axes."""

import numpy as np
import pytest

from pesims_gpu import InputError, open_dataset
from tests.io import makers
from tests.io.stacks import A, B, gives

TWO_SPECIMENS = {
    "Micro-Manager 1.4 dyes": ("C", lambda s, t: f"img_{t:09}_{('Cy3', 'Cy5')[s]}_000.tif"),
    "Micro-Manager 1.4 words": ("C", lambda s, t: f"img_{t:09}_{('DAPI', 'FITC wide')[s]}_000.tif"),
    "Micro-Manager 1.4 positions": ("P", lambda s, t: f"Pos{s}/img_{t:09}_Default_000.tif"),
    "Micro-Manager 2": ("P", lambda s, t: f"Pos{s}/img_channel000_position{s:03}_time{t:09}_z000.tif"),
    "MetaMorph waves": ("C", lambda s, t: f"run_w{s + 1}{('GFP 488', 'mCherry')[s]}_t{t + 1}.TIF"),
    "MetaMorph stage": ("P", lambda s, t: f"run_w1GFP_s{s + 1}_t{t + 1}.TIF"),
    "pymmcore-plus": ("C", lambda s, t: f"{2 * t + s:05}_p000_t{t:04}_c{s:02}.tif"),
    "cells, counted through": ("P", lambda s, t: f"cell{s + 3}_{16 * s + t}.tif"),
    "tiles": ("P", lambda s, t: f"x{s}_y0_t{t}.tif"),
}
ONE_STACK = {
    "clock": lambda t: f"cam_20260105_14{30 + (t + 50) // 60}{(t + 50) % 60:02}.tif",
    "clock with dashes": lambda t: f"09-{58 + (7 * t) // 60}-{7 * t % 60:02}.tif",
    "midnight": lambda t: (
        f"2026-01-0{5 + (t > 7)} {'23.59.5' if t < 8 else '00.00.0'}{(t + 2) % 10 if t < 8 else t - 8}.tif"
    ),
    "counter and time stamp": lambda t: f"f{t}_{1_700_000_000_000 + 33 * t + t * t % 5}.tif",
    "decimal shift": lambda t: f"shift_{t / 6:.3g}um.tif",
    "signed shift": lambda t: f"dx={(t - 8) / 4:g}.tif",
    "scan": lambda t: f"y{t // 4 * 0.35:.2f}_x{t % 4 * 0.35:.2f}.tif",
    "angle and phase": lambda t: f"angle{t // 4}_phase{t % 4}.tif",
    "dash": lambda t: f"frame-{t}.tif",
    "letters": lambda t: f"{chr(97 + t)}.tif",
    "brackets": lambda t: f"a [60x] ({t + 1}).tif",
}


@pytest.mark.parametrize("scheme", TWO_SPECIMENS)
def test_two_specimens_in_one_folder_stay_apart(tmp_path, scheme):
    axis, name = TWO_SPECIMENS[scheme]
    makers.named(tmp_path, {name(s, t): stack[t] for s, stack in enumerate((A, B)) for t in range(16)})
    gives(tmp_path, A, B)
    with open_dataset(tmp_path) as dataset:
        assert dataset.sizes[axis] == 2


@pytest.mark.parametrize("scheme", ONE_STACK)
def test_one_stack_is_read_in_order_however_it_is_named(tmp_path, scheme):
    gives(makers.named(tmp_path, {ONE_STACK[scheme](t): frame for t, frame in enumerate(A)}), A)


def test_two_counters_without_words_are_asked_about(tmp_path):
    makers.named(tmp_path, {f"file_{s:05}_{t:05}.tif": stack[t] for s, stack in enumerate((A, B)) for t in range(16)})
    with pytest.raises(InputError, match=r"join=True.*join=False"):
        gives(tmp_path)
    gives(tmp_path, A, B, join=False)
    gives(tmp_path, np.concatenate([A, B]), join=True)


@pytest.mark.parametrize("name", [lambda s, t: f"20260105_1{s}00{t:02}.tif", lambda s, t: f"f{1000 * s + t}.tif"])
def test_a_long_break_between_frames_is_asked_about(tmp_path, name):
    makers.named(tmp_path, {name(s, t): stack[t] for s, stack in enumerate((A, B)) for t in range(16)})
    with pytest.raises(InputError, match=r"break off after the first 16.*join=True"):
        gives(tmp_path)
    gives(tmp_path, np.concatenate([A, B]), join=True)


def test_positions_are_never_taken_for_patterns(tmp_path):
    makers.named(tmp_path, {f"scan_pos{t}.tif": frame for t, frame in enumerate(A)})
    with pytest.raises(InputError, match="pattern_axis='P'"):
        gives(tmp_path)
    gives(tmp_path, A, pattern_axis="P")


def test_metamorph_stacks_take_their_axes_from_the_names(tmp_path):
    for s, stack in enumerate((A, B), 1):
        makers.metamorph_stack(tmp_path / f"run_w1GFP_s{s}.stk", stack)
        makers.named(tmp_path, {f"run_w1GFP_s{s}_thumb_1.tif": stack[0, :9]})
    gives(tmp_path, A, B, pixel_size_nm=None)


def test_what_lies_beside_the_frames_is_never_passed_over_in_silence(tmp_path):
    makers.named(tmp_path, {f"f{t}.tif": A[t] for t in range(16)} | {f"dark{t}.tif": B[t] for t in range(5)})
    gives(tmp_path, A, warnings=["left-out"])
    np.save(tmp_path / "stack.npy", B)
    with pytest.raises(InputError, match=r"stack\.npy; choose one with a glob"):
        gives(tmp_path)


def test_a_folder_that_was_stopped_gives_its_whole_sets_and_a_hole_is_an_error(tmp_path):
    makers.named(
        tmp_path, {f"t{t}_pattern{k}.tif": stack[k] for t, stack in enumerate((A, B, A[:5])) for k in range(len(stack))}
    )
    gives(tmp_path, A, B, warnings=["stopped-early"])
    (tmp_path / "t2_pattern2.tif").unlink()
    with pytest.raises(InputError, match="is missing"):
        gives(tmp_path)
