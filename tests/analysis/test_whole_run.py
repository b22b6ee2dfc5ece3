"""The report on a series, where to believe an image, and the paragraph for a paper."""

import html
import re

import numpy as np
import pytest

from pesims_gpu import __version__, read_provenance, reconstruct, reconstruct_file
from pesims_gpu.analysis import course, methods_text, trust
from pesims_gpu.pipeline.executor import Executor
from pesims_gpu.simulation import simulate_movie
from tests.manual import TOP
from tests.support import OPTICS, OPTIONS, small_scene


def fringes(**keywords):
    return small_scene(61, (96, 96), 9, illumination="fringes", **{"photons": 1000} | keywords).frames


@pytest.mark.parametrize("movie", [False, True])
def test_later_warnings_are_shown_and_each_time_point_is_plotted(tmp_path, movie):
    fading = np.array([1, 0.8, 0.6, 0, 0.4])[:, None, None, None]
    series = np.random.default_rng(0).poisson((fringes(photons=3000) - 100.0).clip(0) * fading / 3) + 100
    record = reconstruct_file(
        series, tmp_path / "a.ome.tif", axes="TIYX", method="auto", movie=movie, report=True, **OPTIONS
    )
    page = html.unescape((tmp_path / "a.html").read_text())
    assert re.search(r"blank-plane</code> at time 3", page)
    assert ("None of the checks" in page, 'alt="The whole run"' in page) == (False, True)
    residual, brightness, modulation = (axes.lines[0].get_ydata() for axes in course.figure(record).axes)
    assert brightness / brightness[0] == pytest.approx(fading.ravel(), abs=0.02)
    assert np.isnan(residual).tolist() == np.isnan(modulation).tolist() == [False, False, False, True, False]
    assert ("not independent" in page) == movie
    assert page.rstrip().endswith(f"<p>{methods_text.paragraph(record)}</p>\n</body>\n</html>")


def test_the_paragraph_has_the_figures_of_the_provenance(tmp_path):
    record = reconstruct_file(fringes(), tmp_path / "a.ome.tif", method="auto", **OPTIONS)
    text, found = methods_text.paragraph(record), record["channels"][0]["resolution"]
    for words in (
        "NA 1.2",
        "520 nm",
        "fringes",
        "nonlinear",
        "estimated from the frames",
        f"{found['result_nm']:.0f} nm",
    ):
        assert words in text
    assert "PE-SIMS-PR" in methods_text.paragraph(read_provenance(TOP / "tests/stored/result-v1.ome.tif"))


def judged(frames, optics=OPTICS):
    with Executor() as executor:
        return trust.measure(executor, frames, reconstruct(frames, optics, offset=100, method="auto"))


def test_trust_falls_where_the_pattern_is_gone():
    light = (fringes(photons=None) - 100.0).clip(0)
    light[..., 70:] = light.mean(0)[:, 70:]
    found = judged(np.random.default_rng(0).poisson(light * 1000 / light.max()) + 100)
    assert found.modulation[:, 80:].mean() < 0.2 * found.modulation[:, :60].mean()
    assert found.overall[:, 80:].mean() < 0.4 * found.overall[:, :60].mean()


def test_trust_falls_with_the_light():
    bright, dim = (judged(fringes(photons=each)) for each in (3000, 40))
    assert np.median(dim.uncertainty) > 1.5 * np.median(bright.uncertainty)
    assert (bright.overall.mean() > max(dim.overall.mean(), 0.7), bright.motion.any()) == (True, False)


def test_trust_falls_where_vesicles_race():
    scene = simulate_movie(time_points=2, photons=2000, flow_nm=0, vesicles=8, travel_nm=350, seed=1)
    found = judged(scene.frames[0], scene.optics)
    places = (scene.vesicles[0] * len(found.overall) / len(scene.truth[0])).astype(int)
    y, x = places[((places >= 0) & (places < len(found.overall))).all(1)].T
    assert found.motion[y, x].mean() > 0.3 > 5 * np.median(found.motion)
    assert (found.overall[y, x] <= 1 - found.motion[y, x]).all()


def test_the_citation_names_the_paper_and_this_version():
    text = (TOP / "CITATION.cff").read_text()
    assert (f"\nversion: {__version__}\n" in text, "10.1364/BOE.8.000695" in text) == (True, True)
