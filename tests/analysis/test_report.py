from html.parser import HTMLParser

import numpy as np
import pytest
import tifffile

from pesims_gpu import Settings, SettingsError, reconstruct, reconstruct_file
from pesims_gpu.analysis.sweep import parse_sweep, sweep
from pesims_gpu.methods import pe_sims
from pesims_gpu.pipeline.executor import Executor
from tests.support import OPTICS, OPTIONS, small_scene


class Page(HTMLParser):
    def __init__(self, source):
        super().__init__()
        self.tags, self.text = [], ""
        self.feed(source)

    def handle_starttag(self, tag, attributes):
        self.tags.append((tag, dict(attributes)))

    def handle_data(self, text):
        self.text += text


@pytest.mark.parametrize("method", ["pe-sims-pr", "refined"])
def test_the_report_is_self_contained_and_keeps_names_as_text(tmp_path, method):
    name, channel = "<img src=x onerror=f()> & {{7*7}}.ome.tif", "<script>f()</script>"
    tifffile.imwrite(
        tmp_path / name, small_scene().frames[:9], metadata={"axes": "TYX", "Channel": {"Name": ["CHANNEL"]}}
    )
    tifffile.tiffcomment(
        tmp_path / name, tifffile.tiffcomment(tmp_path / name).replace("CHANNEL", channel.replace("<", "&lt;"))
    )
    reconstruct_file(tmp_path / name, tmp_path / "out.ome.tif", report=True, method=method, **OPTIONS)
    page = Page((tmp_path / "out.html").read_text())
    pictures = [attributes for tag, attributes in page.tags if tag == "img"]
    assert [each["alt"] for each in pictures] == [
        "Images",
        "Where to believe it",
        "Spectra",
        "Ring correlation",
        "Estimated patterns",
        "Convergence",
        "Shading map",
    ]
    assert all(each["src"].startswith("data:image/png") for each in pictures)
    assert not {"script", "link", "a"} & {tag for tag, _ in page.tags}
    assert all(words in page.text for words in (name, channel, method, "9 frames are too few", "cannot see", "epsilon"))


@pytest.mark.parametrize(
    ("ranges", "estimates"),
    [({"xi": [1e-5, 1e-3], "epsilon": [0.01, 1]}, 1), ({"xi": [1e-5, 1e-4, 1e-3], "delta": [1e-3, 1e-2]}, 2)],
)
def test_a_sweep_estimates_patterns_only_when_they_change(monkeypatch, ranges, estimates):
    calls, estimate, frames = [], pe_sims.correlate, small_scene().frames
    monkeypatch.setattr(pe_sims, "correlate", lambda *arguments: calls.append(1) or estimate(*arguments))
    with Executor() as executor:
        images = sweep(executor, frames, OPTICS, Settings(offset=100), ranges)
    assert len(calls) == estimates
    for used, image in images:
        assert np.array_equal(image, reconstruct(frames, OPTICS, offset=100, regularizers=used).image)


def test_ranges_are_parsed():
    assert parse_sweep("xi=1e-6:1e-4:3") == parse_sweep(" xi = 1e-6,1e-5,1e-4") == ("xi", [1e-6, 1e-5, 1e-4])
    for wrong in ("zeta", "xi=0:1:3", "xi=a", "xi=1:2:99", "xi=1:2:3:4"):
        with pytest.raises(SettingsError):
            parse_sweep(wrong)
