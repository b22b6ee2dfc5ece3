import tracemalloc

import h5py
import numpy as np
import pytest
import scipy.special
import tifffile

from pesims_gpu import InputError
from pesims_gpu.series import calibration_files, request
from pesims_gpu.series.acquisition import Acquisition
from tests.io.stacks import A, B
from tests.support import OPTIONS, pesims

RAMP = np.broadcast_to(np.linspace(50, 150, 52, dtype="f4"), (40, 52))


def tagged(path, image, pixel_nm=None, axes=None):
    scale = {"resolution": (1000 / pixel_nm,) * 2} if pixel_nm else {}
    metadata = ({"unit": "um"} if pixel_nm else {}) | ({"axes": axes} if axes else {})
    tifffile.imwrite(path, image, imagej=True, metadata=metadata, **scale)
    return path


def bead(pixel_nm):
    radius = np.hypot(*np.ogrid[-20:21, -20:21]) * pixel_nm * 2 * np.pi * 1.2 / 520 + 1e-9
    return ((2 * scipy.special.j1(radius) / radius) ** 2).astype("f4")


def opened(source, **options):
    with Acquisition(source, request.checked(OPTIONS | options)) as acquisition:
        return acquisition


@pytest.mark.parametrize(
    ("stack_tag", "bead_tag", "truth", "flag", "used"),
    [
        (108, 108, 50, None, 50),  # both stale
        (108, 50, 50, None, 50),
        (None, 25, 25, None, 25),  # a finer camera, as its width bears out
        (None, 108, 50, None, None),
        (None, 108, 25, 25, 25),
        (None, None, 50, None, 50),
    ],
)
def test_a_beads_pixel_follows_the_correction_or_is_asked_for(tmp_path, stack_tag, bead_tag, truth, flag, used):
    stack, psf = tagged(tmp_path / "a.tif", A, stack_tag), tagged(tmp_path / "bead.tif", bead(truth), bead_tag)
    flags = ["--psf", psf, *["--psf-pixel-size", flag] * bool(flag)]
    run = pesims("reconstruct", stack, "-o", tmp_path / "out.ome.tif", *flags, optics=True, check=False)
    assert f"measured PSF with {used} nm pixels" in run.out if used else "--psf-pixel-size" in run.err


def test_each_channel_has_its_own_dark_flat_and_bead(tmp_path):
    stack, two = tagged(tmp_path / "a.tif", np.stack([A, B], 1), axes="TCYX"), np.stack([RAMP, RAMP[:, ::-1]])
    maps = tagged(tmp_path / "maps.tif", np.stack([two - 1, two + 1]), axes="TCYX")
    beads = tagged(tmp_path / "beads.tif", np.stack([bead(50), bead(40)]), axes="CYX")
    acquisition = opened(stack, offset=maps, flat_field=maps, psf=beads)
    for settings, optics, image, size in zip(acquisition.settings, acquisition.optics, two, (50, 40), strict=True):
        np.testing.assert_allclose([settings.offset, settings.flat_field], [image, image], rtol=1e-6)
        assert np.array_equal(optics.psf.image, bead(size))
    np.save(tmp_path / "unlabelled.npy", two)
    for source, flat in ((stack, tmp_path / "unlabelled.npy"), (A, maps)):
        with pytest.raises(InputError, match=r"flat_field.*2 different images"):
            opened(source, flat_field=flat)


def test_a_dark_stack_is_averaged_a_frame_at_a_time(tmp_path):
    frames = np.random.default_rng(0).poisson(100, (200, 128, 128)).astype("u2")
    path = tagged(tmp_path / "dark.tif", frames, axes="TYX")
    tracemalloc.start()
    ((mean, _),) = calibration_files.mean_images(path, "--offset", 1)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert np.allclose(mean, frames.mean(0))
    assert peak < frames.nbytes / 4


def test_oblong_pixels_are_refused_in_any_format(tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.create_dataset("raw", data=A).attrs["element_size_um"] = [1, 0.1, 0.05]
    tifffile.imwrite(
        tmp_path / "square.tif", A, imagej=True, resolution=(20, 0.02), metadata={"unit": "um", "yunit": "nm"}
    )
    assert opened(tmp_path / "square.tif", pixel_size_nm=None).optics[0].pixel_size_nm == 50
    tifffile.imwrite(tmp_path / "oblong.tif", A, imagej=True, resolution=(20, 10), metadata={"unit": "um"})
    for name in ("a.h5", "oblong.tif"):
        with pytest.raises(InputError, match="must be square"):
            opened(tmp_path / name, pixel_size_nm=None)
