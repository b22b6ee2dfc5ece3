import threading
from pathlib import Path

import numpy as np
import pytest
import tifffile

from pesims_gpu import Optics, Reconstructor, Regularizers, read_provenance, reconstruct, reconstruct_file
from pesims_gpu.io.dataset import Dataset
from pesims_gpu.pesims import covariance
from pesims_gpu.viewer import follow
from pesims_gpu.vocabulary.options import OPTIONS as TABLE
from tests.support import OPTICS, OPTIONS, pesims, small_scene
from tests.viewer.driving import needs_viewer

pytestmark = needs_viewer
COARSE = Optics(1.2, 520, 90)
STACKS = np.array([small_scene(seed).frames for seed in range(4)]).reshape(2, 2, 25, 64, 72)


@pytest.fixture
def series(tmp_path):
    """Two times and two channels, on a camera so coarse that the image has a finer grid."""
    channel = {"Name": ["GFP", "RFP"], "EmissionWavelength": [520, 520]}
    metadata = {"axes": "THCYX", "PhysicalSizeX": 0.09, "PhysicalSizeY": 0.09, "Channel": channel}
    tifffile.imwrite(tmp_path / "raw.ome.tif", STACKS.swapaxes(1, 2), metadata=metadata)
    return tmp_path / "raw.ome.tif"


def test_a_newcomer_sees_a_result_in_two_clicks(app):
    app.viewer.open_sample("pesims-gpu", "filaments")
    assert any("Reconstruct" in name for name in app.viewer.window.dock_widgets)
    assert (app.panel.form.options(), set(app.panel.form.fields)) == (
        {"method": "auto"},
        set(TABLE) - {"report", "roi"},
    )
    app.press("Preview")
    assert app.said.startswith("Method: joint")
    assert "warning" not in app.said
    assert app.viewer.layers["preview"].data.shape == (512, 512)


def test_an_acquisition_opens_lazily_with_its_scale_and_optics(app, series, monkeypatch):
    reads, really = [], Dataset.__getitem__
    monkeypatch.setattr(Dataset, "__getitem__", lambda self, key: reads.append(key) or really(self, key))
    green, red = app.open(series)
    assert (green.name, red.data.shape, tuple(red.scale)) == ("raw GFP", (2, 25, 64, 72), (1, 1, 0.09, 0.09))
    assert len(reads) < 20  # of 100 frames
    assert np.array_equal(red.data[1, 7], STACKS[1, 1, 7])
    form = app.panel.form
    assert (form.fields["pixel_size_nm"].text(), form.origins["pixel_size_nm"].text()) == (
        "90",
        "from the OME metadata",
    )
    assert (form.origins["na"].text(), form.fields["pattern_axis"].isVisible()) == ("not in the file", False)


def test_a_preview_lies_on_its_rectangle_and_retunes_without_new_patterns(app, series, monkeypatch):
    _, red = app.open(series, na=1.2, offset=100, method="refined")
    app.viewer.dims.set_point(0, 1)
    app.press("Draw region")
    app.viewer.layers["preview region"].add_rectangles([[9.6, 19.5], [49.4, 59.2]])
    app.press("Preview")
    frames, preview = STACKS[1, 1, :, 10:50, 20:60], app.viewer.layers["preview"]
    expected = reconstruct(frames, COARSE, offset=100, method="refined")
    assert np.array_equal(
        [preview.data, app.viewer.layers["preview widefield"].data], [expected.image, expected.widefield]
    )
    assert preview.data_to_world((2 * 7, 2 * 5)) == pytest.approx(red.data_to_world((0, 0, 17, 25))[2:])

    retuned = reconstruct(frames, COARSE, offset=100, method="refined", regularizers=Regularizers(xi=0.01)).image
    monkeypatch.setattr(covariance, "second_pass", None)
    for step in (-50, -30, -20):
        app.panel.form.sliders["xi"].setValue(step)
    app.wait()
    assert np.array_equal(preview.data, retuned)


@pytest.mark.long
def test_a_whole_run_is_saved_reported_and_exported(app, series, answer, tmp_path, monkeypatch):
    from qtpy.QtGui import QDesktopServices

    app.open(series, na=1.2, offset=100, method="pe-sims-pr", xi=0.002, hot_pixels="no", save="covariance")
    app.press("Run all")
    shown = np.array([app.viewer.layers[f"raw reconstruction {c}"].data[:, 13] for c in ("GFP", "RFP")]).swapaxes(0, 1)

    job = answer(tmp_path / "tonight é.toml")
    app.press("Export job")
    pesims("batch", "--job", job)
    assert np.array_equal(tifffile.imread(tmp_path / "results/raw.ome.tif"), shown)

    opened = []
    monkeypatch.setattr(QDesktopServices, "openUrl", lambda url: opened.append(Path(url.toLocalFile())))
    app.press("Report")
    assert "PE-SIMS report" in opened[0].read_text()

    answer(series)
    app.press("Save")
    assert "will not be replaced" in app.said
    for name in ("kept.ome.tif", "kept.ome.zarr"):
        path = answer(tmp_path / name)
        app.press("Save")
        assert read_provenance(path)["options"]["xi"] == 0.002
        layers = app.viewer.open(str(path), plugin="pesims-gpu")
        assert [each.name.split(" [")[0] for each in layers[::2]] == [
            "kept widefield GFP",
            "kept covariance GFP",
            "kept GFP",
        ]
        assert (np.array_equal(layers[-1].data, shown[:, 1]), layers[-1].scale[-1]) == (True, 0.045)


def test_frames_that_are_only_in_memory_are_exported_with_their_job(app, answer, tmp_path):
    app.viewer.add_image(STACKS[0, 0])
    app.type(**OPTIONS)
    app.press("Run all")
    job = answer(tmp_path / "job.toml")
    app.press("Export job")
    pesims("batch", "--job", job)
    assert np.array_equal(
        tifffile.imread(tmp_path / "results/job.ome.tif"), app.viewer.layers["Image reconstruction"].data
    )


def test_work_leaves_the_viewer_free_and_can_be_cancelled(app, series, monkeypatch):
    inside, go_on, really = threading.Event(), threading.Event(), covariance.second_pass
    monkeypatch.setattr(covariance, "second_pass", lambda *given: (inside.set(), go_on.wait(60), really(*given)))
    app.open(series, na=1.2, offset=100, method="refined")
    app.press("Run all", wait=False)
    app.wait(inside.is_set)
    assert not app.panel.buttons["Preview"].isEnabled()
    app.press("Cancel", wait=False)
    go_on.set()
    app.wait()
    assert (app.said, len(app.viewer.layers), app.panel.buttons["Save"].isEnabled()) == ("Cancelled.", 2, False)
    app.press("Preview")
    assert "preview" in app.viewer.layers


def test_bad_input_gives_our_one_line_and_warnings_have_remedies(app, tmp_path):
    tifffile.imwrite(tmp_path / "a.tif", np.stack([STACKS[0, 0]] * 4), imagej=True, metadata={"axes": "TZYX"})
    app.open(tmp_path / "a.tif")
    assert ('"pattern axis" = T or Z' in app.said, app.panel.form.fields["pattern_axis"].isVisibleTo(app.panel)) == (
        True,
        True,
    )
    for options, message in [
        ({"pattern_axis": "Z"}, "error: the optics are incomplete"),
        (OPTIONS | {"na": "1,2"}, "error: NA is '1,2'; give a number"),
        ({"na": 1.2, "pixel_size_nm": 0.05}, "did you mean 50"),
        ({"pixel_size_nm": 50, "offset": 0, "method": "pe-sims"}, "warning: the offset looks too low"),
    ]:
        app.type(**options)
        app.press("Preview")
        assert message in app.said
    assert "; give the camera's dark level" in app.said
    (tmp_path / "cut.tif").write_bytes((tmp_path / "a.tif").read_bytes()[:9000])
    with pytest.raises(ValueError, match=r"cut\.tif is truncated"):
        app.open(tmp_path / "cut.tif")


def test_a_stream_is_followed_in_one_layer(app):
    with Reconstructor(OPTICS, offset=100) as reconstructor:
        *_, last = reconstructor.stream(STACKS.reshape(-1, 64, 72), 25)
        follower = follow(app.viewer, reconstructor.stream(STACKS.reshape(-1, 64, 72), 25))
        app.wait(lambda: follower.layer is not None and np.array_equal(follower.layer.data, last.image))
    assert (len(app.viewer.layers), follower.layer.scale[0]) == (1, 0.05)


def test_a_folder_is_followed_until_cancelled(app, answer, tmp_path, monkeypatch):
    monkeypatch.setattr("pesims_gpu.viewer.following.SETTLE_S", 0.1)
    (folder := answer(tmp_path / "incoming")).mkdir()
    app.type(**OPTIONS, method="pe-sims-pr")
    app.press("Follow folder")
    for index, frames in enumerate(STACKS[0]):
        np.save(folder / f"{index}.npy", frames)
        app.wait(lambda index=index: f"Showing {index}.npy" in app.said)
    reconstruct_file(STACKS[0, 1], tmp_path / "alone.ome.tif", **OPTIONS)
    assert np.array_equal(app.viewer.layers["latest in incoming"].data, tifffile.imread(tmp_path / "alone.ome.tif"))
    app.press("Cancel")
    app.wait(lambda: app.panel.follower is None)


def test_trust_lies_over_the_preview_until_the_next_one(app, series):
    app.open(series, na=1.2, offset=100)
    app.press("Trust")
    doubt = app.viewer.layers["preview doubt"]
    assert (doubt.data.shape, tuple(doubt.scale), 0 < doubt.data.mean() < 0.7) == ((64, 72), (0.09, 0.09), True)
    app.press("Preview")
    assert "preview doubt" not in app.viewer.layers
