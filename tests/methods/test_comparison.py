import numpy as np
import pytest
import scipy.spatial
import tifffile

from pesims_gpu import Lattice, Optics, reconstruct
from pesims_gpu.methods.msim import find_spots, lattice_spots
from tests.support import OPTICS, sample, score, small_scene


@pytest.mark.parametrize("method", ["blind-sim", "s-sofi", "msim", "msim-lattice", "msim-calibration"])
def test_each_method_beats_the_deconvolved_widefield(method):
    scene = small_scene(shape=(100, 110), frames=36, photons=5000)
    calibration = small_scene(shape=(100, 110), frames=36, specimen="uniform").frames
    settings = {"msim-lattice": {"lattice": scene.lattice}, "msim-calibration": {"known_patterns": calibration}}
    settings["blind-sim"] = {"iterations": 15}
    result = reconstruct(
        scene.frames, OPTICS, offset=100, method="msim" if "msim" in method else method, **settings.get(method, {})
    )
    assert score(result.image, scene) > score(result.widefield_deconvolved, scene) + 0.02


def test_spots_are_found_where_the_lattice_puts_them():
    scene = small_scene(shape=(100, 110), frames=36, specimen="uniform")
    found = find_spots(scene.frames[8], 1 / OPTICS.detection_cutoff)
    assert len(found) >= 42
    assert np.median(scipy.spatial.KDTree(lattice_spots(scene.lattice, (100, 110), 8)).query(found)[0]) < 0.1
    turned = lattice_spots(Lattice(10, (2, 2), (3, 4), angle_deg=30), (20, 20), 1)
    assert (
        scipy.spatial.KDTree(turned).query([[3 + 2.5, 4 + 5 * 3**0.5 / 2], [3 + 7.5, 4 + 15 * 3**0.5 / 2]])[0].max()
        < 1e-9
    )


@pytest.mark.long
@pytest.mark.parametrize("method", ["msim", "pe-sims-pr", "s-sofi", "refined"])
def test_methods_agree_with_the_published_image_of_real_actin(method):
    frames, published = (tifffile.imread(sample(f"data/actin-multispot/{name}.tif")) for name in ("raw", "published"))
    result = reconstruct(frames, Optics(1.25, 685, 65), offset=100, method=method)
    likeness, widefield = (
        np.corrcoef(image.ravel(), published.ravel())[0, 1] for image in (result.image, result.widefield)
    )
    assert likeness > max(widefield + 0.1, 0.7)
