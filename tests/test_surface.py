"""Programs written against a release keep working."""

import json
import subprocess
import sys
import threading
from pathlib import Path

import numpy as np
import pytest

from pesims_gpu import InputError, Reconstructor, SettingsError, reconstruct
from pesims_gpu.backends.cpu import CpuBackend
from pesims_gpu.vocabulary.method_table import METHODS
from tests import surface
from tests.support import OPTICS, pesims, small_scene

RELEASES = sorted((Path(__file__).parent / "stored").glob("surface-*.json"))


@pytest.mark.parametrize("record", RELEASES, ids=lambda path: path.stem)
def test_every_released_name_argument_and_flag_is_still_there(record):
    released, now = json.loads(record.read_text()), surface.describe()
    for owner, names in released["attributes"].items():
        assert set(names) <= set(now["attributes"][owner]), owner
    for command, flags in released["flags"].items():
        assert flags.items() <= now["flags"][command].items(), command
        assert all(kind != "required" for flag, kind in now["flags"][command].items() if flag not in flags)
    for name, arguments in released["callables"].items():
        current = now["callables"][name]
        positional = [each for each in arguments if each[1].startswith("POSITIONAL")]
        assert current[: len(positional)] == positional, name
        assert all(each in current for each in arguments), name
        assert all(default is not None for *_, default in (each for each in current if each not in arguments)), name


UNPICKLE = """
import lzma, pickle, sys
stored = pickle.load(lzma.open(sys.argv[1]))
import pesims_gpu, pesims_gpu.simulation
for name, thing in stored["names"].items():
    assert thing == getattr(pesims_gpu if name in pesims_gpu.__all__ else pesims_gpu.simulation, name), name
result = stored["result"]
if result.settings.method == "refined":  # the first release had no joint fit
    assert (result.fit, result.covariance.shape) == (None, result.image.shape)
else:
    assert (result.fit.light, result.fit.waves.shape, result.fit.pattern.shape) == ("scan", (0, 2), (24, 24))
assert (result.calibration, result.settings.calibration) == (None, None)
assert pesims_gpu.Settings(**vars(result.settings)) == result.settings
"""


@pytest.mark.parametrize("release", ["04ca8f9", "841b6d9", "8627fb1"])
def test_the_pickles_of_a_release_load_in_a_fresh_process(release):
    stored = Path(__file__).parent / "stored" / f"pickles-{release}.xz"
    run = subprocess.run([sys.executable, "-c", UNPICKLE, stored], capture_output=True, text=True)
    assert run.returncode == 0, run.stderr


def test_the_released_methods_are_all_there():
    first = {"pe-sims-pr", "pe-sims", "refined", "widefield", "widefield-deconvolved", "blind-sim", "s-sofi", "msim"}
    assert first | {"auto", "joint"} <= set(METHODS)


@pytest.mark.parametrize("command", surface.describe()["flags"])
def test_help_leads_with_an_example_and_cuts_nothing_off(command):
    text = pesims(command, "--help").out
    assert text.split("\n\n")[1].startswith(f"Example:\n  pesims {command}")
    assert "<" not in text
    assert not any(line.endswith("...") for line in pesims("--help").out.splitlines()[1:])


def test_flags_stand_under_their_groups():
    sections = {part.partition(":")[0]: part for part in pesims("reconstruct", "--help").out.split("\n\n")}
    assert "--na NUMBER" in sections["Optics"]
    assert "--memory-limit" in sections["Compute"]


def test_a_reconstructor_gives_what_single_calls_do_with_one_engine(monkeypatch):
    stacks = [small_scene(seed).frames for seed in (0, 1, 0)]
    expected = [reconstruct(frames, OPTICS, offset=100).image for frames in stacks]
    made, engine = [], CpuBackend.engine
    monkeypatch.setattr(CpuBackend, "engine", lambda *arguments: made.append(1) or engine(*arguments))
    threads = threading.active_count()
    with Reconstructor(OPTICS, offset=100, backend="cpu", threads=2) as reconstructor:
        with pytest.raises(InputError):
            reconstructor.reconstruct(np.ones((2, 3)))
        images = [reconstructor.reconstruct(frames).image for frames in stacks]
    assert all(map(np.array_equal, images, expected))
    assert (len(made), threading.active_count()) == (1, threads)


def test_a_reconstructor_refuses_wrong_settings_at_once():
    with pytest.raises(SettingsError, match="did you mean 'offset'"):
        Reconstructor(OPTICS, ofset=100)
    with pytest.raises(SettingsError, match="optics are missing"):
        Reconstructor(None)
