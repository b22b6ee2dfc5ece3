"""Focal series as instruments spoil them. The angles' series are recorded one after the other."""

import errno
import os
import tempfile

import numpy as np
import pytest
import scipy.ndimage

from pesims_gpu import Optics, OutputError, reconstruct_file, reconstruct_volume
from pesims_gpu.simulation import simulate_volume
from pesims_gpu.volume import assembly, gathering
from tests.support import codes
from tests.volume.test_volumes import DEPTH, likeness, run, series

SCENE = {"planes": 12, "shape": (64, 64), "periodic": True, "seed": 5}


def recorded(move=lambda angle, z: (0, 0), first=lambda angle: 1, step=lambda z: 0, gain=lambda angle, z: 1):
    """Ten planes. A `move` is in pixels, and `step` counts the fifths of a period by which the fringes have crept."""
    frames, out = series(**SCENE).frames.reshape(12, 3, 5, 64, 64) - 100.0, np.empty((10, 3, 5, 64, 64), np.float32)
    for z, angle in np.ndindex(10, 3):
        spectra = np.fft.fft2(np.roll(frames[z + first(angle), angle], step(z), 0) * gain(angle, z))
        out[z, angle] = np.fft.ifft2(scipy.ndimage.fourier_shift(spectra, (0, *move(angle, z)))).real + 100
    return out.reshape(10, 15, 64, 64)


def score(volume):
    return likeness(volume.image, series(**SCENE).truth[1:11])


@pytest.fixture(scope="module")
def sound():
    volume = run(recorded())
    assert (codes(volume), volume.measurements["moved_between_angles_nm"]) == ([], 0)
    return score(volume)


@pytest.mark.parametrize(
    ("flaw", "between", "through"),
    [
        ({"move": lambda angle, z: (0.75 * (angle - 1), angle - 1)}, 200, 0),
        ({"move": lambda angle, z: ((-1.2, 0), (0, -0.7), (1.2, 0.7))[angle]}, 222, 0),
        ({"move": lambda angle, z: (0, 0.1 * (10 * angle + z - 14.5))}, 160, 72),
        ({"move": lambda angle, z: (0.25 * (z - 4.5), 0)}, 0, 180),
        ({"first": lambda angle: angle}, 400, 0),
        ({"step": lambda z: z // 4}, 0, 0),
    ],
    ids=["between the angles", "like a jump", "drift", "drift with the angles in turn", "in depth", "phase"],
)
def test_what_moves_is_measured_and_undone(sound, flaw, between, through):
    volume = run(recorded(**flaw))
    found = [volume.measurements[name] for name in ("moved_between_angles_nm", "drift_through_series_nm")]
    assert found == pytest.approx([between, through], abs=25)
    assert score(volume) > sound - 0.02
    assert codes(volume) == ["drift"] * bool(between or through)


def test_the_waves_are_found_though_the_angles_lie_far_apart(sound):
    volume = run(recorded(move=lambda angle, z: (3 * (angle - 1), 4 * (1 - angle))))
    assert volume.measurements["moved_between_angles_nm"] == pytest.approx(800, abs=25)
    assert score(volume) > sound - 0.04  # the rim lacks two of the angles


@pytest.mark.parametrize("light", ["three-beam", pytest.param("spots", marks=pytest.mark.long)])
def test_bleaching_alone_draws_no_warning_of_the_offset(light):
    fading = recorded(gain=lambda angle, z: 0.4 ** ((10 * angle + z) / 29))
    frames = fading if light == "three-beam" else series(illumination=light, frames=36, bleaching=0.6).frames
    assert set(codes(run(frames))) <= {"bleaching"}


def test_a_stuck_stage_is_named():
    still = np.tile(series(photons=None).frames[5].astype(float) - 100, (10, 1, 1, 1)).clip(0)
    volume = run(np.random.default_rng(0).poisson(still * 2000 / still.max()) + 100)
    assert "stuck" in volume.warnings[0].message


def test_swapped_axes_are_named():
    assert "swapped" in run(recorded().swapaxes(0, 1)).warnings[0].message


def test_a_pixel_that_is_stated_too_small_is_named():
    assert "optics-mismatch" in codes(reconstruct_volume(recorded(), Optics(1.2, 520, 56), offset=100, **DEPTH))


def test_the_aperture_of_the_planes_fit_serves_the_volume():
    scene = simulate_volume(Optics(1.0, 520, 80), planes=10, shape=(72, 72), **DEPTH)
    volume = run(scene.frames)
    assert volume.calibration.pupil_in_depth.aperture == pytest.approx(1 / 1.2, abs=0.09)


def test_bands_that_contradict_the_planes_are_not_used(monkeypatch):
    def spoilt(*arguments):
        gathered = gathering.gather(*arguments)
        for part in (each for band in gathered.bands for each in band):
            part[:] = part[:, ::-1].copy()
        return gathered

    monkeypatch.setattr(assembly, "gather", spoilt)
    volume = run(recorded())
    assert "residual" in codes(volume)
    assert np.array_equal(volume.image, volume.widefield_deconvolved)


@pytest.mark.skipif(not hasattr(os, "posix_fallocate"), reason="it fills the disk through posix_fallocate")
def test_a_full_temporary_folder_is_one_line_and_leaves_nothing(tmp_path, monkeypatch):
    def full(*_):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    monkeypatch.setattr(os, "posix_fallocate", full)
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    optics = {"na": 1.2, "wavelength_nm": 520, "pixel_size_nm": 80, "offset": 100, "memory_limit": "500MB"}
    with pytest.raises(OutputError, match=r"No space left.*TMPDIR"):
        reconstruct_file(recorded(), tmp_path / "a.ome.tif", axes="ZIYX", volume=True, **optics, **DEPTH)
    assert list(tmp_path.iterdir()) == []
