"""The stated scatter of each pixel, against that of repeated acquisitions."""

import numpy as np
import pytest

from pesims_gpu import SettingsError, open_dataset, reconstruct, reconstruct_file, reconstruct_volume
from tests.support import OPTICS, OPTIONS, small_scene


def acquisitions(light, frames, photons, count):
    clean = small_scene(seed=61, shape=(90, 90), illumination=light, frames=frames, photons=None).frames - 100.0
    rng, mean = np.random.default_rng(0), clean.clip(0) * (photons / clean.max())
    return [(rng.poisson(mean) + rng.normal(100, 1.5, mean.shape)).round().astype(np.uint16) for _ in range(count)]


@pytest.mark.parametrize("photons", [100, 2000])
@pytest.mark.parametrize(
    ("light", "frames", "method"), [("fringes", 9, "auto"), ("spots", 25, "auto"), ("spots", 25, "pe-sims-pr")]
)
def test_it_is_the_scatter_of_repeated_acquisitions(light, frames, method, photons):
    stacks = acquisitions(light, frames, photons, 8)
    results = [reconstruct(each, OPTICS, offset=100, method=method, uncertainty=each is stacks[0]) for each in stacks]
    images, stated = [each.image for each in results], results[0].uncertainty
    scatter = np.std(images, 0, ddof=1)
    assert (stated.shape, stated.dtype, results[1].uncertainty) == (scatter.shape, np.float32, None)
    assert np.linalg.norm(stated) == pytest.approx(np.linalg.norm(scatter), rel=0.25)
    assert np.corrcoef(stated.ravel(), scatter.ravel())[0, 1] > 0.6


def test_that_of_the_mean_has_its_closed_form():
    (frames,) = acquisitions("spots", 25, 2000, 1)
    result = reconstruct(frames, OPTICS, offset=100, method="widefield", uncertainty=True)
    assert (result.uncertainty**2).mean() == pytest.approx((frames.mean() - 100 + 1.5**2) / 25, rel=0.15)


def test_the_image_stays_as_it_is_and_the_progress_rises_once():
    (frames,), seen = acquisitions("fringes", 9, 500, 1), []
    result = reconstruct(frames, OPTICS, offset=100, uncertainty=True, progress=seen.append)
    assert np.array_equal(result.image, reconstruct(frames, OPTICS, offset=100).image)
    assert seen == sorted(seen)
    assert seen[-1] == 1 > seen[len(seen) // 2]


def test_damage_is_mended_in_the_repeats_too():
    frames = acquisitions("spots", 25, 2000, 1)[0].astype(np.float32)
    sound = reconstruct(frames, OPTICS, offset=100, method="auto", uncertainty=True).uncertainty
    frames[3], frames[:, :, :6] = 0, np.nan
    damaged = reconstruct(frames, OPTICS, offset=100, method="auto", uncertainty=True, skip_frames=[7]).uncertainty
    assert damaged[:, 20:].mean() == pytest.approx(sound[:, 20:].mean(), rel=0.3)
    assert not damaged[:, :3].any()


def test_it_is_saved_only_by_name(tmp_path):
    (frames,) = acquisitions("spots", 25, 500, 1)
    reconstruct_file(frames, tmp_path / "a.ome.tif", save="uncertainty", report=True, **OPTIONS)
    with open_dataset(tmp_path / "a.ome.tif", "uncertainty") as saved:
        assert np.array_equal(
            saved[...].squeeze(), reconstruct(frames, OPTICS, offset=100, uncertainty=True).uncertainty
        )
    assert "uncertainty" not in reconstruct_file(frames, tmp_path / "b.ome.tif", save="all", **OPTIONS)["seconds"]


def test_a_volume_refuses_it():
    with pytest.raises(SettingsError, match="no uncertainty"):
        reconstruct_volume(np.ones((3, 9, 32, 32)), OPTICS, z_step_nm=150, refractive_index=1.33, uncertainty=True)
