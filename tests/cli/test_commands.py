import json
import os
import re
import subprocess
import sys

import numpy as np
import PIL.Image
import pytest
import tifffile

from pesims_gpu import read_provenance, reconstruct
from pesims_gpu.pesims import covariance
from tests.support import COMMAND, FLAGS, OPTICS, pesims, small_scene


@pytest.fixture
def raw(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    tifffile.imwrite("raw.tif", small_scene().frames)
    return "raw.tif"


def test_the_output_is_the_librarys_image_first_and_the_printed_settings_repeat_it(raw):
    run = pesims("reconstruct", raw, "-o", "a.ome.tif", "--save", "shading,patterns", optics=True)
    expected = reconstruct(small_scene().frames, OPTICS, offset=100, keep_patterns=True)
    with tifffile.TiffFile("a.ome.tif") as tiff:
        assert [each.name for each in tiff.series] == ["reconstruction", "shading", "patterns"]
        for series, image in zip(tiff.series, (expected.image, expected.shading, expected.patterns), strict=True):
            assert np.array_equal(series.asarray(), image)
    assert "pixel size 50 nm, from --pixel-size" in run.out
    printed = re.search("Regularizers: (.*)", run.out)[1].split()
    pesims("reconstruct", "--save", raw, "-o", "b.ome.tif", *printed, optics=True)
    assert np.array_equal(tifffile.imread("b.ome.tif"), expected.image)
    assert read_provenance("b.ome.tif")["channels"][0]["regularizers"] == vars(expected.settings.regularizers)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("raw.tif -o a.ome.tif", "give --na --wavelength --pixel-size"),
        ("raw.tif -o a.ome.tif OPTICS --pixel-size 0.05", "did you mean 50"),
        ("raw.tif -o a.ome.tif OPTICS --wavelength 0.52", "did you mean 520"),
        ("raw.tif -o a.ome.tif OPTICS --offset 60000", "above the signal"),
        ("raw.tif -o a.ome.tif OPTICS --offset dark.tif", "does not exist"),
        ("raw.tif -o a.ome.tif OPTICS --frames 2", "too few frames"),
        ("raw.tif -o a.ome.tif OPTICS --save shadng", "did you mean 'shading'"),
        ("raw.tif -o a.ome.tif OPTICS --method msim --lattice 17", "pitch="),
        ("raw.tif -o a.ome.tif OPTICS --memory-limit 1MB", "allow"),
        ("absent.tif -o a.ome.tif OPTICS", "does not exist"),
        ("raw.tif -o a.png OPTICS", ".ome.tif"),
        ("raw.tif -o absent/a.ome.tif OPTICS", "create it first"),
        ("raw.tif -o raw.tif/a.ome.tif OPTICS", "cannot be written"),
        ("raw.tif -o raw.tif OPTICS", "--overwrite"),
        ("raw.tif -o raw.tif --overwrite OPTICS", "one of the inputs"),
        ("raw.tif -o a.ome.tif --report absent/a.html OPTICS", "create it first"),
    ],
)
def test_bad_input_gets_one_line_before_the_work_starts(raw, tmp_path, monkeypatch, arguments, message):
    monkeypatch.setattr(covariance, "correlate", None)
    run = pesims("reconstruct", *arguments.replace("OPTICS", " ".join(FLAGS)).split(), check=False)
    assert run.code == 2
    assert message in run.err.splitlines()[-1]
    assert [line for line in run.err.splitlines() if "Compiling" not in line] == run.err.splitlines()[-1:]
    assert [each.name for each in tmp_path.iterdir()] == [raw]


def test_a_glob_works_when_the_shell_has_expanded_it(raw):
    names = [f"frame{index}.tif" for index in range(25)]
    for name, frame in zip(names, small_scene().frames, strict=True):
        tifffile.imwrite(name, frame)
    assert json.loads(pesims("info", *sorted(names), "--json").out)["shape"] == [25, 64, 72]
    assert "in quotes" in pesims("info", *names[:12], check=False).err


def test_help_loads_no_numerical_library():
    run = subprocess.run(
        [sys.executable, "-X", "importtime", *COMMAND[1:], "reconstruct", "--help"],
        capture_output=True,
        text=True,
        check=True,
    )
    assert "--pixel-size" in run.stdout
    assert not re.search(r"\| +(numpy|scipy|llvmlite|tifffile|matplotlib|cupy)\b", run.stderr)


def test_a_terminal_gets_a_progress_bar(raw):
    screen, terminal = pytest.importorskip("pty").openpty()
    with subprocess.Popen(
        [*COMMAND, "reconstruct", raw, "-o", "a.ome.tif", *FLAGS], stderr=terminal, env=os.environ | {"TERM": "xterm"}
    ) as running:
        os.close(terminal)
        shown = b""
        while running.poll() is None and b"100%" not in shown:
            shown += os.read(screen, 4096)
    os.close(screen)
    assert b"Reconstructing" in shown


def test_a_simulated_stack_needs_no_flags_and_flags_win(raw):
    PIL.Image.fromarray(np.eye(20, dtype="u1") * 255).convert("RGB").save("drawing.png")
    pesims(
        "simulate",
        "-o",
        "s.ome.tif",
        "--specimen",
        "drawing.png",
        "--size",
        "50x60",
        "--pixel-size",
        110,
        "--save-patterns",
    )
    run = pesims("reconstruct", "s.ome.tif", "-o", "a.ome.tif")
    assert "NA 0.8, from the OME metadata" in run.out
    assert "warning" not in run.err
    assert np.corrcoef(tifffile.imread("a.ome.tif").ravel(), tifffile.imread("s-truth.ome.tif").ravel())[0, 1] > 0.85
    assert (
        "NA 0.7, from --na"
        in pesims(
            "reconstruct",
            "s.ome.tif",
            "-o",
            "b.ome.tif",
            "--na",
            0.7,
            "--known-patterns",
            "s-patterns.ome.tif",
            "--roi",
            "4:44,8:56",
        ).out
    )
    assert "made from" in pesims("info", "a.ome.tif").out


@pytest.mark.long
def test_demo_tune_and_compare_draw_their_pictures(raw):
    pesims("demo")
    assert (
        len(
            pesims(
                "tune", raw, "-o", "t.png", "--vary", "xi=1e-5,1e-3", "--vary", "epsilon", optics=True
            ).out.splitlines()
        )
        == 9
    )
    assert "msim" in pesims("compare", raw, "-o", "c.png", "--methods", "widefield,msim,refined", optics=True).out
    for picture in ("pesims-demo/before-after.png", "t.png", "c.png"):
        with PIL.Image.open(picture) as image:
            assert np.asarray(image.convert("L")).std() > 30


def test_doctor_and_bench_cover_the_cpu_back_ends():
    assert "cpu back end: ok" in pesims("doctor").out
    numpy, cpu, *_ = json.loads(pesims("bench", "--frames", 8, "--size", 48, "--repeats", 1, "--json").out)["backends"]
    assert (cpu["speedup_over_cpu"], numpy["difference_from_numpy"]) == (1, 0)
    assert 0 < cpu["difference_from_numpy"] < 1e-3
    assert "pattern estimation" in cpu["stages"]
