import re
from pathlib import Path

import matplotlib as mpl
import numpy as np
import pytest
import tifffile
import typer

from pesims_gpu import cli
from tests.manual import PAGES, TOP, commands, follow, snippets
from tests.support import pesims

mpl.use("agg")


def test_the_tutorial_word_for_word(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    runs = follow("tutorial")
    assert ("".join(each.err for each in runs), capsys.readouterr().out) == ("", "")  # no warnings
    assert {"sharp.ome.tif", "sharp.html", "mine.ome.tif", "figure.png"} <= {each.name for each in tmp_path.iterdir()}
    assert ("Regularizers" in runs[2].out, "Add --method auto" in runs[2].out) == (False, False)
    assert (
        pesims("reconstruct", "cell.ome.tif", "-o", "plain.ome.tif")
        .out.splitlines()[-1]
        .startswith("Add --method auto")
    )


@pytest.mark.long
def test_the_page_on_volumes_word_for_word(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert "Volume: spherical" in follow("volumes")[1].out


@pytest.mark.parametrize(
    "page", [each for each in PAGES if snippets(each, "python") and each not in ("tutorial", "volumes")]
)
def test_every_other_snippet_of_python_runs(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    pesims(*commands("tutorial")[0])
    for code in snippets(page, "python"):
        exec(code, names := {})
        assert names["result"].image.max() > 0


@pytest.mark.parametrize("page", [each for each in PAGES if commands(each)])
def test_every_command_is_understood(page):
    """Those of the other pages name a reader's own files, so they are parsed and not run."""
    for name, *arguments in commands(page):
        command = typer.main.get_command(cli.app).commands[name]
        assert command.make_context(name, cli._fill_bare_flags(arguments)).args == []


def test_the_job_file_is_understood(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (text,) = snippets("batch", "toml")
    Path("night").mkdir()
    tifffile.imwrite("dark.tif", np.full((16, 16), 100, np.uint16))
    frames = np.random.default_rng(0).poisson(200, (25, 2, 16, 16)).astype(np.uint16)
    for name in ("night/cell6.tif", "night/cell7.tif"):
        tifffile.imwrite(name, frames, imagej=True, metadata={"axes": "TCYX"})
    Path("night.toml").write_text(text.replace(".nd2", ".tif"))  # no library writes Nikon's files
    other, named = pesims("batch", "--job", "night.toml", "--dry-run").out.splitlines()
    assert re.search(r"cell6\.tif.*NA 1\.49, 525 nm, 65 nm pixels.*method auto.*dark\.tif", other)
    assert re.search(r"cell7\.tif.*NA 1\.49.*method refined", named)


def test_links_lead_somewhere():
    for path in PAGES.values():
        for target, heading in re.findall(r"\]\(([\w./-]*)(?:#([\w-]+))?\)", path.read_text()):
            page = path.parent / target if target else path
            assert page.exists(), (path.name, target)
            titles = re.findall(r"^#+ (.*)", page.read_text(), re.MULTILINE) if heading else []
            assert not heading or heading in [
                re.sub(r"[^\w -]", "", each.lower()).replace(" ", "-") for each in titles
            ], (path.name, heading)


def test_every_warning_is_explained_twice():
    code = "".join(each.read_text() for each in (TOP / "pesims_gpu").rglob("*.py"))
    codes = set(re.findall(r'DataWarning\(\s*"([a-z-]+)"', code))
    assert len(codes) > 20
    for page in ("trust", "acquiring"):
        assert [each for each in codes if f"`{each}`" not in PAGES[page].read_text()] == []
