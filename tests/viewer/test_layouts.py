"""The panel takes SIM files as the command does."""

import numpy as np
import pytest
import tifffile

from pesims_gpu import reconstruct_file
from tests.io.test_sim_layouts import planes, sets, tiled
from tests.support import OPTIONS, small_scene
from tests.viewer.driving import needs_viewer

pytestmark = needs_viewer


@pytest.mark.parametrize(("layout", "shape"), [("tiles", (3, 3)), ("pages", (3, 4, 3))])
def test_a_layout_is_seen_and_gives_the_commands_image(app, tmp_path, layout, shape):
    frames = tiled(sets()) if layout == "tiles" else planes(3).reshape(-1, 96, 100)
    tifffile.imwrite(path := tmp_path / "raw.tif", frames, metadata=None)
    (layer,) = app.open(path, **OPTIONS)
    assert (layer.data.shape, "from 9 frames of 96 x 100" in app.said) == ((*shape, 96, 100), True)
    app.press("Run all")
    reconstruct_file(path, tmp_path / "out.ome.tif", method="auto", **OPTIONS)
    assert np.array_equal(*map(tifffile.imread, (app.panel.finished_run.path, tmp_path / "out.ome.tif")))


def test_a_layout_that_is_not_seen_is_asked_for_in_a_field_that_is_there(app, tmp_path):
    tifffile.imwrite(path := tmp_path / "raw.tif", tiled(small_scene().frames.reshape(5, 5, 64, 72)))
    app.open(path, **OPTIONS)
    assert ("layout" in app.said, app.panel.form.fields["layout"].isHidden()) == (True, False)
    app.type(layout="5x5", method="refined")
    assert [each.data.shape for each in app.viewer.layers] == [(5, 5, 64, 72)]
    app.press("Preview")
    assert app.viewer.layers["preview"].data.shape == (64, 72)


def test_a_layer_of_another_plugin_is_unfolded_beside_itself(app):
    own = app.viewer.add_image(planes(3).reshape(-1, 96, 100))
    app.type(**OPTIONS)
    assert (own.visible, app.panel.layer.data.shape) == (False, (3, 4, 3, 96, 100))
    app.press("Preview")
    assert app.said.startswith("Method: joint")
