"""A result belongs to the layer and the data that it came from, and lies over them."""

import threading
import warnings

import numpy as np
import pytest
import tifffile

from pesims_gpu import Optics, reconstruct
from pesims_gpu.joint.solver import Solver
from pesims_gpu.series import simulated
from pesims_gpu.simulation import simulate_volume
from tests.support import OPTICS, OPTIONS, small_scene
from tests.viewer.driving import needs_viewer

pytestmark = needs_viewer
A, B = (small_scene(seed).frames for seed in range(2))
QUICK = {"method": "pe-sims-pr"}


def expected(frames, optics=OPTICS):
    return reconstruct(frames, optics, offset=100).image


@pytest.fixture
def cells(tmp_path):
    for name, frames in (("a", A), ("b", B)):
        simulated.save(tmp_path / f"{name}.ome.tif", frames, 50, OPTICS, False, 100)
    return tmp_path / "a.ome.tif", tmp_path / "b.ome.tif"


def test_each_cell_keeps_its_own_result_and_is_saved_under_its_own_name(app, cells, answer, tmp_path):
    app.open(cells[0], **QUICK)
    app.press("Run all")
    app.open(cells[1])
    assert not app.panel.buttons["Save"].isEnabled()
    app.press("Run all")
    for index, (name, frames) in enumerate((("a", A), ("b", B))):
        assert np.array_equal(app.viewer.layers[f"{name} reconstruction"].data, expected(frames))
        app.panel.choice.setCurrentIndex(index)
        app.panel.choice.activated.emit(index)
        path = answer(tmp_path / f"kept-{name}.ome.tif")
        app.press("Save")
        assert answer.suggested[-1] == str(tmp_path / f"{name}-pesims.ome.tif")
        assert np.array_equal(tifffile.imread(path), expected(frames))


def test_new_data_and_a_cropped_copy_are_what_is_reconstructed(app, cells):
    (layer,) = app.open(cells[0], **QUICK)
    app.press("Run all")
    layer.data = mine = B.copy()
    for frames in (B, A):
        mine[...] = frames  # napari is not told of this
        app.press("Preview")
        assert np.array_equal(app.viewer.layers["preview"].data, expected(frames))
    data, keywords, _ = layer.as_layer_data_tuple()
    app.viewer.add_image(data[:, 8:56, :48], **keywords | {"name": "crop"})
    app.press("Run all")
    assert np.array_equal(app.viewer.layers["crop reconstruction"].data, expected(A[:, 8:56, :48]))
    assert np.array_equal(app.viewer.layers["a reconstruction"].data, expected(A))


def test_the_parts_of_a_split_stack_are_frames_of_their_own(app, tmp_path):
    from napari.layers._layer_actions import _split_stack

    tifffile.imwrite(tmp_path / "two.ome.tif", np.stack([A, B]), metadata={"axes": "THYX"})
    app.open(tmp_path / "two.ome.tif", **OPTIONS, **QUICK)
    _split_stack(app.viewer.layers)
    chosen = app.panel.layer
    app.press("Preview")
    app.press("Run all")
    assert np.array_equal(app.viewer.layers[f"{chosen.name} reconstruction"].data, expected(np.asarray(chosen.data)))
    app.viewer.layers.selection.active = chosen
    chosen.data = chosen.data[:5]
    _split_stack(app.viewer.layers)  # single frames, which are no stack
    assert app.panel.choice.count() == 1


def test_a_result_lies_over_its_frames_also_when_it_is_opened_again(app, answer, tmp_path):
    tifffile.imwrite(tmp_path / "plain.tif", A)
    (raw,) = app.open(tmp_path / "plain.tif", **OPTIONS | {"pixel_size_nm": 90}, **QUICK, region="8:56,4:60")
    raw.affine = [[1, 0, 0, 0], [0, 0, -2, 30], [0, 2, 0, 5], [0, 0, 0, 1]]
    app.press("Run all")
    path = answer(tmp_path / "kept.ome.tif")
    app.press("Save")
    for result in (app.viewer.layers["plain reconstruction"], app.viewer.open(str(path), plugin="pesims-gpu")[-1]):
        assert result.data_to_world((2 * 10, 2 * 30)) == pytest.approx(raw.data_to_world((0, 18, 34))[1:])

    app.viewer.layers.clear()
    result, raw = (app.viewer.open(str(each), plugin="pesims-gpu")[-1] for each in (path, tmp_path / "plain.tif"))
    assert result.data_to_world((2 * 10, 2 * 30)) == pytest.approx(raw.data_to_world((0, 18, 34))[1:])


def test_a_layers_scale_is_offered_as_the_pixel_size(app):
    app.viewer.add_image(A, scale=(1, 0.09, 0.09), units=("pixel", "um", "um"), name="mine")
    app.type(na=1.2, wavelength_nm=520, offset=100, **QUICK)
    form = app.panel.form
    assert (form.fields["pixel_size_nm"].text(), form.origins["pixel_size_nm"].text()) == (
        "90",
        "from the layer's scale",
    )
    app.press("Preview")
    assert np.array_equal(app.viewer.layers["preview"].data, expected(A, Optics(1.2, 520, 90)))


def test_a_preview_has_its_own_contrast(app, cells):
    app.open(cells[0])
    for method in ("widefield", "refined"):
        app.type(method=method)
        app.press("Preview")
        assert (app.viewer.layers["preview"].data > app.viewer.layers["preview"].contrast_limits[1]).mean() < 0.01


def test_closing_the_panel_stops_the_work_and_keeps_the_optics_and_the_results(app, tmp_path, monkeypatch):
    np.save(tmp_path / "a.npy", A)
    app.open(tmp_path / "a.npy", **OPTIONS, **QUICK)
    app.press("Run all")
    inside, go_on, rounds, really = threading.Event(), threading.Event(), [], Solver.steps

    def steps(*given, **keywords):
        rounds.append(inside.set() or go_on.wait(60))
        return really(*given, **keywords)

    monkeypatch.setattr(Solver, "steps", steps)
    app.type(method="auto")
    app.press("Preview", wait=False)
    app.wait(inside.is_set)
    app.viewer.window.remove_dock_widget(old := app.panel)
    go_on.set()
    app.wait(lambda: not old.tasks.busy)
    assert (rounds, app.panel is old, app.panel.form.options()["na"]) == ([True], False, 1.2)
    assert np.array_equal(app.viewer.layers["a reconstruction"].data, expected(A))
    assert app.panel.buttons["Save"].isEnabled()


def test_the_form_speaks_for_itself(app, answer, tmp_path):
    app.viewer.add_image(A)
    form, path = app.panel.form, answer(tmp_path / "bead.tif")
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        app.press("Side by side")
        app.press("Preview")
    assert not [each for each in caught if "pesims_gpu" in each.filename]
    assert app.said.endswith('give "NA" "wavelength (nm)" "pixel size (nm)"')
    shown = {
        name: getattr(each, "placeholderText", str)() or getattr(each, "currentText", str)()
        for name, each in form.fields.items()
    }
    assert [name for name, text in shown.items() if not text] == ["na", "wavelength_nm", "pixel_size_nm", "offset"]
    assert (shown["iterations"], shown["repair"]) == ("50", "yes (default)")
    form.more.expand(animate=False)
    app.settle()
    assert app.panel.horizontalScrollBar().maximum() == 0
    form.browsers["psf"].click()
    assert form.options()["psf"] == str(path)


@pytest.mark.long
def test_the_light_its_waves_the_residual_and_a_volume_are_shown(app, tmp_path):
    series = simulate_volume(planes=6, shape=(64, 64), z_step_nm=210)
    simulated.save(
        tmp_path / "deep.ome.tif", series.frames, 70, series.optics, False, 100, z_step_nm=210, refractive_index=1.33
    )
    app.open(tmp_path / "deep.ome.tif", volume="yes", calibrate="no")
    app.press("Preview")
    assert "Light: fringes or a lattice" in app.said
    assert (app.panel.spectrum.pixmap().isNull(), app.viewer.layers["preview residual"].data.shape) == (False, (64, 64))
    app.press("Run all")
    volume = app.viewer.layers["deep reconstruction"]
    assert (volume.data.shape, volume.scale) == (series.truth.shape, pytest.approx((0.21, 0.035, 0.035)))
    assert np.corrcoef(np.ravel(volume.data), series.truth.ravel())[0, 1] > 0.85
